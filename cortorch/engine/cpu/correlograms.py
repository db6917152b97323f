"""Correlograms of all pairs at once, by one sweep over all spikes in order of time."""

from __future__ import annotations

import numpy as np
from numba import uint64

from cortorch.engine.cpu.caching import cached

Array = np.ndarray


@cached(nogil=True)
def sweep(bins: Array, units: Array, first: Array, second: Array, size: int, reach: int) -> Array:
    """Counts (pairs, 2 × reach + 1) of the `second` unit's spikes at each lag from the `first`'s. `bins` is sorted."""
    later = np.zeros((size, size, reach + 1), np.int32)
    end = 0
    for i in range(len(bins)):
        while end < len(bins) and bins[end] - bins[i] <= reach:
            end += 1
        row, now = later[units[i]], bins[i]
        for j in range(uint64(i + 1), uint64(end)):
            row[uint64(units[j]), uint64(bins[j] - now)] += 1
    counts = np.zeros((len(first), 2 * reach + 1), np.int32)
    for pair in range(len(first)):
        for lag in range(reach + 1):
            counts[pair, reach + lag] += later[first[pair], second[pair], lag]
            counts[pair, reach - lag] += later[second[pair], first[pair], lag]
    return counts


@cached(nogil=True)
def redraw(draws: Array, offsets: Array, lengths: Array, pooled: Array, pool_start: Array) -> Array:
    """New offsets in the windows: uniform, but shuffled among the spikes of each pool. `draws` are in [0, 1)."""
    new = (draws * lengths).astype(np.int64)
    for k in range(len(pooled)):  # Fisher and Yates's shuffle, inside out
        other = pooled[pool_start[k] + int(draws[pooled[k]] * (k - pool_start[k] + 1))]
        new[pooled[k]] = new[other]
        new[other] = offsets[pooled[k]]
    return new


@cached(nogil=True)
def arrange(starts: Array, offsets: Array, units: Array, window: int) -> tuple[Array, Array]:
    """Spikes in order of bin, given in order of the `starts` of windows that do not overlap."""
    bins, owners, place = np.empty_like(starts), np.empty_like(units), np.zeros(window + 1, np.int64)
    first = 0
    while first < len(starts):
        last = first
        place[:] = 0
        while last < len(starts) and starts[last] == starts[first]:
            place[offsets[last] + 1] += 1
            last += 1
        place[0] = first
        for k in range(window):
            place[k + 1] += place[k]
        for i in range(first, last):
            at = place[offsets[i]]
            bins[at], owners[at], place[offsets[i]] = starts[i] + offsets[i], units[i], at + 1
        first = last
    return bins, owners
