"""The adapter for the parts of a rate circuit that are called through ``forward`` and ``learn``.

Those are synapses that are no Synapse, and our own parts with a hook or with one of these two methods replaced.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from typing import Any, Literal

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.capture import can_look
from cortorch._util.swaps import Swaps
from cortorch.functional.columns import gamma_rhythms
from cortorch.functional.keys import Key
from cortorch.functional.layer4 import Conductances
from cortorch.functional.noise import mix, uniform
from cortorch.functional.world import Outcome, World
from cortorch.nn import (
    BidirectionalSynapse,
    GammaColumn,
    HebbianSynapse,
    Neuron,
    PlasticModule,
    Synapse,
    TwoCompartmentNeuron,
)
from cortorch.nn._finite import kept_finite
from cortorch.nn._part import defines, overrides

#: "pair" is ``learn(pre, post)`` on (batch, features). "gain" adds the neurons' gains. "course" is
#: ``learn(pre, post, dt)`` on (batch, steps, features).
Form = Literal["pair", "gain", "course"]


def has_hook(part: nn.Module) -> bool:
    return bool(part._forward_hooks or part._forward_pre_hooks)


def why_called(part: nn.Module, methods: Collection[str] = ("forward", "learn")) -> str | None:
    """Why one of these `methods` of the part, or of its threshold, must be called; or None."""
    for module in (part, *([part.threshold] if isinstance(part, GammaColumn) else [])):
        if "forward" in methods and has_hook(module):
            return f"its {type(module).__name__} has a hook"
        for method in methods:
            if overrides(module, method):
                return f"its {type(module).__name__} replaces {method}"
    return None


def takes_forward(neuron: nn.Module) -> bool:
    """Whether a column's or a macrocolumn's neurons have their equations in `forward`, and not only in `step`."""
    if not isinstance(neuron, GammaColumn | TwoCompartmentNeuron):
        return not isinstance(neuron, Neuron)
    if overrides(neuron, "forward") or not overrides(neuron, "step"):
        return True
    if reason := why_called(neuron, ("forward",)):
        raise check.fail(neuron, f"it has a step of its own, and {reason}, which a step does not call.")
    return False


def takes_learn(synapse: nn.Module) -> bool:
    """Whether a synapse has a rule in `learn`, and none in `on_settled` that stands for it."""
    if not isinstance(synapse, Synapse):
        return hasattr(synapse, "learn")
    return overrides(synapse, "learn") or (
        type(synapse).learn is not Synapse.learn and not defines(synapse, "on_settled")
    )


def threshold_learns_apart(column: Any) -> bool:
    """Whether its threshold has a rule that only its own `learn` knows."""
    if isinstance(column, GammaColumn):
        return overrides(column.threshold, "learn") or not hasattr(column.threshold, "adapted")
    return not isinstance(column, Neuron)


def require(owner: object, place: str, synapse: Any) -> None:
    """Refuse a part that cannot serve as a rate synapse."""
    need = f"{place} needs a rate synapse: a Synapse with on_step, or a module with forward(pre) and learn(pre, post)"
    if isinstance(synapse, Neuron) or (isinstance(synapse, Synapse) and not defines(synapse, "on_step")):
        raise check.fail(owner, f"{need}. {type(synapse).__name__} belongs in a Network or a SpikingNetwork.")
    if not isinstance(synapse, nn.Module):
        raise check.fail(owner, f"{need}, got {type(synapse).__name__}.")
    if takes_learn(synapse) and len(names := _parameters(_unbound(synapse.learn))) < 2:
        raise check.fail(owner, f"{need}. {type(synapse).__name__} has learn({', '.join(names)}).")


def column_step(column: Any, fed: Collection[str], options: dict[str, Any], period: float, world: World) -> Outcome:
    """A column's `forward` as a step that can be traced."""
    drive, modulation = (world.read(Key("port", name)) if name in fed else None for name in GammaColumn.ports[:2])
    if "inhibitory" in fed:
        drive = world.read(Key("port", "driving")) - world.read(Key("port", "inhibitory"))
    omega, nu = gamma_rhythms(world.time(), period)
    p, eta, swaps = world.read(Key("state", "p")), world.bell(1), Swaps()
    swaps.add(column.threshold.theta, world.read(Key("state", "theta")))
    with swaps:
        p = world.fill(column.forward(p, drive, modulation, eta, omega=omega, nu=nu, **options))
    return Outcome(p, {Key("state", "p"): p}, [])


def two_compartment_step(forward: Callable[..., Any], world: World) -> Outcome:
    """A TwoCompartmentNeuron's `forward` as a step that can be traced."""
    *keys, distal = (Key("state", name) for name in TwoCompartmentNeuron.variables)
    inputs = Conductances(*(world.read(Key("port", name)) for name in TwoCompartmentNeuron.ports))
    response, state = forward(inputs, Conductances(*map(world.read, keys)))
    changes = dict(zip([*keys, distal], [*state, response[1]], strict=True))
    return Outcome(world.fill(response[0]), {key: world.fill(value) for key, value in changes.items()}, [])


def _unbound(method: Any) -> Any:
    return getattr(method, "__func__", None) or functools.partial(lambda call, _, *args: call(*args), method)


@functools.lru_cache(maxsize=256)
def _parameters(learn: Callable[..., Any]) -> tuple[str, ...]:
    """The positional parameters of a ``learn`` method. With ``*args``, those of a circuit's own rule stand in."""
    names: list[str] = []
    for parameter in list(inspect.signature(learn).parameters.values())[1:]:
        if parameter.kind is parameter.VAR_POSITIONAL:
            return (*names, "pre", "post", "")[:3]
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            names.append(parameter.name)
    return tuple(names)


def form_of(synapse: Any, native: Form) -> Form:
    """A third parameter of an unknown name gets what the circuit's own rule does, which is `native`."""
    names = _parameters(_unbound(synapse.learn))
    if len(names) < 3:
        return "pair"
    if isinstance(synapse, BidirectionalSynapse) or names[2] == "dt":
        return "course"
    return "gain" if isinstance(synapse, HebbianSynapse) or names[2] == "gain" else native


def unknown_part(parts: Iterable[tuple[nn.Module | None, type]]) -> str | None:
    """Why no kernel may stand in for one of these (part, class the kernel knows) pairs, or None."""
    for part, known in parts:
        if part is None:
            continue
        if type(part) is not known:
            return f"its kernel knows {known.__name__}, not {type(part).__name__}"
        if has_hook(part) or "forward" in vars(part) or "learn" in vars(part):
            return f"its {known.__name__} has a hook or a replaced method, which a kernel would not call"
    return None


def inhibits(synapse: Any) -> bool:
    """Whether its output is an amount of inhibition. A class says so with the attribute ``inhibits = True``."""
    if isinstance(synapse, nn.Sequential) and not hasattr(synapse, "inhibits"):
        return any(map(inhibits, synapse))
    return getattr(synapse, "inhibits", False) is True


def teach(synapse: Any, *signals: Tensor | float) -> None:
    """Call its ``learn``. A PlasticModule keeps itself finite, and any other module is kept so."""
    with nullcontext() if isinstance(synapse, PlasticModule) else kept_finite(synapse):
        synapse.learn(*signals)


class LinearProbe:
    """Finds the matrix of a synapse by calling it: on each single input, and on a few mixtures as a check."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.size, self.has_run = size, False
        mixtures = uniform(mix(0, torch.arange(2 * size, device=like.device)), like.dtype).view(2, size)
        self.mixtures = torch.cat([mixtures[:1], 0.1 * mixtures[1:], like.new_ones(1, size)])
        self.rows = torch.cat(
            [torch.eye(size, dtype=like.dtype, device=like.device), like.new_zeros(1, size), self.mixtures]
        )
        self.tolerance = 100 * torch.finfo(like.dtype).eps * size**0.5

    def __call__(self, synapse: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor] | None:
        """The weights (pre, post) and the offset (post,), or None if the synapse is not of that form."""
        out = synapse(self.rows)
        offset = out[self.size]
        weight = out[: self.size] - offset
        is_due, self.has_run = check.readable(out) or not self.has_run, True  # a GPU is waited for once
        if is_due and can_look(out):
            error = torch.addmm(offset, self.mixtures, weight).sub_(out[self.size + 1 :])
            if not float(error.abs_().max()) <= self.tolerance * max(float(out.abs().max()), 1):
                return None
        return weight, offset
