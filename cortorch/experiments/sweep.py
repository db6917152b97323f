"""Many runs of one experiment, each in a folder of its own. They run one after another, in this process."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
import os
import re
import sys
import traceback
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from cortorch._util import checks as check
from cortorch._util.files import first_free, read_settings, write_atomically
from cortorch._util.locks import TakenError, locked
from cortorch.experiments import compare, flags, once
from cortorch.experiments.config import ANY_RUN, config_text, convert, read_config, with_implied
from cortorch.experiments.folder import FAILURE, SWEEP, RunFolder
from cortorch.experiments.ranks import RankLostError, are_several, is_first_rank
from cortorch.experiments.report import print_report
from cortorch.experiments.training import Experiment, StoppedError, train

_MOST_RUNS = 10_000


class RunsFailedError(Exception):
    """A sweep has ended, and some of its runs have no result."""


def _label(value: Any) -> str:
    """For a folder's name. Where that loses something, even just the case, a digest tells values apart."""
    if isinstance(value, tuple):
        return "-".join(map(_label, value))
    if not isinstance(value, str):
        return str(value).lower()
    plain = re.sub(r"[^a-z0-9._-]", "_", Path(value).name.lower())[:20]
    return value if plain == value else f"{plain}-{hashlib.blake2b(os.fsencode(value), digest_size=3).hexdigest()}"


class Sweep(NamedTuple):
    base: Any  #: the config that all runs share
    values: Mapping[str, Sequence[Any]]  #: of each setting that varies

    def _setting(self, owner: str, name: str) -> tuple[str, Any]:
        kinds = typing.get_type_hints(type(self.base))
        name = check.choice(owner, "setting", name.removeprefix("--").replace("-", "_"), kinds)
        return name, kinds[name]

    def with_file(self, path: Path, experiment: str) -> Sweep:
        """With the settings of a config, and with its table [sweep] if it has one."""
        table, values = read_settings(path, experiment)[0].get("sweep", {}), dict(self.values)
        if not isinstance(table, dict) or not all(isinstance(listed, list) and listed for listed in table.values()):
            raise check.fail(str(path), "under [sweep], each setting needs a list of values, as in: rate = [0.1, 0.2]")
        for key, listed in table.items():
            name, kind = self._setting(f"{path} [sweep]", key)
            values[name] = [convert(str(path), name, value, kind) for value in listed]
        return Sweep(read_config(path, self.base, experiment, besides=("sweep", "runs")), values)

    def with_flags(self, sweeps: Sequence[str], seeds: int | None, others: Sequence[str]) -> Sweep:
        """With those of --sweep and --seeds. The `others` are the flags that set single values."""
        given: dict[str, Sequence[Any]] = {}
        for text in sweeps:
            key, _, words = text.partition("=")
            name, kind = self._setting("--sweep", key)
            if not words or name in given:
                raise check.fail("--sweep", f"give {key} once, with all its values, as in: --sweep {key}=A,B,C")
            given[name] = [flags.from_word(f"--sweep {key}", word.strip(), kind) for word in words.split(",")]
        if seeds is not None:
            if "seed" in given:
                raise check.fail("--sweep", "give --seeds or the values of seed, not both.")
            given["seed"] = range(self.base.seed, self.base.seed + check.count("--seeds", "it", seeds, 1, _MOST_RUNS))
        values = {**self.values, **given}
        fixed = {re.sub("^--(no-)?|=.*", "", flag).replace("-", "_") for flag in others if flag.startswith("--")}
        if both := sorted(fixed & values.keys() - ({"seed"} if seeds else set())):
            raise check.fail("--sweep", f"{both[0]} is swept, so it cannot be set too. Use --sweep {both[0]}=...")
        return self._replace(base=with_implied(self.base, fixed | values.keys()), values=values)

    def added_to(self, earlier: Sweep) -> Sweep:
        """With the values that a sweep had before it was resumed. They come first."""
        values = {}
        for name in (*earlier.values, *self.values):
            listed = [*earlier.values.get(name, ()), *self.values.get(name, ())]
            configs = (flags.with_absolute_paths(dataclasses.replace(self.base, **{name: value})) for value in listed)
            values[name] = list(dict.fromkeys(getattr(config, name) for config in configs))
        return self._replace(values=values)

    def runs(self) -> dict[str, Any]:
        """Each run's config by the name of its folder, in the order of --index. The seed changes fastest."""
        values = {name: listed for name, listed in self.values.items() if name != "seed"}
        values["seed"] = self.values.get("seed", [self.base.seed])
        check.count("--sweep", "the number of runs", math.prod(map(len, values.values())), 1, _MOST_RUNS)
        runs = {}
        for chosen in itertools.product(*values.values()):
            config = flags.with_absolute_paths(dataclasses.replace(self.base, **dict(zip(values, chosen, strict=True))))
            in_order = sorted(values, key=lambda name: (name == "seed", name))
            folder = ",".join(f"{name}={_label(getattr(config, name))}" for name in in_order)
            if folder in runs:
                raise check.fail("--sweep", f"a value is given twice, so two runs are {folder}.")
            runs[folder] = config
        return runs

    def text(self, experiment: str, runs: Mapping[str, Any]) -> str:
        """As a config, which also lists the runs' folders."""
        values = {name: list(dict.fromkeys(getattr(run, name) for run in runs.values())) for name in self.values}
        return config_text(self.base, experiment) + tomli_w.dumps({"runs": list(runs), "sweep": values})


def _refuse_another(plan: Sweep, kind: type[Experiment], folder: RunFolder, is_one_run: bool) -> None:
    """The folder holds a sweep already. It may be resumed, and with --index its other runs may be started."""
    owner, stored = str(folder.path), Sweep(kind.Config(), {}).with_file(folder.path / SWEEP, folder.name)
    if not (folder.resume or is_one_run):
        raise TakenError(f"{owner}: it holds a sweep. Choose another --out, or give --resume or --overwrite.")
    advice = "Choose another --out, or replace it with --overwrite."
    if set(stored.values) - {"seed"} != set(plan.values) - {"seed"}:
        raise check.fail(owner, f"it holds a sweep over {' and '.join(stored.values)}. {advice}")
    if not folder.resume and list(stored.runs()) != list(plan.runs()):
        raise check.fail(owner, f"it holds a sweep over other values. --resume would add to it. {advice}")
    for name, value in vars(stored.base).items():
        is_free = name in (*ANY_RUN, *plan.values, *(kind.for_config(plan.base).length if folder.resume else ()))
        if not is_free and value != getattr(plan.base, name):
            raise check.fail(owner, f"this sweep began with {name} = {value!r}. {advice}")


def _register(plan: Sweep, kind: type[Experiment], folder: RunFolder, is_one_run: bool) -> None:
    """Note the sweep in its folder. The tasks of a cluster's array all come here at once."""
    folder.make()
    with locked(folder.path / SWEEP):
        if (folder.path / "config.toml").exists():
            raise check.fail(str(folder.path), "it holds a single run, and no sweep. Choose another --out.")
        if (folder.path / SWEEP).exists() and not folder.overwrite:
            _refuse_another(plan, kind, folder, is_one_run)
        for name in plan.runs() if folder.overwrite and not is_one_run else ():  # a resume must find no old result
            if (own := dataclasses.replace(folder, path=folder.path / name)).path.is_dir():
                with own.claimed():
                    own.clear()
        write_atomically(folder.path / SWEEP, plan.text(folder.name, plan.runs()))


def _is_done(config: Any, folder: RunFolder) -> bool:
    if not (folder.resume and folder.finished):
        return False
    folder.check_resumable(config, tuple(vars(config)))  # that its data is the same
    stored = vars(folder.stored_config(config))
    return all(name in ANY_RUN or value == stored[name] for name, value in vars(config).items())


def _attempt(kind: type[Experiment], config: Any, folder: RunFolder) -> bool:
    """Whether the run has succeeded. If not, its folder says why."""
    with folder.claimed():
        if folder.overwrite:
            folder.clear()
        (folder.path / FAILURE).unlink(missing_ok=True)
        try:
            report = None if _is_done(config, folder) and not are_several() else train(kind, config, folder)
        except (StoppedError, RankLostError):
            raise
        except Exception as error:
            is_clear = isinstance(error, check.InputError)
            summary = " ".join(f"{'' if is_clear else f'{type(error).__name__}: '}{error}".split())
            write_atomically(folder.path / FAILURE, f"{summary}\n\n{traceback.format_exc()}")
            print(f"cortorch: {folder.path.name} failed: {summary}", file=sys.stderr)
            if are_several():  # the other ranks would wait for ever
                raise
            return False
    print(f"{folder.path.name}: {report.verdict if report else 'finished earlier.'}")
    return True


def _train_all(runs: Mapping[str, Any], chosen: Sequence[int], kind: type[Experiment], folder: RunFolder) -> list[str]:
    """It returns the names of the runs that failed."""
    names, failed = list(runs), []
    for number in chosen:
        print(f"Run {number + 1} of {len(runs)} (--index {number}): {names[number]}", file=sys.stderr)
        own = dataclasses.replace(folder, path=folder.path / names[number])
        try:
            failed += [] if _attempt(kind, runs[names[number]], own) else [names[number]]
        except TakenError as error:
            if len(chosen) == 1:
                raise
            print(f"cortorch: passing over {error}", file=sys.stderr)
        except StoppedError as error:
            advice = f"Go on with the same command and --out {folder.path} --resume."
            raise StoppedError(error.status - 128, f"{names[number]} has stopped. {advice}") from None
    return failed


def run(plan: Sweep, kind: type[Experiment], folder: RunFolder, is_named: bool, index: int | None) -> None:
    """All runs, and then their comparison; or only the run with this `index`."""
    runs = plan.runs()
    if index is not None:
        check.count("--index", f"for {len(runs)} runs, counted from 0, it", index, 0, len(runs) - 1)
    elif are_several():
        raise check.fail("--sweep", "under torchrun the ranks share one run. Pick it with --index.")
    if not is_first_rank():
        own = dataclasses.replace(folder, path=folder.path / list(runs)[index or 0])
        train(kind, runs[own.path.name], own)
        return
    if is_named or folder.resume or folder.overwrite:
        _register(plan, kind, folder, index is not None)
    else:
        with first_free(Path("runs", folder.name), lambda path: RunFolder(path, folder.name).claimed()) as path:
            _register(plan, kind, folder := RunFolder(path, folder.name), False)
    with once.remembering():
        failed = _train_all(runs, range(len(runs)) if index is None else [index], kind, folder)
    if index is None:
        with locked(folder.path / SWEEP):
            print_report(compare.write([folder.path], folder.path), folder.path, with_tables=True)
    if failed:
        advice = f"Each one's {FAILURE} says why, and --resume tries them again"
        raise RunsFailedError(f"{len(failed)} of {len(runs)} runs failed, such as {folder.path / failed[0]}. {advice}.")
