"""The training loop that every network shares: progress, checkpoints, signals and resuming."""

from __future__ import annotations

import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from cortorch import checkpoint, distributed
from cortorch._util import checks as check
from cortorch._util.progress import progress
from cortorch._util.random import derive
from cortorch.engine.work import NO_KERNEL, Work
from cortorch.experiments import ranks
from cortorch.experiments.config import config_text
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.logbook import Logbook, Monitor
from cortorch.experiments.report import Report, write_report
from cortorch.nn.base import check as check_batches


class Experiment(ABC):
    """A network, what it trains on, and how it is judged.

    Step `i` must depend on nothing but the config, `i`, the model and the history. That is what makes a
    resumed run equal an unbroken one.
    """

    Config: ClassVar[type]
    unit: ClassVar[str] = "update"  #: what a step is called
    length: ClassVar[tuple[str, ...]] = ()  #: settings that a resumed run may raise, to train on
    shards: ClassVar[bool] = False  #: whether several ranks can share a batch
    restores_in_place: ClassVar[bool] = False  #: so that its checkpoint may leave out what a file cannot hold

    model: nn.Module
    steps: int

    def __init__(self, config: Any, device: torch.device) -> None:
        self.config, self.device = config, device
        self.history: dict[str, list[Tensor]] = defaultdict(list)
        self.logbook = Logbook()
        self.prepared: dict[str, Tensor] = {}  #: what took long to get from the data, and is kept for a resume

    @classmethod
    def open(cls, config: Any, device: torch.device, prepared: dict[str, Tensor]) -> Experiment:
        """The experiment, with what an earlier start of the same run has `prepared`."""
        return cls(config, device)

    @classmethod
    def for_config(cls, config: Any) -> type[Experiment]:
        """The class that runs `config`, where one command has several."""
        return cls

    @staticmethod
    def step_work(config: Any) -> Work:
        """How long its work takes on a CPU and on a GPU, by which the device is chosen."""
        return NO_KERNEL

    def mismatch(self, saved: Any) -> str | None:
        """Why a `saved` model is not of this data, as far as the model itself shows it."""
        return None

    def kept(self) -> Any:
        """What a checkpoint must hold besides the model and the history."""
        return None

    def restore(self, folder: RunFolder) -> checkpoint.Checkpoint:
        """Take the model from the folder's checkpoint, and return that."""
        saved = checkpoint.read(folder.checkpoint)
        if saved.run.get("experiment") != folder.name or saved.kept is not None:
            raise check.fail(str(folder.checkpoint), f"this is not the checkpoint of `cortorch train {folder.name}`.")
        if mismatch := self.mismatch(saved.module):
            raise check.fail(str(folder.path), f"{mismatch}. Put the data back as it was, or choose another --out.")
        self.model = saved.module.to(self.device).train()
        for module in self.model.modules():
            if hasattr(module, "backend"):
                module.backend = self.config.backend
        return saved

    def seed(self, *labels: object) -> int:
        """A seed for one purpose, such as one step's stimuli."""
        return derive(self.config.seed, *labels)

    def record(self, **values: Tensor) -> None:
        for name, value in values.items():
            self.history[name].append(value.detach().clone())

    def track(self, index: int, /, **measures: Tensor | float) -> None:
        """Keep numbers that were measured after step `index`, for measures.csv."""
        for name, value in measures.items():
            self.logbook.add(index + 1, name, value)

    def recorded(self, name: str) -> Tensor:
        return torch.stack([value.cpu() for value in self.history[name]])

    @abstractmethod
    def step(self, index: int) -> None: ...

    def finish(self) -> None:  # noqa: B027
        """A last phase, after all the steps."""

    def close(self) -> None:  # noqa: B027
        """The steps are over, for whatever reason."""

    def fields(self) -> Tensor | None:
        """Pictures (units, channels, height, width) of what it has learned, which are made without a wait."""
        return None

    def reopen(self) -> None:  # noqa: B027
        """Undo `finish` in a restored model, if it has been through it, so that more steps can follow."""

    @abstractmethod
    def evaluate(self) -> Report: ...

    def run(self) -> None:
        """Train in memory, with no folder."""
        for index in range(self.steps):
            self.step(index)
        self.finish()
        self.model.eval()


class StoppedError(Exception):
    """A signal ended the run, after it was saved."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + number


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that the step under way can finish and be saved."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _restore(experiment: Experiment, folder: RunFolder) -> int:
    """Put the folder's checkpoint into `experiment`, and return the steps that it has done."""
    if not (folder.checkpoint.exists() or folder.finished):
        if distributed.rank() == 0:
            print(f"No checkpoint in {folder.path} yet, so the run starts from the beginning.", file=sys.stderr)
        return 0
    saved = experiment.restore(folder)
    if saved.run["step"] > experiment.steps:
        length = [name for name in experiment.length if hasattr(experiment.config, name)] or ["the job"]
        raise check.fail(str(folder.path), f"it has trained for longer than {' and '.join(length)} asks.")
    experiment.history.update({name: list(rows) for name, rows in experiment.logbook.restore(saved.history).items()})
    experiment.reopen()
    return saved.run["step"]


def _save(experiment: Experiment, folder: RunFolder, monitor: Monitor | None, step: int) -> None:
    check_batches(experiment.model)
    if monitor is None:
        experiment.logbook.collect(wait=True)
        return
    monitor.write(wait=True)
    history = {name: experiment.recorded(name) for name, values in experiment.history.items() if values}
    run = {"experiment": folder.name, "step": step}
    saved = checkpoint.Checkpoint(experiment.model, run, history | experiment.logbook.stored(), experiment.kept())
    checkpoint.write(folder.checkpoint, saved, lenient=experiment.restores_in_place)


def _loop(experiment: Experiment, folder: RunFolder, start: int) -> None:
    steps, monitor, go_on = range(start, experiment.steps), None, f"--out {folder.path} --resume"
    bar = progress(desc=folder.name, total=steps.stop, initial=start, unit=experiment.unit)
    with _deferred_signals() as caught, bar, closing(experiment), ExitStack() as stack:
        if distributed.rank() == 0:
            folder.begin(experiment.config, experiment.prepared)
            monitor = stack.enter_context(closing(Monitor(folder.path, experiment.logbook, steps, experiment.fields)))
        last = time.monotonic()
        for index in steps:
            try:
                experiment.step(index)
            except RuntimeError:
                if not caught:
                    raise
                raise StoppedError(caught[0], f"a loader's workers ended first. Go on with {go_on}.") from None
            bar.update()
            if monitor:
                monitor.after(index + 1)
            stop = ranks.highest(max(caught, default=0))
            if stop or time.monotonic() - last >= experiment.config.checkpoint_seconds:
                _save(experiment, folder, monitor, index + 1)
                last = time.monotonic()
            if stop:
                ranks.highest(0)  # no rank leaves before the checkpoint is written
                raise StoppedError(stop, f"saved at {experiment.unit} {index + 1} of {steps.stop}. Go on with {go_on}.")
        experiment.finish()
        _save(experiment, folder, monitor, steps.stop)
    if caught:
        raise StoppedError(caught[0], f"trained and saved. For the report, use {go_on}.")


def trained(kind: type[Experiment], config: Any, folder: RunFolder) -> tuple[Experiment, Report | None]:
    """Train, evaluate and fill the run folder, which is claimed. Only rank 0 writes, and has a report."""
    kind = kind.for_config(config)
    device = ranks.own_device(config.device, lambda: kind.step_work(config))
    folder.check_resumable(config, kind.length)
    with ranks.process_group(device), torch.no_grad():
        if distributed.world_size() > 1 and not kind.shards:
            raise check.fail(folder.name, "it learns one stimulus after another, so it trains in one process.")
        folder = ranks.from_all(folder)[0]  # rank 0 has claimed it
        experiment = kind.open(config, device, folder.prepared())
        start = _restore(experiment, folder) if folder.resume else 0
        ranks.highest(0)  # every rank has looked at the folder before rank 0 changes it
        _loop(experiment, folder, start)
        if distributed.rank():
            return experiment, None
    with distributed.local(), torch.no_grad():
        experiment.model.eval()
        report = experiment.evaluate()
    write_report(folder.path, report, config_text(config, folder.name))
    return experiment, report


def train(kind: type[Experiment], config: Any, folder: RunFolder) -> Report | None:
    return trained(kind, config, folder)[1]
