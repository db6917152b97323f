"""A spec, laid out in the tables that the compiled loop reads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import derive
from cortorch._util.ranks import rank
from cortorch.engine import sources
from cortorch.engine.cpu.spiking import couplings, tables
from cortorch.engine.cpu.spiking.matrices import address_of
from cortorch.engine.cpu.spiking.queues import Queues, addresses, delivery_of, incoming_of
from cortorch.engine.cpu.spiking.shares import LONG_RUN, bounds, cut
from cortorch.engine.cpu.spiking.windows import teams_of
from cortorch.engine.graph import ON_STEP, SINK, Program, Rule
from cortorch.engine.spec import Input, Link, Part, Population, Span, Spec
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.noise import APART, trial_key

Array = np.ndarray
_REACH = 40  # time constants after which a trace is below rounding
_FASTEST_CACHE = 13_000  # bytes of it to count on
_SHORTEST_PART = 60  # synapses of a run that are worth a round of their own
_KEPT = 2**17  # spikes of a population that are kept between two visits of the engine


@functools.lru_cache(maxsize=64)
def decay_table(rate: float, dtype: torch.dtype) -> Tensor:
    """exp(-rate × age), for an age's low bits and then for its high ones. The last entry is for all greater ages."""
    fine, reach = 2**tables.FINE, math.ceil(min(_REACH / rate, 2**31))
    ages = np.concatenate([np.arange(fine), np.arange(0, reach, fine), [np.inf]])
    return torch.from_numpy(np.exp(-rate * ages)).to(dtype)


class Layout:
    """Every table has a leading (trials, shares), for the jobs. The layout keeps alive all that they point to."""

    def __init__(self, spec: Spec, shares: int) -> None:
        self.spec = spec
        self.shape = (spec.trials, shares)
        self.dtype = spec.like.dtype
        self._held: list[Any] = []
        self._trial = np.arange(spec.trials)[:, None]
        self._bounds = bounds(spec, shares)
        self._in_memory = spec.like.new_empty(0).numpy().dtype

        self.request = np.zeros(1, tables.REQUEST)
        self.events = np.zeros(len(spec.groups), tables.EVENTS)
        self.request["events"] = self.events.ctypes.data
        self.rates = np.zeros(len(spec.groups), tables.RATES)
        self.request["rates"] = self.rates.ctypes.data
        self.team = self._aligned((*self.shape,), tables.MEMBER)
        self.team["halt"] = tables.NO_HALT

        count = len(spec.programs.steps)
        self.kept = np.zeros((spec.trials, count), np.int64)
        self.spoilt = np.zeros(1, np.int64)
        self.alarm_steps = np.zeros((*self.shape, count, 32), np.int64)
        self.times: list[Array] = []
        self.units: list[Array] = []
        self.steps: list[Array] = []
        self.populations = self._table(tables.POPULATION, len(spec.groups))
        for number, group in enumerate(spec.groups):
            self._lay_group(number, group)

        drives = self._table(tables.DRIVE, len(spec.drives))
        for number, (drive, program) in enumerate(zip(spec.drives, spec.programs.drives, strict=True)):
            edges = self._target_bounds(drive.target)
            drives["program"][..., number] = addresses(self._program(program, drive))
            drives["start"][..., number], drives["stop"][..., number] = edges[:-1], edges[1:]

        self.products: dict[int, list[couplings.Product]] = {}  #: by link
        self.fills: list[Callable[[], object]] = []  #: of their matrices
        self._copies: list[tuple[Link, sources.Copy]] = []  # for on_step
        self._snapshots: list[tuple[Link, sources.Copy]] = []  # for the other handlers
        coupled = [(k, rule.step) for k, rule in enumerate(spec.programs.rules) if rule.step]
        coupled.sort(key=lambda pair: not spec.links[pair[0]].synapses.equations.borrows)
        steps = self._table(tables.COUPLING, len(coupled))
        for place, (number, step) in enumerate(coupled):
            self._lay_coupling(steps[..., place], number, step)

        self.queues: list[Queues] = []
        projections = self.projections = self._table(tables.PROJECTION, len(spec.links))
        for number, (link, rule) in enumerate(zip(spec.links, spec.programs.rules, strict=True)):
            self._lay_projection(projections[..., number], link, rule)

        self.jobs = jobs = self._aligned(self.shape, tables.JOB)
        jobs["t"], jobs["dt"], jobs["wide"] = spec.clock.steps, spec.dt, self.dtype == torch.float64
        jobs["trial"], jobs["share"], jobs["shares"] = self._trial, np.arange(shares), shares
        jobs["team"] = addresses(self.team)[:, :1]
        jobs["request"] = self.request.ctypes.data
        jobs["batch"] = addresses(self._aligned((*self.shape, tables.BATCH + 64), np.dtype(np.int32)))
        # A signal belongs to one thread, which must not move it on while another still reads it.
        events = [
            program for rule in spec.programs.rules for program in (rule.arrival, rule.spike, rule.step) if program
        ]
        jobs["lockstep"] = any(program.reads(Key("signal", name)) for program in events for name in spec.signals)
        for name, table in (("population", self.populations), ("drive", drives), ("projection", projections)):
            jobs[f"{name}s"], jobs[f"{name}_count"] = addresses(table), table.shape[2]
        jobs["couplings"], jobs["coupling_count"], jobs["pauses"] = addresses(steps), len(coupled), bool(self.products)
        jobs["borrowers"] = sum(spec.links[number].synapses.equations.borrows for number, _ in coupled)
        jobs["copies"], jobs["copy_count"] = self._lay_copies(self._copies), len(self._copies)
        jobs["snapshots"], jobs["snapshot_count"] = self._lay_copies(self._snapshots), len(self._snapshots)

    def _aligned(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Zeros that start on a cache line."""
        size = math.prod(shape) * dtype.itemsize
        raw = np.zeros(size + 64, np.uint8)
        self._held.append(raw)
        start = -raw.ctypes.data % 64
        return raw[start : start + size].view(dtype).reshape(shape)

    def _table(self, dtype: np.dtype, rows: int) -> Array:
        return self._aligned((*self.shape, rows), dtype)

    def _address(self, array: Tensor) -> Array:
        """Each trial's address in an array (trials, units), or the one address of an array (units,)."""
        if (
            array.dtype not in (self.dtype, torch.int32)
            or not array.is_cpu
            or (array.shape[-1] > 1 and array.stride(-1) > 1)
        ):
            raise AssertionError("an array reached the kernel unchecked")
        self._held.append(array)
        stride = array.stride(0) if array.ndim == 2 else 0
        return array.data_ptr() + self._trial * stride * array.element_size()

    def _program(self, program: Program, owner: Part, own: dict[Key, Tensor] | None = None) -> Array:
        """A PROGRAM for each job. `own` holds arrays that the spec does not."""
        code, own = program.code, own or {}
        arrays = (own[s] if isinstance(s, Key) and s in own else self.spec.array(owner, s) for s in program.sources)
        columns = list(map(self._address, arrays))
        for node in code.nodes:
            if node.op == "decay":
                table = decay_table(program.numbers[node.slot], self.dtype)
                columns += [self._address(table), np.array(len(table) - 1)]
        slots = self._table(np.dtype(np.int64), len(columns))
        for slot, column in enumerate(columns):
            slots[..., slot] = column
        with np.errstate(over="ignore"):
            numbers = np.array(program.numbers, self._in_memory)
        self._held.append(numbers)

        record = self._aligned(self.shape, tables.PROGRAM)
        record["function"] = address_of(code, self.dtype)
        record["columns"], record["numbers"] = addresses(slots), numbers.ctypes.data
        record["dt"] = self.spec.dt
        if code.uses("uniform", "poisson"):
            seed = owner.seed
            if self.spec.partitioned and isinstance(owner, Link):
                check.warn(
                    owner.synapses.equations.kind, "its rule draws noise, which differs with the number of ranks."
                )
                seed = derive(seed % APART, rank()) + (seed & APART)
            record["key"] = trial_key(seed, self._trial)
        if isinstance(owner, Link):
            state = owner.synapses.state
            record["spoilt"] = self.spoilt.ctypes.data
            record["step_offset"] = state.clock - self.spec.clock.steps
            begun = code.loop not in ON_STEP  # an on_step comes before the step is counted
            record["stamp_offset"] = state.clock + begun - state.origin - self.spec.clock.steps
            if begun and any(column.place == "source" for column in code.columns):
                record["sources"] = self._address(sources.places(owner.synapses.connectivity, delayed=False))
        return record

    def _lay_group(self, number: int, group: Population | Input) -> None:
        trials, shares = self.shape
        edges = self._bounds[number]
        row = self.populations[..., number]
        row["size"], row["start"], row["stop"] = group.size, edges[:-1], edges[1:]
        segments = self._aligned((trials, 2, shares), tables.SEGMENT)
        segments["start"] = edges[:-1]
        row["segments"] = addresses(segments)[:, :1]
        row["fired"] = addresses(self._aligned((trials, 2, group.size), np.dtype(np.int32)))[:, :1]
        if isinstance(group, Input):
            return
        program = self.spec.programs.steps[number]
        self.steps.append(self._program(program, group))
        row["step"] = addresses(self.steps[-1])
        row["alarm_steps"] = addresses(self.alarm_steps[:, :, number])
        room = 4 * group.size + _KEPT // max(trials, 1)
        self.times.append(np.empty((trials, room)))
        self.units.append(np.empty((trials, room), np.int64))
        row["keeps"][:, number % shares] = program.code.result is not None
        row["room"] = room
        row["times"], row["units"] = (addresses(kept[-1])[:, :1] for kept in (self.times, self.units))
        row["kept"] = addresses(self.kept)[:, number : number + 1]

    def _target_bounds(self, target: Span) -> tuple[int, ...]:
        """Where the threads' shares cut a target, counted from its start."""
        group, start, stop = target
        return tuple(min(max(bound, start), stop) - start for bound in self._bounds[group])

    def _lay_copies(self, copies: list[tuple[Link, sources.Copy]]) -> Array:
        table = self._table(tables.COPY, len(copies))
        for number, (link, copy) in enumerate(copies):
            row, fields = table[..., number], copy._asdict() | {"to": self._address(copy.to)}
            origin = copy.origin
            del fields["origin"]
            fields |= {"input": origin} if isinstance(origin, int) else {"origin": self._address(origin)}
            for name, value in fields.items():
                row[name] = value
            row["step_offset"] = link.synapses.state.clock - self.spec.clock.steps
        return addresses(table)

    def _lay_coupling(self, row: Array, number: int, step: Program) -> None:
        spec, link = self.spec, self.spec.links[number]
        wiring, edges = link.synapses.connectivity, self._target_bounds(link.target)
        own, copies = sources.plan(spec, link, sources.keys_of([step]), delayed=True)
        self._copies += [(link, copy) for copy in copies]
        terms, sweep = couplings.lower(spec, link, step)
        for side, program in terms.items():
            size = wiring.sources if side == "source" else wiring.targets
            for k in range(len(program.code.stores)):
                own[Key(f"{side} term", str(k))] = spec.like.new_zeros(spec.trials, size)
            row[f"{side}_terms"] = addresses(self._program(program, link, own))
        row["sources"], row["start"], row["stop"] = wiring.sources, edges[:-1], edges[1:]
        if sweep is None:
            port, multiply = spec.array(link, SINK), couplings.multiplier_of(link, self.fills)
            pairs = (
                [own[Key(f"{side} term", str(k))] for side in terms] for k in range(len(terms["source"].code.stores))
            )
            self.products[number] = [couplings.Product(port, multiply, *pair) for pair in pairs]
            return
        record = self._program(sweep, link, own)
        record["row"], record["days"] = wiring.sources, 1 + wiring.timing.longest * sources.has_uneven_delays(wiring)
        row["sweep"] = addresses(record)
        if windows := wiring.windows:
            self._held.append(teams := wiring.table(f"teams {edges}", lambda: teams_of(windows, edges)))
            row["a"], row["b"] = [each.in_teams for each in teams], [len(each.order) for each in teams]
            row["c"], row["d"] = [each.order.ctypes.data for each in teams], windows.table.ctypes.data
            return
        if wiring.is_matrix:
            row["a"], row["b"], row["c"], row["d"] = edges[:-1], edges[1:], wiring.sources, wiring.targets
            return
        self._held.append(visits := couplings.visits_of(wiring, edges))
        row["a"] = [len(each.sources) for each in visits]
        row["b"] = [0 if each.order is None else each.order.ctypes.data for each in visits]
        row["c"], row["d"] = (
            [each.sources.ctypes.data for each in visits],
            [each.targets.ctypes.data for each in visits],
        )

    def _queues(self, link: Link) -> Queues:
        """The projection's queues. Spikes in flight move into them from whatever form they have."""
        wiring, state = link.synapses.heard, link.synapses.state
        delivery = delivery_of(wiring, self._target_bounds(link.target))
        if not isinstance(state.queue, Queues) or state.queue.delivery is not delivery:
            spikes = state.in_flight(wiring.timing.reach)
            state.queue = Queues(delivery, wiring.sources, self.shape[0], state.clock, spikes)
            state.sent = None
        return state.queue

    def _lay_projection(self, row: Array, link: Link, rule: Rule) -> None:
        wiring, queues = link.synapses.connectivity, self._queues(link)
        self.queues.append(queues)
        delivery, count, listens = queues.delivery, wiring.synapses, link.synapses.equations.listens
        post = delivery.post if listens else wiring.post.int().contiguous().numpy()
        seen, copies = sources.plan(self.spec, link, sources.keys_of(rule.events), delayed=False)
        self._snapshots += [(link, copy) for copy in copies]
        self._held.append(post)
        spans = self._aligned((len(link.sources),), tables.SOURCE)
        offsets = np.cumsum([0, *(span.size for span in link.sources)])
        spans[:] = [(*span, offset) for span, offset in zip(link.sources, offsets, strict=False)]
        row["sources"], row["source_count"] = spans.ctypes.data, len(spans)
        bundles = sum(len(share.delays) for share in delivery.shares)
        row["long_runs"] = delivery.order is None and count >= LONG_RUN * bundles
        row["population"], row["start"], row["stop"] = link.target
        row["longest"], row["busy_until"] = delivery.longest, self.spec.clock.steps + delivery.longest
        row["queue"] = addresses(queues.table)
        row["targets"], row["post"], row["synapses"] = delivery.targets.ctypes.data, post.ctypes.data, count
        remote = self.spec.partitioned and any(map(self.spec.is_population, link.sources))
        row["remote"] = remote
        row["source_bits"] = (
            0 if remote or not listens else sum({1 << min(span.group, tables.BITS) for span in link.sources})
        )
        row["target_bit"] = bool(rule.spike or rule.fired) << min(link.target.group, tables.BITS)
        weights = self.spec.array(link, WEIGHT)
        if delivery.order is None:
            row["beside"], row["beside_stride"] = (
                self._address(weights),
                weights.stride(1) * weights.element_size() // 4,
            )
        else:
            row["beside"], row["beside_stride"] = delivery.order.ctypes.data, 1

        def on_arrivals(program: Program, own: dict[Key, Tensor] | None = None) -> Array:
            record = self._program(program, link, seen | (own or {}))
            record["targets"] = delivery.targets.ctypes.data
            record["order"] = 0 if delivery.order is None else delivery.order.ctypes.data
            record["form"] = tables.LISTED * (row["long_runs"] == 0) | tables.REORDERED * (delivery.order is not None)
            if program.code.is_constant:
                # Equal deliveries may come in any order. So they go in rounds whose targets fit the fastest cache.
                reach = self.spec.like.element_size() * link.target.size / self.shape[1]
                rounds = min(reach / _FASTEST_CACHE, count / max(bundles, 1) / _SHORTEST_PART)
                record["cuts"] = math.ceil(math.log2(max(rounds, 1)))
            return addresses(record)

        like = self.spec.like
        if listens:
            row["arrival"] = on_arrivals(rule.arrival)
        if rule.delivery and listens:
            nowhere = {SINK: like.new_zeros(self.shape[0], link.target.size)}
            row["delivery"] = on_arrivals(rule.delivery)
            row["muted"] = on_arrivals(rule.arrival, nowhere)
        if rule.spike:
            spike = self._program(rule.spike, link, seen)
            incoming = wiring.table("incoming", lambda: incoming_of(wiring.targets, post))
            spike["starts"], spike["order"] = incoming.starts.ctypes.data, incoming.members.ctypes.data
            self._held.append(incoming)
            row["spike"] = addresses(spike)
        if rule.fired:
            row["fired"] = addresses(self._program(rule.fired, link))
        if not rule.period:
            return
        totals = dict(seen)
        if rule.period.reads(WEIGHT_SUM):
            totals[WEIGHT_SUM] = like.new_zeros(self.shape[0], link.target.size)
            row["weight_sums"], row["weights"] = self._address(totals[WEIGHT_SUM]), self._address(weights)
            row["weight_stride"] = weights.stride(1)
        if rule.period.reads(IN_DEGREE):
            totals[IN_DEGREE] = wiring.post.bincount(minlength=link.target.size).to(like)
        row["period"] = addresses(self._program(rule.period, link, totals))
        row["period_steps"] = link.synapses.equations.period_steps()
        sweeps = cut(count, np.linspace(0, 1, self.shape[1] + 1))
        row["sweep_start"], row["sweep_stop"] = sweeps[:-1], sweeps[1:]
