"""How the rate circuits work with a synapse: through its handlers, or else through the adapter for earlier modules."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._compat import rate_parts
from cortorch._util.precision import full_precision
from cortorch._util.transforms import active_transform, refuse_learning
from cortorch.engine import lowering
from cortorch.engine.graph import Program
from cortorch.engine.trace.endings import EndingSymbols
from cortorch.engine.trace.store import Traces, places_of
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional.keys import OUTPUT, WEIGHT, Key
from cortorch.nn import Synapse, _alone, _rule
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._part import mentions, overrides


class Sending(NamedTuple):
    """A traced on_step."""

    program: Program  #: its result is each target's sum
    form: tuple[float, float] | None  #: as `lowering.linear_form` gives it
    scales_its_source: bool


def require(owner: object, place: str, synapse: Any) -> None:
    rate_parts.require(owner, place, synapse)
    if isinstance(synapse, Synapse) and not isinstance(synapse, MatrixSynapse):
        _alone.require_stateless(synapse)


def takes_on_step(synapse: Any) -> bool:
    """Whether its on_step says what it sends, and nothing need call the module."""
    return isinstance(synapse, Synapse) and not rate_parts.why_called(synapse, ("forward",))


def takes_on_settled(synapse: Any) -> bool:
    """Whether its rule is a user's on_settled. Our own is quicker through its `learn`."""
    return isinstance(synapse, Synapse) and overrides(synapse, "on_settled") and not overrides(synapse, "learn")


def learned_by(synapse: Synapse) -> dict[str, Tensor]:
    return {name: getattr(synapse, name) for name in synapse.learned}


def sending_of(synapse: Synapse, traces: Traces) -> Sending:
    """It raises an UntraceableError for code that no kernel can be generated from."""

    def is_shared(key: Key) -> bool:
        if key not in (WEIGHT, Key("source", OUTPUT)):
            raise _alone.refuse(synapse, f"reads {key.name}")
        return False

    def trace() -> Sending:
        world = EndingSymbols(synapse.out_features, synapse.in_features, None, synapse.weight, is_shared)
        sent, changes, _ = _rule.respond(synapse, "step", world)
        if changes:
            raise _alone.refuse(synapse, "sets its weight, which belongs in on_settled")
        each = world.fill(0.0 if sent is None else sent)
        scales = world.scales_its_source(each) and not (synapse.weight.requires_grad and mentions(synapse, "detach"))
        return Sending(
            world.program({}, world.sum_by_target(each)), lowering.linear_form(world.program({}, each)), scales
        )

    learned = places_of([synapse.weight, *learned_by(synapse).values()] if synapse.learning else ())
    found = traces.get(
        place := ("on_step", id(synapse), synapse.training, synapse.learning), synapse, (), trace, learned
    )
    traces.refresh(place)
    return found


def sender(synapse: Any, traces: Callable[[], Traces]) -> Callable[[Tensor], Tensor]:
    """What maps the sources' activity (..., sources) to what each target gets."""
    if (isinstance(synapse, MatrixSynapse) and not overrides(synapse, "on_step")) or not takes_on_step(synapse):
        return synapse
    try:
        is_watched = torch.compiler.is_compiling() or active_transform()
        scales = not is_watched and sending_of(synapse, traces()).scales_its_source
    except UntraceableError:
        scales = False

    def send(pre: Tensor) -> Tensor:
        with full_precision():
            return _alone.sent_by(synapse, _alone.checked(synapse, pre), scales)

    return send


def settle(synapse: Synapse, source: Mapping[str, Tensor], target: Mapping[str, Tensor], dt: float) -> None:
    """Its on_settled, on each side's variables (batch, steps, size)."""
    if synapse.learning:
        refuse_learning(synapse)
        with torch.no_grad(), full_precision():
            source, target = ({name: values.detach() for name, values in side.items()} for side in (source, target))
            _alone.learn_once(synapse, source, target, dt)
