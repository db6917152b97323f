"""Finding a rule whose updates are too small for float32, by working out its program on a few values in float64."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util.devices import on_the_host
from cortorch.engine.graph import POOLS, Program
from cortorch.engine.sources import standing
from cortorch.engine.spec import Link, Population, Spec
from cortorch.functional.keys import IN_DEGREE, WEIGHT_SUM, Key

_UNITS, _SCENES = 64, 32
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(np, name) for name in ("absolute", "floor", "fmod", "sqrt", "exp", "log", "sin", "cos", "power")},
    **dict.fromkeys(("poisson", "bell", *POOLS), operator.pos),
    **dict.fromkeys(("less", "younger"), np.less),
    **dict.fromkeys(("less_equal", "no_older"), np.less_equal),
    "div": np.divide, "at_least": np.maximum, "at_most": np.minimum, "equal": np.equal, "unequal": np.not_equal,
    "both": np.logical_and, "either": np.logical_or, "invert": np.logical_not, "select": np.where,
    "from_mask": np.float64,
}  # fmt: skip


@on_the_host
def lost_updates(spec: Spec, part: Link | Population, program: Program, learned: Collection[Key]) -> list[str]:
    """Those of the `learned` variables that `program` changes by less than float32 can hold, for most units.

    Traces and variables are set to 1 or more, so that a quiet moment is not taken for a slow rule. A synapse's handler
    is tried on many signs and ages too, and its largest update counts.
    """
    stores = [(key, node) for column, node in program.code.stores if (key := program.sources[column]) in learned]
    size = part.synapses.connectivity.synapses if isinstance(part, Link) else part.size
    if not (stores and size and spec.trials) or program.reads(WEIGHT_SUM) or program.reads(IN_DEGREE):
        return []
    units, random = torch.linspace(0, size - 1, min(size, _UNITS), dtype=torch.float64).long(), np.random.default_rng(0)
    scenes = (_SCENES if isinstance(part, Link) else 1, 1)

    def choose(*options: float) -> np.ndarray:
        return random.choice(options if isinstance(part, Link) else options[:1], scenes)

    def column(slot: int) -> np.ndarray:
        source, place = program.sources[slot], program.code.columns[slot].place
        places = units * (place == "own")
        if place in ("source", "target") and isinstance(part, Link):
            places = part.synapses.connectivity.ends(units)[place == "target"]
        is_source = place == "source" and isinstance(part, Link) and isinstance(source, Key)
        array = standing(spec, part, source.name) if is_source else spec.array(part, source)  # type: ignore[arg-type, union-attr]
        values = (array[0] if array.ndim > 1 else array)[places.to(array.device)].numpy(force=True).astype(float)
        if isinstance(source, Tensor):
            return values
        if source in learned:  # away from bounds and fixed points
            return 0.9 * values
        return np.where(abs(values) < 1, 1, values) * choose(1, 1, -1, 0, 10)

    values: list[Any] = []
    with np.errstate(all="ignore"):
        for op, args, slot in program.code.nodes:
            given = [values[arg] for arg in args]
            special: dict[str, Callable[[], Any]] = {
                "read": lambda: column(slot),  # noqa: B023
                "number": lambda: np.float64(program.numbers[slot]),  # noqa: B023
                "age": lambda: choose(0.0, 1, 30, 1000),
                "since": lambda: given[0] * spec.dt,  # noqa: B023
                "decay": lambda: np.exp(-program.numbers[slot] * given[0]),  # noqa: B023
                "uniform": lambda: choose(0.5, 0, 0.999),
                "time": lambda: np.float64(spec.clock.steps * spec.dt),
            }
            values.append(_OPERATIONS[op](*given) if op in _OPERATIONS else special.get(op, np.float64)())
    lost = []
    for key, node in stores:
        before = column(next(slot for slot, source in enumerate(program.sources) if source is key))
        change = np.nan_to_num(abs(np.broadcast_to(values[node] - before, (scenes[0], len(units))))).max(0)
        changed = change > 1e-14 * abs(before)
        too_small = changed & (change < np.spacing(abs(before).astype(np.float32)) / 2)
        lost += [key.name] if 2 * too_small.sum() > changed.sum() else []  # type: ignore[union-attr]
    return lost
