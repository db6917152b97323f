"""Starting a job, from Python or from a command line."""

from __future__ import annotations

import dataclasses
import inspect
import os
import sys
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import nn

from cortorch import checkpoint
from cortorch._util import checks as check
from cortorch._util.files import PathLike, write_atomically
from cortorch._util.random import derive
from cortorch.experiments import command, flags, training
from cortorch.experiments.config import TrainConfig, convert, read_config
from cortorch.experiments.ranks import is_first_rank
from cortorch.experiments.report import print_report
from cortorch.training.batches import own_streams
from cortorch.training.experiment import JobExperiment
from cortorch.training.job import Job

_PLAIN = (bool, int, float, str)
_RESERVED = (*flags.OWN_FLAGS, "device", "experiment", "format_version", "runs", "help", "paths", "at_least")


class Run(NamedTuple):
    """A finished run."""

    folder: Path
    model: nn.Module  #: in ``eval()``, on the device that it trained on
    metrics: dict[str, float]  #: what `evaluate` measured. It is empty on ranks other than 0.


def _kind_of(owner: str, parameter: inspect.Parameter) -> Any:
    """The type of a setting, from its annotation or else from its default."""
    name, default, stated = parameter.name, parameter.default, parameter.annotation
    if name in _RESERVED:
        raise check.fail(owner, f"every run has an option called {name} already. Rename that argument, or drop it.")
    if default is parameter.empty:
        raise check.fail(owner, f"each argument is a setting, so {name} needs a default.")
    if stated in _PLAIN or typing.get_origin(stated) is Literal:
        return stated
    if type(default) in _PLAIN:
        return type(default)
    if isinstance(default, tuple):
        inner = typing.get_args(stated)[0] if typing.get_origin(stated) is tuple else type(next(iter(default), 0))
        if inner in _PLAIN:
            return tuple[inner, ...]  # type: ignore[valid-type]
    kinds = "a number, a string, True or False, or a tuple of one of those"
    raise check.fail(owner, f"each argument is a setting, so the default of {name} must be {kinds}.")


def _giving(job: Job) -> Callable[..., Job]:
    """Its one setting tells this model from others, so that a comparison does not take them for seeds of one."""
    default = f"{type(job.model).__name__} {derive(repr(job.model)):08x}"
    return lambda model=default: job


def _experiment_for(job: Callable[..., Job] | Job) -> tuple[str, type[JobExperiment]]:
    """Its name, and a class whose config has a field for each argument."""
    function = _giving(job) if isinstance(job, Job) else job
    if not inspect.isfunction(function):
        raise check.fail("training", f"give a Job, or a function that returns one. Got a {type(job).__name__}.")
    name = type(job.model).__name__.lower() if isinstance(job, Job) else function.__name__.strip("<>")
    parameters = inspect.signature(function, eval_str=True).parameters
    kinds = {key: _kind_of(name, parameter) for key, parameter in parameters.items()}
    fields = [(key, kind, convert(name, key, _plain(parameters[key].default), kind)) for key, kind in kinds.items()]
    paths = {"paths": ("data",) if kinds.get("data") is str else ()}
    members: dict[str, Any] = {
        "__doc__": inspect.getdoc(function),
        "Config": dataclasses.make_dataclass("Settings", fields, bases=(TrainConfig,), namespace=paths, frozen=True),
        "title": (inspect.getdoc(function) or name).partition("\n")[0].rstrip("."),
        "make": staticmethod(lambda config: function(**{key: getattr(config, key) for key in kinds})),
        "_made": {},
    }
    return name, type(name, (JobExperiment,), members)


def _plain(value: Any) -> Any:
    """As TOML would give it."""
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def train(
    job: Callable[..., Job] | Job,
    out: PathLike | None = None,
    *,
    config: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Run:
    """Train, evaluate, and fill a run folder. On Ctrl-C it saves, and raises KeyboardInterrupt.

    Args:
        job: a :class:`Job`, or a function that makes one. The function's arguments are the run's settings, and it is
            called with the global random streams seeded.
        out: the run folder. The default is a new one under ``runs/``.
        config: a TOML file of settings.
        resume: go on with the run in that folder. `overwrite` replaces it instead.
        settings: the function's, and `seed`, `device`, `backend` and `checkpoint_seconds`.

    >>> from cortorch.nn import OjaSynapse
    >>> def line(size=3):
    ...     rule = OjaSynapse(size, 1)
    ...     return Job(rule, torch.randn(200, size), epochs=2, step=lambda x, index: rule.learn(x, rule(x)))
    >>> train(line, getfixture("tmp_path"), size=5).model.weight.shape  # doctest: +ELLIPSIS
    It has made 8 updates...
    torch.Size([1, 5])
    """
    name, kind = _experiment_for(job)
    folder = command.folder_for(name, None if out is None else Path(out), resume, overwrite)
    chosen = folder.stored_config(kind.Config())
    if config is not None:
        chosen = read_config(Path(config), chosen, name)
    kinds = typing.get_type_hints(kind.Config)
    changes = {
        k: convert(name, k, _plain(v), kinds[check.choice(name, "setting", k, kinds)]) for k, v in settings.items()
    }
    chosen = flags.with_absolute_paths(dataclasses.replace(chosen, **changes))
    with command.claimed(folder, out is not None) as folder, own_streams():
        try:
            experiment, report = training.trained(kind, chosen, folder)
        except training.StoppedError as error:
            advice = f"The run has stopped. Go on with out={str(folder.path)!r} and resume=True."
            raise (KeyboardInterrupt(advice) if error.status == 130 else SystemExit(error.status)) from None
    if report:
        print_report(report, folder.path)
    return Run(
        folder.path,
        experiment.model.eval(),
        {k: v for k, v in (report.metrics if report else {}).items() if isinstance(v, float)},
    )


def main(job: Callable[..., Job], args: Sequence[str] | None = None, *, copy_to: PathLike | None = None) -> None:
    """Be a command like ``cortorch train``: each argument of the function `job` is a flag, and a key of ``--config``.

    It also takes ``--out``, ``--resume``, ``--overwrite``, ``--device``, ``--seed``, ``--seeds``, ``--sweep`` and
    ``--index``. A first word that is no flag is taken for ``--data``. A mistake ends the program with one line.

    Args:
        args: the command line. The default is the program's own.
        copy_to: a file that gets the checkpoint too, after a single run that was given no ``--out``.
    """
    words = list(sys.argv[1:] if args is None else args)

    def run() -> None:
        name, kind = _experiment_for(job)
        starts_with_data = words and not words[0].startswith("-") and hasattr(kind.Config, "data")
        with own_streams():
            folder = command.run_training(
                Path(sys.argv[0]).name, name, kind, ["--data"] * bool(starts_with_data) + words
            )
        if folder and copy_to and is_first_rank():
            write_atomically(Path(copy_to), (folder / checkpoint.FILE_NAME).read_bytes())

    if status := command.exit_status(run):
        raise SystemExit(status)
