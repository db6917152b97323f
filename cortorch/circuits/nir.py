"""Export to the Neuromorphic Intermediate Representation (Pedersen et al. 2024)."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import nn

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch.circuits._spiking.parts import Route, routes_of
from cortorch.circuits.network import Network, parts_of
from cortorch.nn import LIF, StaticSynapse

_SECOND = 1000.0  # ms


def to_nir(network: Network, *, partial: bool = False) -> Any:
    """A spiking network as a ``nir.NIRGraph``, in seconds and mV. It needs the extra `nir`.

    NIR has :class:`~cortorch.nn.LIF` neurons with delta input, or with currents of one time constant, and with no
    refractory time or noise. It has static synapses with any delays. Each input keeps its name, and each population
    gets an output named after it with "_out". NIR needs a way from an input to every node, so a population with none
    gets an input named with "_in": feed it zeros. A name that is taken gains an underscore. NIR's neurons are
    continuous in time, so a spike takes effect after its delay and one step of `dt`, as it does here.

    Args:
        partial: leave out the parts that NIR cannot express, with a warning that names them, instead of raising.
    """
    try:
        import nir
    except ImportError:
        raise check.fail("to_nir", 'it needs NIR. Install it with: pip install ".[nir]"') from None
    if not isinstance(network, Network):
        raise check.fail("to_nir", f"give a Network or a SpikingNetwork, got {type(network).__name__}.")
    parts = parts_of(network)
    sizes, (links, drives) = parts.sizes, routes_of(parts)
    names = list(sizes)
    nodes = {name: nir.Input(np.array([size])) for name, size in network.inputs.items()}

    def add(name: str, node: Any) -> str:
        """A node under a name that no other has."""
        while name in nodes or name in sizes:
            name += "_"
        nodes[name] = node
        return name

    edges, left_out = [], [f"the PoissonDrive onto {drive.module.target!r}" for drive in drives]
    for number, (name, population) in enumerate(network.populations.items()):
        ports = {link.port for link in links if link.target.group == number}
        if reason := _obstacle(population, ports):
            left_out.append(f"population {name!r} ({reason})")
            continue
        nodes[name] = _neurons(nir, population, ports)
        edges.append((name, add(f"{name}_out", nir.Output(np.array([population.size])))))
        if (
            any((_each(population, f"initial_{own}") != 0).any() for own in population.variables if own != "v")
            or (_each(population, "initial_v") != _each(population, "v_rest")).any()
        ):
            check.warn("to_nir", f"NIR has no starting values, so those that were set for {name!r} are left out.")
    for number, (link, projection) in enumerate(zip(links, network.projections, strict=True)):
        missing = [names[span.group] for span in (*link.sources, link.target) if names[span.group] not in nodes]
        if missing or type(link.module) is not StaticSynapse or _is_altered(link.module):
            reason = (
                f"it touches {missing[0]!r}"
                if missing
                else f"{type(link.module).__name__} is not a StaticSynapse as it comes"
            )
            left_out.append(f"the projection {projection.extra_repr()} ({reason})")
            continue
        for source, lag, matrix in _matrices(link, list(sizes.values())):
            name = add(f"projection{number}_{len(nodes)}", nir.Linear(matrix))
            delay = add(f"{name}_delay", nir.Delay(np.full(len(matrix), (lag + 1) * network.dt / _SECOND)))
            edges += [(names[source], name), (name, delay), (delay, names[link.target.group])]
    for name in [name for name in network.populations if name in nodes]:
        if name not in _downstream(edges, {name for name, node in nodes.items() if isinstance(node, nir.Input)}):
            edges.append((add(f"{name}_in", nir.Input(np.array([sizes[name]]))), name))
    if left_out and not partial:
        raise check.fail("to_nir", f"NIR cannot express: {'; '.join(left_out)}. partial=True exports the rest.")
    if left_out:
        check.warn("to_nir", f"left out what NIR cannot express: {'; '.join(left_out)}.")
    return nir.NIRGraph(nodes, edges, type_check=False)


def _downstream(edges: list[tuple[str, str]], nodes: set[str]) -> set[str]:
    while more := {target for source, target in edges if source in nodes} - nodes:
        nodes = nodes | more
    return nodes


def _is_altered(part: nn.Module) -> bool:
    return bool(part._forward_hooks or part._forward_pre_hooks or any(map(callable, vars(part).values())))


def _each(population: LIF, name: str) -> np.ndarray:
    return as_float64(getattr(population, name)).detach().expand(population.size).numpy(force=True).copy()


def _obstacle(population: nn.Module, ports: set[str]) -> str | None:
    if type(population) is not LIF:
        return f"{type(population).__name__} is not a LIF"
    if _is_altered(population):
        return "it has a hook, or a method of its own"
    if population.input == "conductance":
        return "it has conductances"
    if _each(population, "refractory").any():
        return "it has a refractory time"
    if population.noise is not None:
        return "it has noise"
    if "current" in ports or (population.input == "current" and "delta" in ports):
        return "a projection feeds another port than its synaptic ones"
    unequal = (_each(population, "tau_excitatory") != _each(population, "tau_inhibitory")).any()
    return (
        "its two currents differ in their time constants"
        if population.input == "current" and len(ports) > 1 and unequal
        else None
    )


def _neurons(nir: Any, population: LIF, ports: set[str]) -> Any:
    """A spike is an impulse of area 1 there. Scaled by a time constant, it makes its variable jump by the weight."""
    tau = _each(population, "tau") / _SECOND
    potentials = {name: _each(population, name) for name in ("v_threshold", "v_reset")}
    potentials["v_leak"] = _each(population, "v_rest") + _each(population, "current")
    if population.input == "delta":
        return nir.LIF(tau=tau, r=tau.copy(), **potentials)
    tau_synapse = _each(population, "tau_inhibitory" if ports == {"inhibitory"} else "tau_excitatory") / _SECOND
    return nir.CubaLIF(tau_syn=tau_synapse, tau_mem=tau, r=np.ones_like(tau), w_in=tau_synapse.copy(), **potentials)


def _matrices(link: Route, sizes: list[int]) -> list[tuple[int, int, np.ndarray]]:
    """A dense matrix between whole groups, for each source and each delay in steps."""
    synapse, found, first = link.module, [], 0
    pre, post, lags = (field.numpy(force=True) for field in (synapse.pre, synapse.post, synapse.lags))
    weight = synapse.weight.expand(len(post)).cpu().double().numpy(force=True) * (
        -1 if link.port == "inhibitory" else 1
    )
    for span in link.sources:
        own = (pre >= first) & (pre < first + span.size)
        shape = (sizes[link.target.group], sizes[span.group])
        check.fits("to_nir", "its dense matrices", 8 * shape[0] * shape[1] * len(np.unique(lags[own])))
        for lag in np.unique(lags[own]).tolist():
            chosen, matrix = own & (lags == lag), np.zeros(shape)
            np.add.at(matrix, (post[chosen] + link.target.start, pre[chosen] - first + span.start), weight[chosen])
            found.append((span.group, lag, matrix))
        first += span.size
    return found
