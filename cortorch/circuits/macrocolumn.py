from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Literal, get_args
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from cortorch._compat import rate_parts
from cortorch._util import checks as check
from cortorch._util import ranks, transforms
from cortorch._util.capture import afterwards, can_look
from cortorch._util.precision import full_precision
from cortorch._util.random import Device, Seed
from cortorch.circuits import _collapse, _rate_synapses
from cortorch.engine import macrocolumn as kernel
from cortorch.engine.choice import BACKENDS, BackendName, choose, load
from cortorch.engine.replay.modules import replayed
from cortorch.engine.trace.store import Traces
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional.equations import NeuronState
from cortorch.functional.keys import OUTPUT
from cortorch.functional.lattice import hexagonal_lattice, neighbours
from cortorch.functional.layer4 import Conductances, Response, settle
from cortorch.functional.time import to_steps
from cortorch.nn import (
    AntiHebbianInhibition,
    BidirectionalSynapse,
    FixedInhibition,
    HebbianSynapse,
    HomeostaticGain,
    Neuron,
    PlasticModule,
    TwoCompartmentNeuron,
)
from cortorch.nn._part import learns_when_settled, overrides
from cortorch.nn._settings import Choice, Number, Rules
from cortorch.nn._statistics import gathering
from cortorch.nn.base import adopt
from cortorch.nn.bidirectional import break_symmetry
from cortorch.nn.neuron import equations_of, initial_of, is_rate

Site = Literal["distal", "proximal"]
_FIRST_LOOK = 20  # updates after which a collapse is looked for
_IS_A_MATRIX: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()  # a graph's capture cannot look again
_TRITON_UNITS = 16384  # its weights are indexed in 32 bits


class Macrocolumn(PlasticModule):
    """Two-compartment neurons that share their afferents and inhibit one another.

    A call starts from rest, ramps the afferent drive up, lets the neurons settle and returns their last
    rates. Negative drive counts as none. In training mode the call is also one update from that batch:
    the rules correlate over the batch, and pool batches that are smaller than their `min_samples`.
    Gradients reach the input, never the weights.

    Any part may be passed in or assigned later; a part left out is the thesis's, on a hexagonal lattice.
    Assign None to `fixed_inhibition` or `plastic_inhibition` to go without it.

    Args:
        afferent: a :class:`~cortorch.nn.Synapse`, whose ``on_step`` maps the input to a drive. Its ``on_settled`` sees
            the target's `output` and `distal`, with each stimulus as one step of `duration`. Or any module with
            ``forward(pre)``: a ``learn(pre, post)`` gets the distal potential, and a ``learn(pre, post, dt)`` the rate.
        gain: scales the drive, and learns from the rate.
        neuron: a :class:`~cortorch.nn.Neuron` that gives rates, and learns nothing. Its ports are, in this order, the
            excitation and the distal and the proximal inhibition. Its rate stands in for a missing `distal`.
        fixed_inhibition: maps rates to inhibition. Its weights are the neighbourhood.
        plastic_inhibition: any such synapse. It maps rates to inhibition, and learns as the afferent does.
        excitation: fixed lateral weights (out_features, out_features) onto the distal compartment.
        fixed_site: the compartment that the fixed inhibition ends on.
        plastic_site: the compartment that the plastic inhibition ends on.
        duration: how long a stimulus lasts, in ms.
        ramp: how long it takes to reach full force, in ms.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features), each from 0 to 1

    >>> ring = torch.eye(12).roll(1, 0) + torch.eye(12).roll(-1, 0)
    >>> column = Macrocolumn(20, 12, fixed_inhibition=FixedInhibition(ring, strength=5), generator=0)
    >>> column(torch.rand(100, 20)).shape
    torch.Size([100, 12])
    """

    excitation: Tensor | None
    _collapse_watch: _collapse.CollapseWatch | None = None
    _cache: Traces | None = None
    _SETTINGS: Rules = {
        "fixed_site": Choice(get_args(Site)),
        "plastic_site": Choice(get_args(Site)),
        "backend": Choice(BACKENDS),
        "ramp": Number(0),
    }

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        afferent: nn.Module | None = None,
        gain: HomeostaticGain | None = None,
        neuron: Neuron | None = None,
        fixed_inhibition: FixedInhibition | None = None,
        plastic_inhibition: nn.Module | None = None,
        excitation: Tensor | None = None,
        fixed_site: Site = "proximal",
        plastic_site: Site = "distal",
        duration: float = 50.0,
        ramp: float = 10.0,
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features)
        self.out_features = size = check.count(self, "out_features", out_features)
        check.fits(self, f"{size:,} minicolumns with {in_features:,} inputs", 48 * size * (2 * size + in_features))
        self.fixed_site = fixed_site
        self.plastic_site = plastic_site
        self.backend = backend
        self.afferent: Any = afferent or HebbianSynapse(
            in_features, size, strength=1.5, generator=generator, device=device, dtype=dtype
        )
        self.gain = gain or HomeostaticGain(size, device=device, dtype=dtype)
        self.neuron: Any = neuron or TwoCompartmentNeuron()
        self.fixed_inhibition: FixedInhibition | None = fixed_inhibition or FixedInhibition(
            neighbours(hexagonal_lattice(size)), device=device, dtype=dtype
        )
        self.plastic_inhibition: Any = plastic_inhibition or AntiHebbianInhibition(size, device=device, dtype=dtype)
        if excitation is not None:
            check.shape(self, "excitation", excitation, (size, size))
            check.bounded(self, "excitation", excitation, 0)
            excitation = excitation.detach().to(device, dtype or torch.get_default_dtype(), copy=True)
        self.register_buffer("excitation", excitation)
        self.duration = check.number(self, "duration", duration, self.neuron.dt, 1e6 * self.neuron.dt)
        self.ramp = ramp
        if device is not None or dtype is not None:
            self.to(device=device, dtype=dtype)
        self._check_sizes()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("afferent", "plastic_inhibition") and value is not None:
            _rate_synapses.require(self, name, value)
            if name == "afferent" and rate_parts.inhibits(value):
                places = "Give it as plastic_inhibition or fixed_inhibition"
                raise check.fail(self, f"the afferent excites, and this {type(value).__name__} inhibits. {places}.")
            if isinstance(value, BidirectionalSynapse):
                break_symmetry(value)
        if name == "neuron" and not (is_rate(value) if isinstance(value, Neuron) else hasattr(value, "dt")):
            wrong = f"got {type(value).__name__}. Spiking neurons go in a Network or a SpikingNetwork"
            raise check.fail(
                self, f"neuron must be a TwoCompartmentNeuron, or another Neuron that gives rates; {wrong}."
            )
        adopt(value)
        super().__setattr__(name, value)

    def _check_sizes(self) -> None:
        for name, part in self.named_children():
            sources = self.out_features if name.endswith("inhibition") else self.in_features
            sizes = {"in_features": sources, "out_features": self.out_features, "size": self.out_features}
            for field, size in sizes.items():
                if getattr(part, field, None) not in (size, None):
                    raise check.fail(self, f"{name} must have {field} {size}, got {getattr(part, field)}.")

    def _inhibitions(self) -> list[tuple[Any, int]]:
        """Each inhibition, with the index of the conductance that it ends on."""
        parts = ((self.fixed_inhibition, self.fixed_site), (self.plastic_inhibition, self.plastic_site))
        return [(part, 1 if site == "distal" else 2) for part, site in parts if part is not None]

    def _traces(self) -> Traces:
        if self._cache is None:
            self._cache = Traces()
        return self._cache

    def _send(self, synapse: nn.Module, pre: Tensor) -> Tensor:
        return _rate_synapses.sender(synapse, self._traces)(pre)

    def _afferent(self, x: Tensor) -> Tensor:
        return self._send(self.afferent, x)

    def _lateral(self, rate: Tensor) -> Conductances:
        inputs = [torch.zeros_like(rate)] * 3
        if self.excitation is not None:
            inputs[0] = rate @ self.excitation.T
        for part, site in self._inhibitions():
            inputs[site] = inputs[site] + self._send(part, rate)
        return Conductances(*inputs)

    def _stepper(self) -> Callable[..., Any]:
        """One step of the neurons on tensors, as `functional.settle` takes it."""
        neuron = self.neuron
        if rate_parts.takes_forward(neuron):
            return neuron
        self._check_sizes()
        if (needed := max([0, *(site for _, site in self._inhibitions())]) + 1) > len(neuron.ports):
            ports = "the excitation, the distal inhibition and the proximal inhibition"
            raise check.fail(self, f"its {type(neuron).__name__} needs {needed} ports. They are, in order, {ports}.")
        if neuron.learned or learns_when_settled(neuron):
            raise check.fail(self, f"its {type(neuron).__name__} learns, and here only the gain does. Use a Network.")
        equations = equations_of(neuron)

        def step(inputs: Conductances, state: NeuronState | None) -> tuple[Response, NeuronState]:
            like = inputs.excitation.detach()
            given = dict(zip(neuron.ports, inputs, strict=False))
            outcome, state = equations.advance(
                given, NeuronState(equations.start(like)) if state is None else state, like
            )
            for message in (
                message for condition, message in outcome.alarms if check.readable(like) and condition.any()
            ):
                check.warn(neuron, f"{message}.")
            assert outcome.result is not None
            return Response(outcome.result, state.get("distal", outcome.result)), state

        return step

    def _traced(self, like: Tensor) -> kernel.Settling:
        neuron = self.neuron

        def trace() -> kernel.Settling:
            if rate_parts.takes_forward(neuron):
                respond = partial(rate_parts.two_compartment_step, neuron.forward)
                ports, rest = TwoCompartmentNeuron.ports, dict.fromkeys(TwoCompartmentNeuron.variables, 0.0)
                return kernel.trace(respond, ports, rest, neuron.dt, self.out_features, like)
            start = {name: initial_of(neuron, name) for name in neuron.variables}
            return kernel.trace(
                equations_of(neuron).respond, neuron.ports[:3], start, neuron.dt, self.out_features, like
            )

        found = self._traces().get("neuron", neuron, (self.out_features, like.dtype, like.device), trace)
        self._traces().refresh("neuron")
        return found

    def _limit(self, drive: Tensor, backend: str) -> str | None:
        if backend == "triton" and self.out_features > _TRITON_UNITS:
            return f"it has more than {_TRITON_UNITS:,} minicolumns"
        for part in (self.neuron, *(part for part, _ in self._inhibitions())):
            if rate_parts.has_hook(part):
                return f"its {type(part).__name__} has a hook, which a kernel would not call"
            if part is not self.neuron and self._matrix(part) is None:
                return f"its {type(part).__name__} is not a product with a matrix that has no negative entry"
        if has_the_thesis_neuron(self):
            return None
        trained = any(tensor.requires_grad for tensor in (drive, *self.neuron.parameters(), *self.neuron.buffers()))
        if torch.compiler.is_compiling() or (trained and torch.is_grad_enabled()):
            return "a neuron with equations of your own needs plain torch operations for gradients and for compiling"
        try:
            self._stepper(), self._traced(drive)
        except UntraceableError as error:
            if self.backend == "auto":
                check.warn(
                    self, f"no {backend} kernel can run this: {error}. Using the torch back end, which is slower."
                )
            return str(error)
        return None

    def _matrix(self, inhibition: Any) -> tuple[Tensor, float] | None:
        """An inhibition's weights and a factor on them, or None if it is not of that form."""
        is_ours = isinstance(inhibition, (FixedInhibition, AntiHebbianInhibition))  # torch 2.9 compiles no `|` here
        if is_ours and not overrides(inhibition, "forward") and not overrides(inhibition, "on_step"):
            return inhibition.weight, inhibition.strength
        like = next(self.buffers())
        if torch.compiler.is_compiling():
            return None
        found = rate_parts.LinearProbe(self.out_features, like)(partial(self._send, inhibition))
        if can_look(like):
            _IS_A_MATRIX[inhibition] = found is not None and not (found[1].any() | (found[0] < 0).any())
        return (found[0].T.detach(), 1.0) if found and _IS_A_MATRIX.get(inhibition, True) else None

    def _matrices(self, like: Tensor) -> tuple[Tensor, list[bool]]:
        """The weights (3, units, units) onto each conductance, and whether it has any."""
        lateral = like.new_zeros(3, self.out_features, self.out_features)
        used = [self.excitation is not None, False, False]
        if self.excitation is not None:
            lateral[0] = self.excitation
        for part, site in self._inhibitions():
            if (found := self._matrix(part)) is None:
                raise check.fail(self, f"its {type(part).__name__} must be a product with a matrix here.")
            lateral[site].add_(found[0], alpha=found[1])
            used[site] = True
        return lateral, used

    def _settle_drive(self, drive: Tensor) -> Response:
        neuron = self.neuron
        steps, ramp_steps = to_steps(self.duration, neuron.dt), max(to_steps(self.ramp, neuron.dt), 1)
        backend = choose(type(self).__name__, self.backend, drive, partial(self._limit, drive), _probe)
        if backend == "torch":
            watched = torch.compiler.is_compiling() or transforms.active_transform()
            if watched or not (drive.requires_grad and check.has_values(drive)):
                return settle(drive, self._lateral, self._stepper(), steps, ramp_steps)
            return self._settle_with_replay(drive, steps, ramp_steps)
        self._check_sizes()  # parts can be assigned at any time, and a kernel checks no index
        lateral, used = self._matrices(drive)
        if not has_the_thesis_neuron(self):
            return Response(*kernel.run(self._traced(drive), drive, lateral, used, steps, ramp_steps, backend))
        constants = [neuron.dt / neuron.tau, neuron.coupling, neuron.half_activation, neuron.exponent, *used]
        return Response(*kernel.settle(drive, lateral, steps, ramp_steps, [float(each) for each in constants], backend))

    def _settle_with_replay(self, drive: Tensor, steps: int, ramp_steps: int) -> Response:
        """Keep only the drive for the backward pass, which settles again with the weights of this moment."""
        twin = _Settling(self, lambda part: settle(part, self._lateral, self._stepper(), steps, ramp_steps))
        weights = {name: buffer.clone() for name, buffer in twin.named_buffers()}

        def run(part: Tensor) -> Response:
            with transforms.replaying():
                return torch.func.functional_call(twin, weights, (part,))

        rows = kernel.replay_rows(drive, steps)
        parts = [checkpoint(run, part, use_reentrant=False) for part in drive.split(rows)]
        return Response(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def _drive(self, x: Tensor) -> Tensor:
        return self.gain(self._afferent(x)).clamp(min=0)

    def settle(self, x: Tensor) -> Response:
        """The last rates and distal potentials for `x` (batch, in_features), with no learning."""
        check.shape(self, "input", x, ("batch", self.in_features))
        drive = self._drive(x)
        with full_precision():
            return self._settle_drive(drive)

    def _teaching_signal(self, x: Tensor, response: Response) -> Tensor:
        return response.distal

    def learn(self, x: Tensor, response: Response) -> None:
        """One update of every rule, from `x` and what :meth:`settle` gave for it."""
        check.shape(self, "rate", response.rate, response.distal.shape)
        check.values(self, "rate", response.rate, 0)
        with statistics_on(self, response.rate):
            self._teach(self.afferent, x, self._teaching_signal(x, response), response.rate, self.gain.gain)
            self._teach(self.plastic_inhibition, response.rate, response.distal, response.rate, None)
            self.gain.learn(response.rate)
        if not torch.compiler.is_compiling():
            if self._collapse_watch is None:
                self._collapse_watch = _collapse.CollapseWatch(_FIRST_LOOK)
            afterwards(self._collapse_watch.note, x, 1)
            if self._collapse_watch.is_due(x):
                self._review()

    def _review(self) -> None:
        if self._collapse_watch is not None:
            self._collapse_watch.look(self, self.gain.gain, _diagnose)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._collapse_watch = None  # these are other weights
        super()._load_from_state_dict(*args)

    def _teach(self, synapse: Any, pre: Tensor, post: Tensor, rate: Tensor, gain: Tensor | None) -> None:
        if _rate_synapses.takes_on_settled(synapse):
            target = {OUTPUT: rate[:, None], "distal": post[:, None]}
            _rate_synapses.settle(synapse, {OUTPUT: pre[:, None]}, target, self.duration)
        elif not (rate_parts.takes_learn(synapse) or isinstance(synapse, BidirectionalSynapse)):
            return
        elif (form := rate_parts.form_of(synapse, "gain")) == "course":
            rate_parts.teach(synapse, pre[:, None], rate[:, None], self.duration)
        elif form == "gain" and gain is not None:
            rate_parts.teach(synapse, pre, post, gain)
        else:
            rate_parts.teach(synapse, pre, post)

    def forward(self, x: Tensor) -> Tensor:
        check.shape(self, "input", x, ("...", self.in_features))
        if self.learning:
            transforms.refuse_learning(self.afferent, self)
        batch = x.reshape(-1, self.in_features)
        values = batch.shape[0] * (self.in_features + self.out_features) + self.out_features**2
        (rate,) = replayed(self, self._respond, [batch], values)
        return rate.view(*x.shape[:-1], self.out_features)

    def _respond(self, batch: Tensor) -> list[Tensor]:
        response = self.settle(batch)
        if self.learning:
            self.learn(batch, response)
        return [response.rate]

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, duration={self.duration:g}, backend={self.backend!r}"


def settle_together(
    owner: object, columns: Sequence[Macrocolumn], inputs: Tensor, across: Tensor, strength: float, backend: str
) -> Response:
    """Like macrocolumns on their `inputs` (columns, batch, features), with their units end to end in the result.

    Each unit also gets fixed inhibition from those that its row of `across` lists, where that is not -1.
    """
    first, size = columns[0], columns[0].out_features
    shared = () if torch.compiler.is_compiling() else ("neuron",)  # an export wraps it anew for each holder
    for name in (*shared, "duration", "ramp", "fixed_site", "out_features"):
        if any(getattr(column, name) != getattr(first, name) for column in columns):
            raise check.fail(owner, f"its macrocolumns settle together, so give them all the same {name}.")
    drive = torch.cat([column._drive(x) for column, x in zip(columns, inputs, strict=True)], 1)  # noqa: SLF001
    if len(columns) == 1:
        return first._settle_drive(drive)  # noqa: SLF001
    check.shape(owner, "across", across, (drive.shape[1], "neighbours"))
    if check.readable(across):  # the kernel checks no index
        check.bounded(owner, "across", across, -1, len(across) - 1)
    for column in columns:
        column._check_sizes()  # noqa: SLF001
        if any(rate_parts.has_hook(part) for part, _ in column._inhibitions()):  # noqa: SLF001
            raise check.fail(owner, "its inhibitions are joined into one matrix, so a hook on one would not be called.")
    blocks = torch.stack([column._matrices(drive)[0] for column in columns], 1)  # noqa: SLF001
    steps, ramp_steps = to_steps(first.duration, first.neuron.dt), max(to_steps(first.ramp, first.neuron.dt), 1)
    site, sources, weights = 1 + (first.fixed_site != "distal"), across.clamp(min=0), (across >= 0).to(drive) * strength

    def limit(kind: str) -> str | None:
        if kind == "triton" or not has_the_thesis_neuron(first) or rate_parts.has_hook(first.neuron):
            return "several macrocolumns have a kernel only on the CPU, and with the thesis's neuron"
        return (
            "it has no kernel for gradients or compiling"
            if drive.requires_grad or blocks.requires_grad or torch.compiler.is_compiling()
            else None
        )

    def lateral(rate: Tensor) -> Conductances:
        each = rate.unflatten(1, (len(columns), size)).transpose(0, 1)
        found = [(each @ block.mT).transpose(0, 1).flatten(1) for block in blocks]
        found[site] = found[site] + (rate[:, sources] * weights).sum(2)
        return Conductances(*found)

    if choose(type(owner).__name__, backend, drive, limit, None) == "torch":
        return settle(drive, lateral, first._stepper(), steps, ramp_steps)  # noqa: SLF001
    listed = nn.functional.pad(blocks.flatten(1, 2), (0, across.shape[1]))
    listed[site, :, size:] = weights
    own = torch.arange(len(across))[:, None] // size * size + torch.arange(size)
    neuron = kernel.of_the_thesis(
        first.neuron.dt / first.neuron.tau, first.neuron.coupling, first.neuron.half_activation, first.neuron.exponent
    )
    return Response(
        *kernel.run(neuron, drive, listed, [True] * 3, steps, ramp_steps, "numba", sources=torch.cat([own, sources], 1))
    )


def has_the_thesis_neuron(column: Macrocolumn) -> bool:
    """Whether its neuron has our equations, and one number for each setting."""
    neuron = column.neuron
    if not isinstance(neuron, TwoCompartmentNeuron) or any(
        overrides(neuron, name) for name in ("step", "forward", "_advanced")
    ):
        return False
    if neuron.learned or overrides(neuron, "on_settled"):
        return False
    return not any(isinstance(value, Tensor) for value in (neuron.tau, neuron.coupling, neuron.half_activation))


def statistics_on(column: Macrocolumn, like: Tensor) -> AbstractContextManager[None]:
    """Where `column` runs on Triton, rules inside this take their statistics with its kernels."""
    if torch.compiler.is_compiling() or column.backend not in ("auto", "triton"):
        return nullcontext()
    if column.backend == "auto" and like.device.type != "cuda":
        return nullcontext()
    backend = choose(type(column).__name__, column.backend, like, lambda _: None, _probe)
    return gathering(kernels=load(backend, "statistics")) if backend == "triton" else nullcontext()


def _diagnose(column: Macrocolumn, x: Tensor) -> str | None:
    return _collapse.of_macrocolumn(column.settle(x).rate, column.afferent, x)


class _Settling(nn.Module):
    """A macrocolumn's loop as a `forward`, which is all that `functional_call` can run."""

    def __init__(self, column: Macrocolumn, loop: Callable[[Tensor], Response]) -> None:
        super().__init__()
        self.column, self.loop = column, loop

    def forward(self, drive: Tensor) -> Response:
        return self.loop(drive)


def _probe(device: torch.device, backend: BackendName) -> Tensor:
    column = Macrocolumn(5, 19, duration=8, ramp=2, backend=backend, generator=0, device=device, dtype=torch.float32)
    assert column.plastic_inhibition is not None
    column.plastic_inhibition.weight.fill_(0.05)
    x = (torch.arange(350, device=device).view(70, 5) ** 2).sin() + 1
    with ranks.local():
        column(x)
    learned = (column.afferent.weight, column.plastic_inhibition.weight, column.gain.gain)
    return torch.cat([tensor.flatten() for tensor in (*column.settle(x), *learned)])
