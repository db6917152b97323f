"""Settling a macrocolumn: one program takes a tile of stimuli through the steps.

As on the CPU, the state is one filtered rate for each unit. It alternates between two buffers, so a step
reads only what the step before wrote, and one barrier a step is enough.
"""

from __future__ import annotations

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from cortorch._util.capture import cached
from cortorch._util.devices import send
from cortorch.engine.cuda import launch

ROWS, UNITS, DEPTH = tl.constexpr(16), tl.constexpr(64), tl.constexpr(16)  #: a tile that fits the registers
_ENOUGH = 64  # tiles that make it pointless to share out the units
_WIDE = 512  # units from which a launch for each step costs less than idle multiprocessors do


@triton.jit(do_not_specialize=["batch", "first_step", "last_step", "steps"])
def settle_kernel(  # type: ignore[no-untyped-def]
    drive, lateral, forces, trace, rate, distal, batch, units, first_step, last_step, steps, leak, coupling, scale,
    EXPONENT: tl.constexpr,
):  # fmt: skip
    """Programs along the grid's second axis share the units, and can then take only one step."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    for step in range(first_step, last_step):
        old, new = trace + (2 * row + step % 2) * units, trace + (2 * row + 1 - step % 2) * units
        for first in range(tl.program_id(1) * UNITS, units, tl.num_programs(1) * UNITS):
            unit = first + tl.arange(0, UNITS)[None, :]
            here = (row < batch) & (unit < units)
            excitation = tl.load(drive + row * units + unit, here, 0.0) * tl.load(forces + step)
            inhibition = tl.zeros((ROWS, UNITS), tl.float32)
            shunt = tl.full((ROWS, UNITS), 1.0, tl.float32)
            for begin in range(0, tl.where(step > 0, units, 0), DEPTH):
                source = begin + tl.arange(0, DEPTH)
                pre = tl.load(old + source[None, :], (row < batch) & (source[None, :] < units), 0.0)
                weight = lateral + (source[:, None] * units + unit)
                there = (unit < units) & (source[:, None] < units)
                excitation = tl.dot(pre, tl.load(weight, there, 0.0), excitation, input_precision="ieee")
                weight += units * units
                inhibition = tl.dot(pre, tl.load(weight, there, 0.0), inhibition, input_precision="ieee")
                weight += units * units
                shunt = tl.dot(pre, tl.load(weight, there, 0.0), shunt, input_precision="ieee")
            current = excitation / ((excitation + inhibition + 1) * (shunt + coupling) + shunt * coupling)
            power = current * scale
            for _ in tl.static_range(EXPONENT - 1):
                power *= current * scale
            output = power / (power + 1)
            tl.store(new + unit, tl.load(old + unit, here & (step > 0), 0.0) * (1 - leak) + output * leak, here)
            if step == steps - 1:
                tl.store(rate + row * units + unit, output, here)
                tl.store(distal + row * units + unit, current * (shunt + coupling), here)
        tl.debug_barrier()


@functools.lru_cache(16)
def _store_for(forces: tuple[float, ...], device: torch.device) -> dict[str, object]:
    return {}


def _on_device(forces: tuple[float, ...], device: torch.device) -> Tensor:
    def upload() -> Tensor:
        return send(torch.tensor(forces, dtype=torch.float32, device="cpu"), device)

    return cached(_store_for(forces, device), "forces", (), upload)


def settle(drive: Tensor, lateral: Tensor, forces: list[float], neuron: list[float]) -> tuple[Tensor, Tensor]:
    """See `cortorch.engine.macrocolumn.settle`."""
    (batch, units), (leak, coupling, half, exponent) = drive.shape, neuron
    drive, rate, distal = drive.contiguous(), drive.new_empty(batch, units), drive.new_empty(batch, units)
    fixed = (lateral.transpose(1, 2).contiguous(), _on_device(tuple(forces), drive.device))
    blocks = triton.cdiv(units, UNITS.value)
    block_seconds = 1e-5 + 3 * ROWS.value * UNITS.value * units * launch.MULTIPLY_ADD
    shared = units >= _WIDE and (batch < _ENOUGH * ROWS.value or blocks * block_seconds > launch.LONGEST)
    shares, seconds = (blocks, block_seconds) if shared else (1, blocks * block_seconds)
    for first, rows in launch.pieces(batch, ROWS.value * max(launch.programs_at_once(seconds) // shares, 1)):
        own, tiles = slice(first, first + rows), triton.cdiv(rows, ROWS.value)
        arrays = (drive[own], *fixed, drive.new_empty(rows, 2, units), rate[own], distal[own])
        for step, steps in launch.pieces(len(forces), 1 if shared else launch.steps_at_once(seconds, tiles)):
            numbers = (rows, units, step, step + steps, len(forces), leak, coupling, coupling / half)
            launch.launch(settle_kernel, (tiles, shares), *arrays, *numbers, EXPONENT=int(exponent))
    return rate, distal
