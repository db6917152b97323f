"""Settling a macrocolumn, a tile of stimuli at a time, with one stimulus in each vector lane.

All three conductances filter their input with one time constant, and the lateral input is linear in the
rates. So one filtered rate for each unit is all the state there is, and a tile stays in the L1 cache.
Lateral sums skip zero weights, which most anti-Hebbian ones are.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor

from cortorch.engine.cpu.caching import REGISTER, cached
from cortorch.engine.cpu.simd import aligned, store, vectors
from cortorch.engine.cpu.threads import team

Array = np.ndarray
Rows = tuple[Array, Array, Array]

BYTES = 4 * REGISTER
load, zeros = vectors(4)


@cached()
def _compress(lateral: Array, lanes: int) -> Rows:
    """The nonzero weights by (unit, conductance), with their sources' offsets. Each row is padded to pairs."""
    units = lateral.shape[1]
    start = np.zeros(3 * units + 1, np.uint64)
    source = np.zeros(np.count_nonzero(lateral) + 3 * units + 1, np.uint32)
    weight = np.zeros(len(source), lateral.dtype)
    end = 0
    for row in range(3 * units):
        weights = lateral[row % 3, row // 3]
        for j in range(units):
            source[end], weight[end] = j * lanes, weights[j]
            end += weights[j] != 0
        source[end], weight[end] = 0, 0
        end += end % 2
        start[row + 1] = end
    return start, source, weight


@njit(inline="always")
def _lateral(start: Array, source: Array, weight: Array, row: int, trace: Array, base: int, total: Any) -> Any:
    odd = zeros(trace)  # two running sums hide the latency of the multiply-add
    k, end = start[np.uint64(row)], start[np.uint64(row + 1)]
    while k < end:
        total = total + load(trace, base + source[k]) * weight[k]
        odd = odd + load(trace, base + source[k + np.uint64(1)]) * weight[k + np.uint64(1)]
        k += np.uint64(2)
    return total + odd


@cached(nogil=True, error_model="numpy")
def _settle_tiles(
    first: int, last: int, drive: Array, rows: Rows, forces: Array, neuron: Array, rate: Array, distal: Array
) -> None:
    batch, units = drive.shape
    lanes = BYTES // drive.itemsize
    size = units * lanes
    start, source, weight = rows
    leak, coupling, scale, exponent = neuron[0], neuron[1], neuron[1] / neuron[2], int(neuron[3])
    one = drive.dtype.type(1)
    tile, trace = aligned(size, drive), aligned(2 * size, drive)
    for begin in range(first * lanes, min(last * lanes, batch), lanes):
        width = min(lanes, batch - begin)
        for s in range(width):
            for i in range(units):
                tile[np.uint64(i * lanes + s)] = drive[np.uint64(begin + s), np.uint64(i)]
        trace[:] = 0
        old, new = 0, size
        for step in range(len(forces)):
            for i in range(units):
                at = i * lanes
                excitation = _lateral(start, source, weight, 3 * i, trace, old, load(tile, at) * forces[step])
                distal_load = _lateral(start, source, weight, 3 * i + 1, trace, old, excitation + one)
                shunt = _lateral(start, source, weight, 3 * i + 2, trace, old, zeros(trace) + one)
                whole = distal_load * (shunt + coupling) + shunt * coupling
                current = excitation / whole
                power = scaled = current * scale
                for _ in range(exponent - 1):
                    power = power * scaled
                output = power / (power + one)
                if step < len(forces) - 1:
                    store(trace, new + at, load(trace, old + at) * (one - leak) + output * leak)
                else:
                    store(trace, new + at, output)
                    store(tile, at, current * (shunt + coupling))
            old, new = new, old
        for s in range(width):
            for i in range(units):
                rate[np.uint64(begin + s), np.uint64(i)] = trace[np.uint64(old + i * lanes + s)]
                distal[np.uint64(begin + s), np.uint64(i)] = tile[np.uint64(i * lanes + s)]


@cached(parallel=True)
def _settle_shared(
    threads: int, tiles: int, drive: Array, rows: Rows, forces: Array, neuron: Array, rate: Array, distal: Array
) -> None:
    for thread in prange(threads):
        k = np.int64(thread)
        _settle_tiles(tiles * k // threads, tiles * (k + 1) // threads, drive, rows, forces, neuron, rate, distal)


def settle(drive: Tensor, lateral: Tensor, forces: list[float], neuron: list[float]) -> tuple[Tensor, Tensor]:
    """See `cortorch.engine.macrocolumn.settle`."""
    array = drive.detach().contiguous().numpy()
    rate, distal = (torch.empty(drive.shape, dtype=drive.dtype, device="cpu") for _ in range(2))
    lanes = BYTES // array.itemsize
    tiles = -(-len(array) // lanes)
    rows = _compress(lateral.detach().contiguous().numpy(), lanes)
    args = (array, rows, np.array(forces, array.dtype), np.array(neuron, array.dtype), rate.numpy(), distal.numpy())
    with team(tiles) as threads:
        if threads == 1:
            _settle_tiles(0, tiles, *args)
        else:
            _settle_shared(threads, tiles, *args)
    return rate, distal
