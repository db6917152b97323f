"""Tracing the parts of a spiking network into programs."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.engine.graph import SINK, Column, Loop, Node, Place, Program, Rule
from cortorch.engine.spec import Drive, Link, Spec
from cortorch.engine.trace.symbols import Recorder, Symbol, UntraceableError
from cortorch.engine.trace.watch import Watch
from cortorch.functional.equations import NeuronEquations
from cortorch.functional.keys import STAMPS, WEIGHT, Event, Key, Side
from cortorch.functional.world import look_up

T = TypeVar("T")
_MOST_ALARMS = 30


class _SymbolWorld(Recorder):
    """Symbols in place of a part's tensors."""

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
        if isinstance(value, Symbol) and value.dtype != torch.bool:
            return value
        return Symbol(self, self.as_number(self.node(value)))

    def time(self) -> Tensor:
        return Symbol(self, self.add(Node("time")))

    def uniform(self, draw: int) -> Tensor:
        return Symbol(self, self.add(Node("uniform", (), draw)))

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


def trace_neuron(equations: NeuronEquations, shape: tuple[int, int], like: Tensor, fed: Collection[str]) -> Program:
    """A step of (trials, size) neurons, which also empties the ports that are `fed`. The others are 0."""
    world = _SymbolWorld(shape, like, lambda key: "own" if key.kind != "port" or key.name in fed else None)
    world.pools = True
    spikes, changes, alarms = equations.respond(world)
    if len(alarms) > _MOST_ALARMS:
        raise UntraceableError(f"it has more than {_MOST_ALARMS} calls of warn_if")
    stores = world.stores(changes)
    watched = list(stores.values())
    stores |= {world.column_of(Key("port", name)): world.zero for name in fed}
    result = None if spikes is None else world.as_mask(world.node(spikes))
    messages = {world.as_mask(world.node(alarm.condition)): alarm.message for alarm in alarms}
    return world.finish("neurons", stores, result, watched=watched, alarms=messages)


def trace_drive(spec: Spec, drive: Drive) -> Program:
    world = _SymbolWorld((spec.trials, drive.target.size), spec.like, lambda key: "own")
    return world.finish("neurons", world.stores({SINK: world.read(SINK) + drive.draw(world)}))


def trace_synapse(spec: Spec, link: Link) -> Rule:
    equations, connectivity = link.synapses.equations, link.synapses.connectivity

    def place(key: Key) -> Place:
        if key.kind in ("state", "signal"):
            look_up(equations.kind, key, spec.populations[link.target.group].state, spec.signals)
        if key.kind == "signal" or (key == WEIGHT and link.synapses.weight.ndim == 0):
            return "shared"
        return "own" if key.kind == "synapse" else "target"

    def new_world() -> _SymbolWorld:
        return _SymbolWorld((spec.trials, connectivity.synapses), spec.like, place)

    def stamp(side: Side) -> Side | None:
        return side if side in equations.timed else None

    def update(event: Event, loop: Loop) -> Program | None:
        world = new_world()
        stores = world.stores(equations.respond(event, world).changes)
        return world.finish(loop, stores) if stores else None

    world = new_world()
    stores = world.stores(equations.traces_after("spike", world), stamp("spike"))
    fired = world.finish("fired", stores) if stores else None
    spike = update("spike", "incoming")

    world = new_world()
    delivered, changes, _ = equations.respond("arrival", world)
    result, sink = world.node(delivered), world.column_of(SINK)
    arrival = world.finish("arrivals", world.stores(changes, stamp("arrival")), result, sink)
    spikes_first = equations.first == "spike" and (spike or fired)
    delivery = world.finish("arrivals", {}, result, sink) if spikes_first else None
    return Rule(arrival, delivery, spike, fired, update("period", "synapses"))


def traced(part: torch.nn.Module, trace: Callable[[], T], watch: Callable[[], Watch], verify: bool) -> tuple[T, Watch]:
    """Run `trace`, and begin to watch what it read. With `verify`, run it again to see that it has no effects."""
    attributes = dict(vars(part))
    try:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            result = trace()
            guard = watch()
            again = trace() if verify else result
    except check.InputError:
        raise
    except Exception as error:  # the torch back end will raise it again, if it is the user's own
        what = str(error) if isinstance(error, UntraceableError) else f"it raises {type(error).__name__}: {error}"
        raise UntraceableError(f"{type(part).__name__} cannot be traced{_users_line(error)}: {what}") from error
    if verify and guard.changed():
        vars(part).update(attributes)
        why = "it changes attributes or globals as it runs. Keep what changes in its declared variables"
        raise UntraceableError(f"{type(part).__name__} cannot be traced: {why}")
    if verify and not _same(result, again):
        why = "it gives other numbers each time. For noise use s.uniform(), s.normal() or s.poisson()"
        raise UntraceableError(f"{type(part).__name__} cannot be traced: {why}")
    return result, guard


def _users_line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[:]
    frames = [frame for frame in frames if not frame.filename.startswith(check.LIBRARIES)]
    if not frames:
        return ""
    frame = frames[-1]
    return f" at {frame.filename}, line {frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        return isinstance(b, Tensor) and a.shape == b.shape and bool(((a == b) | (a != a)).all())
    if isinstance(a, tuple):
        return isinstance(b, tuple) and len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b or a != a)
