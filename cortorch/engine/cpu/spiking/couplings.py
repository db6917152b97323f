"""How the CPU runs a projection's ``on_step``: in the compiled loop, or for a batch as torch's matrix products."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch.engine import lowering, sources
from cortorch.engine.graph import Program
from cortorch.engine.spec import Link, Spec
from cortorch.functional.connectivity import Connectivity

_BATCH, _WEIGHTS = 8, 2**14  # from which a matrix product repays a return to Python in every step
_CONVOLVED = 2**18  # synapses in all trials, from which a convolution does
_PAIRS = 12  # for each synapse, up to which a list of them is written out as a matrix


def lower(spec: Spec, link: Link, step: Program) -> lowering.Lowered:
    wiring, weights = link.synapses.connectivity, link.synapses.trial_weight()
    is_batch = spec.trials >= _BATCH and wiring.synapses >= _WEIGHTS and weights.stride(0) == 0
    is_dense = wiring.synapses * _PAIRS >= wiring.sources * wiring.targets and not sources.has_uneven_delays(wiring)
    if wiring.windows:
        is_batch = spec.trials * wiring.synapses >= _CONVOLVED and (spec.trials == 1 or weights.stride(0) == 0)
        is_dense = wiring.is_convolution
    if is_batch and is_dense and (products := lowering.as_products(step)):
        return products
    return lowering.hoisted(step, ("target",) if sources.has_uneven_delays(wiring) else ("source", "target"))


class Product(NamedTuple):
    port: Tensor  #: (trials, targets)
    multiply: Callable[[Tensor], Tensor]  #: from (trials, sources) to (trials, targets)
    source_term: Tensor
    target_term: Tensor

    def add(self) -> None:
        self.port.addcmul_(self.multiply(self.source_term), self.target_term)


def multiplier_of(link: Link, fills: list[Callable[[], object]]) -> Callable[[Tensor], Tensor]:
    """Where it works on a copy of the weights, `fills` gains what writes that before each call."""
    wiring, weight = link.synapses.connectivity, link.synapses.weight.detach()
    if windows := wiring.windows:
        kernel = windows.pictures(weight)
        fills.append(lambda: kernel.copy_(windows.pictures(weight)))
        return partial(windows.convolve, kernel=kernel)
    if wiring.is_matrix:
        return wiring.matrix(weight).__rmatmul__
    matrix, places = (
        weight.new_empty(wiring.sources * wiring.targets),
        wiring.pre.each().long() * wiring.targets + wiring.post,
    )
    fills.append(lambda: matrix.zero_().index_add_(0, places, weight.expand(len(places))))
    return matrix.view(wiring.sources, wiring.targets).__rmatmul__


class Visits(NamedTuple):
    """One thread's listed synapses: those onto its neurons, in the order in which they are stored."""

    order: np.ndarray | None  #: None if it has them all
    sources: np.ndarray
    targets: np.ndarray


def visits_of(wiring: Connectivity, bounds: tuple[int, ...]) -> list[Visits]:
    def deal() -> list[Visits]:
        pre, post = sources.places(wiring, delayed=True).numpy(), wiring.post.to(torch.int32).contiguous().numpy()
        if len(bounds) == 2:
            return [Visits(None, pre, post)]
        orders = (np.flatnonzero((post >= start) & (post < stop)).astype(np.int32) for start, stop in pairwise(bounds))
        return [Visits(order, pre[order], post[order]) for order in orders]

    return wiring.table(f"visits {bounds}", deal)
