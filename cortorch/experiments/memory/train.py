from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch import analysis, plot
from cortorch._random import as_generator
from cortorch.circuits.column_network import Integrator
from cortorch.data.faces import FolderLayout
from cortorch.data.photos import natural_key
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.memory import pictures
from cortorch.experiments.memory.faces import gather_photos, with_landmarks
from cortorch.experiments.memory.pictures import CYCLES_PER_STEP, WINDOW
from cortorch.experiments.report import Picture, Report, Table
from cortorch.experiments.training import Experiment
from cortorch.kernels import work
from cortorch.models import VisualMemory
from cortorch.vision import FaceMemory, align_face
from cortorch.vision.face_memory import EYE_DISTANCE, SIZE

_VARIANTS = 64  # jittered copies of each training face
_SHOWN = 40  # faces in the report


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
    cycles: int = 0
    """Decision cycles to learn for, rounded up to 250. 0 takes 800 a person, and at least 20,000."""
    points: int = 16
    """Places on the face that get a column, from 6 (the paper's landmarks) to 20."""
    parts: int = 20
    """Units in each of those columns, or as many as there are people if that is fewer."""
    code: Literal["contrast", "raw"] = "contrast"
    """raw is the paper's jets. contrast is how they differ from the mean face, as ON and OFF parts."""
    jitter: float = 2.0
    """How far jets stray in training, in pixels where the eyes are 34 apart. The paper has 0."""
    order: Literal["shuffled", "random"] = "shuffled"
    """shuffled shows everyone once before anyone comes again. The paper draws each face at random."""
    recurrent: bool = True
    """Whether there are lateral and top-down projections."""
    bottom_up_strength: float = 0.6
    """kappa_BU. The paper has 1."""
    lateral_strength: float = 0.1
    """kappa_LAT. The paper has 1."""
    top_down_strength: float = 0.1
    """kappa_TD. The paper has 1."""
    rate: float = 5e-4
    """Of the synapses, per ms."""
    threshold_rate: float = 3e-5
    """Of the thresholds, per ms. The paper has 1e-4."""
    integrator: Integrator = "fast"
    """literal is the paper's Euler method, at a tenth of the speed."""

    paths = ("data", "landmarks")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "people", "skip", "cycles")
        self.at_least(2, "parts")
        check.count("config", "points", self.points, 6, 20)
        check.number("config", "jitter", self.jitter, 0, 16)


class Faces(NamedTuple):
    """Aligned photos, by person and then by view."""

    people: list[str]
    person: Tensor
    views: list[str]
    images: Tensor
    landmarks: Tensor
    notes: list[str]

    @property
    def seen(self) -> Tensor:
        """Which photos are trained on: each person's first."""
        return self.person.diff(prepend=torch.tensor([-1])) > 0


def load_faces(config: MemoryConfig) -> Faces:
    chosen, notes = gather_photos(config.data, config.layout, config.landmarks, config.skip, config.people)
    aligned = [align_face(image, marks, EYE_DISTANCE, SIZE) for image, marks in with_landmarks(chosen)]
    people = list(dict.fromkeys(photo.person for photo in chosen))
    person = torch.tensor([people.index(photo.person) for photo in chosen])
    images, landmarks = (torch.stack(field) for field in zip(*aligned, strict=True))
    return Faces(people, person, [photo.view for photo in chosen], images, landmarks, notes)


class MemoryExperiment(Experiment):
    """Train the visual memory of Jitsev and von der Malsburg (2009) on each person's first view; test on the rest."""

    Config = MemoryConfig
    unit = f"×{CYCLES_PER_STEP} cycles"
    length = ("cycles",)
    model: FaceMemory

    def __init__(self, config: MemoryConfig, device: torch.device, faces: Faces | None = None) -> None:
        super().__init__(config, device)
        self.faces = faces = faces or load_faces(config)
        people = len(faces.people)
        self.steps = math.ceil((config.cycles or max(800 * people, 20_000)) / CYCLES_PER_STEP)
        memory = VisualMemory(
            config.points,
            40 if config.code == "raw" else 80,
            min(config.parts, people),
            people,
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
        self.seen = faces.seen
        self.jets = model.gabor(faces.images.to(device), self.places)
        variants = self.jets[self.seen][:, None]
        if config.jitter:
            generator, size = as_generator(self.seed("jitter")), (people, _VARIANTS)
            alone, whole = (torch.randn(*size, n, 2, generator=generator) for n in (config.points, 1))
            strayed = (self.places[self.seen][:, None] + config.jitter * (alone + whole)).clamp(0, SIZE - 1)
            variants = model.gabor(faces.images[self.seen].to(device), strayed.flatten(1, 2)).unflatten(
                1, (_VARIANTS, -1)
            )
        model.calibrate(variants.flatten(0, 1))
        self.variants = model.encode(variants.flatten(0, 1)).unflatten(0, variants.shape[:2])
        memory.recall(self.variants[:0, 0])  # a wrong back end fails here

    @staticmethod
    def step_work(config: MemoryConfig) -> work.Work:
        people = config.people or 40
        if config.data and not config.people:
            people = len({photo.person for photo in gather_photos(config.data, config.layout, "", config.skip, 0)[0]})
        units = config.points * min(config.parts, people)
        return work.cycle(units * (people + (units + people) * config.recurrent))

    def mismatch(self, saved: FaceMemory) -> str | None:
        return None if list(saved.people) == self.faces.people else "the people are not those that the run began with"

    def _turns(self, index: int) -> Tensor:
        """One step's stretch of an endless row of shuffles."""
        people, first = len(self.faces.people), index * CYCLES_PER_STEP
        rounds = range(first // people, (first + CYCLES_PER_STEP) // people + 1)
        order = torch.cat([torch.randperm(people, generator=as_generator(self.seed("round", r))) for r in rounds])
        return order[first % people :][:CYCLES_PER_STEP]

    def step(self, index: int) -> None:
        model, memory, generator = self.model, self.model.memory, as_generator(self.seed("faces", index))
        person, variant = (
            torch.randint(n, (CYCLES_PER_STEP,), generator=generator).to(self.device) for n in self.variants.shape[:2]
        )
        if self.config.order == "shuffled":
            person = self._turns(index).to(self.device)
        jets = self.variants[person, variant]
        cycles = memory.run(jets)
        winners = cycles.final["identity"].argmax(1)
        error = (model.persons()[winners] != person).float().mean()
        model.label(cycles, person)
        self.record(error=error)
        if (index + 1) % (WINDOW // 2):
            return
        weights, signals = memory.weights(), memory.signals(jets, cycles.final)
        measures = (analysis.differentiation, analysis.field_overlap, analysis.field_sparseness)
        self.record(**{f"structure_{kind}": torch.tensor([m(w) for m in measures]) for kind, w in weights.items()})
        del signals["identity"]
        for a, b in itertools.combinations(signals, 2):
            self.record(
                **{f"coordination_{a} and {b}": torch.tensor(analysis.signal_coordination(signals[a], signals[b]))}
            )
        self.record(
            theta=torch.cat([column.threshold.theta for column in memory.columns.values()]),
            activity=torch.cat([mean.mean(0) for mean in cycles.mean.values()]),
        )
        if index + 1 in pictures.SNAPSHOTS:
            self.record(**{f"snapshot_{kind}": weight[0] for kind, weight in weights.items()})

    def _courses(self, jets: Tensor, wrong: Tensor) -> dict[str, Tensor]:
        """Every step of six good recalls and then a failed one: a real failure, or else a face made of several."""
        seen, memory = jets[self.seen], self.model.memory
        points = torch.arange(seen.shape[1])
        failed = jets[wrong][0] if wrong.any() else seen[points % len(seen), points]
        shown = torch.cat([seen[torch.tensor([0, 1, 2, 1, 3, 4]) % len(seen)], failed[None]])
        course = memory.run(shown, record=True).course
        steps = course["identity"].shape[1]
        signals = memory.signals(
            shown[-2:, None].expand(-1, steps, -1, -1), {name: p[-2:] for name, p in course.items()}
        )
        return {
            "course_identity": course.pop("identity"),
            "course_parts": torch.stack(list(course.values()), 2),
            "failure_is_real": wrong.any(),
            **{f"signal_{kind}": signal for kind, signal in signals.items() if kind != "identity"},
        }

    def measure(self) -> dict[str, Tensor | float]:
        """The measures, as floats, and what the figures are drawn from. Everything is frozen."""
        model, memory, seen = self.model, self.model.memory, self.seen
        jets, person, names = model.encode(self.jets), self.faces.person, model.persons().cpu()
        recall = memory.recall(jets)
        wrong = names[recall.identity.cpu()] != person
        own = torch.tensor([model.unit_of(name) for name in model.people], device=self.device)
        halved = torch.arange(self.config.points) % 2 == 0
        literal = copy.deepcopy(memory)
        literal.integrator = "literal" if memory.integrator == "fast" else "fast"

        def share(which: Tensor) -> float:
            return float(which.cpu().double().mean())

        measures = {
            "learning_error": float(self.recorded("error")[-WINDOW:].mean()),
            "trained_view_error": share(wrong[seen]),
            "half_hidden_error": share(names[memory.recall(jets[seen], hidden=halved).identity.cpu()] != person[seen]),
            "replayed_parts": share(memory.replay(own).parts == recall.parts[seen]),
            "integrator_agreement": share(literal.recall(jets[seen]).identity == recall.identity[seen]),
            "winner_activity": float(recall.confidence[seen].mean()),
        }
        if not seen.all():
            nearest = torch.cdist(jets[~seen].flatten(1), jets[seen].flatten(1)).argmin(1).cpu()
            measures |= {
                "unseen_error": share(wrong[~seen]),
                "nearest_neighbour_error": share(nearest != person[~seen]),
            }
            for name, which in (("right", ~wrong & ~seen), ("wrong", wrong & ~seen)):
                if which.any():
                    measures[f"confidence_when_{name}"] = float(recall.confidence[which].mean() / model.usual)
        final = {f"final_{kind}": weight[0] for kind, weight in memory.weights().items()}
        history = {name: self.recorded(name) for name, values in self.history.items() if values}
        return {**measures, "wrong": wrong, **history, **final, **self._courses(jets, wrong)}

    def evaluate(self) -> Report:
        result, faces = self.measure(), self.faces
        metrics: dict[str, object] = {name: value for name, value in result.items() if isinstance(value, float)}
        arrays = {name: torch.as_tensor(value).cpu() for name, value in result.items()}
        verdict = (
            f"After {self.steps * CYCLES_PER_STEP:,} cycles on {len(faces.people)} people, the learning error is "
            f"{result['learning_error']:.1%}."
        )
        notes, tables = list(faces.notes), []
        if self.seen.all():
            metrics |= {"unseen_error": None, "nearest_neighbour_error": None}
            notes.append("With one view of each person, nothing was left to test.")
        else:
            verdict += (
                f" On {int((~self.seen).sum())} unseen views, with everything frozen, the error is "
                f"{result['unseen_error']:.1%};"
                f" the nearest neighbour on the same jets has {result['nearest_neighbour_error']:.1%}."
            )
            rows = [
                [view, len(errors), f"{100 * errors.double().mean():.1f}"]
                for view, errors in by_view(faces, arrays["wrong"]).items()
            ]
            tables.append(Table("Error by view", ["", "photos", "error (%)"], rows))
        shown = torch.linspace(0, len(faces.views) - 1, min(_SHOWN, len(faces.views))).round().long()
        names = [f"{faces.people[faces.person[i]]}, {faces.views[i]}" for i in shown]
        figure = plot.landmarks_on_faces(faces.images[shown, 0], self.places[shown], names)
        drawn = [
            Picture("landmarks", figure, "A sample of the photos, after alignment by the eyes."),
            pictures.error_picture({"this run": arrays["error"]}),
        ]
        return Report(
            "Layered visual memory",
            verdict,
            metrics,
            tables,
            drawn + pictures.development(arrays) + pictures.cycles(arrays),
            notes,
        )


def by_view(faces: Faces, wrong: Tensor) -> dict[str, Tensor]:
    """Which recalls were `wrong`, for the trained views together and for each unseen view."""
    views = ["trained" if seen else view for seen, view in zip(faces.seen.tolist(), faces.views, strict=True)]
    order = ["trained", *sorted(set(views) - {"trained"}, key=natural_key)]
    return {name: wrong[[view == name for view in views]] for name in order}
