"""Settling a macrocolumn on a kernel. The thesis's neuron is one custom operator, which autograd and export can see."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from cortorch._util.capture import cached
from cortorch._util.devices import send
from cortorch._util.precision import full_precision
from cortorch._util.transforms import active_transform
from cortorch.engine.choice import load
from cortorch.engine.graph import POOLS, Code, Column, Graph, Node, Program
from cortorch.engine.lowering import polynomial
from cortorch.engine.trace.programs import SymbolWorld
from cortorch.engine.trace.symbols import Directly
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional import layer4
from cortorch.functional.keys import Key
from cortorch.functional.world import Outcome, World

# Activities in one chunk of a backward pass, summed over steps. About a dozen tensors are kept for each.
_REPLAY_VALUES = 2**21
_REPLAY_VALUES_ON_A_GPU = 2**25  # or it would wait for the host


def replay_rows(drive: Tensor, steps: int) -> int:
    """How many stimuli to settle again at once, when a backward pass needs every step."""
    return max((_REPLAY_VALUES_ON_A_GPU if drive.is_cuda else _REPLAY_VALUES) // (drive.shape[1] * steps), 64)


def forces(steps: int, ramp_steps: int, leak: float, gain: float | None = None) -> list[float]:
    """The drive's share in a conductance after each step, if that loses `leak` and takes `gain`, or as much."""
    shares = [0.0]
    for step in range(1, steps + 1):
        shares.append((1 - leak) * shares[-1] + (leak if gain is None else gain) * min(step / ramp_steps, 1.0))
    return shares[1:]


#: What a column of a neuron's code holds, with a number. "port", "state" and "setting" are counted from 0. "sent" is
#: what the lateral weights multiply, and "final" 0 and 1 are the last rate and distal potential.
Role = tuple[str, int]


class Settling(NamedTuple):
    """A neuron's step, ready for a kernel."""

    code: Code
    roles: tuple[Role, ...]
    numbers: tuple[float, ...]
    rows: tuple[Tensor | float, ...]  #: for each unit: the states' starting values, and then the settings
    leak: float  #: and `gain`: of the filter that the drive and what is sent have passed through
    gain: float
    kept: dict[str, Any]  #: what was sent to a device

    @property
    def states(self) -> int:
        return sum(kind == "state" for kind, _ in self.roles)


def _filters(
    program: Program, ports: Sequence[str], start: Mapping[str, Tensor | float]
) -> dict[int, tuple[Key, float, float]]:
    """The nodes that only filter a port, from 0: with the port, and the shares of the variable and of the port."""
    found = {}
    for slot, node in program.code.stores:
        key, terms = program.sources[slot], polynomial(program, node) or {}
        for port in (Key("port", name) for name in ports):
            if isinstance(key, Key) and terms.keys() == {(key,), (port,)} and start.get(key.name) == 0:
                found[node] = port, terms[key,], terms[port,]
    return found


def _rewritten(
    program: Program,
    ports: Sequence[str],
    start: Mapping[str, Tensor | float],
    filters: dict[int, tuple[Key, float, float]],
) -> Settling | None:
    """With `filters`, the lateral weights take filtered rates. It gives None if the step needs more than that."""
    graph, at = Graph(), list[int]()

    def read(source: Key | Tensor, place: Any = "own") -> int:
        return graph.add(Node("read", (), graph.column(source, Column(place))))

    for number, (op, args, slot) in enumerate(program.code.nodes):
        if number in filters:
            at.append(read(Key("filtered", filters[number][0].name)))
        elif op == "read":
            at.append(read(program.sources[slot]))
        else:
            at.append(
                graph.number(program.numbers[slot])
                if op == "number"
                else graph.add(Node(op, tuple(at[k] for k in args), slot))
            )
    stores = {key.name: node for slot, node in program.code.stores if isinstance(key := program.sources[slot], Key)}
    ((_, keep, gain), *_) = filters.values() or [(None, 0.0, 1.0)]
    sent = rate = at[program.code.result or 0]
    if filters:
        sent = graph.apply(
            "add",
            graph.apply("mul", read(Key("sent", "0")), graph.number(keep)),
            graph.apply("mul", rate, graph.number(gain)),
        )
    distal = at[stores["distal"]] if "distal" in stores else rate
    outputs = {Key("sent", "0"): sent, Key("final", "0"): rate, Key("final", "1"): distal}
    while True:  # a variable is kept only if a later step reads it
        made = graph.finish("neurons", {graph.column(key, Column("own")): node for key, node in outputs.items()})
        needed = [key for key in made.sources if isinstance(key, Key) and key.kind == "state" and key.name in stores]
        if not (missing := {key: at[stores[key.name]] for key in needed if key not in outputs}):
            break
        outputs |= missing
    if filters and any(
        (isinstance(key, Key) and key.kind == "port") or (key in needed and stores[key.name] in filters)
        for key in made.sources
        if isinstance(key, Key)
    ):
        return None
    states = [key.name for key in made.sources if isinstance(key, Key) and key.kind == "state"]
    settings = [source for source in made.sources if isinstance(source, Tensor)]

    def role(source: Key | Tensor) -> Role:
        if isinstance(source, Tensor):
            return "setting", len(states) + [id(each) for each in settings].index(id(source))
        if source.kind in ("sent", "final"):
            return source.kind, int(source.name)
        return ("state", states.index(source.name)) if source.kind == "state" else ("port", ports.index(source.name))

    rows = (*(start[name] for name in states), *settings)
    return Settling(made.code, tuple(map(role, made.sources)), made.numbers, rows, 1 - keep, gain, {})


def trace(
    respond: Callable[[World], Outcome],
    ports: Sequence[str],
    start: Mapping[str, Tensor | float],
    dt: float,
    size: int,
    like: Tensor,
) -> Settling:
    """Where the step only filters its ports, all alike, the filter is moved before the lateral weights.

    One filtered rate for each unit is then all the state there is.
    """
    world = SymbolWorld((1, size), like, lambda key: "own" if key.kind != "port" or key.name in ports else None)
    world.pools = True
    world.time = lambda: SymbolWorld.time(world) * dt  # type: ignore[method-assign]
    rate, changes, alarms = respond(world)
    program = world.finish("neurons", world.stores(changes), world.node(world.fill(0.0 if rate is None else rate)))
    if alarms or program.code.uses("uniform", "poisson", *POOLS):
        raise UntraceableError("a macrocolumn's kernel has no noise, no s.warn_if, and no reduction over the units")
    filters = _filters(program, ports, start)
    filters = filters if len({each[1:] for each in filters.values()}) == 1 else {}
    found = _rewritten(program, ports, start, filters) or _rewritten(program, ports, start, {})
    assert found is not None
    return found


def run(
    neuron: Settling,
    drive: Tensor,
    lateral: Tensor,
    used: Sequence[bool],
    steps: int,
    ramp_steps: int,
    backend: str,
    **listed: Tensor,
) -> tuple[Tensor, Tensor]:
    """The last rate and distal potential. `lateral` (3, units, units) has the weights onto each port that is `used`.

    On the CPU its last axis may be shorter, with `sources` (units, that many) to say whose rates they weight.
    """

    def upload() -> Tensor:
        values = [*forces(steps, ramp_steps, neuron.leak, neuron.gain), *neuron.numbers]
        return send(torch.tensor(values, dtype=drive.dtype, device="cpu"), drive.device)

    numbers = cached(neuron.kept, "numbers", (steps, ramp_steps, drive.dtype, drive.device), upload)
    rows = drive.new_empty(len(neuron.rows), drive.shape[1])
    for row, values in zip(rows, neuron.rows, strict=True):
        row.copy_(values.detach().flatten()) if isinstance(values, Tensor) else row.fill_(values)
    return load(backend, "macrocolumn").settle(
        neuron, drive.detach().contiguous(), lateral.detach(), used, rows, numbers, steps, **listed
    )


@functools.lru_cache(64)
def of_the_thesis(leak: float, coupling: float, half_activation: float, exponent: float) -> Settling:
    ports = layer4.Conductances._fields

    def respond(world: World) -> Outcome:
        inputs, state = (
            layer4.Conductances(*(world.read(Key(kind, name)) for name in ports)) for kind in ("port", "state")
        )
        response, state = layer4.two_compartment_step(inputs, state, leak, coupling, half_activation, int(exponent))
        changes = dict(zip((*ports, "distal"), (*state, response.distal), strict=True))
        return Outcome(response.rate, {Key("state", name): value for name, value in changes.items()}, [])

    with torch.inference_mode(False), torch.no_grad(), Directly():
        return trace(
            respond, ports, dict.fromkeys(ports, 0.0), 1.0, 2, torch.zeros(0, dtype=torch.float64, device="cpu")
        )


def _settle(
    drive: Tensor, lateral: Tensor, steps: int, ramp_steps: int, neuron: list[float], backend: str
) -> tuple[Tensor, Tensor]:
    """`functional.settle` for `drive` (batch, units), giving the rate and the distal potential.

    `lateral` (3, units, units) holds the weights onto each of the three conductances, and `neuron` is
    the leak, coupling, half-activation and exponent. Three more numbers may follow, of which a 0 says that
    those weights are all 0.
    """
    used = [bool(flag) for flag in neuron[4:]] or [True] * 3
    return run(of_the_thesis(*neuron[:4]), drive, lateral, used, steps, ramp_steps, backend)


_operator = torch.library.custom_op("cortorch::settle", _settle, mutates_args=())


def settle(drive: Tensor, lateral: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    """Through the operator only where something watches, because its first call spends seconds on imports."""
    is_watched = torch.compiler.is_compiling() or active_transform() or _get_current_dispatch_mode_stack()
    is_plain = type(drive) is Tensor and not (
        is_watched or drive.is_meta or drive.requires_grad or lateral.requires_grad
    )
    return (_settle if is_plain else _operator)(drive, lateral, *settings)


@_operator.register_fake
def _(drive: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape), drive.new_empty(drive.shape)


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.settings = inputs[2:5]


def _backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    """Settle again by the definition, a chunk at a time, so that no step outlives its chunk."""
    drive, lateral = ctx.saved_tensors
    steps, ramp_steps, (leak, coupling, half, exponent, *_) = ctx.settings

    def run(part: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            layer4.settle(
                part,
                lambda rate: layer4.Conductances(*(rate @ weight.T for weight in lateral)),
                lambda g, state: layer4.two_compartment_step(g, state, leak, coupling, half, int(exponent)),
                steps,
                ramp_steps,
            )
        )

    # A trace would unroll every chunk, and the compiler plans its own memory.
    rows = max(len(drive), 1) if torch.compiler.is_compiling() else replay_rows(drive, steps)
    chunks = zip(*(tensor.split(rows) for tensor in (drive, *gradients)), strict=True)
    with full_precision():
        parts = [torch.func.vjp(run, part)[1](tuple(cotangents))[0] for part, *cotangents in chunks]
    return torch.cat(parts), None, None, None, None, None


_operator.register_autograd(_backward, setup_context=_keep_inputs)
