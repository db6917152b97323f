"""The faces, the memory and the steps of one run."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from cortorch import analysis
from cortorch._util.random import as_generator
from cortorch.circuits import Cycles
from cortorch.engine import work
from cortorch.experiments.memory.config import WINDOW_STEPS, MemoryConfig
from cortorch.experiments.memory.faces import Faces, gather_photos, load_faces
from cortorch.experiments.memory.pictures import SNAPSHOTS
from cortorch.experiments.once import once
from cortorch.experiments.report import announce
from cortorch.experiments.training import Experiment
from cortorch.models import VisualMemory
from cortorch.vision import FaceMemory
from cortorch.vision.face_memory import FALSE_ALARMS, SIZE

_JITTERED = 64  # copies of each training photo


class FaceRun(Experiment):
    """The photos of a run, and which of them are learned from."""

    Config = MemoryConfig
    unit = "step"
    length = ("cycles", "sleep")
    model: FaceMemory
    places: Tensor  #: (photos, points, 2) where the jets are taken
    jets: Tensor  #: (photos, points, 40)

    def __init__(self, config: MemoryConfig, device: torch.device, faces: Faces | None = None) -> None:
        super().__init__(config, device)
        self.faces = faces = faces or load_faces(config)
        self.prepared = {"landmarks": faces.found}
        self.trained = faces.trained(config.train_views)
        self.photos_of = faces.person[self.trained].bincount()  #: how many each person is learned from

    @classmethod
    def open(cls, config: MemoryConfig, device: torch.device, prepared: dict[str, Tensor]) -> Experiment:
        source = (config.data, config.layout, config.landmarks, config.skip, config.people)
        generated_views = 0 if config.data else max(3, config.train_views + 1)
        faces = once(("faces", source, generated_views), lambda: load_faces(config, prepared.get("landmarks")))
        announce([faces.summary(config.train_views)], faces.notes)
        return cls(config, device, faces)

    def mismatch(self, saved: FaceMemory) -> str | None:
        if type(saved) is not type(self.model):
            return "it learned in another way, and --cycles or --sleep cannot change that"
        people, known = self.faces.people, list(saved.people)
        if known != people and known[: len(people)] == people:
            return f"it knows {', '.join(known[len(people) :])}, who are not in its data, and so cannot train on"
        return None if known == people else "the people are not those that the run began with"

    def fields(self) -> Tensor:
        """The first part column's, by the jets' scale and orientation."""
        return self.model.memory.projections[0].synapse.weight.unflatten(1, (-1, 8))


class MemoryRun(FaceRun):
    """Gradual learning, as in the paper."""

    copies: Tensor  #: (people if merged, else trained photos, copies, points, 40) the jets that are shown

    def __init__(self, config: MemoryConfig, device: torch.device, faces: Faces | None = None) -> None:
        super().__init__(config, device, faces)
        faces, people = self.faces, len(self.faces.people)
        self.steps, self.cycles_per_step = config.steps(people), config.cycles_per_step(people)
        memory = VisualMemory(
            config.points,
            40 if config.code == "raw" else 80,
            min(config.parts, config.identities(people)),
            config.identities(people),
            recurrent=config.recurrent,
            bottom_up_strength=config.bottom_up_strength,
            lateral_strength=config.lateral_strength,
            top_down_strength=config.top_down_strength,
            rate=config.rate,
            threshold_rate=config.threshold_rate,
            integrator=config.integrator,
            backend=config.backend,
            generator=self.seed("noise"),
            device=device,
        )
        self.model = model = FaceMemory(memory, faces.people)
        self.places = model.places(faces.landmarks)
        self.merged = bool(config.merge_views and self.photos_of.max() > 1)
        self.jets = model.gabor(faces.images.to(device), self.places)
        #: (trained photos, views, points, 40) each photo's own jets, and then its variations
        self.views = self.jets[self.trained][:, None]
        if config.jitter:
            self.copies = calibrated = self._jittered()
            self.views = torch.cat([self.views, self.copies], 1)
        elif config.imagine:
            photos = zip(faces.images[self.trained], faces.landmarks[self.trained], strict=True)
            self.views = calibrated = torch.stack([model._imagine(*photo) for photo in photos])
            self.copies = model.pool(self.views)[:, None]
        else:
            self.copies = calibrated = self.views
        if self.merged:
            own = self.copies.transpose(0, 1).split(self.photos_of.tolist(), 1)
            self.copies = torch.stack([model.pool(photos) for photos in own])
        self.damping = config.damping or (0.05 if self.merged else 0.25) + 10 / len(self.views)
        labels = faces.person[self.trained].repeat_interleave(calibrated.shape[1]) if self.merged else None
        model.calibrate(calibrated.flatten(0, 1), self.damping, labels)
        memory.recall(model.encode(self.jets[:0]))  # a wrong back end fails here

    def _jittered(self) -> Tensor:
        """Jets (trained photos, copies, points, 40) at places that stray, each alone and all together."""
        generator, size = as_generator(self.seed("jitter")), (int(self.trained.sum()), _JITTERED)
        alone, whole = (torch.randn(*size, n, 2, generator=generator) for n in (self.model.points, 1))
        strayed = (self.places[self.trained][:, None] + self.config.jitter * (alone + whole)).clamp(0, SIZE - 1)
        images = self.faces.images[self.trained].to(self.device)
        return self.model.gabor(images, strayed.flatten(1, 2)).unflatten(1, (_JITTERED, -1))

    @staticmethod
    def step_work(config: MemoryConfig) -> work.Work:
        people = config.people or 40
        if config.data and not config.people:
            people = len({photo.person for photo in gather_photos(config)[0]})
        identities = config.identities(people)
        parts = config.points * min(config.parts, identities)
        return work.cycle(parts * (identities + (parts + identities) * config.recurrent), parts + identities)

    def _turns(self, index: int) -> Tensor:
        """One step's stretch of an endless row of shuffles."""
        people, first = len(self.faces.people), index * self.cycles_per_step
        rounds = range(first // people, (first + self.cycles_per_step) // people + 1)
        order = torch.cat([torch.randperm(people, generator=as_generator(self.seed("round", r))) for r in rounds])
        return order[first % people :][: self.cycles_per_step]

    def _draw(self, index: int) -> tuple[Tensor, Tensor]:
        """Who is shown in one step, and the jets."""
        generator, size = as_generator(self.seed("faces", index)), (self.cycles_per_step,)
        person = torch.randint(len(self.faces.people), size, generator=generator)
        copy = torch.randint(self.copies.shape[1], size, generator=generator)
        if self.config.order == "shuffled":
            person = self._turns(index)
        photo = person
        if not self.merged:
            first = self.photos_of.cumsum(0) - self.photos_of
            photo = first[person] + torch.randint(2**30, size, generator=generator) % self.photos_of[person]
        return person.to(self.device), self.copies[photo.to(self.device), copy.to(self.device)]

    def _priming(self, person: Tensor) -> dict[str, Tensor]:
        own = person[:, None] == torch.arange(self.model.votes.shape[1], device=self.device) % len(self.model.people)
        return {"identity": self.config.priming * own.to(self.jets)}

    def step(self, index: int) -> None:
        model, (person, jets) = self.model, self._draw(index)
        inputs = model.encode(jets)
        cycles = model.memory.run(inputs, bias=self._priming(person) if self.config.priming else None)
        answers = model.persons()[cycles.final["identity"].argmax(1)]
        model.label(cycles, person)
        self.record(error=(answers != person).float().mean(), unnamed=(answers < 0).float().mean())
        self.track(index, cycles=(index + 1) * self.cycles_per_step, error=self.history["error"][-1])
        self.track(index, unnamed=self.history["unnamed"][-1], winner_activity=model.usual)
        if (index + 1) % (WINDOW_STEPS // 2) == 0:
            self._record_development(inputs, cycles)
        if index + 1 in SNAPSHOTS:
            self.record(**{f"snapshot_{kind}": weight[0] for kind, weight in model.memory.weights().items()})

    def _record_development(self, inputs: Tensor, cycles: Cycles) -> None:
        memory = self.model.memory
        measures = (analysis.differentiation, analysis.field_overlap, analysis.field_sparseness)
        for kind, weight in memory.weights().items():
            self.record(**{f"structure_{kind}": torch.tensor([measure(weight) for measure in measures])})
        signals = memory.signals(inputs, cycles.final)
        del signals["identity"]
        for a, b in itertools.combinations(signals, 2):
            coordination = analysis.signal_coordination(signals[a], signals[b])
            self.record(**{f"coordination_{a} and {b}": torch.tensor(coordination)})
        self.record(theta=self._thresholds(), activity=torch.cat([mean.mean(0) for mean in cycles.mean.values()]))

    def _thresholds(self) -> Tensor:
        return torch.cat([column.threshold.theta for column in self.model.memory.columns.values()])

    def finish(self) -> None:
        model, config = self.model, self.config
        if config.sleep:
            self.record(awake_theta=self._thresholds(), awake_cycles=model.memory.cycles)
            model.memory.sleep(config.sleep * config.train_views, keep_level=config.keep_level)
        persons, rate = self.faces.person[self.trained], config.false_alarms or FALSE_ALARMS
        model.set_threshold(self.views, persons, self.damping, by_person=self.merged, false_alarms=rate)

    def wake(self, memory: VisualMemory) -> None:
        """Put into `memory` what it was before it slept."""
        memory.cycles.copy_(self.history["awake_cycles"][0])
        columns = list(memory.columns.values())
        for column, theta in zip(columns, self.history["awake_theta"][0].split([c.size for c in columns]), strict=True):
            column.threshold.theta.copy_(theta)

    def reopen(self) -> None:
        if "awake_theta" in self.history:
            self.wake(self.model.memory)
            del self.history["awake_theta"], self.history["awake_cycles"]
