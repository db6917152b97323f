"""Configs: frozen dataclasses, read from and written to TOML."""

from __future__ import annotations

import dataclasses
import math
import os
import typing
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import unquote_to_bytes

import tomli_w

from cortorch._compat.configs import from_format_1
from cortorch._util import checks as check
from cortorch._util.files import FORMAT_VERSION, read_settings
from cortorch.engine.choice import BackendName

C = TypeVar("C")
ANY_RUN = ("device", "backend", "checkpoint_seconds")  #: settings that do not make it another run


@dataclass(frozen=True)
class RunConfig:
    seed: int = 0
    """Fixes the starting weights, the stimuli and the noise."""
    device: str = "auto"
    """cpu, cuda, cuda:N or mps. auto takes a GPU if torch can use it and there is enough work."""
    backend: BackendName = "auto"
    """auto takes the fastest that fits. A named one runs or raises."""

    def __post_init__(self) -> None:
        check.count("config", "seed", self.seed, 0)
        for name, value in vars(self).items():
            if isinstance(value, float) and not math.isfinite(value):
                check.number("config", name, value)

    def _implied(self, stated: Collection[str]) -> Self:
        return self

    def at_least(self, low: int, *names: str) -> None:
        for name in names:
            check.count("config", name, getattr(self, name), low)


@dataclass(frozen=True)
class TrainConfig(RunConfig):
    checkpoint_seconds: float = 30.0
    """Wall-clock time between checkpoints."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check.number("config", "checkpoint_seconds", self.checkpoint_seconds, 0)


def convert(owner: str, name: str, value: Any, kind: Any) -> Any:
    """A value from TOML, as a setting of this kind."""
    if typing.get_origin(kind) is Literal:
        return check.choice(owner, name, value, typing.get_args(kind))
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise check.fail(owner, f"{name} must be a list in square brackets, got {value!r}.")
        return tuple(convert(owner, f"each of {name}", item, typing.get_args(kind)[0]) for item in value)
    if kind is float and type(value) is int:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind:
        wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text in quotes"}[kind]
        raise check.fail(owner, f"{name} must be {wanted}, got {value!r}.")
    if kind is str and any(ord(letter) < 32 for letter in value):
        raise check.fail(owner, f"{name} is read as {value!r}. Put a Windows path in single quotes.")
    return value


def read_config(path: Path, base: C, name: str, besides: tuple[str, ...] = ()) -> C:
    """`base` with the settings in the file `path`, which must be meant for the experiment `name`.

    The keys `besides` are the caller's.
    """
    owner, (settings, version) = str(path), read_settings(path, name)
    kinds = typing.get_type_hints(type(base))
    changes = {}
    for key, value in settings.items():
        field = key.replace("-", "_")
        if field in besides:
            continue
        if field not in kinds:
            hint = "Settings go at the top, under no [heading]." if isinstance(value, dict) else ""
            raise check.fail(owner, f"unknown setting {key!r}. {hint or check.suggest(field, kinds)}")
        changes[field] = convert(owner, field, value, kinds[field])
        if field in getattr(base, "paths", ()) and value.startswith("file://"):
            changes[field] = os.fsdecode(unquote_to_bytes(value.removeprefix("file://")))
    if (version is None or version < 2) and type(base).__module__.startswith("cortorch."):
        changes = from_format_1(owner, name, base, changes, stated=version is not None)
    return with_implied(dataclasses.replace(base, **changes), changes)  # type: ignore[type-var]


def with_implied(config: C, stated: Collection[str]) -> C:
    """To state a setting can imply another, even if it is stated at its default."""
    return config._implied(stated) if isinstance(config, RunConfig) else config


def config_text(config: Any, name: str) -> str:
    """The complete TOML for `config`."""
    settings = dataclasses.asdict(config)
    for setting in getattr(config, "paths", ()):
        if not settings[setting].isprintable():  # TOML cannot hold bytes that are not UTF-8
            settings[setting] = Path(settings[setting]).absolute().as_uri()
    return tomli_w.dumps({"experiment": name, "format_version": FORMAT_VERSION, **settings})
