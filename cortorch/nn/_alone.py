"""A synapse's handlers outside a Network, as a rate circuit calls them: on given tensors, and with no state."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.keys import OUTPUT, WEIGHT, Key
from cortorch.functional.world import Moment, TensorWorld
from cortorch.nn import _rule
from cortorch.nn._settled import Ending, synapse_update

_ELSEWHERE = "Such a synapse runs in a Network"


def require_stateless(synapse: Any) -> None:
    if _rule.has_events(synapse) or synapse.variables or synapse._lender is not None:
        problem = "a rate circuit takes a synapse with on_step and on_settled alone, and with weights of its own"
        raise check.fail(synapse, f"{problem}. {_ELSEWHERE}.")
    if synapse._routes().timing.longest:
        raise check.fail(synapse, f"a rate circuit has no delays. {_ELSEWHERE}.")


def refuse(synapse: Any, what: str) -> check.InputError:
    problem = f"its on_step {what}, and in a rate circuit it can only read s.weight and s.source.output"
    return check.fail(synapse, f"{problem}. {_ELSEWHERE}.")


class _SendingWorld(TensorWorld):
    """With `each_source` it has one value for each source, and weights of 1."""

    owner: Any

    def __init__(self, synapse: Any, pre: Tensor, each_source: bool) -> None:
        shape = (len(pre), synapse.in_features if each_source else synapse._count())
        super().__init__(synapse, pre, shape, Moment(0, synapse.dt, 0))
        self.each_source = each_source

    def read(self, key: Key) -> Tensor:
        if key == WEIGHT:
            return self.fill(1 if self.each_source else self.owner._each_weight(self.owner._weights[None])[0]).clone()
        if key != Key("source", OUTPUT):
            raise refuse(self.owner, f"reads {key.name}")
        return self.like.clone() if self.each_source else self.owner._spread("source", self.like)

    def source_mean(self, values: Tensor) -> Tensor:
        return _rule.mean_over_sources(self.owner, values, self.each_source)

    def time(self) -> Tensor:
        raise refuse(self.owner, "reads the time")

    def _coordinates(self, draw: int) -> tuple[Tensor, Tensor]:
        raise refuse(self.owner, "draws noise")


def checked(synapse: Any, pre: Tensor) -> Tensor:
    return check.activity(synapse, "input", pre, ("...", synapse.in_features), synapse.weight)


def sent_by(synapse: Any, pre: Tensor, scales_its_source: bool = False) -> Tensor:
    """What each target gets of `pre` (..., sources). One that sends weight × f(source) takes a matrix product."""
    rows, scales_its_source = pre.reshape(-1, synapse.in_features), scales_its_source and not synapse._windows
    at_once = len(rows) if scales_its_source else 2**24 // max(synapse._count(), 1)
    pieces = []
    for piece in rows.split(max(at_once, 1)):
        sent, changes, _ = _rule.respond(synapse, "step", _SendingWorld(synapse, piece, scales_its_source))
        if changes:
            raise refuse(synapse, "sets its weight, which belongs in on_settled")
        if sent is None:
            pieces.append(piece.new_zeros(len(piece), synapse.out_features))
        else:
            pieces.append(sent @ matrix_of(synapse).T if scales_its_source else synapse._at_targets(sent))
    return torch.cat(pieces).view(*pre.shape[:-1], synapse.out_features)


def matrix_of(synapse: Any) -> Tensor:
    """A copy of the weights as (targets, sources), with 0 for no synapse."""
    weights = synapse._weights.expand(synapse._count())
    shape = (synapse.out_features, synapse.in_features)
    if synapse._layout == "rows":
        return weights.reshape(shape).clone()
    return weights.new_zeros(shape).index_put((synapse.post, synapse.pre), weights, accumulate=True)


def reader_of(owner: object, courses: Mapping[str, Tensor], name: str, each_step: bool) -> Tensor:
    """A `_settled.Reader` for variables that are (batch, steps, size)."""
    if name not in courses:
        raise check.fail(owner, f"its neurons have no variable {name} here. {check.suggest(name, courses)}")
    return courses[name].transpose(0, 1).flatten(0, 1) if each_step else courses[name][:, -1]


def learn_once(synapse: Any, source: Mapping[str, Tensor], target: Mapping[str, Tensor], dt: float) -> None:
    """One pooled update by ``on_settled``, from each side's variables (batch, steps, size) at steps of `dt` ms."""
    batch, steps, _ = target[OUTPUT].shape
    if not batch * steps:
        return
    own_dt, vars(synapse)["dt"] = synapse.dt, dt
    try:
        readers = partial(reader_of, synapse, source), partial(reader_of, synapse, target)
        changes = synapse_update(synapse, *readers, Ending(batch, steps, True, {}, None))
    finally:
        vars(synapse)["dt"] = own_dt
    for name, values in changes.items():
        getattr(synapse, name).detach().copy_(values.view_as(getattr(synapse, name)))
