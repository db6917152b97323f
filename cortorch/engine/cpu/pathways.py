"""Sampling and reading out pathways, with spikes laid out [tile, neuron, trial].

A neuron's 64 trials in a tile are one cache line, so a read-out fetches one line for each member.
"""

from __future__ import annotations

import numpy as np
import torch
from numba import prange, uint32, uint64
from torch import Tensor

from cortorch.engine.cpu.caching import cached
from cortorch.engine.cpu.noise import mix
from cortorch.engine.cpu.threads import team

Array = np.ndarray
LINE = 64


@cached(nogil=True)
def _sample(part: int, parts: int, keys: Array, level: Array, spikes: Array) -> None:
    for tile in range(len(spikes)):
        own = keys[tile].copy()  # so that the compiler knows that no spike overwrites it
        for neuron in range(uint64(len(level) * part // parts), uint64(len(level) * (part + 1) // parts)):
            last, live = uint32(level[neuron] - 1), level[neuron] > 0
            for trial in range(LINE):
                spikes[tile, neuron, trial] = live & (mix(own[trial], neuron) <= last)


@cached(parallel=True)
def _sample_shared(parts: int, keys: Array, level: Array, spikes: Array) -> None:
    for part in prange(parts):
        _sample(np.int64(part), parts, keys, level, spikes)


@cached(nogil=True)
def _evoke(signals: Array, members: Array, keys: Array, level: Array, spikes: Array) -> None:
    for trial in range(len(signals)):
        key, column = keys[trial // LINE, trial % LINE], spikes[trial // LINE, :, trial % LINE]
        for pathway in np.flatnonzero(signals[trial]):
            for neuron in members[pathway]:
                if 0 <= neuron < len(level):
                    column[uint64(neuron)] = mix(key, neuron) < level[uint64(neuron)]


@cached(nogil=True)
def _count(part: int, parts: int, members: Array, weight: Array, spikes: Array, counts: Array) -> None:
    chosen, words = np.empty(members.shape[1], np.uint64), spikes.view(np.uint64)
    running = np.empty(LINE // 8, np.uint64)  # eight counters in a word, which 255 spikes cannot overflow
    tallies = running.view(np.uint8)
    for pathway in range(len(members) * part // parts, len(members) * (part + 1) // parts):
        size = 0
        for k in range(members.shape[1]):
            chosen[size] = members[pathway, k]
            size += weight[pathway, k] & (0 <= members[pathway, k] < spikes.shape[1])
        for tile in range(len(spikes)):
            for begin in range(0, size, 255):
                running[:] = 0
                for k in range(uint64(begin), uint64(min(begin + 255, size))):
                    neuron = chosen[k]
                    for word in range(LINE // 8):
                        running[word] += words[tile, neuron, word]
                for trial in range(LINE):
                    counts[pathway, tile, trial] += tallies[trial]


@cached(parallel=True)
def _count_shared(parts: int, members: Array, weight: Array, spikes: Array, counts: Array) -> None:
    for part in prange(parts):
        _count(np.int64(part), parts, members, weight, spikes, counts)


def run(
    signals: Tensor, keys: Tensor, levels: tuple[Tensor, Tensor], members: Tensor, listened: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The spikes (tiles, trials in a tile, neurons), padded to whole tiles; and the counts (trials, pathways)."""
    trials, low, high = len(keys), levels[0].numpy(), levels[1].numpy()
    padded = np.zeros((-(-trials // LINE), LINE), np.uint32)
    padded.flat[:trials] = keys.numpy()
    # NumPy asks the system for huge pages, which makes the read-out's scattered reads cheaper.
    raw = np.empty((len(padded) * len(low) + 1) * LINE, np.uint8)
    spikes = torch.from_numpy(raw[-raw.ctypes.data % LINE :][: len(raw) - LINE]).view(len(padded), len(low), LINE)
    counts = torch.zeros(len(listened), *padded.shape, dtype=torch.int32)
    with team(len(low)) as threads:
        sampling = (padded, low, spikes.numpy())
        _sample(0, 1, *sampling) if threads == 1 else _sample_shared(threads, *sampling)
        _evoke(signals.contiguous().numpy(), members.numpy(), padded, high, spikes.numpy())
        counting = (listened.numpy(), weight.numpy(), spikes.numpy(), counts.numpy())
        _count(0, 1, *counting) if threads == 1 else _count_shared(threads, *counting)
    return spikes.view(torch.bool).transpose(1, 2), counts.flatten(1).T[:trials]
