"""The default of ``train memory``: every photo is learned at once, in one step."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.progress import progress
from cortorch.engine.work import Work
from cortorch.experiments.memory import results
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.faces import Faces
from cortorch.experiments.memory.run import FaceRun
from cortorch.experiments.report import Report
from cortorch.vision import FaceAlbum, FaceMemory
from cortorch.vision.face_album import ALBUM_FALSE_ALARMS, photo_reader


class AlbumExperiment(FaceRun):
    steps = 1
    model: FaceAlbum

    def __init__(self, config: MemoryConfig, device: torch.device, faces: Faces | None = None) -> None:
        super().__init__(config, device, faces)
        faces, reader = self.faces, photo_reader().to(device)
        self.places = reader.places(faces.landmarks)
        if config.imagine:
            photos = progress(range(len(faces.images)), desc="jets", unit="photo", leave=False)
            views = torch.stack([reader._imagine(faces.images[k], faces.landmarks[k]) for k in photos])
        else:
            views = reader.gabor(reader._lit(faces.images.to(device)), self.places)[:, None]
        self.model = FaceAlbum(
            faces.people,
            views[self.trained],
            faces.person[self.trained],
            false_alarms=config.false_alarms or ALBUM_FALSE_ALARMS,
            recurrent=config.recurrent,
            damping=config.damping,
            integrator=config.integrator,
            backend=config.backend,
            generator=self.seed("noise"),
        )
        self.jets = self.model._as_seen(views)

    @staticmethod
    def step_work(config: MemoryConfig) -> Work:
        """Most of it is finding faces, which a GPU does not do."""
        return Work(cpu=1.0, gpu=1.0)

    def mismatch(self, saved: FaceMemory) -> str | None:
        if isinstance(saved, FaceAlbum) and not torch.equal(saved.owners.cpu(), self.model.owners.cpu()):
            raise check.fail("memory", "photos have been added or removed since it was trained, so it cannot resume.")
        return super().mismatch(saved)

    def step(self, index: int) -> None:
        self.track(index, units=self.model.votes.shape[1], winner_activity=self.model.usual)

    def measure(self) -> dict[str, Tensor | float]:
        return results.measure(self)

    def evaluate(self) -> Report:
        return results.report(self)
