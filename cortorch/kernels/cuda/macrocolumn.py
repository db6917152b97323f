"""Settling a macrocolumn: one program takes a tile of stimuli through every step.

As on the CPU, the state is one filtered rate for each unit. It alternates between two buffers, so a step
reads only what the step before wrote, and one barrier a step is enough.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from cortorch.kernels.cuda.launch import launch


@triton.jit
def settle_kernel(  # type: ignore[no-untyped-def]
    drive, lateral, forces, trace, rate, distal, batch, units, steps, leak, coupling, scale,
    EXPONENT: tl.constexpr, ROWS: tl.constexpr, UNITS: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    lane = tl.arange(0, UNITS)
    for step in range(steps):
        old, new = trace + (2 * row + step % 2) * units, trace + (2 * row + 1 - step % 2) * units
        for first in range(0, units, UNITS):
            unit = first + lane[None, :]
            here = (row < batch) & (unit < units)
            excitation = tl.load(drive + row * units + unit, here, 0.0) * tl.load(forces + step)
            inhibition = tl.zeros((ROWS, UNITS), tl.float32)
            shunt = tl.full((ROWS, UNITS), 1.0, tl.float32)
            for begin in range(0, units, UNITS):
                pre = tl.load(old + begin + lane[None, :], (row < batch) & (begin + lane[None, :] < units), 0.0)
                weight = lateral + unit * units + begin + lane[:, None]
                there = (unit < units) & (begin + lane[:, None] < units)
                excitation += tl.dot(pre, tl.load(weight, there, 0.0), input_precision="ieee")
                inhibition += tl.dot(pre, tl.load(weight + units * units, there, 0.0), input_precision="ieee")
                shunt += tl.dot(pre, tl.load(weight + 2 * units * units, there, 0.0), input_precision="ieee")
            current = excitation / ((excitation + inhibition + 1) * (shunt + coupling) + shunt * coupling)
            power = current * scale
            for _ in tl.static_range(EXPONENT - 1):
                power *= current * scale
            output = power / (power + 1)
            tl.store(new + unit, tl.load(old + unit, here, 0.0) * (1 - leak) + output * leak, here)
            if step == steps - 1:
                tl.store(rate + row * units + unit, output, here)
                tl.store(distal + row * units + unit, current * (shunt + coupling), here)
        tl.debug_barrier()


def settle(drive: Tensor, lateral: Tensor, forces: list[float], neuron: list[float]) -> tuple[Tensor, Tensor]:
    """See `cortorch.kernels.macrocolumn.settle`."""
    (batch, units), (leak, coupling, half, exponent) = drive.shape, neuron
    rate, distal, trace = drive.new_empty(batch, units), drive.new_empty(batch, units), drive.new_zeros(batch, 2, units)
    shares = torch.tensor(forces, dtype=drive.dtype).to(drive.device, non_blocking=True)
    rows = 16 if batch < 8192 else 64  # a small batch needs small tiles to reach every multiprocessor
    tensors = (drive.contiguous(), lateral.contiguous(), shares, trace, rate, distal)
    numbers = (batch, units, len(forces), leak, coupling, coupling / half)
    launch(settle_kernel, (triton.cdiv(batch, rows),), *tensors, *numbers, EXPONENT=int(exponent), ROWS=rows, UNITS=64)
    return rate, distal
