"""How a rate circuit works with any synapse that has ``forward(pre)`` and ``learn(pre, post)``."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, Literal

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch.functional.noise import mix, uniform
from cortorch.nn import BidirectionalSynapse, HebbianSynapse, Neuron, PlasticModule, Synapse
from cortorch.nn._finite import kept_finite

#: "pair" is ``learn(pre, post)`` on (batch, features). "gain" adds the neurons' gains. "course" is
#: ``learn(pre, post, dt)`` on (batch, steps, features).
Form = Literal["pair", "gain", "course"]


def require(owner: object, place: str, synapse: Any) -> None:
    """Refuse a part that cannot serve as a rate synapse."""
    need = f"{place} needs a rate synapse: a module with forward(pre) and learn(pre, post), such as OjaSynapse"
    if isinstance(synapse, Synapse | Neuron):
        coders = "RateToSpikes and SpikesToRates join one to a rate circuit"
        raise check.fail(owner, f"{need}. {type(synapse).__name__} belongs in a SpikingNetwork; {coders}.")
    if not isinstance(synapse, nn.Module):
        raise check.fail(owner, f"{need}, got {type(synapse).__name__}.")
    if hasattr(synapse, "learn") and len(names := _parameters(_unbound(synapse.learn))) < 2:
        raise check.fail(owner, f"{need}. {type(synapse).__name__} has learn({', '.join(names)}).")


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
        if part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part) or "learn" in vars(part):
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
        self.size = size
        mixtures = uniform(mix(0, torch.arange(2 * size, device=like.device)), like.dtype).view(2, size)
        self.mixtures = torch.cat([mixtures[:1], 0.1 * mixtures[1:], like.new_ones(1, size)])
        self.rows = torch.cat(
            [torch.eye(size, dtype=like.dtype, device=like.device), like.new_zeros(1, size), self.mixtures]
        )
        self.tolerance = 100 * torch.finfo(like.dtype).eps * size**0.5

    def __call__(self, synapse: nn.Module) -> tuple[Tensor, Tensor] | None:
        """The weights (pre, post) and the offset (post,), or None if the synapse is not of that form."""
        out = synapse(self.rows)
        offset = out[self.size]
        weight = out[: self.size] - offset
        if check.readable(out):
            error = torch.addmm(offset, self.mixtures, weight).sub_(out[self.size + 1 :])
            if not float(error.abs_().max()) <= self.tolerance * max(float(out.abs().max()), 1):
                return None
        return weight, offset
