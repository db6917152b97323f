from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cortorch._compat import rate_parts
from cortorch._util import checks as check
from cortorch._util.capture import afterwards, capturing
from cortorch._util.random import Device, Seed, draw_seed, seed_tensor
from cortorch._util.transforms import refuse_learning
from cortorch.circuits import _collapse, _rate_synapses
from cortorch.circuits._columns import running
from cortorch.circuits._columns.definition import Columns, ports_of, routes_of
from cortorch.circuits._names import by_name, check_names
from cortorch.circuits.projection import Projection, find_projection
from cortorch.engine.choice import BACKENDS, BackendName
from cortorch.engine.columns.spec import Activities, Given
from cortorch.functional.noise import mix
from cortorch.functional.time import to_steps
from cortorch.nn import BidirectionalSynapse, GammaColumn, Neuron, PlasticModule, Synapse
from cortorch.nn._finite import count_skips, report_skips
from cortorch.nn._part import overrides
from cortorch.nn._settings import Choice, Number, Rules
from cortorch.nn.gamma_column import Integrator
from cortorch.nn.neuron import is_rate

Named = Mapping[str, Tensor] | Tensor
_FIRST_LOOK = 500  # cycles after which a collapse is looked for
_NAP = 1000  # cycles of sleep in one call
_DT = {"fast": 0.2, "literal": 0.02, "coarse": 0.5}


class Cycles(NamedTuple):
    """Each column's activities, by name."""

    final: dict[str, Tensor]  #: (batch, units) at the end of the cycle. The largest is the winner.
    mean: dict[str, Tensor]  #: (batch, units) over the cycle
    course: dict[str, Tensor]  #: (batch, steps, units), if recorded


class ColumnNetwork(PlasticModule):
    """Gamma columns joined by driving and modulating projections.

    Each row of a batch is one decision cycle, which starts from rest. In training mode the rows are shown
    one after another and every rule learns after each, so a batch equals its rows in order. Otherwise the
    rows are independent and all meet the same noise, so the output depends on the input alone.
    No gradient flows through the network.

    Args:
        inputs: the size of each named input.
        columns: each named column, or the size of a GammaColumn. Any :class:`~cortorch.nn.Neuron` that gives rates will
            do. Its output is 0 when a cycle begins, and its ``on_settled`` follows the cycle.
        projections: from inputs or columns, to columns. The default synapse is a BidirectionalSynapse. Any
            :class:`~cortorch.nn.Synapse` with ``on_step`` and ``on_settled`` will do, and any module with
            ``forward(pre)``. The latter's ``learn(pre, post)`` gets the cycle's mean activities, (1, features), and a
            ``learn(pre, post, dt)`` their course. One that is fed by columns needs the torch back end unless it is
            linear. The output of an inhibition, or of any synapse with ``inhibits = True``, is subtracted.
        period: the length of a cycle, in ms.
        integrator: "literal" is the paper's Euler method at 0.02 ms; "fast" is semi-implicit at 0.2 ms, and
            "coarse" at 0.5 ms.
        generator: seeds the noise.

    Shape:
        - input: by name, (batch, size). An input left out is 0, and a lone input needs no name.
        - output: by name, (batch, size), the activities at the end of the cycle.

    >>> net = ColumnNetwork({"x": 8}, {"part": 4}, [Projection("x", "part")], generator=0)
    >>> net(torch.rand(5, 8))["part"].shape
    torch.Size([5, 4])
    """

    noise_seed: Tensor
    cycles: Tensor  #: how many it has learned from
    _cache: dict[str, Any] | None = None
    _collapse_watch: _collapse.CollapseWatch | None = None
    _asleep = False  # while it is, no synapse learns
    _SETTINGS: Rules = {"integrator": Choice(_DT), "period": Number(1, 1000), "backend": Choice(BACKENDS)}

    def __init__(
        self,
        inputs: Mapping[str, int],
        columns: Mapping[str, Neuron | int],
        projections: Sequence[Projection],
        *,
        period: float = 25.0,
        integrator: Integrator = "fast",
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_names(self, inputs, columns)
        if not columns or not projections:
            raise check.fail(self, "it needs at least one column and one projection.")
        self.inputs = {name: check.count(self, f"the size of {name!r}", size) for name, size in inputs.items()}
        self.columns: Any = nn.ModuleDict(
            {name: c if isinstance(c, nn.Module) else GammaColumn(c, dtype=dtype) for name, c in columns.items()}
        )
        for name, column in self.columns.items():
            if not (is_rate(column) and column.size if isinstance(column, Neuron) else hasattr(column, "threshold")):
                need = f"{name!r} must be a GammaColumn or a size, or another Neuron that has a size and gives rates"
                elsewhere = (
                    "Spiking neurons go in a Network or a SpikingNetwork, where GammaWinner gives them the rhythm"
                )
                raise check.fail(self, f"{need}; got {type(column).__name__}. {elsewhere}.")
        self.projections: Any = nn.ModuleList(projections)
        self.integrator = integrator
        self.period = period
        self.backend = backend
        self.register_buffer("noise_seed", seed_tensor(generator))
        self.register_buffer("cycles", torch.tensor(0))
        count_skips(self, None)
        for projection, route in zip(projections, routes_of(self._describe()), strict=True):
            projection.role = route.port
            sizes = sum(map(len, route.sources)), self._sizes()[projection.target]
            projection.synapse = projection.synapse or BidirectionalSynapse(*sizes, dtype=dtype)
        routes_of(self._describe())
        self.to(device=device, dtype=dtype)

    @property
    def dt(self) -> float:
        """The step, in ms."""
        return _DT[check.choice(self, "integrator", self.integrator, _DT)]

    def projection(self, source: str, target: str | None = None, role: str | None = None) -> Projection:
        """The projection of this name, or the one from `source` to `target`. Its `role` tells several apart."""
        return find_projection(self, self.projections, source, target, role)

    def _sizes(self) -> dict[str, int]:
        return {name: column.size for name, column in self.columns.items()}

    def _describe(self) -> Columns:
        if not isinstance(self._cache, dict):  # a pickle of an earlier release has a tuple
            self._cache = {}
        self._share_settings()
        return Columns(
            owner=type(self).__name__,
            inputs=self.inputs,
            columns=dict(self.columns.items()),
            projections=list(self.projections),
            period=self.period,
            dt=self.dt,
            integrator=self.integrator,
            backend=self.backend,
            learning=self.learning,
            asleep=self._asleep,
            cycles=self.cycles,
            skipped=self.skipped,
            like=self._like(),
            kept=self._cache,
        )

    def _like(self) -> Tensor:
        """A tensor of the network's dtype and device."""
        found = (tensor for tensor in chain(self.buffers(), self.parameters()) if tensor.is_floating_point())
        return next(chain(found, map(torch.zeros, [0])))

    def _share_settings(self) -> None:
        """Give its step to the parts that are written for any, and its cycle to the gamma columns."""
        cycle = {"dt": self.dt, "period": to_steps(self.period, self.dt) * self.dt, "integrator": self.integrator}
        for part in (*self.columns.values(), *(link.synapse for link in self.projections)):
            if isinstance(part, Neuron | Synapse) and not overrides(part, "forward") and not overrides(part, "learn"):
                for name, value in cycle.items():
                    if (name == "dt" or isinstance(part, GammaColumn)) and getattr(part, name) != value:
                        setattr(part, name, value)

    def _sent(self, link: Projection, activity: Mapping[str, Tensor]) -> Tensor:
        """What a projection gives for its sources' `activity`."""
        pre = torch.cat([activity[name] for name in link.source], -1)
        return _rate_synapses.sender(link.synapse, self._describe().traces)(pre)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None}

    def _join(self, what: str, given: dict[str, Tensor], sizes: dict[str, int], batch: int) -> Tensor:
        like = self._like()
        parts = [
            check.activity(self, f"{what} {name!r}", given[name], (batch, size), like).detach()
            if name in given
            else like.new_zeros(batch, size)
            for name, size in sizes.items()
        ]
        return torch.cat([like.new_zeros(batch, 0), *parts], 1)

    def _joined(self, inputs: Any) -> Tensor | None:
        """For a subclass that takes all its inputs as one tensor: those end to end."""
        return None

    def _prepare(self, inputs: Named | None, bias: Named | None, generator: Seed) -> Given:
        """The inputs and the bias end to end, and each cycle's noise key."""
        x, extra = self._joined(inputs), by_name(self, "column", bias, self.columns)
        if x is None:
            if not (given := by_name(self, "input", inputs, self.inputs)) and not extra:
                raise check.fail(self, "give an input or a bias, even of zeros, to say how many cycles to run.")
            name, first = next(iter((given | extra).items()))
            check.shape(self, f"input {name!r}", first, ("batch", (self.inputs | self._sizes())[name]))
            x = self._join("input", given, self.inputs, first.shape[0])
        batch = x.shape[0]
        drive = self._join("bias", extra, self._sizes(), batch if extra else 0)
        rows = torch.arange(batch, device=x.device)
        if generator is not None:
            return Given(x, drive, mix(torch.full_like(rows, draw_seed(generator)), rows))
        return Given(x, drive, mix(self.noise_seed, self.cycles + rows * int(self.learning)))

    def run(
        self, inputs: Named | None = None, *, bias: Named | None = None, record: bool = False, generator: Seed = None
    ) -> Cycles:
        """Like a call, with more in and more out.

        Args:
            bias: by column, extra drive (batch, size), as for priming.
            record: whether to return every step's activities.
            generator: gives each row noise of its own from this seed.
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(ColumnNetwork.run)(
                self, inputs, bias=bias, record=record, generator=generator
            )
        self._check_learning()
        described = self._describe()

        def work(inputs: Named | None, bias: Named | None) -> Activities:
            given = self._prepare(inputs, bias, generator)
            (activities,) = running.run([described], [given], record, _probe)
            self._watch(given.x)
            return activities

        if generator is None and self.cycles.is_cuda and not torch.compiler.is_compiling():
            return _by_column(described, running.from_graph(self, described, work, (inputs, bias), record), record)
        if isinstance(generator, torch.Generator) and capturing():
            raise check.fail(self, "a CUDA graph would repeat one draw from this generator. Give a number, or none.")
        return _by_column(described, work(inputs, bias), record)

    def _check_learning(self) -> None:
        if self.learning:
            refuse_learning(getattr(first := next(iter(self.columns.values())), "threshold", first), self)

    def _watch(self, x: Tensor) -> None:
        """Note the cycles that were just run, if it learned from them."""
        if not self.learning or self._asleep or torch.compiler.is_compiling():
            return
        if self._collapse_watch is None:
            self._collapse_watch = _collapse.CollapseWatch(_FIRST_LOOK)
        afterwards(self._collapse_watch.note, x, len(x))
        report_skips(self, self.skipped)
        if self._collapse_watch.is_due(x):
            self._review()

    def _review(self) -> None:
        if self._collapse_watch is not None:
            self._collapse_watch.look(self, self._like(), _diagnose)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._collapse_watch = None  # these are other weights
        super()._load_from_state_dict(*args)

    def forward(self, inputs: Named) -> Any:
        return self.run(inputs).final

    def sleep(self, cycles: int = 500, *, keep_level: bool = True) -> None:
        """Run `cycles` with no input, in which only the thresholds adapt.

        Learning leaves some units easier to excite than others, and those then win for weak or unfamiliar input.
        Sleep evens that out (Jitsev and von der Malsburg 2010). It acts in ``eval()`` too, but not when frozen.

        Args:
            keep_level: give each column its mean threshold back at the end. A column is busier with no input than with
                some, so sleep also lowers all its thresholds together, until weak input picks no winner.
        """
        check.count(self, "cycles", cycles, 0)
        if self.frozen:
            raise check.fail(self, "it is frozen, and sleep would change its thresholds. Call cortorch.unfreeze first.")
        adapting = [self, *(module for column in self.columns.values() for module in column.modules())]
        thresholds = [column.threshold for column in self.columns.values() if hasattr(column, "threshold")]
        modes = [module.training for module in adapting]
        levels = [threshold.theta.mean() for threshold in thresholds]
        name, size = next(iter(self._sizes().items()))
        try:
            self._asleep = True
            for module in adapting:
                module.training = True
            for done in range(0, cycles, _NAP):
                self.run(bias={name: self._like().new_zeros(min(_NAP, cycles - done), size)})
        finally:
            del self._asleep
            for module, mode in zip(adapting, modes, strict=True):
                module.training = mode
            for threshold, level in zip(thresholds, levels, strict=True) if keep_level else ():
                threshold.theta.add_(level - threshold.theta.mean())

    @staticmethod
    def run_together(networks: Sequence[ColumnNetwork], inputs: Sequence[Named]) -> list[Cycles]:
        """Run networks of one wiring side by side, each on its own batch, all of one length.

        Seeds and settings may differ. A small network's steps take one core or one GPU block; this fills the rest.
        """
        if len(networks) != len(inputs) or len(set(networks)) != len(networks) or not networks:
            raise check.fail("run_together", "give distinct networks, and one input for each.")
        for net in networks:
            ColumnNetwork._check_learning(net)
        pairs = zip(networks, inputs, strict=True)
        given = [net._prepare(x, None, None) for net, x in pairs]  # noqa: SLF001 (this class's own, or an override)
        described = list(map(ColumnNetwork._describe, networks))
        kinds = [
            (
                routes_of(n),
                [*n.sizes.values()],
                n.steps,
                n.integrator,
                n.backend,
                n.like.dtype,
                n.like.device,
                own.x.shape,
            )
            for n, own in zip(described, given, strict=True)
        ]
        if any(kind != kinds[0] for kind in kinds):
            raise check.fail("run_together", "wiring, period, integrator, back end, device, dtype or batch differ.")
        outputs = running.run(described, given, False, _probe)
        for net, own in zip(networks, given, strict=True):
            ColumnNetwork._watch(net, own.x)
        return [_by_column(net, output, False) for net, output in zip(described, outputs, strict=True)]

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, integrator={self.integrator!r}, backend={self.backend!r}"


def _diagnose(net: ColumnNetwork, x: Tensor) -> str | None:
    """How the first collapsed column shows it on the rows `x`, and what to change."""
    inputs = dict(zip(net.inputs, x.split(list(net.inputs.values()), 1), strict=True))
    for name, final in net.run(inputs).final.items():
        driving = [
            link for link in net.projections if link.target == name and link.role == ports_of(net.columns[name])[0]
        ]
        exciting = [link for link in driving if not rate_parts.inhibits(link.synapse)]
        if problem := _collapse.of_column(final, exciting, inputs, int(net.cycles)):
            return f"the column {name!r} has collapsed: {problem}."
    return None


def _by_column(net: Columns, activities: Activities, record: bool) -> Cycles:
    sizes = list(net.sizes.values())
    final, mean, course = (dict(zip(net.columns, field.split(sizes, -1), strict=True)) for field in activities)
    return Cycles(final, mean, course if record else {})


def _probe(device: torch.device, backend: BackendName) -> Tensor:
    links = [Projection("x", "a"), Projection("a", "b"), Projection(("b", "x"), "a", role="modulating")]
    options: dict[str, Any] = {"backend": backend, "generator": 0, "device": device, "dtype": torch.float32}
    net = ColumnNetwork({"x": 5}, {"a": 3, "b": 37}, links, period=2, **options)
    for link in net.projections:
        weight = link.synapse.weight
        weight.copy_(torch.arange(weight.numel(), device=device).view_as(weight).sin().abs())
        link.synapse.rate, link.synapse.scale_every = 0.05, 2
        link.synapse.ceiling.fill_(100)
    means = net.run(torch.linspace(0, 1, 15, device=device).view(3, 5)).mean
    return torch.cat([tensor.flatten() for tensor in (*means.values(), *(k.synapse.weight for k in net.projections))])
