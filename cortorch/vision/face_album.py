from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from cortorch._util import checks as check
from cortorch._util.random import Seed
from cortorch.circuits.column_network import Integrator
from cortorch.engine.choice import BackendName
from cortorch.models import VisualMemory
from cortorch.models._imprint import imprinted
from cortorch.vision._face_code import Code, correlations, person_means
from cortorch.vision._images import Picture
from cortorch.vision._turning import TURNS
from cortorch.vision.face_memory import FaceMemory

_POINTS = 20
ALBUM_FALSE_ALARMS = 0.04
UNITS_A_PERSON = 10  #: at most. More photos than that share units.
# These were chosen on ORL.
_WITHIN = 0.85  # of the whitening, that plays down how one person's views differ
_SHARED = 0.5  # of a unit's pattern, that is the mean of all its person's photos
_FOLDS = 16  # groups of people, who in turn play the strangers
_DOUBT = 5  # with so many people, half of the strangers' variance is measured and half is that of chance
_OUTLIER, _SAME_PHOTO = 6, 0.7  # above the median, in standard deviations of chance; and as a correlation
_TRIED = 32  # patterns that the winners' usual activity is taken from


def photo_reader() -> FaceMemory:
    """What takes photos to jets as an album does, before there is one."""
    reader = FaceMemory(VisualMemory(_POINTS, 80, 2, 2, recurrent=False, generator=0), [])
    reader.evens_light = True
    return reader


def _clusters(points: Tensor) -> Tensor:
    """A cluster's number for each of one person's photos."""
    if len(points) <= UNITS_A_PERSON:
        return torch.arange(len(points), device="cpu")
    from scipy.cluster.hierarchy import fcluster, linkage

    found = fcluster(linkage(points.flatten(1).cpu().double().numpy(), "ward"), UNITS_A_PERSON, "maxclust")
    return torch.from_numpy(found).long() - 1


def _patterns(roots: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
    """The roots (units, points, 40) that the units stand for, and each unit's person."""
    photos = roots.mean(1)
    photos = photos.lerp(person_means(photos, owners), _SHARED)
    patterns, persons = [], []
    for person in owners.unique().tolist():
        own = photos[owners == person]
        clusters = _clusters(own)
        patterns += [own[clusters == cluster].mean(0) for cluster in clusters.unique()]
        persons += [person] * len(clusters.unique())
    return normalize(torch.stack(patterns), dim=2), torch.tensor(persons, device="cpu")


class FaceAlbum(FaceMemory):
    """A :class:`FaceMemory` that learns each photo at once, as a unit of its own in every column.

    This is what ``cortorch train memory`` saves by default. Make one with :meth:`from_photos`. It keeps its photos'
    jets, and whenever photos come or go it works out its code, weights and threshold from them anew. So an album that
    has grown equals one that was given everyone at the start. A person's photos share ten units if there are more.

    Args:
        people: the names, at least two.
        views: (photos, views, points, 40) each photo's jets and then its variations, as :meth:`imagine` gives them.
        owners: (photos,) who is on each, by number.
        false_alarms: the share of strangers that may get a name. Each change sets :attr:`threshold` by it.
        recurrent: whether the identity column feeds back to the parts, and so fills in hidden ones.
        damping: as for :meth:`calibrate`. 0 takes less as the photos grow in number.

    Shape:
        - input: (batch, points, 40), from :meth:`jets`
        - output: (batch, units)
    """

    views: Tensor
    owners: Tensor
    evens_light = True

    def __init__(
        self,
        people: Sequence[str],
        views: Tensor,
        owners: Tensor,
        *,
        false_alarms: float = ALBUM_FALSE_ALARMS,
        recurrent: bool = True,
        damping: float = 0.0,
        integrator: Integrator = "coarse",
        backend: BackendName = "auto",
        generator: Seed = 0,
    ) -> None:
        check.shape("FaceAlbum", "views", views, ("photos", "views", "points", 40))
        check.shape("FaceAlbum", "owners", owners, (len(views),))
        if len(set(people)) < max(len(people), 2) or owners.unique().tolist() != list(range(len(people))):
            raise check.fail("FaceAlbum", "it takes at least two people, with different names and a photo of each.")
        options: dict[str, Any] = {"integrator": integrator, "backend": backend, "generator": generator}
        super().__init__(VisualMemory(views.shape[2], 80, 2, 2, **options).to(views), people)
        self.false_alarms = self._checked_rate(false_alarms)
        self.recurrent = recurrent
        self.damping = check.number(self, "damping", damping, 0)
        self.register_buffer("views", views[:0])
        self.register_buffer("owners", owners[:0].to(views.device, torch.long))
        self._learn(list(people), views.detach().clone(), owners.cpu().long())

    @classmethod
    def from_photos(
        cls,
        photos: Mapping[str, Sequence[Picture]],
        landmarks: Mapping[str, Sequence[Tensor]] | None = None,
        **options: Any,
    ) -> FaceAlbum:
        """From a list of `photos` for each name. A photo is a path, a PIL image, an array or a tensor, of one face.

        Args:
            landmarks: (6, 2) for each photo of these names. The others' are found.
            options: the constructor's.
        """
        if not isinstance(photos, Mapping) or len(photos) < 2:
            raise check.fail("FaceAlbum", "give the photos of at least two people, as {name: [photo, ...], ...}.")
        for name in landmarks or ():
            check.choice("FaceAlbum", "each name in landmarks", name, list(photos))
        reader = photo_reader()
        views = [reader._views_of(name, own, (landmarks or {}).get(name)) for name, own in photos.items()]
        owners = torch.arange(len(views)).repeat_interleave(torch.tensor([len(own) for own in views]))
        return cls(list(map(reader._checked_name, photos)), torch.cat(views), owners, **options)

    def jets(self, image: Picture, landmarks: Tensor | None = None) -> Tensor:
        """The jets (points, 40) of a photo, pooled over the imagined turns of the head."""
        return self._as_seen(self.imagine(image, landmarks))

    def _as_seen(self, views: Tensor) -> Tensor:
        """Mirror images are left out, for they would copy what hides one side of a face to the other."""
        return self.pool(views[..., : min(self.views.shape[1], len(TURNS)), :, :])

    def _code(self, roots: Tensor, owners: Tensor) -> Code:
        has_variety = roots.shape[1] > 1 or len(owners) > len(owners.unique())
        persons = owners.repeat_interleave(roots.shape[1]) if has_variety else None
        return Code.of(roots.flatten(0, 1), self.damping or 0.1 + 4 / len(roots), persons, _WITHIN)

    def _held_out_matches(self, roots: Tensor, owners: Tensor, patterns: Tensor, persons: Tensor) -> Tensor:
        """Each photo's best match in an album that was made without its person."""
        best = []
        for fold in range(min(int(owners.max()) + 1, _FOLDS)):
            strangers = owners % _FOLDS == fold
            code = self._code(roots[~strangers], owners[~strangers])
            known = code.encode(patterns[persons % _FOLDS != fold])
            best.append(
                correlations(code.encode(normalize(roots[strangers, : len(TURNS)].mean(1), dim=2)), known).amax(1)
            )
        return torch.cat(best)

    @torch.no_grad()
    def _learn(self, people: list[str], views: Tensor, owners: Tensor) -> None:
        """Become the album of these photos. Nothing changes unless all succeeds."""
        roots = self._roots(views.flatten(0, 1)).unflatten(0, views.shape[:2])
        code, (patterns, persons) = self._code(roots, owners), _patterns(roots, owners)
        inputs, old = code.encode(patterns), self.memory
        memory = imprinted(
            inputs, recurrent=self.recurrent, integrator=old.integrator, backend=old.backend, generator=0
        )
        memory.noise_seed.copy_(old.noise_seed)
        memory.period, memory.frozen = old.period, old.frozen
        usual = memory.recall(inputs[:: len(inputs) // _TRIED + 1]).confidence.mean()
        matches = self._held_out_matches(roots, owners, patterns, persons)

        self.people, self.views, self.owners = people, views, owners.to(views.device)
        self.memory, self.usual = memory.train(old.training), usual
        self.mean, self.whitening = code
        self.votes = one_hot(persons, len(people))[None].to(views)
        self._set_threshold(matches)

    def _set_threshold(self, matches: Tensor) -> None:
        """From each photo's held-out match. Those of someone who is there under two names are no stranger's."""
        chance, people = self.mean.numel() ** -0.5, len(self.people)
        is_known = matches > min(float(matches.median()) + _OUTLIER * chance, _SAME_PHOTO)
        if is_known.any():
            names = ", ".join(repr(self.people[k]) for k in self.owners[is_known].unique().tolist())
            check.warn(self, f"photos of {names} look much like someone else's. Is one person there under two names?")
        usual = matches[~is_known] if int((~is_known).sum()) > 1 else matches.new_zeros(2)
        variance = (people * float(usual.var()) + _DOUBT * chance**2) / (people + _DOUBT)
        self.strangers = max(float(usual.mean()), 2 * chance), variance**0.5  # one other person says little
        self.threshold = self.threshold_for(self.false_alarms)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "false_alarms" and self.strangers is not None:
            self.threshold = self.threshold_for(value)
        super().__setattr__(name, value)

    def _add(self, name: str, views: Tensor) -> None:
        name = self._checked_name(name)
        people = self.people if name in self.people else [*self.people, name]
        owners = torch.cat([self.owners.cpu(), torch.full((len(views),), people.index(name), device="cpu")])
        self._learn(people, torch.cat([self.views, views[:, : self.views.shape[1]]]), owners)

    def remove_person(self, name: str) -> None:
        """Forget a person. The album is then as if it had never had their photos."""
        number, owners = self._number_to_remove(name), self.owners.cpu()
        kept, people = owners != number, [other for k, other in enumerate(self.people) if k != number]
        self._learn(people, self.views[kept], (owners - (owners > number).long())[kept])
