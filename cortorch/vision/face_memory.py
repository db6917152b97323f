from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from cortorch import _checks as check
from cortorch._devices import as_float64
from cortorch.nn import PlasticModule
from cortorch.vision.alignment import LANDMARKS, align_face, crop_places
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_landmarks

if TYPE_CHECKING:
    from cortorch.circuits import Cycles
    from cortorch.models import VisualMemory

EYE_DISTANCE, SIZE = 34.0, 128
#: More places for jets, in eye distances from the bridge: brows, forehead, nose, cheeks, temples, hairline, jaw.
FURTHER_POINTS = (
    *(-0.5 - 0.35j, 0.5 - 0.35j, -0.5j, 0.35j, -0.65 + 0.6j, 0.65 + 0.6j, -0.95, 0.95, -0.5 - 0.85j, 0.5 - 0.85j),
    *(1.55j, -0.85 + 1.1j, 0.85 + 1.1j, -1.05j),
)
_MEMORY = 8  # calls of `label` that names are taken over


class Recognition(NamedTuple):
    """Who a photo shows."""

    person: str | None  #: None if the winning unit has not won for anyone
    parts: Tensor  #: (points,) the winning unit of each part column
    confidence: float  #: the winners' activity over its usual level in training. Lower means doubt.
    landmarks: Tensor  #: (6, 2) in the photo


class FaceMemory(PlasticModule):
    """A :class:`~cortorch.models.VisualMemory` with all that it needs to go from a photo to a name.

    This is what ``cortorch train memory`` saves. The memory learns without the names: they only label its units.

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

    def calibrate(self, jets: Tensor) -> None:
        """Take the mean face, and how faces vary about it, from `jets` (batch, points, 40). Do this before learning."""
        roots = as_float64(self._roots(jets))
        spread = roots - roots.mean(0)
        variance, axes = torch.linalg.eigh(torch.einsum("bpi,bpj->pij", spread, spread) / len(jets))
        damped = variance + variance.mean(1, keepdim=True) / 2 + 1e-12  # weak directions are mostly noise
        self.mean.copy_(roots.mean(0))
        self.whitening.copy_(axes * damped.rsqrt()[:, None] @ axes.mT)

    def _roots(self, jets: Tensor) -> Tensor:
        return functional.normalize(
            check.activity(self, "jets", jets, ("batch", *self.mean.shape), self.mean, 0).sqrt(), dim=2
        )

    def encode(self, jets: Tensor) -> Tensor:
        """The memory's input for `jets` (batch, points, 40)."""
        if self.memory.inputs["jet0"] == self.mean.shape[1]:
            return jets
        white = functional.normalize(torch.einsum("bpi,pij->bpj", self._roots(jets) - self.mean, self.whitening), dim=2)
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
        """Recall the person in a photo (channels, height, width), without learning.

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
