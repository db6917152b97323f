from __future__ import annotations

import copy
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from cortorch._util import checks as check
from cortorch._util.files import readable_name
from cortorch.circuits import Cycles
from cortorch.functional._colour import luminance
from cortorch.models import VisualMemory
from cortorch.nn import PlasticModule
from cortorch.vision._face_code import Code, correlations, margin_for, shapes
from cortorch.vision._images import Picture, as_photo, evened
from cortorch.vision._turning import turned_views
from cortorch.vision.alignment import LANDMARKS, align_face, crop_places
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_faces, find_landmarks, only_face

EYE_DISTANCE, SIZE = 34.0, 128
#: More places for jets, in eye distances from the bridge: brows, forehead, nose, cheeks, temples, hairline, jaw.
FURTHER_POINTS = (
    *(-0.5 - 0.35j, 0.5 - 0.35j, -0.5j, 0.35j, -0.65 + 0.6j, 0.65 + 0.6j, -0.95, 0.95, -0.5 - 0.85j, 0.5 - 0.85j),
    *(1.55j, -0.85 + 1.1j, 0.85 + 1.1j, -1.05j),
)
_MEMORY = 8  # calls of `label` that names are taken over
_TRIED = 16  # units whose recall must survive an addition
_HELD_OUT = 64  # people who play the stranger
_SHADE = 6  # pixels of an aligned face, over which light is evened out
FALSE_ALARMS = 0.0225  #: the share of strangers' photos that the default threshold lets through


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


class FaceMemory(PlasticModule):
    """A :class:`~cortorch.models.VisualMemory` with all that it needs to go from a photo to a name.

    It learns gradually, as in the paper, and the names only label its units. :class:`FaceAlbum` learns at once and is
    more accurate. Wherever a photo is wanted, give a path, a PIL image, an array or a tensor.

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
    strangers: tuple[float, float] | None = None  #: the mean and standard deviation of their confidence
    evens_light = False  #: whether shadows are lifted before the jets are taken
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

    def _aligned(self, image: Picture, landmarks: Tensor | None) -> tuple[Tensor, Tensor]:
        image = as_photo(self, image)
        return align_face(image, find_landmarks(image) if landmarks is None else landmarks, EYE_DISTANCE, SIZE)

    def _lit(self, faces: Tensor) -> Tensor:
        if not self.evens_light:
            return faces
        return evened(luminance(faces)[:, None] if faces.shape[1] == 3 else faces, _SHADE)

    def jets(self, image: Picture, landmarks: Tensor | None = None) -> Tensor:
        """The jets (points, 40) of a photo. Landmarks are found if not given."""
        face, marks = self._aligned(image, landmarks)
        return self.gabor(self._lit(face[None].to(self.mean)), self.places(marks))[0]

    def imagine(self, image: Picture, landmarks: Tensor | None = None) -> Tensor:
        """:meth:`jets`, and then those of the face as it might look with the head turned: (14, points, 40)."""
        return self._imagine(*self._aligned(image, landmarks))

    def _imagine(self, face: Tensor, landmarks: Tensor) -> Tensor:
        faces, marks = turned_views(self._lit(face[None].cpu().float())[0], landmarks.cpu().float(), EYE_DISTANCE)
        return self.gabor(faces.to(self.mean), self.places(marks))

    def _as_seen(self, views: Tensor) -> Tensor:
        """What :meth:`jets` gives, from what :meth:`imagine` does."""
        return views[..., 0, :, :]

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
        mean, whitening = Code.of(self._roots(jets), check.number(self, "damping", damping, 0), persons)
        self.mean.copy_(mean)
        self.whitening.copy_(whitening)

    def _roots(self, jets: Tensor) -> Tensor:
        return functional.normalize(
            check.activity(self, "jets", jets, ("batch", *self.mean.shape), self.mean, 0).sqrt(), dim=2
        )

    def encode(self, jets: Tensor) -> Tensor:
        """The memory's input for `jets` (batch, points, 40)."""
        return self._coded(jets, Code(self.mean, self.whitening))

    def _coded(self, jets: Tensor, code: Code) -> Tensor:
        return jets if self.memory.inputs["jet0"] == self.mean.shape[1] else code.encode(self._roots(jets))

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
        image: Picture,
        landmarks: Tensor | None = None,
        *,
        hidden: Sequence[str | int] = (),
        prime: str | None = None,
    ) -> Recognition:
        """Recall the person in a photo, without learning. A stranger gets a name too.

        Of several faces it takes a large clear one. :meth:`identify` takes them all.

        Args:
            hidden: points to give no input, by number or by their name in :data:`LANDMARKS`.
            prime: a person to expect.
        """
        image = as_photo(self, image)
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
        persons, match = self.persons()[units], (shapes(inputs) * self.memory.expected()[units]).sum(2).mean(1)
        # The mean of a few faces is off by the same amount for everyone who came later, which makes those look alike.
        came_later = units >= self.votes.shape[1] - self.memory.added
        shared = came_later / (max(len(self.people) - self.added, 1) + 1)
        return persons, (match - shared) / (1 - shared)

    def set_threshold(
        self,
        views: Tensor,
        persons: Tensor,
        damping: float = 0.5,
        *,
        by_person: bool = False,
        false_alarms: float = FALSE_ALARMS,
    ) -> float:
        """Set :attr:`threshold` from the training photos alone, and return it.

        Each person in turn plays a stranger: the code is calibrated without them, and their photos are matched to
        everyone else. The share `false_alarms` of such best matches would pass the threshold.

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
            code = Code.of(roots[others].flatten(0, 1), damping, labels)
            learned = self._coded(pooled[others], code)
            known = learned.new_zeros(len(present), *learned.shape[1:])
            known.index_add_(0, persons[others].to(known.device), learned)
            best.append(correlations(self._coded(views[own, 0], code), known).amax(1))
        matches = torch.cat(best)
        self.strangers = float(matches.mean()), float(matches.std())
        self.threshold = self.threshold_for(false_alarms)
        return self.threshold

    def _checked_rate(self, false_alarms: float) -> float:
        return check.number(self, "false_alarms, a share such as 0.01,", false_alarms, 0, 0.5, above=True)

    def threshold_for(self, false_alarms: float) -> float:
        """The threshold at which about this share of strangers' photos gets a name. A lower share costs known faces."""
        if self.strangers is None:
            advice = "Resume its run once, or call set_threshold."
            raise check.fail(self, f"it has not measured how strangers score. {advice}")
        mean, spread = self.strangers
        margin = margin_for(self._checked_rate(false_alarms))
        chance = (margin + 0.5) / math.sqrt(self.mean.numel())  # a few people say little about strangers
        return min(max(mean + margin * spread, chance), 1.0)

    def identify(
        self, image: Picture, landmarks: Tensor | None = None, *, threshold: float | None = None
    ) -> list[Sighting]:
        """Name every face in a photo, from left to right, and turn strangers away.

        Args:
            landmarks: (faces, 6, 2). They are found if not given.
            threshold: in place of the memory's own. See :meth:`threshold_for`.
        """
        threshold = self.threshold if threshold is None else check.number(self, "threshold", threshold, -1, 1)
        if threshold is None:
            raise check.fail(self, "it has no threshold for strangers. Give one, or call set_threshold first.")
        image = as_photo(self, image)
        faces = find_faces(image) if landmarks is None else landmarks
        check.shape(self, "landmarks", faces, ("faces", len(LANDMARKS), 2))
        if not len(faces):
            return []
        persons, matches = self.match(torch.stack([self.jets(image, marks) for marks in faces]))
        names = [self.people[person] if person >= 0 else None for person in persons.tolist()]
        found = zip(names, matches.tolist(), faces, strict=True)
        return [Sighting(name if match >= threshold else None, match, name, marks) for name, match, marks in found]

    def add_person(self, name: str, images: Sequence[Picture], landmarks: Sequence[Tensor] | None = None) -> None:
        """Learn a new person, or more photos of a known one. It needs no earlier photo, and takes no cycles.

        Args:
            images: photos of that person alone. One with several faces is refused.
            landmarks: (6, 2) for each image. They are found if not given.
        """
        self._add(name, self._views_of(name, images, landmarks))

    def _views_of(self, name: str, images: Sequence[Picture], landmarks: Sequence[Tensor] | None) -> Tensor:
        if not hasattr(images, "__len__") or isinstance(images, str) or getattr(images, "ndim", 4) < 4:
            raise check.fail(self, "images must be a list. For one photo, give [image].")
        if not len(images) or (landmarks is not None and len(landmarks) != len(images)):
            raise check.fail(self, f"give at least one image of {name!r}, and landmarks for each or for none.")
        views = []
        for number, given in enumerate(images):
            owner = str(given) if isinstance(given, str | os.PathLike) else f"photo {number + 1} of {name!r}"
            image = as_photo(owner, given)
            views.append(self.imagine(image, only_face(owner, image) if landmarks is None else landmarks[number]))
        return torch.stack(views)

    def _checked_name(self, name: str) -> str:
        if not isinstance(name, str) or not readable_name(name).strip():
            raise check.fail(self, "the name is empty." if isinstance(name, str) else f"a name is text, got {name!r}.")
        return readable_name(name).strip()

    def _add(self, name: str, views: Tensor) -> None:
        name, pattern = self._checked_name(name), self.encode(self.pool(views))
        self._refuse_harm(pattern)
        self.memory.add_identity(pattern)
        if is_new := name not in self.people:
            self.people.append(name)
            self.added += 1
        self.votes = functional.pad(self.votes, (0, int(is_new), 0, 1))
        self.votes[:, -1, self.people.index(name)] = 1
        recalled = self.match(self.pool(views.flatten(0, 1))[None])[0]
        if (person := int(recalled)) != self.people.index(name):
            taken = f"are taken for {self.people[person]!r}" if person >= 0 else "are not recalled"
            check.warn(self, f"{name!r} was added, but their own photos {taken}. Try others, or train anew with all.")

    def _number_to_remove(self, name: str) -> int:
        if (name := self._checked_name(name)) not in self.people:
            raise check.fail(self, f"it knows no {name!r}. {check.suggest(name, self.people)}")
        if len(self.people) <= 2:
            raise check.fail(self, f"it takes two people to tell apart. Add someone before you remove {name!r}.")
        return self.people.index(name)

    def remove_person(self, name: str) -> None:
        """Forget a person's name, so that they count as a stranger. Their units keep their weights."""
        number = self._number_to_remove(name)
        kept = [k for k in range(len(self.people)) if k != number]
        self.votes = self.votes.masked_fill((self.persons() == number)[:, None], 0)[..., kept]
        self.added -= number >= len(self.people) - self.added
        del self.people[number]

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
