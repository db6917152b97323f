"""Tracing the parts of a network into programs."""

from __future__ import annotations

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from cortorch.engine.graph import SINK, Column, Loop, Node, Place, Program, Rule
from cortorch.engine.spec import Drive, Link, Spec
from cortorch.engine.trace.symbols import Recorder, Symbol
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional.equations import NOT_BINARY, NeuronEquations
from cortorch.functional.keys import OUTPUT, STAMPS, WEIGHT, Event, Key, Side
from cortorch.functional.world import look_up, require_source

_MOST_ALARMS = 30


class SymbolWorld(Recorder):
    """Symbols in place of a part's tensors."""

    source_count = 0  #: of a matrix

    def __init__(self, shape: tuple[int, int], like: Tensor, place: Callable[[Key], Place | None]) -> None:
        """`place` says whose an array is, or gives None for one that is always 0."""
        super().__init__(shape, like)
        self.place = place

    def column_of(self, key: Key) -> int:
        return self.column(key, Column(self.place(key) or "own", key in STAMPS.values()))

    def stored(self, key: Key) -> int:
        return self.zero if self.place(key) is None else self.add(Node("read", (), self.column_of(key)))

    def read(self, key: Key) -> Tensor:
        return Symbol(self, self.stored(key))

    def fill(self, value: Tensor | float) -> Tensor:
        if isinstance(value, Symbol) and value.dtype != torch.bool and value.shape == self.shape:
            return value
        return Symbol(self, self.as_number(self.node(value)))

    def time(self) -> Tensor:
        return Symbol(self, self.add(Node("time")))

    def uniform(self, draw: int) -> Tensor:
        return Symbol(self, self.add(Node("uniform", (), draw)))

    def bell(self, draw: int) -> Tensor:
        return Symbol(self, self.add(Node("bell", (self.node(self.uniform(draw)),), draw)))

    def source_mean(self, values: Tensor) -> Tensor:
        node = self.as_number(self.node(values))
        if not self.source_count or not self.depends_on()[node] <= {"source"}:
            raise UntraceableError("s.source_mean takes what is worked out from s.source and numbers alone")
        return Symbol(self, self.add(Node("pool_sum", (node,)))) / self.source_count

    def poisson(self, mean: Tensor, draw: int) -> Tensor:
        return Symbol(self, self.add(Node("poisson", (self.node(mean),), draw)))

    def _steps_since(self, side: Side) -> int:
        return self.add(Node("age", (), self.column_of(STAMPS[side])))

    def since(self, side: Side) -> Tensor:
        return Symbol(self, self.add(Node("since", (self._steps_since(side),))))

    def decay(self, side: Side, rate: float) -> Tensor:
        return Symbol(self, self.number(rate, "decay", (self._steps_since(side),)))

    def stores(self, changes: dict[Key, Tensor], stamp: Side | None = None) -> dict[int, int]:
        """The node for each column that really changes."""
        nodes = {key: self.node(value) for key, value in changes.items()}
        stores = {self.column_of(key): node for key, node in nodes.items() if node != self.stored(key)}
        if stamp is not None:
            stores[self.column_of(STAMPS[stamp])] = self.add(Node("now"))
        return stores


def trace_neuron(
    equations: NeuronEquations, shape: tuple[int, int], like: Tensor, fed: Collection[str], keeps_output: bool = False
) -> Program:
    """A step of (trials, size) neurons, which also empties the ports that are `fed`. The others are 0."""
    world = SymbolWorld(shape, like, lambda key: "own" if key.kind != "port" or key.name in fed else None)
    world.pools = True
    spikes, changes, alarms = equations.respond(world)
    if len(alarms) > _MOST_ALARMS:
        raise UntraceableError(f"it has more than {_MOST_ALARMS} calls of warn_if")
    if keeps_output:
        changes = changes | {Key("state", OUTPUT): world.fill(0.0 if spikes is None else spikes)}
    spikes = None if equations.is_rate else spikes
    stores = world.stores(changes)
    watched = list(stores.values())
    stores |= {world.column_of(Key("port", name)): world.zero for name in fed}
    result = None if spikes is None else world.as_mask(world.node(spikes))
    messages = {world.as_mask(world.node(alarm.condition)): alarm.message for alarm in alarms}
    if spikes is not None and not (equations.is_binary or world.is_binary(world.node(spikes))):
        messages[world.node((spikes != 0) & (spikes != 1))] = NOT_BINARY
    return world.finish("neurons", stores, result, watched=watched, alarms=messages)


def trace_drive(spec: Spec, drive: Drive) -> Program:
    world = SymbolWorld((spec.trials, drive.target.size), spec.like, lambda key: "own")
    return world.finish("neurons", world.stores({SINK: world.read(SINK) + drive.draw(world)}))


def trace_synapse(spec: Spec, link: Link) -> Rule:
    equations, connectivity = link.synapses.equations, link.synapses.connectivity

    def place(key: Key) -> Place:
        if key.kind == "source":
            for span in link.sources:
                variables = spec.populations[span.group].state if spec.is_population(span) else ()
                require_source(equations.kind, key.name, spec.groups[span.group].name, variables)
            return "source"
        if key.kind in ("state", "signal"):
            look_up(equations.kind, key, spec.populations[link.target.group].state, spec.signals)
        if key.kind == "signal" or (key == WEIGHT and link.synapses.weight.ndim == 0):
            return "shared"
        if key == WEIGHT and connectivity.shares_weights:
            return "tap"
        return "own" if key.kind == "synapse" else "target"

    def new_world() -> SymbolWorld:
        return SymbolWorld((spec.trials, connectivity.synapses), spec.like, place)

    def stamp(side: Side) -> Side | None:
        return side if side in equations.timed else None

    def update(event: Event, loop: Loop) -> Program | None:
        world = new_world()
        stores = world.stores(equations.respond(event, world).changes)
        return world.finish(loop, stores, watched=new_weight(world, stores)) if stores else None

    def new_weight(world: SymbolWorld, stores: dict[int, int]) -> list[int]:
        return [node for column, node in stores.items() if world.sources[column] == WEIGHT]

    equations.period_steps()  # so that what it reads is watched too

    world = new_world()
    stores = world.stores(equations.traces_after("spike", world), stamp("spike"))
    fired = world.finish("fired", stores) if stores else None
    spike = update("spike", "incoming")

    world = new_world()
    delivered, changes, _ = equations.respond("arrival", world)
    result, sink = world.node(delivered), world.column_of(SINK)
    stores = world.stores(changes, stamp("arrival"))
    arrival = world.finish("arrivals", stores, result, sink, new_weight(world, stores))
    spikes_first = equations.first == "spike" and (spike or fired)
    delivery = world.finish("arrivals", {}, result, sink) if spikes_first else None

    step = None
    if equations.couple is not None:
        world = new_world()
        world.source_count = connectivity.sources * connectivity.is_matrix
        sent, changes, _ = equations.respond("step", world)
        stores, outputs = world.stores(changes), () if sent is None else (world.node(sent), world.column_of(SINK))
        # What is delayed must be remembered, even while nothing comes of it, as in eval().
        read = [key for key in world.sources if isinstance(key, Key) and key.kind == "source"]
        if stores or outputs or (read and connectivity.timing.longest):
            loop: Loop = "largest" if connectivity.takes_largest else connectivity.layout
            step = world.finish(loop, stores, *outputs, watched=new_weight(world, stores))
            idle = [key for key in read if connectivity.timing.longest and not step.reads(key)]
            code = step.code._replace(columns=step.code.columns + (Column("source"),) * len(idle))
            step = step._replace(code=code, sources=(*step.sources, *idle))
    return Rule(arrival, delivery, spike, fired, update("period", "synapses"), step)
