"""Running a paper's many settings and seeds: spread over ranks, and kept as they finish."""

from __future__ import annotations

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from cortorch import distributed
from cortorch._util.files import write_atomically
from cortorch._util.progress import progress
from cortorch.checkpoint import tensor_file
from cortorch.engine.work import NO_KERNEL, Work
from cortorch.experiments import ranks
from cortorch.experiments.config import RunConfig, config_text
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.report import Report, write_report
from cortorch.experiments.training import Experiment

Result = dict[str, Tensor]
Results = dict[str, list[Result]]  #: by setting, then by seed


@dataclass(frozen=True)
class ReproduceConfig(RunConfig):
    seeds: int = 5
    """How many seeds to run each setting with, counting up from --seed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(1, "seeds")


def _sharing(kind: Callable[..., Any], config: Any, **settings: Any) -> Any:
    base = kind()
    shared = {name: value for name, value in vars(config).items() if hasattr(base, name)}
    return dataclasses.replace(base, **shared | settings)


class Reproduction(ABC):
    """A paper's settings, and the report that sets our results beside its own."""

    Config: ClassVar[type]
    trains: ClassVar[type[Experiment] | None] = None  #: what its jobs run, by which the device is chosen

    def __init__(self, config: Any, device: torch.device) -> None:
        self.config, self.device = config, device
        self.prepared: dict[str, Tensor] = {}

    @classmethod
    def open(cls, config: Any, device: torch.device, prepared: dict[str, Tensor]) -> Reproduction:
        """As `Experiment.open`."""
        return cls(config, device)

    @classmethod
    def step_work(cls, config: Any) -> Work:
        return NO_KERNEL if cls.trains is None else cls.trains.step_work(_sharing(cls.trains.Config, config))

    def configure(self, kind: Callable[..., Any], seed: int, **settings: Any) -> Any:
        """A training config of `kind` with every field that it shares with this one, and `settings` on top."""
        return _sharing(kind, self.config, **{"seed": seed, **settings})

    @abstractmethod
    def settings(self) -> Mapping[str, Any]:
        """What to run, by name."""

    @abstractmethod
    def job(self, setting: Any, seed: int) -> Mapping[str, Tensor | float]: ...

    @abstractmethod
    def report(self, results: Results) -> Report: ...


def over_seeds(results: list[Result], name: str) -> Tensor:
    """One measure of every seed."""
    return torch.stack([result[name] for result in results])


def reproduce(kind: type[Reproduction], config: Any, folder: RunFolder) -> Report | None:
    """Run the jobs that the folder lacks, and report. Ranks other than 0 write nothing and return None."""
    device = ranks.own_device(config.device, lambda: kind.step_work(config))
    folder.check_resumable(config, ("seeds",))
    paper = kind.open(config, device, folder.prepared())
    settings, seeds = paper.settings(), range(config.seed, config.seed + config.seeds)
    files = {
        (name, seed): folder.jobs / f"{re.sub(r'[^a-z0-9.]+', '_', name.lower())}-{seed}.safetensors"
        for name in settings
        for seed in seeds
    }

    def finished(job: tuple[str, int]) -> bool:
        return folder.resume and bool(tensor_file.read_or_nothing(files[job]))

    def run(name: str, seed: int) -> bytes:
        with distributed.local(), torch.no_grad():
            result = paper.job(settings[name], seed)
        return tensor_file.encode({k: torch.as_tensor(v).cpu().contiguous().clone() for k, v in result.items()})

    with ranks.process_group(device):
        rank, size = distributed.rank(), distributed.world_size()
        todo = ranks.from_all([job for job in files if not finished(job)])[0]
        if rank == 0:
            folder.begin(config, paper.prepared)
            folder.jobs.mkdir(exist_ok=True)
        done = len(files) - len(todo)
        with progress(desc=folder.name, total=len(files), initial=done, unit="run") as bar:
            for first in range(0, len(todo), size):
                turn = todo[first : first + size]
                contents = ranks.from_all(run(*turn[rank]) if rank < len(turn) else None)
                for job, content in zip(turn, contents, strict=False):
                    if rank == 0:
                        write_atomically(files[job], content)
                bar.update(len(turn))
    if rank:
        return None
    report = paper.report({name: [tensor_file.read(files[name, s])[0] for s in seeds] for name in settings})
    write_report(folder.path, report, config_text(config, folder.name))
    return report
