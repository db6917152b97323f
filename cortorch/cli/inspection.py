"""``cortorch inspect``: what a reader makes of a file, without any analysis."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from cortorch._util import checks as check
from cortorch.data import Recording, load_images, read_recording
from cortorch.data.recordings.options import Options
from cortorch.experiments.flags import parse

_MOST_UNITS = 50  # that are listed


@dataclasses.dataclass(frozen=True)
class InspectConfig(Options):
    file: str = ""
    """A recording's file or folder. It may come first, without this flag."""
    trials: str = ""
    """A table with onset and stimulus columns."""
    positions: str = ""
    """A table with unit, x and y columns."""
    images: bool = False
    """Read FILE as a set of labelled images, as `train frontend --data` does."""


def _units(recording: Recording) -> str:
    """A line for each unit. Its rate counts from the recording's first spike to its last."""
    trains = recording.trains
    seconds = (max(train[-1] for train in trains.values()) - min(train[0] for train in trains.values())) / 1000
    width = max(map(len, ["unit", *trains]))
    lines = [f"{'unit':<{width}} {'spikes':>11} {'rate (Hz)':>11} {'first (s)':>12} {'last (s)':>12}"]
    for name, train in list(trains.items())[:_MOST_UNITS]:
        rate = f"{len(train) / seconds:.4g}" if seconds else "-"
        lines.append(f"{name:<{width}} {len(train):>11,} {rate:>11} {train[0] / 1000:>12.4f} {train[-1] / 1000:>12.4f}")
    if len(trains) > _MOST_UNITS:
        lines.append(f"and {len(trains) - _MOST_UNITS:,} more. --keep-units chooses among them.")
    return "\n".join(lines)


def inspect(args: Sequence[str]) -> None:
    first = ["--file"] if args and not args[0].startswith("-") else []
    about = "Show what is read from a file, what is left out, and what the checks find."
    settings = dataclasses.asdict(parse("cortorch inspect FILE", [*first, *args], InspectConfig(), about))
    file, is_images = settings.pop("file"), settings.pop("images")
    if not file:
        raise check.fail("inspect", "name a file or a folder.")
    if is_images:
        images = load_images(file)
        print(images.summary, *(f"Note: {note}" for note in images.notes), sep="\n")
    elif Path(file, "config.toml").exists():
        raise check.fail(file, "this is a run folder, which holds no spikes. `analyze` simulates a run of the ring.")
    else:
        recording = read_recording(file, **settings)
        print(recording.account, _units(recording), sep="\n\n")
