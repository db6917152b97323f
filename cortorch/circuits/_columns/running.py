"""Choosing a back end for column networks that run side by side, and giving it their cycles in pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from cortorch._compat.rate_synapses import unknown_part
from cortorch._util import checks as check
from cortorch._util.pace import Pace
from cortorch._util.precision import full_precision
from cortorch.circuits._columns import definition
from cortorch.circuits._columns.definition import Columns
from cortorch.circuits._columns.kernel import CustomRules, NotLinearError, has_custom_rule, run_native
from cortorch.engine.choice import Probe, choose, fall_back, installed
from cortorch.engine.columns import Activities, Given
from cortorch.engine.replay.modules import replayed
from cortorch.nn import GammaColumn, HomeostaticThreshold

_REPLAYED_CYCLES = 32


def _limit(net: Columns) -> str | None:
    """Why no kernel can run it."""
    synapses = [link.synapse for link in net.projections]
    thresholds = [column.threshold for column in net.columns.values()]
    if len({*synapses, *thresholds}) < len(synapses) + len(thresholds):
        return "a synapse or a threshold is used in two places"
    buffers = [buffer for part in (*net.columns.values(), *synapses) for buffer in part.buffers()]
    if len({(buffer.dtype, buffer.device) for buffer in buffers if buffer.is_floating_point()}) > 1:
        return "its parts differ in dtype or device"
    if any(column.threshold.size != column.size for column in net.columns.values()):
        return "a threshold has another size than its column"
    return unknown_part(
        [(column, GammaColumn) for column in net.columns.values()]
        + [(threshold, HomeostaticThreshold) for threshold in thresholds]
        + [(synapse, type(synapse)) for synapse in synapses]
    )


@torch.no_grad()
def run(networks: Sequence[Columns], given: Sequence[Given], record: bool, probe: Probe) -> list[Activities]:
    first, batch = networks[0], given[0].x.shape[0]
    if record:
        check.fits(first.owner, f"a record of {batch:,} cycles", 16 * batch * first.steps * sum(first.sizes.values()))

    def limit(backend: str) -> str | None:
        if torch.compiler.is_exporting():
            return "torch.export needs plain torch operations"
        return next(filter(None, map(_limit, networks)), None)

    backend = choose(first.owner, first.backend, first.like, limit, probe, set())
    if backend != "numba":
        return _run_piece(backend, networks, given, record)
    pieces, most = [], _cycles_at_once(networks)
    for start in range(0, max(batch, 1), most):
        rows = [own.rows(slice(start, start + most)) for own in given]
        with Pace(0, 0, show=False):  # Ctrl-C waits for whole cycles
            pieces.append(_run_piece(backend, networks, rows, record))
    return [definition.join(own) for own in zip(*pieces, strict=True)]


def from_graph(
    circuit: nn.Module, net: Columns, work: Callable[..., Activities], arguments: tuple[Any, ...], record: bool
) -> Activities:
    """``work(*arguments)``, replayed if it is short. In a long call the launches keep ahead of the GPU."""
    leaves, structure = tree_flatten(arguments)
    tensors = [leaf for leaf in leaves if leaf is not None]
    if not tensors or not all(isinstance(tensor, Tensor) and tensor.ndim for tensor in tensors):
        return work(*arguments)
    if (cycles := len(tensors[0])) > _REPLAYED_CYCLES and net.learning:
        return work(*arguments)

    def on_tensors(*given: Tensor) -> Activities:
        rest = iter(given)
        return work(*tree_unflatten([leaf if leaf is None else next(rest) for leaf in leaves], structure))

    def is_suited() -> bool:
        """The torch back end would make a graph of tens of thousands of launches."""
        has_kernel = net.backend in ("auto", "triton") and net.like.dtype == torch.float32 and installed("triton")
        return has_kernel and not _limit(net) and not any(has_custom_rule(link.synapse) for link in net.projections)

    units = sum(net.sizes.values())
    values = units * (units + sum(net.inputs.values()) + cycles * (net.steps if record else 8))
    options = (record, structure, *(leaf is None for leaf in leaves))
    return Activities(
        *replayed(circuit, on_tensors, [tensor.detach() for tensor in tensors], values, options, is_suited)
    )


def _cycles_at_once(networks: Sequence[Columns]) -> int:
    """The CPU kernel cannot be interrupted, so a call of it should take about half a second at most."""
    first, threads = networks[0], torch.get_num_threads()
    turns = -(-len(networks) // threads) if any(net.learning for net in networks) else len(networks) / threads
    return max(int(0.5 / (definition.work_of(first.columns, first.projections).cpu * first.steps / 125 * turns)), 1)


def _run_piece(backend: str, networks: Sequence[Columns], given: Sequence[Given], record: bool) -> list[Activities]:
    pairs = list(zip(networks, given, strict=True))
    with full_precision():
        if backend == "torch":
            outputs = [definition.run(net, own, record) for net, own in pairs]
        elif any(has_custom_rule(link.synapse) for net in networks for link in net.projections):
            outputs = [_run_custom_rules(backend, net, own, record) for net, own in pairs]
        else:
            outputs = run_native(backend, networks, given, record)
    for net, output in zip(networks, outputs, strict=True):
        if net.learning:
            net.cycles.add_(len(output.final))
            if backend == "triton":
                net.skipped.add_((~output.mean.isfinite().all(1)).sum())
    return outputs


def _run_custom_rules(backend: str, net: Columns, given: Given, record: bool) -> Activities:
    """Whether a synapse is linear shows only as it runs, so the torch back end may have to take over."""
    try:
        return CustomRules(backend, net).run(given, record)
    except NotLinearError as error:
        fall_back(net.owner, net.backend, backend, str(error), set())
        rest = given.rows(slice(len(error.done.final), None))
        return definition.join([error.done, definition.run(net, rest, record)])
