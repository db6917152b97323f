"""A network's modules and fast state as the engine's spec, and the upkeep of what they learn around a call."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

from torch import Tensor

from cortorch._compat.spiking import equations_of, learned_of, ports_of, synapses_of
from cortorch._util import checks as check
from cortorch._util.ranks import rank, world_size
from cortorch.circuits._spiking.parts import Parts, Routes
from cortorch.circuits._spiking.state import NetworkState, has_own_output
from cortorch.circuits.poisson_drive import draw
from cortorch.engine.spec import Drive, Input, Link, Population, Spec
from cortorch.nn import Synapse
from cortorch.nn._part import trial_copies, trial_mean
from cortorch.nn.base import check_settings
from cortorch.nn.synapse import look_at_wiring, prepare, share_weight

Port = tuple[int, str]  #: a population's number, and the name of one of its ports


def _require_usable(owner: object, name: str, tensor: Tensor, like: Tensor) -> None:
    """What is learned is worked on where it lies, so it must be laid out as the network's own arrays are."""
    if tensor.dtype != like.dtype or tensor.device != like.device:
        own, wanted = f"{tensor.dtype} on {tensor.device}", f"{like.dtype} on {like.device}"
        raise check.fail(owner, f"{name} is {own}, but the network is {wanted}. Call .to() on the network.")
    if not tensor.is_contiguous():
        tensor.data = tensor.contiguous()


def _learned(parts: Parts, state: NetworkState, name: str, like: Tensor) -> dict[str, Tensor]:
    """The arrays that the population's learned variables have while it runs."""
    population, trials, arrays = parts.populations[name], state.trials or 0, {}
    for variable in learned_of(population):
        shared = getattr(population, variable)
        _require_usable(population, variable, shared, like)
        check.shape(population, variable, shared, (population.size,))
        if population.learning and trials != 1:
            copies = state.learned.setdefault(name, {})
            arrays[variable] = copies[variable] = trial_copies(shared, copies.get(variable), trials)
        else:
            arrays[variable] = shared.detach().expand(trials, -1)
    return arrays


def take_learned(parts: Parts, state: NetworkState, like: Tensor) -> None:
    """Before a call: check the weights, and pass on to all trials what was set from outside."""
    for projection in parts.projections:
        if isinstance(synapse := projection.synapse, Synapse):
            prepare(synapse, state.trials or 0)
            _require_usable(synapse, "weight", synapse.weight, like)
    for name in state.learned.keys() & parts.populations.keys():
        _learned(parts, state, name, like)


def share_learned(parts: Parts, spec: Spec) -> None:
    """After a call of several trials: make each learned value their mean."""
    for projection in parts.projections:
        if isinstance(projection.synapse, Synapse):
            share_weight(projection.synapse)
    for population, described in zip(parts.populations.values(), spec.populations, strict=True):
        for variable in learned_of(population):
            if spec.trials and population.learning:
                getattr(population, variable).detach().copy_(trial_mean(described.state[variable]))


def check_parts(parts: Parts, differentiate: bool) -> None:
    """Before a back end starts, look for what was changed in place."""
    for part in parts.modules:
        check_settings(part)
        if isinstance(part, Synapse):
            look_at_wiring(part, thorough=True, training=differentiate)


def describe(
    parts: Parts,
    routes: Routes,
    state: NetworkState,
    fed: Iterable[Port],
    *,
    like: Tensor,
    seed: Callable[..., int],
    learning: bool,
) -> Spec:
    """`fed` lists the ports that currents go to, and `seed` gives a part's from its labels."""
    shard, trials = parts.shard, state.trials or 0
    if shard is not None and (shard.rank, shard.ranks) != (rank(), world_size()):
        has = f"it holds the part of rank {shard.rank} of {shard.ranks}"
        raise check.fail(
            parts.owner, f"{has}, and this is rank {rank()} of {world_size()}. cortorch.load deals it out anew."
        )
    fed = {*fed, *((route.target.group, route.port) for route in (*routes.projections, *routes.drives))}
    populations = []
    for number, (name, module) in enumerate(parts.populations.items()):
        before = state.arrived.get(name, {})
        ports = state.arrived[name] = {
            port: before[port].to(like) if port in before else like.new_zeros(trials, module.size)
            for port in ports_of(module)
            if port in before or (number, port) in fed
        }
        variables = state.variables[name] | _learned(parts, state, name, like)
        own = range(module.size) if shard is None else range(*shard.neurons[name])
        replicated = shard is not None and name in shard.whole
        equations, noise = equations_of(module), seed(name)
        described = (name, module.size, equations, variables, ports, noise, own, replicated)
        populations.append(Population(*described, has_own_output(module)))
    take_learned(parts, state, like)
    links = [
        Link(sources, target, port, seed("projection", number), synapses_of(synapse, learning, like))
        for number, (synapse, sources, target, port) in enumerate(routes.projections)
    ]
    drives = [
        Drive(target, port, seed("drive", number), partial(draw, drive, parts.dt), drive.rate)
        for number, (drive, _, target, port) in enumerate(routes.drives)
    ]
    signals = {each.name: each.state["level"] for each in populations if each.size == 1 and "level" in each.state}
    inputs = [Input(name, size) for name, size in parts.inputs.items()]
    return Spec(populations, inputs, links, drives, signals, trials, parts.dt, like, state, shard is not None)
