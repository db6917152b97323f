"""From a network's modules and names to the `Circuit` that a back end runs, with its fast state."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._random import derive
from cortorch.distributed import rank, world_size
from cortorch.functional.spiking import LIFState
from cortorch.kernels.spiking import Circuit, Clock, Group, Link, Span
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse, FixedInhibition, Neuron, Synapse
from cortorch.nn._part import Part, trial_copies, trial_mean

if TYPE_CHECKING:
    from cortorch.circuits.spiking_network import SpikingNetwork

_SLICE = re.compile(r"(.*?)\s*\[\s*(-?\d+)?\s*:\s*(-?\d+)?\s*\]")
_WRAPPERS = {
    "GammaColumn": ". GammaWinner(LIF(size)) has one winner a cycle",
    "HomeostaticThreshold": ". Homeostatic(LIF(size), threshold) puts a threshold on one",
    "TwoCompartmentNeuron": ". TwoCompartmentSpiking(size, neuron) makes one of it",
}
Arrays = dict[str, dict[str, Tensor]]  #: by population and name, each (trials, size)


class Memory(Clock):
    """A network's fast state. None of it is in buffers, so tools that walk those leave it alone."""

    def __init__(self, trials: int | None = None) -> None:
        super().__init__()
        self.trials = trials  #: None until it is first needed
        self.state: Arrays = {}
        self.arrived: Arrays = {}
        self.learned: Arrays = {}  #: each trial's own copies, when several trials learn

    def apply(self, function: Callable[[Tensor], Tensor]) -> None:
        for arrays in (*self.state.values(), *self.arrived.values(), *self.learned.values()):
            arrays.update({name: function(array) for name, array in arrays.items()})

    def export(self, populations: Iterable[str]) -> dict[str, Any]:
        if self.trials is None:
            return {}
        arrays = {"variables": self.state, "arrived": self.arrived, "trial_learned": self.learned}
        arrays = {kind: {name: own[name] for name in populations if name in own} for kind, own in arrays.items()}
        return {"trials": self.trials, "steps": self.steps, **arrays}

    @staticmethod
    def restore(owner: object, state: dict[str, Any], sizes: Mapping[str, int], like: Tensor) -> Memory:
        """The memory that a checkpoint describes, checked."""
        trials = check.count(owner, "trials", state["trials"], 0)
        memory = Memory(trials)
        memory.steps = check.count(owner, "steps", state["steps"], 0)
        memory.state, memory.arrived, memory.learned = state["variables"], state["arrived"], state["trial_learned"]
        for arrays in (memory.state, memory.arrived, memory.learned):
            for population, own in arrays.items():
                size = sizes[check.choice(owner, "population", population, sizes)]
                for name, array in own.items():
                    check.shape(owner, f"{name} of {population!r}", array, (trials, size))
                    own[name] = array.to(like)
        return memory


def has_ring_parts_only(net: SpikingNetwork) -> bool:
    """The ring paper's parts, and modules that imitate them, draw no noise and pass no gradient."""
    parts = [*net.populations.values(), *(link.synapse for link in net.projections), *net.drives]
    return all(isinstance(part, ConductanceLIF | DelaySTDPSynapse) for part in parts if isinstance(part, Part))


def ports_of(population: nn.Module) -> tuple[str, ...]:
    """A module that is no Neuron is called as a ConductanceLIF is."""
    return population.ports if isinstance(population, Neuron) else ConductanceLIF.ports[:2]


def variables_of(population: nn.Module) -> tuple[str, ...]:
    return (*population.variables, *population.learned) if isinstance(population, Neuron) else LIFState._fields


def sizes_of(net: SpikingNetwork) -> dict[str, int]:
    return {name: population.size for name, population in net.populations.items()} | net.inputs


def locate(owner: object, what: str, text: str, sizes: Mapping[str, int], among: Iterable[str] | None = None) -> Span:
    """The units that a name stands for. It may end in a slice."""
    match = None if text in sizes or not isinstance(text, str) else _SLICE.fullmatch(text)
    if match is None and isinstance(text, str) and text not in sizes and text.endswith("]"):
        raise check.fail(owner, f"cannot read the {what} {text!r}. A slice is written as in 'cells[100:200]'.")
    name = check.choice(owner, what, match[1] if match else text, sizes if among is None else among)
    start, stop = 0, sizes[name]
    if match:
        ends = [None if end is None else int(end) for end in match.groups()[1:]]
        start, stop, _ = slice(*ends).indices(sizes[name])
        if start >= stop or any(abs(end or 0) > sizes[name] for end in ends):
            raise check.fail(
                owner, f"the {what} {text!r} is empty or out of range: {name!r} has {sizes[name]:,} units."
            )
    return Span(list(sizes).index(name), start, stop)


def port_of(net: SpikingNetwork, target: Span, port: str | None) -> str:
    name, population = list(net.populations.items())[target.group]
    if not (ports := ports_of(population)):
        raise check.fail(net, f"nothing can feed {name!r}, because its {type(population).__name__} has no ports.")
    return ports[0] if port is None else check.choice(net, f"port (role) of {name!r}:", port, ports)


def _usual_port(net: SpikingNetwork, projection: Any, target: Span) -> str | None:
    """For a projection that names no port. None is the target's first."""
    ports = ports_of(list(net.populations.values())[target.group])
    if not getattr(projection.synapse, "inhibits", False) or not ports:
        return None
    if "inhibitory" in ports:
        return "inhibitory"
    problem = f"its {type(projection.synapse).__name__} should inhibit, and feeds {ports[0]!r} of {projection.target!r}"
    check.warn(net, f"{problem}. Give the projection a port= that inhibits. There are: {', '.join(ports)}.")
    return None


def _require_spiking(net: SpikingNetwork, projection: Any) -> None:
    """Any module will do that is called with spikes, and has at most a ``learn(post)``."""
    synapse = projection.synapse
    if isinstance(synapse, Synapse):
        return
    try:
        inspect.signature(getattr(synapse, "learn", lambda post: None)).bind("post")
        fits = not isinstance(synapse, Neuron | FixedInhibition)
    except TypeError:
        fits = False
    if not fits:
        need = "a cortorch.nn.Synapse, such as StaticSynapse, DelaySTDPSynapse or AntiHebbianSynapse"
        other = "A rate synapse goes in a ColumnNetwork or a Macrocolumn, which SpikesToRates can feed"
        raise check.fail(net, f"{projection.extra_repr()} needs {need}; got {type(synapse).__name__}. {other}.")


def links_of(net: SpikingNetwork) -> tuple[list[Link], list[Link]]:
    """The projections and the drives, checked."""
    for name, population in net.populations.items():
        if not isinstance(population, Neuron) and not (hasattr(population, "size") and hasattr(population, "rest")):
            need = "A population must be a cortorch.nn.Neuron, such as LIF" + _WRAPPERS.get(
                type(population).__name__, ""
            )
            raise check.fail(net, f"{name!r} is a {type(population).__name__}. {need}.")
    if len({projection.synapse for projection in net.projections} - {None}) < len(net.projections):
        raise check.fail(net, "each projection needs a synapse of its own, such as a StaticSynapse.")
    sizes, links, drives = sizes_of(net), [], []
    for number, projection in enumerate(net.projections):
        sources = tuple(locate(net, "source", name, sizes) for name in projection.source)
        target = locate(net, "target population", projection.target, sizes, net.populations)
        port = port_of(net, target, projection.role or _usual_port(net, projection, target))
        expected = (sum(span.size for span in sources), target.size)
        synapse = projection.synapse
        _require_spiking(net, projection)
        got = (getattr(synapse, "in_features", expected[0]), getattr(synapse, "out_features", expected[1]))
        if got != expected:
            raise check.fail(net, f"the synapse of {projection.extra_repr()} must have sizes {expected}, got {got}.")
        links.append(Link(synapse, sources, target, port, derive(net.seed, "projection", number)))
    for number, drive in enumerate(net.drives):
        if not hasattr(drive, "_draw"):
            raise check.fail(net, f"a drive must be a PoissonDrive, got {type(drive).__name__}.")
        target = locate(net, "target population", drive.target, sizes, net.populations)
        drive._check(target.size, net.dt)
        drives.append(Link(drive, (), target, port_of(net, target, drive.port), derive(net.seed, "drive", number)))
    return links, drives


def prepare_state(net: SpikingNetwork, trials: int) -> Memory:
    """The network's memory, with every population's variables for this many trials."""
    like, memory = net._like(), net._memory
    known = memory.state.items()
    resized = any(
        name in net.populations and a.shape[1] != net.populations[name].size
        for name, own in known
        for a in own.values()
    )
    if memory.trials != trials or resized:
        values = sum(p.size * (len(variables_of(p)) + len(ports_of(p)) + 12) for p in net.populations.values())
        check.fits(net, f"{trials:,} trials of its neurons", trials * values * like.element_size())
        fresh = Memory(trials)
        if memory.steps == 0 and memory.trials in (1, None) and not resized:  # what was set holds for all trials
            fresh.state = {name: {k: a.repeat(trials, 1) for k, a in own.items()} for name, own in known}
        else:
            net.reset()
        memory = net._memory = fresh
    for name, population in net.populations.items():
        own = memory.state.setdefault(name, {})
        needed = population.variables if isinstance(population, Neuron) else LIFState._fields
        if any(variable not in own for variable in needed):
            blank = like.new_zeros(trials, population.size)
            start = population._start(blank) if isinstance(population, Neuron) else population.rest(blank)._asdict()
            own.update({k: value.detach().to(like).contiguous() for k, value in start.items() if k not in own})
        memory.state[name] = {variable: own[variable].to(like) for variable in needed}
    return memory


def _learned(net: SpikingNetwork, name: str, trials: int) -> dict[str, Tensor]:
    """The arrays that the population's learned variables have while it runs."""
    population, like, arrays = net.populations[name], net._like(), {}
    for variable in getattr(population, "learned", ()) if isinstance(population, Neuron) else ():
        shared = getattr(population, variable)
        require_usable(population, variable, shared, like)
        check.shape(population, variable, shared, (population.size,))
        if population.learning and trials != 1:
            copies = net._memory.learned.setdefault(name, {})
            arrays[variable] = copies[variable] = trial_copies(shared, copies.get(variable), trials)
        else:
            arrays[variable] = shared.detach().expand(trials, -1)
    return arrays


def require_usable(owner: object, name: str, tensor: Tensor, like: Tensor) -> None:
    """What is learned is worked on where it lies, so it must be laid out as the network's own arrays are."""
    if tensor.dtype != like.dtype or tensor.device != like.device:
        own, wanted = f"{tensor.dtype} on {tensor.device}", f"{like.dtype} on {like.device}"
        raise check.fail(owner, f"{name} is {own}, but the network is {wanted}. Call .to() on the network.")
    if not tensor.is_contiguous():
        tensor.data = tensor.contiguous()


def take_learned(net: SpikingNetwork, circuit: Circuit) -> None:
    """Before a call: check the weights, and pass on to all trials what was set from outside."""
    for link in circuit.links:
        if isinstance(link.part, Synapse):
            link.part._prepare(circuit.trials)
            require_usable(link.part, "weight", link.part.weight, circuit.like)
    for name in net._memory.learned.keys() & net.populations.keys():
        _learned(net, name, circuit.trials)


def share_learned(net: SpikingNetwork, circuit: Circuit) -> None:
    """After a call of several trials: make each learned value their mean."""
    for link in circuit.links:
        if isinstance(link.part, Synapse):
            link.part._share_weight()
    for group in circuit.populations if circuit.trials else ():
        if isinstance(group.neuron, Neuron) and group.neuron.learning:
            for variable in group.neuron.learned:
                getattr(group.neuron, variable).detach().copy_(trial_mean(group.state[variable]))


def assemble(net: SpikingNetwork, trials: int, fed: Iterable[tuple[int, str]]) -> Circuit:
    """`fed` lists the populations and ports that currents go to."""
    if net.dealt is not None and (net.dealt["rank"], net.dealt["ranks"]) != (rank(), world_size()):
        has = f"it holds the part of rank {net.dealt['rank']} of {net.dealt['ranks']}"
        raise check.fail(net, f"{has}, and this is rank {rank()} of {world_size()}. cortorch.load deals it out anew.")
    net._share_dt()
    links, drives = links_of(net)
    memory, like = prepare_state(net, trials), net._like()
    fed = {*fed, *((link.target.group, link.port) for link in (*links, *drives))}
    groups: list[Group] = []
    signals: dict[str, Any] = {}
    for number, (name, population) in enumerate(net.populations.items()):
        before, shape = memory.arrived.get(name, {}), (trials, population.size)
        ports = [port for port in ports_of(population) if port in before or (number, port) in fed]
        memory.arrived[name] = {
            port: before[port].to(like) if port in before else like.new_zeros(shape) for port in ports
        }
        state = memory.state[name] | _learned(net, name, trials)
        own = range(population.size) if net.dealt is None else range(*net.dealt["neurons"][name])
        whole = net.dealt is not None and name in net.dealt["whole"]
        seed = derive(net.seed, name)
        groups.append(Group(name, population.size, population, state, memory.arrived[name], seed, own, whole))
        if population.size == 1 and "level" in state:
            signals[name] = state["level"]
    groups += [Group(name, size, None, {}, {}, 0, range(size)) for name, size in net.inputs.items()]
    circuit = Circuit(groups, links, drives, signals, trials, net.dt, like, memory, net.dealt is not None)
    take_learned(net, circuit)
    return circuit
