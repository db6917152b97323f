from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, Self

from cortorch._util import checks as check
from cortorch.circuits.column_network import Integrator
from cortorch.data.faces import FolderLayout
from cortorch.experiments.config import TrainConfig

WINDOW_STEPS = 8  #: a window is shown in so many steps, as `FaceMemory.label` expects
_GRADUAL_ONLY = (
    *("merge_views", "priming", "cycles", "cycles_per_person", "least_cycles", "window", "sleep", "keep_level"),
    *("points", "parts", "least_units", "code", "jitter", "order", "bottom_up_strength", "lateral_strength"),
    *("top_down_strength", "rate", "threshold_rate"),
)


@dataclass(frozen=True)
class MemoryConfig(TrainConfig):
    data: str = ""
    """A folder of photos, or olivetti. Without it, the faces are generated."""
    layout: FolderLayout = "by-person"
    """A folder for each person, or a folder for each view with files named by person."""
    landmarks: str = ""
    """A CSV of landmarks. Those of photos that it leaves out are found."""
    people: int = 0
    """Take the first so many people. 0 takes all, or 40 generated ones."""
    skip: int = 0
    """Pass over so many people first."""
    train_views: int = 1
    """Learn from each person's first so many photos. The others are for testing."""
    merge_views: bool = True
    """Learn a person's photos as their mean, and play down how they differ. This uses the labels."""
    priming: float = 0.0
    """Extra drive to the identity unit of the person shown. It uses the labels, and needs far fewer cycles."""
    cycles: int = 0
    """Decision cycles to learn for, rounded up to an eighth of the window. 0 takes the next two settings."""
    cycles_per_person: int = 0
    """For --cycles 0. 0 takes 128, or 800 where the input varies or is raw, which is slower to learn."""
    least_cycles: int = 5000
    """For --cycles 0, however few the people."""
    window: int = 0
    """Cycles that the units' names and the learning error are taken over. 0 takes 16 a person, and at least 400."""
    sleep: int = 500
    """Cycles with no input at the end, for each of --train-views. Only the thresholds adapt in them."""
    keep_level: bool = True
    """Sleep evens out each column's thresholds, and leaves their mean as it was."""
    points: int = 16
    """Places on the face that get a column, from 6 (the paper's landmarks) to 20. At once it takes 20."""
    parts: int = 128
    """Units in each of those columns, at most as many as in the identity column. The paper has 20."""
    least_units: int = 5
    """With fewer people, each gets several identity units. A very small column picks no winner."""
    code: Literal["contrast", "raw"] = "contrast"
    """raw is the paper's jets. contrast is how they differ from the mean face, as ON and OFF parts."""
    damping: float = 0.0
    """Holds back the whitening of the contrast code. 0 takes less as the photos grow in number."""
    imagine: bool = True
    """Learn each photo as the mean of its jets over imagined turns of the head."""
    jitter: float = 0.0
    """In place of that, let the jets stray in training, by so many pixels where the eyes are 34 apart."""
    order: Literal["shuffled", "random"] = "shuffled"
    """shuffled shows everyone once before anyone comes again. The paper draws each face at random."""
    recurrent: bool = True
    """Whether there are lateral and top-down projections."""
    bottom_up_strength: float = 1.0
    """kappa_BU."""
    lateral_strength: float = 1.0
    """kappa_LAT."""
    top_down_strength: float = 1.0
    """kappa_TD."""
    rate: float = 5e-4
    """Of the synapses, per ms."""
    threshold_rate: float = 1e-4
    """Of the thresholds, per ms."""
    integrator: Integrator = "coarse"
    """coarse takes 50 steps a cycle and fast 125. literal is the paper's Euler method, with 1,250."""
    learning: Literal["auto", "at-once", "gradual"] = "auto"
    """at-once gives each photo a unit of its own, and is the more accurate. gradual is the paper's, over many cycles.
    auto is at-once unless a setting is given that only gradual has, such as --cycles."""
    false_alarms: float = 0.0
    """The share of strangers' photos that may get a name. 0 takes 0.04, or 0.02 after gradual learning."""

    paths = ("data", "landmarks")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "people", "skip", "cycles", "cycles_per_person", "window", "sleep")
        self.at_least(1, "train_views", "least_cycles", "least_units")
        self.at_least(2, "parts")
        check.count("config", "points", self.points, 6, 20)
        check.number("config", "false_alarms", self.false_alarms, 0, 0.5)
        check.number("config", "jitter", self.jitter, 0, 16)
        check.number("config", "priming", self.priming, 0, 10)
        check.number("config", "damping", self.damping, 0)
        if self.learning == "at-once" and (given := self._gradual_settings()):
            raise check.fail("config", f"{given[0]} does nothing when learning is at-once. Leave one of them out.")

    def _gradual_settings(self) -> list[str]:
        return [name for name in _GRADUAL_ONLY if getattr(self, name) != getattr(MemoryConfig, name)]

    def _implied(self, stated: Collection[str]) -> Self:
        """So the flags and the configs of earlier releases, which knew only gradual learning, keep their meaning."""
        is_meant = self.learning == "auto" and "learning" not in stated and set(stated) & set(_GRADUAL_ONLY)
        return replace(self, learning="gradual") if is_meant else self

    def is_gradual(self) -> bool:
        return self.learning == "gradual" or bool(self._gradual_settings())

    def cycles_per_step(self, people: int) -> int:
        return math.ceil((self.window or max(16 * people, 400)) / WINDOW_STEPS)

    def steps(self, people: int) -> int:
        slow = self.jitter or self.code == "raw" or (self.train_views > 1 and not self.merge_views)
        each = self.cycles_per_person or (800 if slow and not self.priming else 128)
        cycles = self.cycles or max(each * people, self.least_cycles)
        return math.ceil(cycles / self.cycles_per_step(people))

    def identities(self, people: int) -> int:
        return people * math.ceil(self.least_units / people)
