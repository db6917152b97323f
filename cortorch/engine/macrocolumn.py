"""The macrocolumn's kernels as one custom operator, so that autograd, compile and export can see them."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from cortorch._util.precision import full_precision
from cortorch.engine.choice import load
from cortorch.functional import layer4

# Activities in one chunk of a backward pass, summed over steps. About a dozen tensors are kept for each.
_REPLAY_VALUES = 2**21


def replay_rows(units: int, steps: int) -> int:
    """How many stimuli to settle again at once, when a backward pass needs every step."""
    return max(_REPLAY_VALUES // (units * steps), 64)


@functools.cache
def forces(steps: int, ramp_steps: int, leak: float) -> list[float]:
    """The share of the drive that the excitatory conductance holds after each step."""
    shares = [0.0]
    for step in range(1, steps + 1):
        shares.append(shares[-1] + leak * (min(step / ramp_steps, 1.0) - shares[-1]))
    return shares[1:]


@torch.library.custom_op("cortorch::settle", mutates_args=())
def settle(
    drive: Tensor, lateral: Tensor, steps: int, ramp_steps: int, neuron: list[float], backend: str
) -> tuple[Tensor, Tensor]:
    """`functional.settle` for `drive` (batch, units), giving the rate and the distal potential.

    `lateral` (3, units, units) holds the weights onto each of the three conductances, and `neuron` is
    the leak, coupling, half-activation and exponent.
    """
    return load(backend, "macrocolumn").settle(drive, lateral, forces(steps, ramp_steps, neuron[0]), neuron)


@settle.register_fake
def _(drive: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape), drive.new_empty(drive.shape)


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.settings = inputs[2:5]


def _backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    """Settle again by the definition, a chunk at a time, so that no step outlives its chunk."""
    drive, lateral = ctx.saved_tensors
    steps, ramp_steps, (leak, coupling, half, exponent) = ctx.settings

    def run(part: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            layer4.settle(
                part,
                lambda rate: layer4.Conductances(*(rate @ weight.T for weight in lateral)),
                lambda g, state: layer4.two_compartment_step(g, state, leak, coupling, half, int(exponent)),
                steps,
                ramp_steps,
            )
        )

    # A trace would unroll every chunk, and the compiler plans its own memory.
    rows = max(len(drive), 1) if torch.compiler.is_compiling() else replay_rows(drive.shape[1], steps)
    chunks = zip(*(tensor.split(rows) for tensor in (drive, *gradients)), strict=True)
    with full_precision():
        parts = [torch.func.vjp(run, part)[1](tuple(cotangents))[0] for part, *cotangents in chunks]
    return torch.cat(parts), None, None, None, None, None


settle.register_autograd(_backward, setup_context=_keep_inputs)
