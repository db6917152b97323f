"""A job as an experiment, which the one training loop can run."""

from __future__ import annotations

import contextlib
import inspect
import pickle
import random
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from cortorch import checkpoint, distributed
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.random import derive
from cortorch.circuits.device import work_of_model
from cortorch.engine.work import Work
from cortorch.experiments import ranks
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.report import Report
from cortorch.experiments.training import Experiment
from cortorch.models import GCAL
from cortorch.nn.synapse import sheets_of
from cortorch.training import sharing
from cortorch.training.batches import Batches, digest, seed_all
from cortorch.training.job import Job
from cortorch.training.results import as_number, report_of
from cortorch.vision import Layer4Conv2d

_OWNER = "Job"
_LARGE = Work(1.0, 0.01)


def _pickled(value: object) -> bytes:
    with contextlib.suppress(Exception):  # whatever cannot be pickled is taken not to change
        return pickle.dumps(value)
    return b""


def _variables_of(function: Callable[..., object] | None) -> Iterator[tuple[str, Any]]:
    """Those outside a plain function that it uses."""
    if inspect.isfunction(function):
        with contextlib.suppress(ValueError):  # one of them has no value yet
            found = inspect.getclosurevars(function)
            yield from {**found.globals, **found.nonlocals}.items()


def _trained(job: Job) -> list[Tensor]:
    optimisers = (each for each in job.keep if isinstance(each, torch.optim.Optimizer))
    return list(dict.fromkeys(p for each in optimisers for group in each.param_groups for p in group["params"]))


def _check_kept(job: Job) -> None:
    kept = {id(each) for each in (*job.keep, *job.model.modules())}
    for name, value in _variables_of(job.step):
        has_state = hasattr(type(value), "load_state_dict") and not isinstance(value, nn.Module)
        if has_state and id(value) not in kept:
            raise check.fail(_OWNER, f"its step uses {name}, which a resumed run would lose. Add keep=[{name}].")
        if isinstance(value, torch.Generator | np.random.Generator | np.random.RandomState | random.Random):
            advice = "Draw from the global streams, which are seeded for each step"
            raise check.fail(_OWNER, f"its step uses the generator {name}, which a resumed run would lose. {advice}.")
    modules = nn.ModuleList([job.model, *(each for each in job.keep if isinstance(each, nn.Module))])
    if any(map(nn.parameter.is_lazy, modules.state_dict(keep_vars=True).values())):
        raise check.fail(_OWNER, "its model has lazy parameters. Call the model on one batch first, to make them.")
    if not {*map(id, _trained(job))} <= {*map(id, modules.parameters())}:
        advice = "Make them part of the model, or add their module to keep; nn.ParameterList is one for bare Parameters"
        raise check.fail(_OWNER, f"its optimiser trains parameters that no checkpoint would hold. {advice}.")


def _first_tensor(batch: Any) -> Tensor:
    return next((leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim), torch.empty(1))


class JobExperiment(Experiment):
    length = ("epochs", "updates", "seconds", "cycles")
    shards = True
    restores_in_place = True
    title: ClassVar[str]
    make: ClassVar[Callable[[Any], Job]]  #: from a config
    _made: ClassVar[dict[Any, Job]]  #: for the choice of a device, until it is opened

    def __init__(self, config: Any, device: torch.device) -> None:
        super().__init__(config, device)
        self.job = job = self._made.pop(config, None) or self._job(config)
        _check_kept(job)
        self.model, self.batches = job.model, Batches(job, config.seed)
        self.steps, self._share = self.batches.steps, 1.0
        self._coming: Generator[Any, None, None] | None = None
        if not job.model.training:
            job.model.train()
        self._place()
        self._untrained = digest(list(job.model.state_dict().values()))
        shapes = [(name, getattr(value, "shape", None)) for name, value in job.model.state_dict().items()]
        self._signature = torch.tensor([derive(self.batches.signature), derive(shapes)])
        self.record(signature=self._signature)
        self._left_out = {name: (each, _pickled(each)) for name, each in checkpoint.left_out_of(job.model).items()}
        shared = _trained(job) if distributed.world_size() > 1 else []
        self._hooks = sharing.average_gradients(shared, lambda: self._share)

    @classmethod
    def _job(cls, config: Any) -> Job:
        seed_all(config.seed)
        if torch.cuda.is_available():
            torch.cuda.manual_seed_all(config.seed)
        with torch.enable_grad():
            job = cls.make(config)
        if not isinstance(job, Job):
            raise check.fail(cls.title, f"it must return a cortorch.training.Job, and returned {type(job).__name__}.")
        return job

    @classmethod
    def step_work(cls, config: Any) -> Work:  # type: ignore[override]
        if ranks.are_several():  # its data may need the process group, which needs the device
            return _LARGE
        job = cls._made[config] = cls._made.get(config) or cls._job(config)
        if _trained(job):
            return _LARGE
        first = _first_tensor(Batches(job, config.seed).first)
        return work_of_model(job.model, max(first[:, 0].numel() // 4 if first.ndim == 4 else len(first), 1))

    def _place(self) -> None:
        for module in (self.model, *(each for each in self.job.keep if isinstance(each, nn.Module))):
            module.to(self.device)
        for module in self.model.modules():
            if self.config.backend != "auto" and hasattr(module, "backend"):
                module.backend = self.config.backend

    def kept(self) -> Any:
        for name, (value, before) in list(self._left_out.items()):
            if _pickled(value) != before:
                problem = f"the model's {name} changes, and a checkpoint cannot hold a {type(value).__name__}"
                check.warn(
                    _OWNER, f"{problem}. A resumed run will differ. Keep it in a buffer, or use torch's streams."
                )
                del self._left_out[name]
        gradients = [parameter.grad for parameter in self.model.parameters()]
        return {"states": [each.state_dict() for each in self.job.keep], "gradients": gradients, "steps": self.steps}

    def restore(self, folder: RunFolder) -> checkpoint.Checkpoint:
        owner, advice = str(folder.path), "Put that back as it was, or choose another --out."
        history, step = checkpoint.history_of(folder.checkpoint)
        if "signature" not in history:
            raise check.fail(owner, "this run was made by the cortorch command. Resume it with that.")
        for name, is_same in zip(("data", "model"), history["signature"][0] == self._signature, strict=True):
            if not is_same:
                raise check.fail(owner, f"this run began with {name} of another size. {advice}")
        if self.job.finish and "finished" in history and step < self.steps:
            raise check.fail(owner, "its last phase has run, so it cannot train on. Choose another --out.")
        saved = checkpoint.read(folder.checkpoint, into=self.model.cpu())
        if saved.kept["steps"] != self.steps and self.job.fixed_length:
            raise check.fail(
                owner, f"this run began with {saved.kept['steps']:,} updates, and cannot change that. {advice}"
            )
        if saved.kept["steps"] == self.steps:
            folder.check_resumable(self.config, ())  # a setting of such a name need not be its length
        if len(saved.kept["states"]) != len(self.job.keep):
            raise check.fail(owner, f"this run began with {len(saved.kept['states'])} things to keep. {advice}")
        self._place()
        for each, state in zip(self.job.keep, saved.kept["states"], strict=True):
            try:
                each.load_state_dict(state)
            except ValueError as error:
                problem = f"its {type(each).__name__} cannot take its saved state ({error})"
                raise check.fail(owner, f"{problem}. Give it all its parameters when it is made.") from None
        for parameter, gradient in zip(self.model.parameters(), saved.kept["gradients"], strict=True):
            parameter.grad = None if gradient is None else gradient.to(parameter.device)
        return saved

    def _seed(self, *labels: object) -> None:
        seed_all(seed := self.seed(*labels, distributed.rank()))
        if self.device.type == "cuda":
            with torch.cuda.device(self.device):
                torch.cuda.manual_seed(seed)

    def _call_model(self, batch: Any, index: int) -> dict[str, Tensor]:
        if isinstance(batch, Mapping) and not hasattr(self.model, "projections"):
            raise check.fail(_OWNER, f"its batches are dicts of {', '.join(map(str, batch))}. Say what to do in step=.")
        with torch.no_grad():
            output = self.model(batch[0] if type(batch) in (tuple, list) else batch)
        return {"mean_output": output.float().mean()} if isinstance(output, Tensor) else {}

    def step(self, index: int) -> None:
        self._coming = self._coming or self.batches.starting_at(index)
        batch = tree_map_only(Tensor, lambda tensor: send(tensor, self.device), next(self._coming))
        if self._hooks:
            self._share = sharing.share_of(len(_first_tensor(batch)))
        self._seed("step", index)
        with torch.enable_grad():
            measures = (self.job.step or self._call_model)(batch, index)
        if not isinstance(measures, Mapping | None) or "step" in (measures or ()):
            wanted = 'a dict of numbers such as {"loss": loss}, with no name "step", or nothing'
            raise check.fail(_OWNER, f"its step must return {wanted}. It returned a {type(measures).__name__}.")
        self.track(index, **{str(name): as_number(name, value) for name, value in (measures or {}).items()})
        if distributed.world_size() > 1 and (index + 1 == self.steps or (index + 1) & index == 0):  # 1, 2, 4, 8 ...
            sharing.check_alike(self.model)

    def close(self) -> None:
        if self._coming:
            self._coming.close()
        for hook in self._hooks:
            hook.remove()

    def finish(self) -> None:
        if self.job.finish and "finished" not in self.history:
            self._seed("finish")
            with torch.enable_grad():
                self.job.finish()
            self.record(finished=torch.ones(()))

    def fields(self) -> Tensor | None:
        own = (part.fields for part in self.model.modules() if isinstance(part, Layer4Conv2d | GCAL) or sheets_of(part))
        fields: Any = self.job.fields or next(own, None)
        return fields() if fields else None

    def evaluate(self) -> Report:
        has_changed = digest(list(self.model.state_dict().values())) != self._untrained
        self._seed("evaluate")
        with torch.enable_grad():
            results = self.job.evaluate() if self.job.evaluate else {}
        report = report_of(self.title, self.steps, results, self.logbook.columns(), self.fields())
        if self.steps and not has_changed:
            report.notes.append(
                "Nothing in the model has changed. A part learns if it is in training mode and not frozen. "
                "Parameters need a step that calls an optimiser."
            )
        return report
