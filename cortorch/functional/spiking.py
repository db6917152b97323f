"""The equations of integrate-and-fire neurons and of STDP (Akimitsu, Okabe and Hirose, section II)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

NEVER = 2**30  #: the age, in steps, of a spike that has not happened
PAIRINGS = ("reduced", "symmetric", "all")


class LIFState(NamedTuple):
    """The fast state of integrate-and-fire neurons."""

    v: Tensor  #: in mV
    g_excitatory: Tensor  #: in units of the leak
    g_inhibitory: Tensor
    refractory: Tensor  #: steps left, as int32


class LIFConstants(NamedTuple):
    """A neuron's settings for one step size."""

    leak: float  #: dt / τ
    keep_excitatory: float  #: exp(-dt / τ)
    keep_inhibitory: float
    v_rest: float
    v_excitatory: float
    v_inhibitory: float
    v_threshold: float
    v_reset: float
    refractory: int  #: in steps


def lif_step(excitation: Tensor, inhibition: Tensor, state: LIFState, c: LIFConstants) -> tuple[Tensor, LIFState]:
    """Take in what arrived during the last step, advance by forward Euler, and fire. Returns boolean spikes."""
    v, g_e, g_i, refractory = state
    listening = refractory == 0
    g_e = torch.where(listening, g_e + excitation, g_e)
    g_i = torch.where(listening, g_i + inhibition, g_i)
    v = v + c.leak * ((c.v_rest - v) + g_e * (c.v_excitatory - v) + g_i * (c.v_inhibitory - v))
    refractory = (refractory - 1).clamp(min=0)
    spikes = (v >= c.v_threshold) & (refractory == 0)
    return spikes, LIFState(
        v.masked_fill(spikes, c.v_reset),
        (g_e * c.keep_excitatory).masked_fill(spikes, 0),
        (g_i * c.keep_inhibitory).masked_fill(spikes, 0),
        refractory.masked_fill(spikes, c.refractory),
    )


class STDPState(NamedTuple):
    """What the rule remembers in each trial. A trace is its value just after the last spike."""

    trial_weight: Tensor  #: (trials, synapses)
    pre_age: Tensor  #: (trials, synapses) steps since the last arrival, as int32
    pre_trace: Tensor  #: (trials, synapses), for all-to-all pairing; otherwise (trials, 0)
    post_age: Tensor  #: (trials, neurons) steps since the last spike, as int32
    post_trace: Tensor  #: (trials, neurons)


class STDPConstants(NamedTuple):
    """A rule's settings for one step size."""

    potentiation: float  #: A₊ × w_max
    depression: float  #: A₋ × w_max
    pre_decay: float  #: dt / τ₊
    post_decay: float  #: dt / τ₋
    w_min: float
    w_max: float
    pairing: int  #: an index into PAIRINGS


def stdp_step(arrivals: Tensor, spikes: Tensor, post: Tensor, state: STDPState, c: STDPConstants) -> STDPState:
    """One step of eq. 4, given boolean `arrivals` (trials, synapses) and `spikes` (trials, neurons).

    `post` is each synapse's neuron. Spikes are handled before arrivals, so a tie depresses.
    """
    weight, pre_age, pre_trace, post_age, post_trace = state
    reduced, summed = PAIRINGS[c.pairing] == "reduced", PAIRINGS[c.pairing] == "all"
    pre_age, post_age = (pre_age + 1).clamp(max=NEVER), (post_age + 1).clamp(max=NEVER)

    before = (-c.pre_decay * pre_age.to(weight.dtype)).exp()
    before = before * pre_trace if summed else before
    paired = spikes[:, post] & (pre_age <= post_age[:, post]) if reduced else spikes[:, post]
    weight = torch.where(paired, (weight + c.potentiation * before).clamp(max=c.w_max), weight)

    after = post_trace * (-c.post_decay * post_age.to(weight.dtype)).exp()
    after = torch.where(spikes, after * summed + 1, after)
    post_trace, post_age = torch.where(spikes, after, post_trace), post_age.masked_fill(spikes, 0)

    paired = arrivals & (pre_age > post_age[:, post]) if reduced else arrivals
    weight = torch.where(paired, (weight - c.depression * after[:, post]).clamp(min=c.w_min), weight)
    pre_trace = torch.where(arrivals, before + 1, pre_trace) if summed else pre_trace
    return STDPState(weight, pre_age.masked_fill(arrivals, 0), pre_trace, post_age, post_trace)
