from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.files import readable_name
from cortorch.circuits import Cycles
from cortorch.models import VisualMemory
from cortorch.nn import PlasticModule
from cortorch.vision._turning import turned_views
from cortorch.vision.alignment import LANDMARKS, align_face, crop_places
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_faces, find_landmarks

EYE_DISTANCE, SIZE = 34.0, 128
#: More places for jets, in eye distances from the bridge: brows, forehead, nose, cheeks, temples, hairline, jaw.
FURTHER_POINTS = (
    *(-0.5 - 0.35j, 0.5 - 0.35j, -0.5j, 0.35j, -0.65 + 0.6j, 0.65 + 0.6j, -0.95, 0.95, -0.5 - 0.85j, 0.5 - 0.85j),
    *(1.55j, -0.85 + 1.1j, 0.85 + 1.1j, -1.05j),
)
_MEMORY = 8  # calls of `label` that names are taken over
_TRIED = 16  # units whose recall must survive an addition
_HELD_OUT, _MARGIN = 64, 2.5  # people who play the stranger; standard deviations from their match to the threshold


class Recognition(NamedTuple):
    """Who a photo shows."""

    person: str | None  #: None if the winning unit has not won for anyone
    parts: Tensor  #: (points,) the winning unit of each part column
    confidence: float  #: the winners' activity over its usual level in training. Lower means doubt.
    landmarks: Tensor  #: (6, 2) in the photo


class Sighting(NamedTuple):
    """One face in a photo."""

    person: str | None  #: None for a stranger
    confidence: float  #: the face's correlation with what the memory expects of `closest`, from -1 to 1
    closest: str | None  #: whom the memory recalls, however poor the match
    landmarks: Tensor  #: (6, 2) in the photo


def _shapes(inputs: Tensor) -> Tensor:
    return functional.normalize(inputs - inputs.mean(-1, keepdim=True), dim=-1)


def _statistics(roots: Tensor, damping: float, persons: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of `roots` (batch, points, 40), and the matrices that decorrelate them, or each person's."""
    exact = as_float64(roots)
    spread = exact - exact.mean(0)
    if persons is not None:
        _, groups, counts = persons.cpu().unique(return_inverse=True, return_counts=True)
        groups, counts = groups.to(exact.device), counts.to(exact.device)
        sums = exact.new_zeros(len(counts), *exact.shape[1:]).index_add_(0, groups, exact)
        spread = exact - (sums / counts[:, None, None])[groups]
    variance, axes = torch.linalg.eigh(torch.einsum("bpi,bpj->pij", spread, spread) / len(roots))
    damped = variance + damping * variance.mean(1, keepdim=True) + 1e-12  # weak directions are mostly noise
    return exact.mean(0).to(roots), (axes * damped.rsqrt()[:, None] @ axes.mT).to(roots)


class FaceMemory(PlasticModule):
    """A :class:`~cortorch.models.VisualMemory` with all that it needs to go from a photo to a name.

    This is what ``cortorch train memory`` saves. The names only label the memory's units.

    Args:
        memory: with 6 to 20 landmarks. The first six are :data:`LANDMARKS`; the rest lie at fixed places
            on the aligned face. With 40 features it gets the jets as they are. With 80 it gets the ON and
            OFF parts of how they differ from the mean face, decorrelated (see :meth:`calibrate`).
        people: the names.

    Shape:
        - input: (batch, points, 40), from :meth:`jets`
        - output: (batch, identities)
    """

    mean: Tensor
    whitening: Tensor
    votes: Tensor
    usual: Tensor
    threshold: float | None = None  #: the least confidence at which :meth:`identify` gives a name
    added = 0  #: how many of the people came by :meth:`add_person`

    def __init__(self, memory: VisualMemory, people: Sequence[str]) -> None:
        super().__init__()
        self.memory, self.people, self.gabor = memory, list(people), GaborJets()
        self.points = check.count(
            self, "the memory's landmarks", len(memory.inputs), len(LANDMARKS), len(LANDMARKS) + len(FURTHER_POINTS)
        )
        features = self.gabor.out_features
        if memory.inputs["jet0"] not in (features, 2 * features):
            raise check.fail(
                self, f"the memory must have {features} or {2 * features} features, got {memory.inputs['jet0']}."
            )
        self.register_buffer("mean", torch.zeros(self.points, features))
        self.register_buffer("whitening", torch.eye(features).repeat(self.points, 1, 1))
        self.register_buffer("votes", torch.zeros(_MEMORY, memory.columns["identity"].size, len(self.people)))
        self.register_buffer("usual", torch.ones(()))
        self.to(memory._like())

    def places(self, landmarks: Tensor) -> Tensor:
        """Where the jets are taken (..., points, 2), given the `landmarks` (..., 6, 2) of aligned faces."""
        check.shape(self, "landmarks", landmarks, ("...", len(LANDMARKS), 2))
        further = crop_places(torch.tensor(FURTHER_POINTS), EYE_DISTANCE, SIZE).to(landmarks)
        every = torch.cat([landmarks, further.expand(*landmarks.shape[:-2], -1, -1)], -2)
        return every[..., : self.points, :].clamp(0, SIZE - 1)

    def jets(self, image: Tensor, landmarks: Tensor | None = None) -> Tensor:
        """The jets (points, 40) of a photo (channels, height, width). Landmarks are found if not given."""
        face, marks = align_face(image, find_landmarks(image) if landmarks is None else landmarks, EYE_DISTANCE, SIZE)
        return self.gabor(face[None].to(self.mean), self.places(marks))[0]

    def imagine(self, image: Tensor, landmarks: Tensor | None = None) -> Tensor:
        """:meth:`jets`, and then those of the face as it might look with the head turned: (14, points, 40)."""
        face, marks = align_face(image, find_landmarks(image) if landmarks is None else landmarks, EYE_DISTANCE, SIZE)
        return self._imagine(face, marks)

    def _imagine(self, face: Tensor, landmarks: Tensor) -> Tensor:
        faces, marks = turned_views(face.cpu().float(), landmarks.cpu().float(), EYE_DISTANCE)
        return self.gabor(faces.to(self.mean), self.places(marks))

    def pool(self, views: Tensor) -> Tensor:
        """One set of jets (..., points, 40) that stands for all its `views` (..., views, points, 40).

        Learning from it makes recall tolerant of the differences between them.
        """
        check.shape(self, "views", views, ("...", "views", *self.mean.shape))
        return functional.normalize(functional.normalize(views.sqrt(), dim=-1).mean(-3).square(), dim=-1)

    def calibrate(self, jets: Tensor, damping: float = 0.5, persons: Tensor | None = None) -> None:
        """Take the mean face, and how faces vary about it, from `jets` (batch, points, 40). Do this before learning.

        Args:
            damping: so many times the mean variance is added to each direction's. Few faces need more of it.
            persons: (batch,) by number. Then only the ways in which one person's views differ are played down.
        """
        if persons is not None:
            check.shape(self, "persons", persons, (len(jets),))
        mean, whitening = _statistics(self._roots(jets), check.number(self, "damping", damping, 0), persons)
        self.mean.copy_(mean)
        self.whitening.copy_(whitening)

    def _roots(self, jets: Tensor) -> Tensor:
        return functional.normalize(
            check.activity(self, "jets", jets, ("batch", *self.mean.shape), self.mean, 0).sqrt(), dim=2
        )

    def encode(self, jets: Tensor) -> Tensor:
        """The memory's input for `jets` (batch, points, 40)."""
        return self._coded(jets, self.mean, self.whitening)

    def _coded(self, jets: Tensor, mean: Tensor, whitening: Tensor) -> Tensor:
        if self.memory.inputs["jet0"] == self.mean.shape[1]:
            return jets
        white = functional.normalize(torch.einsum("bpi,pij->bpj", self._roots(jets) - mean, whitening), dim=2)
        return torch.cat([white, -white], 2).relu()

    def forward(self, jets: Tensor) -> Tensor:
        return self.memory(self.encode(jets))

    def label(self, cycles: Cycles, persons: Tensor) -> None:
        """Note who, by number, was shown in the `cycles` that the memory ran. Names come from the last eight calls."""
        winners = cycles.final["identity"].argmax(1)
        check.shape(self, "persons", persons, winners.shape)
        check.values(self, "persons", persons, 0, len(self.people) - 1)
        if self.learning and len(persons):
            self.votes.copy_(self.votes.roll(1, 0))
            self.votes[0].zero_().index_put_((winners, persons), self.votes.new_ones(len(persons)), accumulate=True)
            self.usual.copy_(torch.stack([p.amax(1) for p in cycles.final.values()]).mean())

    def persons(self) -> Tensor:
        """For each identity unit, the number of the person that it has won for most often, or -1."""
        counts, persons = self.votes.sum(0).max(1)
        return torch.where(counts > 0, persons, -1)

    def unit_of(self, person: str) -> int:
        """The identity unit that has won most often for `person`."""
        return int(self.votes.sum(0)[:, self.people.index(check.choice(self, "person", person, self.people))].argmax())

    def recognize(
        self,
        image: Tensor,
        landmarks: Tensor | None = None,
        *,
        hidden: Sequence[str | int] = (),
        prime: str | None = None,
    ) -> Recognition:
        """Recall the person in a photo (channels, height, width), without learning. A stranger gets a name too.

        Args:
            hidden: points to give no input, by number or by their name in :data:`LANDMARKS`.
            prime: a person to expect.
        """
        landmarks = find_landmarks(image) if landmarks is None else landmarks
        mask = torch.zeros(self.points, dtype=torch.bool)
        for point in hidden:
            number = (
                LANDMARKS.index(check.choice(self, "landmark", point, LANDMARKS)) if isinstance(point, str) else point
            )
            mask[check.count(self, "a hidden point", number, 0, self.points - 1)] = True
        primed = None if prime is None else torch.tensor([self.unit_of(prime)], device=self.mean.device)
        recall = self.memory.recall(self.encode(self.jets(image, landmarks)[None]), hidden=mask, prime=primed)
        person = int(self.persons()[recall.identity])
        name = self.people[person] if person >= 0 else None
        return Recognition(name, recall.parts[0], float(recall.confidence / self.usual), landmarks)

    def match(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """The person recalled for `jets` (batch, points, 40), by number or -1, and the confidence of a Sighting."""
        inputs = self.encode(jets)
        units = self.memory.recall(inputs).identity
        persons, match = self.persons()[units], (_shapes(inputs) * self.memory.expected()[units]).sum(2).mean(1)
        # The mean of a few faces is off by the same amount for everyone who came later, which makes those look alike.
        founders = len(self.people) - self.added
        shared = (persons >= founders) / (founders + 1)
        return persons, (match - shared) / (1 - shared)

    def set_threshold(self, views: Tensor, persons: Tensor, damping: float = 0.5, *, by_person: bool = False) -> float:
        """Set :attr:`threshold` from the training photos alone, and return it.

        Each person in turn plays a stranger: the code is calibrated without them, and their photos are matched to
        everyone else. The threshold lies 2.5 standard deviations above the mean of the best matches.

        Args:
            views: (photos, views, points, 40) the jets that :meth:`calibrate` got. Each photo's own come first.
            persons: (photos,) by number.
            damping: as for :meth:`calibrate`.
            by_person: whether that was given the persons.
        """
        check.shape(self, "views", views, ("photos", "views", *self.mean.shape))
        check.shape(self, "persons", persons, (len(views),))
        present, persons = persons.cpu().unique(return_inverse=True)
        if len(present) < 2:
            raise check.fail(self, "the threshold needs the photos of at least two people.")
        roots = self._roots(views.flatten(0, 1)).unflatten(0, views.shape[:2])
        pooled, best = self.pool(views), []
        for stranger in range(0, len(present), -(-len(present) // _HELD_OUT)):
            own, others = (which.nonzero()[:, 0] for which in (persons == stranger, persons != stranger))
            labels = persons[others].repeat_interleave(views.shape[1]) if by_person else None
            code = _statistics(roots[others].flatten(0, 1), damping, labels)
            learned = self._coded(pooled[others], *code)
            known = learned.new_zeros(len(present), *learned.shape[1:])
            known.index_add_(0, persons[others].to(known.device), learned)
            probes = self._coded(views[own, 0], *code)
            best.append(torch.einsum("bpf,kpf->bk", _shapes(probes), _shapes(known)).amax(1) / self.points)
        matches = torch.cat(best)
        chance = 3 / math.sqrt(self.mean.numel())  # a few people say little about strangers
        self.threshold = max(float(matches.mean() + _MARGIN * matches.std()), chance)
        return self.threshold

    def identify(
        self, image: Tensor, landmarks: Tensor | None = None, *, threshold: float | None = None
    ) -> list[Sighting]:
        """Name every face in a photo (channels, height, width), from left to right, and turn strangers away.

        Args:
            landmarks: (faces, 6, 2). They are found if not given.
            threshold: in place of the memory's own.
        """
        threshold = self.threshold if threshold is None else check.number(self, "threshold", threshold, -1, 1)
        if threshold is None:
            raise check.fail(self, "it has no threshold for strangers. Give one, or call set_threshold first.")
        faces = find_faces(image) if landmarks is None else landmarks
        check.shape(self, "landmarks", faces, ("faces", len(LANDMARKS), 2))
        if not len(faces):
            return []
        persons, matches = self.match(torch.stack([self.jets(image, marks) for marks in faces]))
        names = [self.people[person] if person >= 0 else None for person in persons.tolist()]
        found = zip(names, matches.tolist(), faces, strict=True)
        return [Sighting(name if match >= threshold else None, match, name, marks) for name, match, marks in found]

    def add_person(self, name: str, images: Sequence[Tensor], landmarks: Sequence[Tensor] | None = None) -> None:
        """Learn one more person from `images` of them alone. It needs none of the others' photos, and takes no cycles.

        Args:
            landmarks: (6, 2) for each image. They are found if not given.
        """
        if isinstance(images, Tensor) and images.ndim == 3:
            raise check.fail(self, "images must be a list. For one photo, give [image].")
        if not len(images) or (landmarks is not None and len(landmarks) != len(images)):
            raise check.fail(self, "give at least one image, and landmarks for each or for none.")
        views = [self.imagine(image, None if landmarks is None else landmarks[i]) for i, image in enumerate(images)]
        self._add(name, torch.stack(views))

    def _add(self, name: str, views: Tensor) -> None:
        name = readable_name(name).strip()
        if not name or name in self.people:
            raise check.fail(self, f"it knows {name!r} already. Choose another name." if name else "the name is empty.")
        pattern = self.encode(self.pool(views))
        self._refuse_harm(pattern)
        self.memory.add_identity(pattern)
        self.people.append(name)
        self.added += 1
        self.votes = functional.pad(self.votes, (0, 1, 0, 1))
        self.votes[:, -1, -1] = 1
        recalled = self.match(self.pool(views.flatten(0, 1))[None])[0]
        if (person := int(recalled)) != len(self.people) - 1:
            taken = f"are taken for {self.people[person]!r}" if person >= 0 else "are not recalled"
            check.warn(self, f"{name!r} was added, but their own photos {taken}. Try others, or train anew with all.")

    def _refuse_harm(self, pattern: Tensor) -> None:
        """Try the addition on a copy. A memory that has hardly learned can lose its people by one more unit."""
        persons, grown = self.persons(), copy.deepcopy(self.memory)
        grown.add_identity(pattern)
        units = (persons >= 0).nonzero()[:, 0]
        units = units[:: len(units) // _TRIED + 1]
        probes = functional.normalize(self.memory.expected()[units].relu(), dim=2)
        recalled = persons[self.memory.recall(probes).identity] == persons[units]
        after = grown.recall(probes).identity
        lost = recalled & (functional.pad(persons, (0, 1), value=-1)[after] != persons[units])
        to_the_new_unit = after == len(persons)  # one person may go there, if it is the same one under another name
        harmed = (lost & ~to_the_new_unit).any() or len(persons[units][lost].unique()) > 1
        if harmed or recalled.float().mean() <= 0.5:
            advice = "Train it for more cycles, or anew with everyone."
            raise check.fail(self, f"it does not know its own people well enough to take one more. {advice}")
