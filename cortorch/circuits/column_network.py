from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._pace import Pace
from cortorch._precision import full_precision
from cortorch._random import Device, Seed, draw_seed, seed_tensor
from cortorch._transforms import refuse_learning
from cortorch.circuits import _collapse, _rate_synapse
from cortorch.circuits._column_kernel import Given, Guests, NotLinearError, is_guest, require_finite, run_native
from cortorch.circuits._names import by_name, check_names, spans
from cortorch.circuits.projection import Projection
from cortorch.functional.columns import gamma_rhythms
from cortorch.functional.noise import bell, mix
from cortorch.functional.time import to_steps
from cortorch.kernels import columns as kernel
from cortorch.kernels import work
from cortorch.kernels.choice import BACKENDS, Backend, choose, fall_back, unknown_part
from cortorch.nn import BidirectionalSynapse, GammaColumn, HomeostaticThreshold, Neuron, PlasticModule
from cortorch.nn._finite import count_skips
from cortorch.nn.gamma_column import Integrator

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
        columns: each named column, or its size.
        projections: from inputs or columns, to columns. The default synapse is a BidirectionalSynapse. Any other
            with ``forward(pre)`` will do. After each cycle its ``learn(pre, post)`` gets the cycle's mean activities,
            (1, features); a ``learn(pre, post, dt)`` gets their course. The dynamics stay on the kernel, unless
            a synapse that is fed by columns is not linear. The output of an inhibition, or of any synapse with the
            attribute ``inhibits = True``, is subtracted.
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
    _cache: Any = None
    _collapse_watch: _collapse.CollapseWatch | None = None
    _asleep = False  # while it is, no synapse learns

    def __init__(
        self,
        inputs: Mapping[str, int],
        columns: Mapping[str, GammaColumn | int],
        projections: Sequence[Projection],
        *,
        period: float = 25.0,
        integrator: Integrator = "fast",
        backend: Backend = "auto",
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
            if not hasattr(column, "threshold") or isinstance(column, Neuron):
                elsewhere = "Spiking neurons go in a SpikingNetwork, where GammaWinner gives them the rhythm"
                raise check.fail(
                    self, f"{name!r} must be a GammaColumn or a size, got {type(column).__name__}. {elsewhere}."
                )
        self.projections: Any = nn.ModuleList(projections)
        self.integrator = check.choice(self, "integrator", integrator, _DT)
        self.period = check.number(self, "period", period, 1, 1000)
        self.backend = check.choice(self, "backend", backend, BACKENDS)
        self.register_buffer("noise_seed", seed_tensor(generator))
        self.register_buffer("cycles", torch.tensor(0))
        count_skips(self, None)
        for projection, route in zip(projections, self._routes(), strict=True):
            projection.role = projection.role or "driving"
            sizes = sum(map(len, route.sources)), self._sizes()[projection.target]
            projection.synapse = projection.synapse or BidirectionalSynapse(*sizes, dtype=dtype)
        self._routes()
        self.to(device=device, dtype=dtype)

    @property
    def dt(self) -> float:
        """The step, in ms."""
        return _DT[check.choice(self, "integrator", self.integrator, _DT)]

    def _sizes(self) -> dict[str, int]:
        return {name: column.size for name, column in self.columns.items()}

    def _routes(self) -> list[kernel.Route]:
        places, routes = spans(self.inputs | self._sizes()), []
        for link in self.projections:
            sources = [places[check.choice(self, "source", name, places)] for name in link.source]
            column = list(self.columns).index(check.choice(self, "target column", link.target, self.columns))
            role = check.choice(self, "role", link.role or "driving", ("driving", "modulating"))
            if link.synapse is not None:
                _rate_synapse.require(self, f"the projection onto {link.target!r}", link.synapse)
            if hasattr(link.synapse, "weight"):
                expected = (len(places[link.target]), sum(map(len, sources)))
                check.shape(self, f"the weight onto {link.target!r}", link.synapse.weight, expected)
            routes.append(kernel.Route(sources, column, role == "modulating"))
        return routes

    def _like(self) -> Tensor:
        return next(iter(self.columns.values())).threshold.theta

    def _join(self, what: str, given: dict[str, Tensor], sizes: dict[str, int], batch: int) -> Tensor:
        like = self._like()
        parts = [
            check.activity(self, f"{what} {name!r}", given[name], (batch, size), like).detach()
            if name in given
            else like.new_zeros(batch, size)
            for name, size in sizes.items()
        ]
        return torch.cat([like.new_zeros(batch, 0), *parts], 1)

    def _prepare(self, inputs: Named | None, bias: Named | None, generator: Seed) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs and the bias end to end, and each cycle's noise key."""
        given, extra = by_name(self, "input", inputs, self.inputs), by_name(self, "column", bias, self.columns)
        if not given and not extra:
            raise check.fail(self, "give an input or a bias, even of zeros, to say how many cycles to run.")
        name, first = next(iter((given | extra).items()))
        check.shape(self, f"input {name!r}", first, ("batch", (self.inputs | self._sizes())[name]))
        batch = first.shape[0]
        x = self._join("input", given, self.inputs, batch)
        drive = self._join("bias", extra, self._sizes(), batch if extra else 0)
        rows = torch.arange(batch, device=x.device)
        if generator is not None:
            return x, drive, mix(torch.full_like(rows, draw_seed(generator)), rows)
        return x, drive, mix(self.noise_seed, self.cycles + rows * int(self.learning))

    def _cycle(self, x: Tensor, bias: Tensor, keys: Tensor, record: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The definition of a cycle, through the parts' own code. Returns final, mean and course."""
        sizes, steps = self._sizes(), to_steps(self.period, self.dt)

        def split(joined: Tensor, sizes: dict[str, int]) -> dict[str, Tensor]:
            return dict(zip(sizes, joined.split(list(sizes.values()), -1), strict=True)) if sizes else {}

        def project(into: dict[tuple[str, str], Tensor], constant: bool) -> dict[tuple[str, str], Tensor]:
            for link in self.projections:
                if all(name in self.inputs for name in link.source) == constant:
                    value = link.synapse(torch.cat([activity[name] for name in link.source], -1))
                    value = -value if _rate_synapse.inhibits(link.synapse) else value
                    into[link.target, link.role] = into.get((link.target, link.role), 0) + value
            return into

        p = x.new_zeros(x.shape[0], sum(sizes.values()))
        total, course = torch.zeros_like(p), []
        activity = split(x, self.inputs) | split(p, sizes)
        constant = project({(name, "driving"): b for name, b in split(bias, sizes).items()} if len(bias) else {}, True)
        units = torch.arange(p.shape[1], device=x.device)
        for step in range(steps):
            omega, nu = gamma_rhythms(step, steps)
            eta = split(bell(mix(mix(keys, step)[:, None], units), p.dtype), sizes)
            afferent = project(dict(constant), False)
            for name, column in self.columns.items():
                drive, modulation = afferent.get((name, "driving")), afferent.get((name, "modulating"))
                options = {"omega": omega, "nu": nu, "dt": self.dt, "integrator": self.integrator}
                activity[name] = column(activity[name], drive, modulation, eta[name], **options)
            p = torch.cat([activity[name] for name in sizes], 1)
            require_finite(self, x, p)
            total += p
            course += [p] * (record or self.learning)
        trace = torch.stack(course, 1) if course else p.new_zeros(0, steps, p.shape[1])
        if self.learning:
            seen = split(x[:, None].expand(-1, steps, -1), self.inputs) | split(trace, sizes)
            for link in self.projections:
                if self._asleep or not hasattr(link.synapse, "learn"):
                    continue
                pre, post = torch.cat([seen[name] for name in link.source], -1), seen[link.target]
                if _rate_synapse.form_of(link.synapse, "course") == "course":
                    _rate_synapse.teach(link.synapse, pre, post, self.dt)
                else:
                    _rate_synapse.teach(link.synapse, pre.mean(1), post.mean(1))
            for name, column in self.columns.items():
                column.threshold.learn(seen[name].mean(1), self.period)
        return p, total / steps, trace if record else trace[:0].clone()

    def _limit(self, backend: str) -> str | None:
        synapses = [link.synapse for link in self.projections]
        thresholds = [column.threshold for column in self.columns.values()]
        if len({*synapses, *thresholds}) < len(synapses) + len(thresholds):
            return "a synapse or a threshold is used in two places"
        if len({(b.dtype, b.device) for b in self.buffers() if b.is_floating_point()}) > 1:
            return "its parts differ in dtype or device"
        if any(column.threshold.size != column.size for column in self.columns.values()):
            return "a threshold has another size than its column"
        return unknown_part(
            [(column, GammaColumn) for column in self.columns.values()]
            + [(threshold, HomeostaticThreshold) for threshold in thresholds]
            + [(synapse, type(synapse)) for synapse in synapses]
        )

    def _layout(self) -> tuple[Any, ...]:
        """All that networks must share to run in one kernel."""
        like, steps = self._like(), to_steps(self.period, self.dt)
        return list(self._sizes().values()), self._routes(), sum(self.inputs.values()), steps, like.dtype, like.device

    def run(
        self, inputs: Named | None = None, *, bias: Named | None = None, record: bool = False, generator: Seed = None
    ) -> Cycles:
        """Like a call, with more in and more out.

        Args:
            bias: by column, extra drive (batch, size), as for priming.
            record: whether to return every step's activities.
            generator: gives each row noise of its own from this seed.
        """
        self._check_learning()
        return _run([self], [self._prepare(inputs, bias, generator)], record)[0]

    def _check_learning(self) -> None:
        if self.learning:
            refuse_learning(next(iter(self.columns.values())).threshold, self)

    def _watch(self, x: Tensor) -> None:
        """Note the cycles that were just learned from."""
        if self._asleep or torch.compiler.is_compiling():
            return
        if self._collapse_watch is None:
            self._collapse_watch = _collapse.CollapseWatch(_FIRST_LOOK)
        if self._collapse_watch.note(x, len(x)):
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
        adapting = [self, *(column.threshold for column in self.columns.values())]
        modes = [module.training for module in adapting]
        levels = [column.threshold.theta.mean() for column in self.columns.values()]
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
            for column, level in zip(self.columns.values(), levels, strict=True) if keep_level else ():
                column.threshold.theta.add_(level - column.threshold.theta.mean())

    @staticmethod
    def run_together(networks: Sequence[ColumnNetwork], inputs: Sequence[Named]) -> list[Cycles]:
        """Run networks of one wiring side by side, each on its own batch, all of one length.

        Seeds and settings may differ. A small network's steps take one core or one GPU block; this fills the rest.
        """
        if len(networks) != len(inputs) or len(set(networks)) != len(networks) or not networks:
            raise check.fail("run_together", "give distinct networks, and one input for each.")
        for net in networks:
            net._check_learning()
        given = [net._prepare(x, None, None) for net, x in zip(networks, inputs, strict=True)]
        kinds = [(n._layout(), n.integrator, n.backend, len(x)) for n, (x, _, _) in zip(networks, given, strict=True)]
        if any(kind != kinds[0] for kind in kinds):
            raise check.fail("run_together", "wiring, period, integrator, back end, device, dtype or batch differ.")
        return _run(networks, given, False)

    def _work(self, batch: int) -> work.Work:
        sizes, routes, inputs, *_ = self._layout()
        weights = sum(sizes[r.column] * len(span) for r in routes for span in r.sources if span.start >= inputs)
        return work.cycle(weights, sum(sizes))

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, integrator={self.integrator!r}, backend={self.backend!r}"


def _diagnose(net: ColumnNetwork, x: Tensor) -> str | None:
    """How the first collapsed column shows it on the rows `x`, and what to change."""
    inputs = dict(zip(net.inputs, x.split(list(net.inputs.values()), 1), strict=True))
    for name, final in net.run(inputs).final.items():
        driving = [link for link in net.projections if link.target == name and link.role == "driving"]
        exciting = [link for link in driving if not _rate_synapse.inhibits(link.synapse)]
        if problem := _collapse.of_column(final, exciting, inputs, int(net.cycles)):
            return f"the column {name!r} has collapsed: {problem}."
    return None


def _run_guests(backend: str, net: ColumnNetwork, given: Given, record: bool) -> tuple[Tensor, ...]:
    """Whether a synapse is linear shows only as it runs, so the torch back end may have to take over."""
    try:
        return Guests(backend, net).run(given, record)
    except NotLinearError as error:
        fall_back(type(net).__name__, net.backend, backend, str(error), set())
        x, bias, keys = (field[len(error.done[0]) :] for field in given)
        return tuple(map(torch.cat, zip(error.done, _run_torch(net, x, bias, keys, record), strict=True)))


def _run_torch(net: ColumnNetwork, x: Tensor, bias: Tensor, keys: Tensor, record: bool) -> tuple[Tensor, ...]:
    if not net.learning or not len(x):
        return net._cycle(x, bias, keys, record)
    rows = [net._cycle(x[i : i + 1], bias[i : i + 1], keys[i : i + 1], record) for i in range(len(x))]
    return tuple(torch.cat(field) for field in zip(*rows, strict=True))


@torch.no_grad()
def _run(
    networks: Sequence[ColumnNetwork], given: Sequence[tuple[Tensor, Tensor, Tensor]], record: bool
) -> list[Cycles]:
    first = networks[0]
    sizes, batch = first._sizes(), given[0][0].shape[0]
    steps = to_steps(first.period, first.dt)
    if record:
        check.fits(first, f"a record of {batch:,} cycles", 16 * batch * steps * sum(sizes.values()))

    def limit(backend: str) -> str | None:
        if torch.compiler.is_exporting():
            return "torch.export needs plain torch operations"
        return next(filter(None, (net._limit(backend) for net in networks)), None)

    backend = choose(type(first).__name__, first.backend, first._like(), limit, _probe, set())
    pieces = []
    if backend == "numba":
        most = _cycles_at_once(networks, steps)
        for start in range(0, max(batch, 1), most):
            part: Any = [tuple(field[start : start + most] for field in own) for own in given]
            with Pace(0, 0, show=False):  # Ctrl-C waits for whole cycles
                pieces.append(_run_piece(backend, networks, part, record))
    else:
        pieces.append(_run_piece(backend, networks, given, record))
    results = []
    for net, own in zip(networks, zip(*pieces, strict=True), strict=True):
        fields = own[0] if len(own) == 1 else map(torch.cat, zip(*own, strict=True))
        named = [dict(zip(net.columns, field.split(list(sizes.values()), -1), strict=True)) for field in fields]
        results.append(Cycles(named[0], named[1], named[2] if record else {}))
    for net, (x, _, _) in zip(networks, given, strict=True):
        if net.learning:
            net._watch(x)
    return results


def _cycles_at_once(networks: Sequence[ColumnNetwork], steps: int) -> int:
    """The CPU kernel cannot be interrupted, so a call of it should take about half a second at most."""
    threads = torch.get_num_threads()
    turns = -(-len(networks) // threads) if any(net.learning for net in networks) else len(networks) / threads
    return max(int(0.5 / (networks[0]._work(1).cpu * steps / 125 * turns)), 1)


def _run_piece(backend: str, networks: Sequence[ColumnNetwork], given: Sequence[Given], record: bool) -> list[Any]:
    with full_precision():
        if backend == "torch":
            outputs = [_run_torch(net, *part, record) for net, part in zip(networks, given, strict=True)]
        elif any(is_guest(link.synapse) for net in networks for link in net.projections):
            outputs = [_run_guests(backend, net, part, record) for net, part in zip(networks, given, strict=True)]
        else:
            outputs = run_native(backend, networks, given, record)
    for net, output in zip(networks, outputs, strict=True):
        if net.learning:
            net.cycles.add_(len(output[0]))
            if backend == "triton":
                net.skipped.add_((~output[1].isfinite().all(1)).sum())
    return outputs


def _probe(device: torch.device, backend: Backend) -> Tensor:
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
