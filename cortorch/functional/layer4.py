"""The equations of the layer-4 macrocolumn (Gong 2008, chapter 2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Conductances(NamedTuple):
    """The synaptic conductances of two-compartment neurons, in units of the leak."""

    excitation: Tensor  #: on the distal compartment
    distal_inhibition: Tensor
    proximal_inhibition: Tensor


class Response(NamedTuple):
    """What two-compartment neurons give out."""

    rate: Tensor  #: the output, as a fraction of the highest rate
    distal: Tensor  #: the distal potential, as a fraction of the excitatory reversal potential


def two_compartment_response(g: Conductances, coupling: float, half_activation: float, exponent: int) -> Response:
    r"""The steady state of two coupled compartments, and the rate that the proximal one fires at.

    .. math::
        V_d = \frac{G_{de}(G_{pi} + G_L + 1)}{D},\quad V_p = \frac{G_{de} G_L}{D},\quad
        F = \frac{V_p^n}{K^n + V_p^n}

    with :math:`D = (G_{de} + G_{di} + 1)(G_{pi} + G_L + 1) + G_L (G_{pi} + 1)`.
    """
    proximal_load = g.proximal_inhibition + (coupling + 1)
    load = (g.excitation + g.distal_inhibition + 1) * proximal_load + coupling * (g.proximal_inhibition + 1)
    current = g.excitation / load
    power = (current * (coupling / half_activation)) ** exponent
    return Response(power / (1 + power), current * proximal_load)


def two_compartment_step(
    inputs: Conductances,
    state: Conductances | None,
    leak: float,
    coupling: float,
    half_activation: float,
    exponent: int,
) -> tuple[Response, Conductances]:
    """Move the conductances the fraction `leak` of the way to `inputs`, and respond to them."""
    if state is None:
        state = Conductances(*(torch.zeros_like(inputs.excitation) for _ in inputs))
    state = Conductances(*(g.lerp(to, leak) for g, to in zip(state, inputs, strict=True)))
    return two_compartment_response(state, coupling, half_activation, exponent), state


def settle(
    drive: Tensor,
    lateral: Callable[[Tensor], Conductances],
    neuron: Callable[[Conductances, Conductances | None], tuple[Response, Conductances]],
    steps: int,
    ramp_steps: int,
) -> Response:
    """The response at the last of `steps` steps from rest, as `drive` rises over `ramp_steps` and then holds.

    `lateral` turns one step's rates into input for the next, and `neuron` takes a step.
    """
    response = Response(torch.zeros_like(drive), torch.zeros_like(drive))
    state = None
    for step in range(1, steps + 1):
        excitation, distal, proximal = lateral(response.rate)
        force = min(step / ramp_steps, 1.0)
        response, state = neuron(Conductances(excitation + force * drive, distal, proximal), state)
    return response
