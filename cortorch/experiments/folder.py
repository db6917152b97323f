"""The folder that a run writes to."""

from __future__ import annotations

import itertools
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from cortorch import _checks as check
from cortorch import checkpoint
from cortorch._files import write_atomically
from cortorch.experiments.config import config_text, read_config
from cortorch.experiments.manifest import changes, manifest_of

_MANIFEST, _PREPARED = "data_digests.json", "prepared.safetensors"
_MEASURES = "measures.csv"
_RESULTS = ("metrics.json", "report.html", "pairs.csv")
_FILES = (*_RESULTS, checkpoint.FILE_NAME, "config.toml", _MANIFEST, _PREPARED)


def default_folder(name: str, reuse: bool) -> Path:
    """The first free one of runs/NAME, runs/NAME-2 ..., or with `reuse` the last that is taken."""
    last = Path("runs", name)
    for number in itertools.count(1):
        path = Path("runs", name if number == 1 else f"{name}-{number}")
        if not path.exists():
            break
        last = path
    return last if reuse else path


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
    def measures(self) -> Path:
        return self.path / _MEASURES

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

    def check(self) -> None:
        """Refuse, before any work is done, a folder that cannot be written or that holds a run already."""
        if self.resume and self.overwrite:
            raise check.fail(str(self.path), "give --resume or --overwrite, not both.")
        existing = next(path for path in (self.path, *self.path.absolute().parents) if os.path.exists(path))
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            reason = error.strerror if existing.is_dir() else f"{existing} is a file"
            raise check.fail(str(self.path), f"cannot write there ({reason}). Choose another --out.") from None
        if not (self.resume or self.overwrite) and any((self.path / name).exists() for name in (*_FILES, _MEASURES)):
            state = "a finished run" if self.finished else "an unfinished run (--resume goes on with it)"
            raise check.fail(str(self.path), f"it holds {state}. Choose another --out, or replace it with --overwrite.")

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
            if name not in (*free, "device", "backend", "checkpoint_seconds") and stored != getattr(config, name):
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
        try:
            return safetensors.torch.load((self.path / _PREPARED).read_bytes()) if self.resume else {}
        except (OSError, safetensors.SafetensorError):
            return {}

    def begin(self, config: Any, prepared: dict[str, Tensor] | None = None) -> None:
        """Clear what this run will replace, and record its config and what it has `prepared` from its data."""
        self.path.mkdir(parents=True, exist_ok=True)
        was_a_run = (self.path / "report.html").exists() or (self.path / "config.toml").exists()
        if self.overwrite and was_a_run:
            for figure in self.path.glob("figures/*.png"):
                figure.unlink()
            shutil.rmtree(self.jobs, ignore_errors=True)
            self.measures.unlink(missing_ok=True)
        for name in _FILES if self.overwrite else _RESULTS if was_a_run else ():
            (self.path / name).unlink(missing_ok=True)
        if not (self.resume and (self.path / _MANIFEST).exists()) and (manifest := manifest_of(config, self.path)):
            write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=0, sort_keys=True))
        if prepared:
            write_atomically(self.path / _PREPARED, safetensors.torch.save(prepared))
        write_atomically(self.path / "config.toml", config_text(config, self.name))
