"""Spiking parts that must be called as modules, and the first release's conventions for the ring's parts.

A part is called as a module if it has a hook, replaces ``forward`` or ``learn``, or is no Neuron or Synapse at all. No
kernel can run it. A population that is no Neuron is called as a ConductanceLIF is.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from cortorch._util.random import derive, draw_seed
from cortorch.functional.connectivity import Connectivity, Sources, Timing
from cortorch.functional.equations import NeuronEquations, NeuronState, SynapseEquations, Synapses
from cortorch.functional.spiking import LIFState
from cortorch.functional.step_order import Phase
from cortorch.functional.synapse_state import SynapseState
from cortorch.functional.world import Outcome
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse, Neuron, Synapse
from cortorch.nn import neuron as neurons
from cortorch.nn import synapse as synapses
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._part import Part, has_our_equations, overrides


def _why_untraceable(part: nn.Module) -> str | None:
    """Why a part must be called as a module, and so cannot be traced; or None."""
    name = type(part).__name__
    if not isinstance(part, Neuron | Synapse):
        return f"its {name} is not a cortorch.nn.Neuron or Synapse"
    if part._forward_hooks or part._forward_pre_hooks:
        return f"its {name} has a hook, which a kernel would not call"
    for method in ("forward",) if isinstance(part, Neuron | MatrixSynapse) else ("forward", "learn"):
        if overrides(part, method):
            instead = "step" if isinstance(part, Neuron) else "on_arrival and on_spike"
            return f"its {name} replaces {method}, which a kernel would not call. Write the equations in {instead}"
    return None


def is_population(module: nn.Module) -> bool:
    return isinstance(module, Neuron) or (hasattr(module, "size") and hasattr(module, "rest"))


def is_synapse(module: nn.Module) -> bool:
    """Any module will do that is called with spikes, and has at most a ``learn(post)``."""
    if isinstance(module, Synapse):
        return True
    try:
        inspect.signature(getattr(module, "learn", lambda post: None)).bind("post")
    except TypeError:
        return False
    return not isinstance(module, Neuron)


def ports_of(population: nn.Module) -> tuple[str, ...]:
    return population.ports if isinstance(population, Neuron) else ConductanceLIF.ports[:2]


def variables_of(population: nn.Module) -> tuple[str, ...]:
    return population.variables if isinstance(population, Neuron) else LIFState._fields


def learned_of(population: nn.Module) -> tuple[str, ...]:
    return population.learned if isinstance(population, Neuron) else ()


def _not_traced(*arguments: object) -> NoReturn:
    raise AssertionError("a part that is called as a module was traced")


def _advance_by_forward(
    module: Any, ports: Mapping[str, Tensor], state: NeuronState, silence: Tensor
) -> tuple[Outcome, NeuronState]:
    if isinstance(module, Neuron) and not isinstance(module, ConductanceLIF):
        spikes, following = module(*(ports.get(port, silence) for port in module.ports), state=state)
        return Outcome(spikes, {}, []), NeuronState(following)
    v = state["v"] + module.dt / module.tau * ports["current"] if "current" in ports else state["v"]
    before = LIFState(v, state["g_excitatory"], state["g_inhibitory"], state["refractory"].int())
    spikes, after = module(*(ports.get(port, silence) for port in ConductanceLIF.ports[:2]), before)
    changed = {name: value.to(silence) for name, value in zip(LIFState._fields, after, strict=True)}
    return Outcome(spikes, {}, []), NeuronState(state | changed)


def equations_of(population: Any) -> NeuronEquations:
    reason, advance = _why_untraceable(population), partial(_advance_by_forward, population)
    if not isinstance(population, Neuron):
        kind = type(population).__name__
        return NeuronEquations(kind, lambda like: population.rest(like)._asdict(), _not_traced, advance, reason)
    equations = neurons.equations_of(population)
    return equations if reason is None else equations._replace(advance=advance, untraceable=reason, is_binary=False)


def synapses_of(module: Any, learning: bool, like: Tensor) -> Synapses:
    """`learning` is the network's. A module that is no Synapse comes with no wiring, which only it knows."""

    def learn(phases: Sequence[Phase], post: Tensor) -> None:
        if not isinstance(module, Synapse):
            if learning and hasattr(module, "learn"):
                module.learn(post)
        elif module.learning:
            module.learn(post)
        else:  # a learn of the user's is not called, but traces and variables go on
            Synapse.learn(module, post)

    reason = _why_untraceable(module)
    if isinstance(module, Synapse):
        own = synapses.describe(module)
        return own._replace(equations=own.equations._replace(finish=learn, untraceable=reason)) if reason else own
    kind = type(module).__name__
    equations = SynapseEquations(kind, _not_traced, _not_traced, _not_traced, module.__call__, learn, _not_traced)
    none = like.new_zeros(0)
    wiring = Connectivity(0, 0, Sources(none, False, 0), none, none, 1.0, Timing(0, 0, none, 0), {})
    wants_gradient = any(parameter.requires_grad for parameter in module.parameters())
    return Synapses(
        equations._replace(untraceable=reason), wiring, SynapseState(), none, none.clone, False, wants_gradient
    )


def _are_the_rings(parts: Iterable[nn.Module]) -> bool:
    return all(isinstance(part, ConductanceLIF | DelaySTDPSynapse) for part in parts if isinstance(part, Part))


def default_seed(parts: Sequence[nn.Module]) -> int:
    """The ring's equations draw no noise. A network of only those leaves torch's global stream where it is."""
    if _are_the_rings(parts) and all(has_our_equations(part) for part in parts if isinstance(part, Part)):
        return derive(torch.get_rng_state().numpy().tobytes())
    return draw_seed(None)


def default_gradients(parts: Iterable[nn.Module]) -> bool:
    """A network of the ring's parts alone gives its inputs and Parameters none."""
    return not _are_the_rings(parts)


def is_network_variable(name: str, populations: Iterable[nn.Module]) -> bool:
    """The ring's variables, such as `v`, are attributes of a network whose populations all have them."""
    return name in LIFState._fields and all(name in (*variables_of(p), *learned_of(p)) for p in populations)


def joined(states: Sequence[dict[str, Tensor]], name: str) -> Tensor:
    """The populations' variable end to end. Each state gets a view of it, so that it can be changed in place."""
    whole = torch.cat([state[name] for state in states], 1)
    for state, view in zip(states, whole.split([state[name].shape[1] for state in states], 1), strict=True):
        state[name] = view
    return whole
