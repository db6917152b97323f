"""What generated code needs beyond an expression: a trace's decay, part of a run, and Poisson counts."""

from __future__ import annotations

from typing import Any

from numba import int64

from cortorch.engine.cpu.spiking import lanes as v
from cortorch.engine.cpu.spiking.raw import inlined
from cortorch.engine.cpu.spiking.tables import FINE
from cortorch.functional.noise import POISSON_LIMIT, POISSON_PART, POISSON_RARE

_ALWAYS = 9  # terms that are tried without a branch. For one mean for all, they are worked out before the loop.


@inlined
def decay(table: Any, last: int, age: int) -> Any:
    """From `layout.decay_table`. Two small tables, for an age's low and high bits, stay in the fastest cache."""
    return v.mul(table[age & (2**FINE - 1)], table[min(2**FINE + (age >> FINE), last)])


@inlined
def part_of(runs: Any, index: int, part: int, cuts: int) -> tuple[int, int]:
    """One of the 2 ** `cuts` equal parts of the run at `index`."""
    start, length = int64(runs[index]), int64(runs[index + 1]) - int64(runs[index])
    return start + (length * part >> cuts), start + (length * (part + 1) >> cuts)


@inlined
def _count(mean: Any, even: Any) -> Any:
    count, one, rare = v.spread(0, mean), v.spread(1, mean), v.spread(POISSON_RARE, mean)
    chance = below = v.exp(v.neg(mean))
    for k in range(1, _ALWAYS):
        more = v.less_equal(v.select(v.less(rare, chance), below, one), even)
        count = v.select(more, v.add(count, one), count)
        chance = v.mul(chance, v.mul(mean, v.spread(1 / k, mean)))
        below = v.add(below, chance)
    k = _ALWAYS
    while True:
        more = v.less_equal(v.select(v.less(rare, chance), below, one), even)
        if not v.bits(more):
            return count
        count = v.select(more, v.add(count, one), count)
        chance = v.mul(chance, v.mul(mean, v.spread(1 / k, mean)))
        below = v.add(below, chance)
        k += 1


@inlined
def poisson(mean: Any, key: int, first: int) -> Any:
    zero, part = v.spread(0, mean), v.spread(POISSON_PART, mean)
    left = v.at_most(mean, v.spread(POISSON_LIMIT, mean))
    count = _count(v.at_most(v.at_least(left, zero), part), v.uniform(v.mix(key, 0), first, mean))
    draw = 1
    while v.bits(v.less(part, left)):
        left = v.sub(left, part)
        count = v.add(count, _count(v.at_most(v.at_least(left, zero), part), v.uniform(v.mix(key, draw), first, mean)))
        draw += 1
    return count
