"""Choosing a back end for column networks that run side by side, and giving it their cycles in pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from cortorch._util import checks as check
from cortorch._util.pace import Pace
from cortorch._util.precision import full_precision
from cortorch.circuits._columns import definition, kernel
from cortorch.circuits._columns.definition import Columns
from cortorch.circuits._columns.description import Described, describe
from cortorch.engine.choice import Probe, choose, fall_back, installed
from cortorch.engine.columns.spec import Activities, Given
from cortorch.engine.replay.modules import replayed
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.nn._part import not_learning

_REPLAYED_CYCLES = 8


def _idle_parts(networks: Sequence[Columns]) -> list[nn.Module]:
    """A network that does not learn keeps its parts from it too."""
    idle = [net for net in networks if not net.learning]
    return [part for net in idle for part in (*net.columns.values(), *(link.synapse for link in net.projections))]


@torch.no_grad()
def run(networks: Sequence[Columns], given: Sequence[Given], record: bool, probe: Probe) -> list[Activities]:
    first, batch, described = networks[0], given[0].x.shape[0], list[Described]()
    if record:
        check.fits(first.owner, f"a record of {batch:,} cycles", 16 * batch * first.steps * sum(first.sizes.values()))

    def limit(backend: str) -> str | None:
        if torch.compiler.is_exporting():
            return "torch.export needs plain torch operations"
        try:
            described[:] = [describe(net, bool(len(own.bias))) for net, own in zip(networks, given, strict=True)]
        except UntraceableError as error:
            return str(error)
        return None

    with not_learning(_idle_parts(networks)), full_precision():
        backend = choose(first.owner, first.backend, first.like, limit, probe, set())
        first.kept["is all on the kernel"] = backend == "triton" and not described[0].called
        in_turns = backend != "torch" and any(map(kernel.thresholds_apart, networks))  # their code may change anything
        if backend != "numba" and not in_turns:
            return _run_piece(backend, networks, described, given, record)
        pieces, most = [], 1 if in_turns else _cycles_at_once(networks)
        for start in range(0, max(batch, 1), most):
            if start and in_turns and limit(backend):
                backend = "torch"
            with Pace(0, 0, show=False):  # Ctrl-C waits for whole cycles
                rows = [own.rows(slice(start, start + most)) for own in given]
                pieces.append(_run_piece(backend, networks, described, rows, record))
    return [definition.join(own) for own in zip(*pieces, strict=True)]


def from_graph(
    circuit: nn.Module, net: Columns, work: Callable[..., Activities], arguments: tuple[Any, ...], record: bool
) -> Activities:
    """``work(*arguments)``, replayed if it is short. A long call replays its cycles one by one."""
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
        return has_kernel and net.kept.get("is all on the kernel", False)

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


def _run_piece(
    backend: str, networks: Sequence[Columns], described: Sequence[Described], given: Sequence[Given], record: bool
) -> list[Activities]:
    def alone(net: Columns, own: Described, rows: Given) -> Activities:
        with torch.no_grad():
            return kernel.run(backend, [net], [own], [rows], record)[0]

    if backend == "torch":
        outputs = [definition.run(net, own, record) for net, own in zip(networks, given, strict=True)]
    elif any(own.called for own in described):
        outputs = [_run_with_modules(backend, *each, record) for each in zip(networks, described, given, strict=True)]
    elif backend == "triton" or len(networks) == 1:
        outputs = kernel.run(backend, networks, described, given, record)
    else:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            outputs = list(
                pool.map(torch.inference_mode(torch.is_inference_mode_enabled())(alone), networks, described, given)
            )
    for net, output in zip(networks, outputs, strict=True):
        if net.learning:
            net.cycles.add_(len(output.final))
            if backend == "triton":
                net.skipped.add_((~output.mean.isfinite().all(1)).sum())
    return outputs


def _run_with_modules(backend: str, net: Columns, described: Described, given: Given, record: bool) -> Activities:
    """Whether a synapse is linear shows only as it runs, so the torch back end may have to take over."""
    try:
        return kernel.run_with_modules(backend, net, described, given, record)
    except kernel.NotLinearError as error:
        fall_back(net.owner, net.backend, backend, str(error), set())
        rest = given.rows(slice(sum(len(piece.final) for piece in error.done), None))
        return definition.join([*error.done, definition.run(net, rest, record)])
