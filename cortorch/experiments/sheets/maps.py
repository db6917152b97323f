"""``cortorch train maps``."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.random import as_generator
from cortorch.engine import work
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.glossary import STEVENS
from cortorch.experiments.layer4.samples import grey_photos
from cortorch.experiments.once import once
from cortorch.experiments.report import Picture, Report, against, announce, training_curves
from cortorch.experiments.training import Experiment
from cortorch.models import GCAL

_STEP, _FRAME = 20, 200  # images in a step, and between two frames of the animation
_ANGLES = 22.5 * torch.arange(8.0, device="cpu")
_MOSAIC = 12  # fields along its side
_SMOOTH = 25.0  # degrees between neighbours, above which pinwheels are mostly noise


@dataclass(frozen=True)
class MapsConfig(TrainConfig):
    data: str = ""
    """A folder of photos to learn from. Without it, the images are oriented blobs."""
    images: int = 4000
    """How many to learn from, rounded up to a multiple of 20. The paper has 20,000."""
    density: int = 48
    """Cortical units for a length of 1. The paper has 98."""
    side: float = 1.0
    """Of the square of cortex."""
    rate: float = 1.0
    """A factor on the learning rates."""

    paths = ("data",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "images")


class MapsExperiment(Experiment):
    """Grow an orientation map with the GCAL model of Stevens and others (2013), from blobs or from your photos."""

    Config = MapsConfig
    unit = "step"
    length = ("images",)
    model: GCAL

    def __init__(self, config: MapsConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps, seed = math.ceil(config.images / _STEP), self.seed("weights")
        self.model = GCAL(
            config.density, config.side, rate=config.rate, backend=config.backend, generator=seed, device=device
        )
        self.photos, self.notes, self.read = list[Tensor](), list[str](), list[str]()
        if config.data:
            source = Path(config.data).expanduser(), self.model.retina
            self.photos, self.notes = once(("photos", source), lambda: grey_photos(*source))
            self.read = [f"{len(self.photos):,} photos, in grey. Each image is a random square of {source[1]} pixels."]
            announce(self.read, self.notes)
            if not any(photo.std() > 0 for photo in self.photos):
                raise check.fail(config.data, "all its pictures are blank.")
        self.model.cortex.explain()  # a wrong back end fails here
        self.record(preference=self._map().preference.float())

    @staticmethod
    def step_work(config: MapsConfig) -> work.Work:
        synapses = (config.density * config.side) ** 2 * (265 + 0.2 * config.density**2)
        return work.Work(2e-3 + 1.5e-8 * synapses, 5e-3 + 1e-10 * synapses)

    def _map(self) -> analysis.OrientationMap:
        return analysis.orientation_map(self.model.tuning(_ANGLES), _ANGLES)

    def _images(self, index: int) -> Tensor:
        generator, side = as_generator(self.seed("images", index)), self.model.retina
        if not self.photos:
            return self.model.blobs(_STEP, generator)
        squares = []
        for number, down, across in torch.rand(_STEP, 3, generator=generator, dtype=torch.float64).tolist():
            windows = self.photos[int(number * len(self.photos))].unfold(0, side, 1).unfold(1, side, 1)
            squares.append(windows[int(down * len(windows)), int(across * windows.shape[1])])
        return torch.stack(squares)

    def step(self, index: int) -> None:
        rates = self.model(send(self._images(index), self.device))
        self.track(index, mean_rate=rates.mean(), mean_threshold=self.model.cortex.populations["cortex"].theta.mean())
        if (index + 1) * _STEP % _FRAME == 0:
            preference, selectivity = self._map()
            self.record(preference=preference.float())
            self.track(index, map_selectivity=selectivity.mean(), neighbour_step=analysis.neighbour_step(preference))

    def fields(self) -> Tensor:
        """Of units that are spread evenly over the sheet."""
        along = torch.linspace(0, self.model.units - 1, min(_MOSAIC, self.model.units), device=self.device).long()
        return self.model.fields()[(along[:, None] * self.model.units + along).flatten()]

    def evaluate(self) -> Report:
        (preference, selectivity), frames = self._map(), self.recorded("preference")
        found, fields = analysis.pinwheels(preference), self.fields()
        metrics = {
            "neighbour_step": analysis.neighbour_step(preference),
            "map_selectivity": float(selectivity.mean()),
            "pinwheels": len(found.signs),
            "column_spacing": analysis.column_spacing(preference),
            "pinwheel_density": analysis.pinwheel_density(preference),
        }
        before = {"the untrained sheet": analysis.neighbour_step(frames[0])}
        verdict = (
            f"After {self.steps * _STEP:,} images, neighbours' preferences differ by {metrics['neighbour_step']:.1f}°. "
            + against(metrics["neighbour_step"], before, False, "{:.1f}°".format)
            + f" The map has {metrics['pinwheels']:,} pinwheels."
        )
        notes = list(self.notes)
        if metrics["neighbour_step"] > _SMOOTH:
            notes.append("The map is not smooth yet, so its pinwheels are mostly noise. Resume with more --images.")
        if (preference * 4 / math.pi + 0.5).long().remainder(4).flatten().bincount().max() > preference.numel() / 2:
            notes.append("Most units prefer one band of orientations. The images may have that one most.")
        arrays = io.BytesIO()
        np.savez(arrays, preference=preference.numpy(), selectivity=selectivity.numpy())
        pictures = [
            Picture(
                "map",
                plot.orientation_map(preference, selectivity, found),
                "Each pixel is a unit. Dots are pinwheels, which are white if the preference rises clockwise.",
            ),
            Picture(
                "fields",
                plot.receptive_fields(fields, columns=math.isqrt(len(fields))),
                "The ON less the OFF weights of evenly spaced units, laid out as they lie on the sheet.",
            ),
            Picture(
                "forming",
                plot.map_animation(frames, [f"{k * _FRAME:,} images" for k in range(len(frames))]),
                "The map as it forms, in the same colours.",
            ),
            *training_curves(self.logbook.columns()),
        ]
        files: dict[str, str | bytes] = {"map.npz": arrays.getvalue()}
        return Report("Orientation map", verdict, metrics, [], pictures, notes, files, self.read, STEVENS)
