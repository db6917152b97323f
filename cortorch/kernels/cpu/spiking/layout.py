"""A circuit and its programs, laid out in the tables that the compiled loop reads."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._random import derive
from cortorch.distributed import rank
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.noise import mix
from cortorch.kernels.cpu.spiking import tables
from cortorch.kernels.cpu.spiking.printer import address_of
from cortorch.kernels.cpu.spiking.queues import Queues, addresses, delivery_of, incoming_of
from cortorch.kernels.cpu.spiking.shares import LONG_RUN, bounds, cut
from cortorch.kernels.spiking import Circuit, Group, Link
from cortorch.kernels.tracing.graph import Program
from cortorch.kernels.tracing.network import Programs
from cortorch.kernels.tracing.programs import SINK, Rule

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

    def __init__(self, circuit: Circuit, programs: Programs, shares: int) -> None:
        self.circuit = circuit
        self.shape = (circuit.trials, shares)
        self.dtype = circuit.like.dtype
        self._held: list[Any] = []
        self._trial = np.arange(circuit.trials)[:, None]
        self._bounds = bounds(circuit, programs, shares)
        self._in_memory = circuit.like.new_empty(0).numpy().dtype

        self.request = np.zeros(1, tables.REQUEST)
        self.events = np.zeros(len(circuit.groups), tables.EVENTS)
        self.request["events"] = self.events.ctypes.data
        self.team = self._aligned((*self.shape,), tables.MEMBER)
        self.team["halt"] = tables.NO_HALT

        count = len(programs.steps)
        self.kept = np.zeros((circuit.trials, count), np.int64)
        self.alarm_steps = np.zeros((*self.shape, count, 32), np.int64)
        self.times: list[Array] = []
        self.units: list[Array] = []
        self.steps: list[Array] = []
        self.populations = self._table(tables.POPULATION, len(circuit.groups))
        for number, group in enumerate(circuit.groups):
            self._lay_group(number, group, programs.steps[number] if number < count else None)

        drives = self._table(tables.DRIVE, len(circuit.drives))
        for number, (link, program) in enumerate(zip(circuit.drives, programs.drives, strict=True)):
            edges = self._target_bounds(link)
            drives["program"][..., number] = addresses(self._program(program, link))
            drives["start"][..., number], drives["stop"][..., number] = edges[:-1], edges[1:]

        self.queues: list[Queues] = []
        projections = self._table(tables.PROJECTION, len(circuit.links))
        for number, (link, rule) in enumerate(zip(circuit.links, programs.rules, strict=True)):
            self._lay_projection(projections[..., number], link, rule)

        self.jobs = jobs = self._aligned(self.shape, tables.JOB)
        jobs["t"], jobs["dt"], jobs["wide"] = circuit.clock.steps, circuit.dt, self.dtype == torch.float64
        jobs["trial"], jobs["share"], jobs["shares"] = self._trial, np.arange(shares), shares
        jobs["team"] = addresses(self.team)[:, :1]
        jobs["request"] = self.request.ctypes.data
        jobs["batch"] = addresses(self._aligned((*self.shape, tables.BATCH + 64), np.dtype(np.int32)))
        # A signal belongs to one thread, which must not move it on while another still reads it.
        events = [program for rule in programs.rules for program in (rule.arrival, rule.spike) if program]
        jobs["lockstep"] = any(program.reads(Key("signal", name)) for program in events for name in circuit.signals)
        for name, table in (("population", self.populations), ("drive", drives), ("projection", projections)):
            jobs[f"{name}s"], jobs[f"{name}_count"] = addresses(table), table.shape[2]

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

    def _program(self, program: Program, owner: Group | Link, own: dict[Key, Tensor] | None = None) -> Array:
        """A PROGRAM for each job. `own` holds arrays that the circuit does not."""
        code, own = program.code, own or {}
        columns = []
        for source in program.sources:
            if isinstance(source, Tensor):
                columns.append(self._address(self.circuit.setting(owner, source)))
            else:
                columns.append(self._address(own[source] if source in own else self.circuit.array(owner, source)))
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
        record["dt"] = self.circuit.dt
        if code.uses("uniform", "poisson"):
            seed = owner.seed
            if self.circuit.dealt and isinstance(owner, Link) and owner.sources:
                check.warn(owner.part, "its rule draws noise, which differs with the number of ranks.")
                seed = derive(seed, rank())
            record["key"] = mix(seed, self._trial)  # type: ignore[arg-type]
        if isinstance(owner, Link) and owner.sources:
            memory = owner.part._memory
            record["step_offset"] = memory.clock - self.circuit.clock.steps
            record["stamp_offset"] = memory.clock + 1 - memory.origin - self.circuit.clock.steps
        return record

    def _lay_group(self, number: int, group: Group, program: Program | None) -> None:
        trials, shares = self.shape
        edges = self._bounds[number]
        row = self.populations[..., number]
        row["size"], row["start"], row["stop"] = group.size, edges[:-1], edges[1:]
        segments = self._aligned((trials, 2, shares), tables.SEGMENT)
        segments["start"] = edges[:-1]
        row["segments"] = addresses(segments)[:, :1]
        row["fired"] = addresses(self._aligned((trials, 2, group.size), np.dtype(np.int32)))[:, :1]
        if program is None:
            return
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

    def _target_bounds(self, link: Link) -> tuple[int, ...]:
        """Where the threads' shares cut a link's target, counted from its start."""
        _, start, stop = link.target
        return tuple(min(max(bound, start), stop) - start for bound in self._bounds[link.target.group])

    def _queues(self, link: Link) -> Queues:
        """The synapse's queues. Spikes in flight move into them from whatever form they have."""
        synapse, memory = link.part, link.part._memory
        delivery = delivery_of(synapse, self._target_bounds(link))
        if not isinstance(memory.queue, Queues) or memory.queue.delivery is not delivery:
            spikes = memory.in_flight(synapse._routes().timing.reach)
            memory.queue = Queues(delivery, synapse.in_features, self.shape[0], memory.clock, spikes)
            memory.sent = None
        return memory.queue

    def _lay_projection(self, row: Array, link: Link, rule: Rule) -> None:
        synapse, queues = link.part, self._queues(link)
        self.queues.append(queues)
        delivery, count = queues.delivery, len(synapse.post)
        sources = self._aligned((len(link.sources),), tables.SOURCE)
        offsets = np.cumsum([0, *(span.size for span in link.sources)])
        sources[:] = [(*span, offset) for span, offset in zip(link.sources, offsets, strict=False)]
        row["sources"], row["source_count"] = sources.ctypes.data, len(sources)
        bundles = sum(len(share.delays) for share in delivery.shares)
        row["long_runs"] = delivery.order is None and count >= LONG_RUN * bundles
        row["population"], row["start"], row["stop"] = link.target
        row["longest"], row["busy_until"] = delivery.longest, self.circuit.clock.steps + delivery.longest
        row["queue"] = addresses(queues.table)
        row["targets"], row["post"], row["synapses"] = delivery.targets.ctypes.data, delivery.post.ctypes.data, count
        remote = self.circuit.dealt and any(self.circuit.groups[span.group].neuron for span in link.sources)
        row["remote"] = remote
        row["source_bits"] = 0 if remote else sum({1 << min(span.group, tables.BITS) for span in link.sources})
        row["target_bit"] = bool(rule.spike or rule.fired) << min(link.target.group, tables.BITS)
        weights = self.circuit.array(link, WEIGHT)
        if delivery.order is None:
            row["beside"], row["beside_stride"] = (
                self._address(weights),
                weights.stride(1) * weights.element_size() // 4,
            )
        else:
            row["beside"], row["beside_stride"] = delivery.order.ctypes.data, 1

        def on_arrivals(program: Program, own: dict[Key, Tensor] | None = None) -> Array:
            record = self._program(program, link, own)
            record["targets"] = delivery.targets.ctypes.data
            record["order"] = 0 if delivery.order is None else delivery.order.ctypes.data
            record["form"] = tables.LISTED * (row["long_runs"] == 0) | tables.REORDERED * (delivery.order is not None)
            if program.code.is_constant:
                # Equal deliveries may come in any order. So they go in rounds whose targets fit the fastest cache.
                reach = self.circuit.like.element_size() * link.target.size / self.shape[1]
                rounds = min(reach / _FASTEST_CACHE, count / max(bundles, 1) / _SHORTEST_PART)
                record["cuts"] = math.ceil(math.log2(max(rounds, 1)))
            return addresses(record)

        like = self.circuit.like
        row["arrival"] = on_arrivals(rule.arrival)
        if rule.delivery:
            nowhere = {SINK: like.new_zeros(self.shape[0], link.target.size)}
            row["delivery"] = on_arrivals(rule.delivery)
            row["muted"] = on_arrivals(rule.arrival, nowhere)
        if rule.spike:
            spike, incoming = self._program(rule.spike, link), incoming_of(synapse, delivery.post)
            spike["starts"], spike["order"] = incoming.starts.ctypes.data, incoming.members.ctypes.data
            self._held.append(incoming)
            row["spike"] = addresses(spike)
        if rule.fired:
            row["fired"] = addresses(self._program(rule.fired, link))
        if not rule.period:
            return
        totals = {}
        if rule.period.reads(WEIGHT_SUM):
            totals[WEIGHT_SUM] = like.new_zeros(self.shape[0], link.target.size)
            row["weight_sums"], row["weights"] = self._address(totals[WEIGHT_SUM]), self._address(weights)
            row["weight_stride"] = weights.stride(1)
        if rule.period.reads(IN_DEGREE):
            totals[IN_DEGREE] = synapse.post.bincount(minlength=link.target.size).to(like)
        row["period"] = addresses(self._program(rule.period, link, totals))
        row["period_steps"] = synapse._period_steps()
        sweeps = cut(count, np.linspace(0, 1, self.shape[1] + 1))
        row["sweep_start"], row["sweep_stop"] = sweeps[:-1], sweeps[1:]
