"""The folder that a run writes to."""

from __future__ import annotations

import errno
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from cortorch import checkpoint
from cortorch._util import checks as check
from cortorch._util.files import write_atomically
from cortorch._util.locks import TakenError, locked
from cortorch.checkpoint import tensor_file
from cortorch.experiments.config import ANY_RUN, config_text, read_config
from cortorch.experiments.logbook import BOARD, MEASURES
from cortorch.experiments.manifest import changes, manifest_of

_MANIFEST, _PREPARED = "data_digests.json", "prepared.safetensors"
SWEEP, FAILURE = "sweep.toml", "error.txt"
_RESULTS = ("metrics.json", "report.html", "pairs.csv", "units.csv", "map.npz")
_FILES = (*_RESULTS, checkpoint.FILE_NAME, "config.toml", _MANIFEST, _PREPARED)


def last_folder(name: str) -> Path:
    """Of runs/NAME, runs/NAME-2 ..., the one with the highest number that is there. The numbers may have gaps."""
    endings = [path.name.removeprefix(f"{name}-") for path in Path("runs").glob(f"{name}-*")]
    numbers = [int(ending) for ending in endings if re.fullmatch("[1-9][0-9]*", ending)]
    return Path("runs", f"{name}-{max(numbers)}" if numbers else name)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@dataclass(frozen=True)
class RunFolder:
    path: Path
    name: str  #: of the experiment
    resume: bool = False
    overwrite: bool = False

    @property
    def checkpoint(self) -> Path:
        return self.path / checkpoint.FILE_NAME

    @property
    def jobs(self) -> Path:
        return self.path / "jobs"

    @property
    def finished(self) -> bool:
        return (self.path / "metrics.json").exists()

    def stored_config(self, default: Any) -> Any:
        """The config that the run being resumed began with; otherwise `default`."""
        file = self.path / "config.toml"
        return read_config(file, default, self.name) if self.resume and file.exists() else default

    def _unwritable(self, error: OSError) -> check.InputError:
        reason = "a file is in the way" if error.errno in (errno.EEXIST, errno.ENOTDIR) else error.strerror
        return check.fail(str(self.path), f"cannot write there ({reason}). Choose another --out.")

    def make(self) -> None:
        if self.resume and self.overwrite:
            raise check.fail(str(self.path), "give --resume or --overwrite, not both.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from None

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep all other writers out. Refuse a folder that cannot be written, or that holds a run already.

        A folder that is made for this and stays empty is removed again.
        """
        whole = self.path.absolute()
        missing = list(itertools.takewhile(lambda path: not os.path.exists(path), (whole, *whole.parents)))
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, missing)
            self.make()
            try:
                stack.enter_context(locked(self.checkpoint, wait=False))
            except OSError as error:
                raise self._unwritable(error) from None
            except TakenError:
                missing.clear()  # the folder is the other run's
                problem = "another run or command is writing there"
                raise TakenError(f"{self.path}: {problem}. Let that end, or choose another --out.") from None
            self._refuse_earlier_run()
            yield

    def _refuse_earlier_run(self) -> None:
        if (self.path / SWEEP).exists():
            raise TakenError(f"{self.path}: it holds a sweep. Choose another --out, or go on with it by --resume.")
        if not (self.resume or self.overwrite) and any((self.path / name).exists() for name in (*_FILES, MEASURES)):
            state = "a finished run" if self.finished else "an unfinished run (--resume goes on with it)"
            raise TakenError(f"{self.path}: it holds {state}. Choose another --out, or replace it with --overwrite.")

    def check_resumable(self, config: Any, free: tuple[str, ...]) -> None:
        """Refuse to resume on settings or data that would make it another run. The `free` settings may change."""
        if not self.resume:
            return
        if not (self.path / "config.toml").exists():
            if self.checkpoint.exists() or self.jobs.exists():
                raise check.fail(
                    str(self.path), "its config.toml is missing. Restore it, or start again with --overwrite."
                )
            return
        for name, stored in vars(self.stored_config(config)).items():
            if name not in (*free, *ANY_RUN) and stored != getattr(config, name):
                raise check.fail(
                    str(self.path),
                    f"this run began with {name} = {stored!r} and cannot resume with {getattr(config, name)!r}. "
                    "Leave that setting out, or choose another --out.",
                )
        self._check_data(config)

    def _check_data(self, config: Any) -> None:
        file = self.path / _MANIFEST
        if not file.exists():  # the run has no data files, or is from the first release
            return
        try:
            before = dict(json.loads(file.read_bytes()))
        except (ValueError, TypeError):
            raise check.fail(str(file), "it is damaged. If the data has not changed, delete it and resume.") from None
        if changed := changes(before, manifest_of(config, self.path)):
            advice = "Put the data back as it was, or train anew with another --out."
            raise check.fail(str(self.path), f"its data has changed since the run began: {changed}. {advice}")

    def prepared(self) -> dict[str, Tensor]:
        """What the run being resumed worked out from its data. If that is lost, it is worked out again."""
        return tensor_file.read_or_nothing(self.path / _PREPARED) if self.resume else {}

    def clear(self) -> None:
        """Remove an earlier run."""
        if (self.path / "report.html").exists() or (self.path / "config.toml").exists():
            for figure in (*self.path.glob("figures/*.png"), *self.path.glob("figures/*.gif")):
                figure.unlink()
            for inner in (self.jobs, self.path / BOARD):
                shutil.rmtree(inner, ignore_errors=True)
            (self.path / MEASURES).unlink(missing_ok=True)
        for name in (*_FILES, FAILURE):
            (self.path / name).unlink(missing_ok=True)

    def begin(self, config: Any, prepared: dict[str, Tensor] | None = None) -> None:
        """Clear what this run will replace, and record its config and what it has `prepared` from its data."""
        if self.overwrite:
            self.clear()
        elif (self.path / "report.html").exists() or (self.path / "config.toml").exists():
            for name in (*_RESULTS, FAILURE):
                (self.path / name).unlink(missing_ok=True)
        if not (self.resume and (self.path / _MANIFEST).exists()) and (manifest := manifest_of(config, self.path)):
            write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=0, sort_keys=True))
        if prepared:
            write_atomically(self.path / _PREPARED, tensor_file.encode(prepared))
        write_atomically(self.path / "config.toml", config_text(config, self.name))
