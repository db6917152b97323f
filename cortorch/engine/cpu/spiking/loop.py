"""A step's phases in compiled code, which `printer` puts in order. Every equation is behind a program's address."""

from __future__ import annotations

from typing import Any

from numba import float32, float64, int32, int64, uint8

from cortorch.engine.cpu.spiking.delivery import send, visit
from cortorch.engine.cpu.spiking.raw import give_way, inlined, observe, pointer, publish, row, run
from cortorch.engine.cpu.spiking.tables import (
    ALARMED,
    BITS,
    COPY,
    COUPLING,
    CURRENT,
    DRIVE,
    EVENTS,
    GO_ON,
    JOB,
    MEMBER,
    PAUSED,
    POPULATION,
    PROBE,
    PROGRAM,
    PROJECTION,
    QUEUE,
    RATES,
    READING,
    REQUEST,
    SEGMENT,
    SOURCE,
    UNFINISHED,
)

FLUSH_TO_ZERO = 0x8040  # decaying variables would pass through subnormal numbers, which are very slow
_SPINS = 20_000  # looks at a barrier before a thread offers its core
_MEMBER = MEMBER.itemsize


@inlined
def _barrier(job: Any) -> None:
    if job.shares == 1:
        return
    own = job.team + job.share * _MEMBER
    reached = observe(own) + 1
    publish(own, reached)
    for share in range(job.shares):
        spins = 0
        while observe(job.team + share * _MEMBER) < reached:
            spins += 1
            if spins > _SPINS:
                give_way()


@inlined
def _halt(job: Any, step: int) -> None:
    """Ask all of the trial's threads to stop before `step`. A barrier must come before that step."""
    own = job.team + job.share * _MEMBER + 8
    publish(own, min(observe(own), step))


@inlined
def halted(job: Any, t: int) -> bool:
    for share in range(job.shares):  # noqa: SIM110
        if observe(job.team + share * _MEMBER + 8) <= t:
            return True
    return False


@inlined
def _copy_words(to: Any, origin: Any, stride: int, count: int) -> None:
    if stride == 1:
        for k in range(count):
            to[k] = origin[k]
    else:
        for k in range(count):
            to[k] = origin[k * stride]


@inlined
def _copy(job: Any, request: Any, copies: int, count: int, t: int) -> None:
    size = 8 if job.wide else 4
    for number in range(count):
        copy = row(copies, COPY, number)
        step, stride = t + copy.step_offset, 1
        to = copy.to + size * (step % copy.to_days) * copy.width
        origin = copy.origin + size * ((step - copy.lag) % copy.origin_days) * copy.width
        if not copy.origin:
            rates = row(request.rates, RATES, copy.input)
            stride = rates.unit_stride
            place = job.trial * rates.trial_stride + (t - request.start) * rates.step_stride + copy.start * stride
            origin = rates.values + size * place
        if job.wide:
            _copy_words(pointer(to, int64), pointer(origin, int64), stride, copy.size)
        else:
            _copy_words(pointer(to, int32), pointer(origin, int32), stride, copy.size)


@inlined
def coupling_phase(job: Any, request: Any, t: int) -> bool:
    """It gives True while the job must wait for the engine."""
    if not job.coupling_count:
        return False
    if job.pause:
        job.pause = PAUSED * (job.pause != GO_ON)
        return job.pause == PAUSED
    if job.share == 0:
        _copy(job, request, job.copies, job.copy_count, t)
        for k in range(job.coupling_count):
            coupling = row(job.couplings, COUPLING, k)
            if coupling.source_terms:
                run(coupling.source_terms, t, 0, coupling.sources, 0, 0)
    _barrier(job)
    for k in range(job.coupling_count):
        coupling = row(job.couplings, COUPLING, k)
        if k and k == job.borrowers:
            _barrier(job)
        if coupling.target_terms:
            run(coupling.target_terms, t, coupling.start, coupling.stop, 0, 0)
        if coupling.sweep:
            run(coupling.sweep, t, coupling.a, coupling.b, coupling.c, coupling.d)
    if job.lockstep:
        _barrier(job)
    job.pause = PAUSED * job.pauses
    return job.pause == PAUSED


@inlined
def _add_current(port: Any, values: Any, stride: int, start: int, stop: int) -> None:
    for k in range(start, stop):
        port[k] += values[k * stride]


@inlined
def input_phase(job: Any, request: Any, t: int) -> None:
    for k in range(request.current_count):
        current = row(request.currents, CURRENT, k)
        population = row(job.populations, POPULATION, current.population)
        start = max(population.start, current.start) - current.start
        stop = min(population.stop, current.stop) - current.start
        port = current.port + job.trial * current.port_stride
        offset = job.trial * current.trial_stride + (t - request.start) * current.step_stride
        if job.wide:
            _add_current(
                pointer(port, float64), pointer(current.values + 8 * offset, float64), current.unit_stride, start, stop
            )
        else:
            _add_current(
                pointer(port, float32), pointer(current.values + 4 * offset, float32), current.unit_stride, start, stop
            )
    for k in range(job.drive_count):
        drive = row(job.drives, DRIVE, k)
        run(drive.program, t, drive.start, drive.stop, 0, 0)


@inlined
def _segment(job: Any, population: Any, t: int, share: int) -> tuple[int, int]:
    """The address and the number of one share's spikes of step `t`."""
    segment = row(population.segments, SEGMENT, (t & 1) * job.shares + share)
    return population.fired + 4 * ((t & 1) * population.size + segment.start), segment.count


@inlined
def _first_from(events: Any, place: int) -> int:
    """The number of the first event at or after `place`."""
    places, low, high = pointer(events.places, int64), 0, events.count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if places[middle] < place else (low, middle)
    return low


@inlined
def _replay(job: Any, request: Any, number: int, t: int, fired: Any) -> int:
    """An input's spikes of step `t`."""
    population, events = row(job.populations, POPULATION, number), row(request.events, EVENTS, number)
    places = pointer(events.places, int64)
    first = (job.trial * request.steps + t - request.start) * population.size
    if t == request.start:
        population.next_event = _first_from(events, first)
    event, count = population.next_event, 0
    while event < events.count and places[event] < first + population.size:
        fired[count] = places[event] - first
        event += 1
        count += 1
    population.next_event = event
    return count


@inlined
def _fire(job: Any, request: Any, t: int) -> int:
    """Step the populations and replay the inputs. Returns a bit for each that may have spikes in some share."""
    active = 0 if job.shares == 1 else -1
    for number in range(job.population_count):
        population = row(job.populations, POPULATION, number)
        if population.start == population.stop:
            continue
        segment = row(population.segments, SEGMENT, (t & 1) * job.shares + job.share)
        fired = population.fired + 4 * ((t & 1) * population.size + population.start)
        if not population.step:
            segment.count = _replay(job, request, number, t, pointer(fired, int32))
            active |= int64(segment.count != 0) << min(number, BITS)
            continue
        segment.count = run(population.step, t, population.start, population.stop, fired, 0)
        active |= int64(segment.count != 0) << min(number, BITS)
        new = row(population.step, PROGRAM, 0).alarms & ~population.alarms
        if new:
            population.alarms |= new
            for bit in range(32):
                if new >> bit & 1:
                    pointer(population.alarm_steps, int64)[bit] = t
            if new & 1:
                _halt(job, t + 1)
    return active


@inlined
def _keep_spikes(job: Any, request: Any, t: int, active: int) -> None:
    for number in range(job.population_count):
        population = row(job.populations, POPULATION, number)
        if not active >> min(number, BITS) & population.keeps:
            continue
        raster = row(request.events, EVENTS, number).places
        if raster:
            now = pointer(raster + (job.trial * request.steps + t - request.start) * population.size, uint8)
            for share in range(job.shares):
                fired, count = _segment(job, population, t, share)
                for k in range(count):
                    now[pointer(fired, int32)[k]] = 1
            continue
        times, units = pointer(population.times, float64), pointer(population.units, int64)
        kept = pointer(population.kept, int64)
        for share in range(job.shares):
            fired, count = _segment(job, population, t, share)
            for k in range(count):
                times[kept[0] + k] = (t - request.start) * job.dt
                units[kept[0] + k] = pointer(fired, int32)[k]
            kept[0] += count
        if kept[0] + 2 * population.size > population.room:
            _halt(job, t + 2)


@inlined
def neurons_phase(job: Any, request: Any, t: int) -> None:
    job.active = _fire(job, request, t)
    _barrier(job)
    if job.snapshot_count:
        if job.share == 0:
            _copy(job, request, job.snapshots, job.snapshot_count, t)
        _barrier(job)
    _keep_spikes(job, request, t, job.active)


@inlined
def _send(job: Any, projection: Any, queue: Any, t: int) -> None:
    today, crowded = t + queue.step_offset, False
    for number in range(projection.source_count):
        source = row(projection.sources, SOURCE, number)
        population = row(job.populations, POPULATION, source.population)
        for share in range(job.shares):
            fired, count = _segment(job, population, t, share)
            for k in range(count):
                unit = pointer(fired, int32)[k]
                if source.start <= unit < source.stop:
                    crowded |= send(queue, unit - source.start + source.offset, today)
    if crowded:
        _halt(job, t + 2)


@inlined
def _targets_that_fired(job: Any, projection: Any, t: int) -> tuple[int, int]:
    fired, count = _segment(job, row(job.populations, POPULATION, projection.population), t, job.share)
    while count and pointer(fired, int32)[0] < projection.start:
        fired += 4
        count -= 1
    while count and pointer(fired, int32)[count - 1] >= projection.stop:
        count -= 1
    return fired, count


@inlined
def arrivals_phase(job: Any, projection: Any, t: int) -> None:
    """Spikes set out, and those that are due arrive. It leaves what it found in the row, for the next two phases."""
    projection.spike_count = 0
    if (job.active & (projection.source_bits | projection.target_bit) == 0) & (t > projection.busy_until):
        return
    queue = row(projection.queue, QUEUE, 0)
    if job.active & projection.source_bits:
        _send(job, projection, queue, t)
        projection.busy_until = t + projection.longest
    day, counts = (t + queue.step_offset) & (queue.days - 1), pointer(queue.counts, int32)
    projection.due, projection.due_at = counts[day], queue.entries + 8 * day
    counts[day] = 0
    if job.active & projection.target_bit:
        projection.spikes_at, projection.spike_count = _targets_that_fired(job, projection, t)
    if projection.due:
        # With no spike in this step, a rule that sees spikes first need not wait.
        waits = projection.spike_count != 0 and projection.delivery != 0
        program = projection.delivery if waits else projection.arrival
        projection.listed = visit(projection, queue.width, program, t, job.batch, 0)


@inlined
def spikes_phase(job: Any, projection: Any, t: int) -> None:
    if projection.spike_count:
        if projection.spike:
            run(projection.spike, t, projection.spikes_at, projection.spike_count, projection.start, 0)
        if projection.fired:
            run(projection.fired, t, projection.spikes_at, projection.spike_count, projection.start, 0)


@inlined
def late_arrivals_phase(job: Any, projection: Any, t: int) -> None:
    if projection.spike_count and projection.delivery and projection.due:
        visit(projection, row(projection.queue, QUEUE, 0).width, projection.muted, t, job.batch, projection.listed)


@inlined
def _sum_weights(projection: Any, weights: Any, sums: Any) -> None:
    post = pointer(projection.post, int32)
    for k in range(projection.stop - projection.start):
        sums[k] = 0
    for k in range(projection.synapses):
        sums[post[k]] += weights[k * projection.weight_stride]


@inlined
def period_phase(job: Any, projection: Any, t: int) -> None:
    if not projection.period or (t + row(projection.queue, QUEUE, 0).step_offset + 1) % projection.period_steps:
        return
    _barrier(job)
    if projection.weight_sums:
        if job.share == 0 and job.wide:
            _sum_weights(projection, pointer(projection.weights, float64), pointer(projection.weight_sums, float64))
        elif job.share == 0:
            _sum_weights(projection, pointer(projection.weights, float32), pointer(projection.weight_sums, float32))
        _barrier(job)
    run(projection.period, t, projection.sweep_start, projection.sweep_stop, projection.post, 0)
    _barrier(job)


@inlined
def record_phase(job: Any, request: Any, t: int) -> None:
    for number in range(request.probe_count):
        probe = row(request.probes, PROBE, number)
        sample, rest = divmod(t - request.start + 1, probe.interval)
        if rest:
            continue
        population = row(job.populations, POPULATION, probe.population)
        owners, places = pointer(probe.owners, int64), pointer(probe.places, int64)
        array = probe.array + job.trial * probe.trial_stride
        first = (job.trial * probe.samples + sample - 1) * probe.count
        for k in range(probe.count):
            if not population.start <= owners[k] < population.stop:
                continue
            if job.wide:
                pointer(probe.out, int64)[first + k] = pointer(array, int64)[places[k] * probe.stride]
            else:
                pointer(probe.out, int32)[first + k] = pointer(array, int32)[places[k] * probe.stride]


@inlined
def end_step(job: Any) -> None:
    if job.lockstep:
        _barrier(job)


@inlined
def status_of(job: Any) -> int:
    """What a job that has stopped needs of the engine."""
    status = UNFINISHED * halted(job, job.t + 1)
    for k in range(job.population_count):
        status |= ALARMED * (row(job.populations, POPULATION, k).alarms != 0)
    return status


@inlined
def _send_events(job: Any, projection: Any, arriving: int, t: int) -> bool:
    """`_send`, for spikes that come as events."""
    request, queue, crowded = row(job.request, REQUEST, 0), row(projection.queue, QUEUE, 0), False
    for number in range(projection.source_count):
        source = row(projection.sources, SOURCE, number)
        events, size = (
            row(arriving, EVENTS, source.population),
            row(job.populations, POPULATION, source.population).size,
        )
        first = (job.trial * request.steps + t - request.start) * size + source.start
        for event in range(_first_from(events, first), _first_from(events, first + source.stop - source.start)):
            crowded |= send(queue, pointer(events.places, int64)[event] - first + source.offset, t + queue.step_offset)
    projection.busy_until = t + projection.longest
    return crowded


@inlined
def enter(jobs: int, count: int, arriving: int, first: int, last: int) -> int:
    """Send all ranks' spikes of the steps from `first` to `last`. Returns the next step, negated if room is short."""
    for t in range(first, last):
        crowded = False
        for number in range(count):
            job = row(jobs, JOB, number)
            for k in range(job.projection_count):
                projection = row(job.projections, PROJECTION, k)
                if projection.remote:
                    crowded |= _send_events(job, projection, arriving, t)
        if crowded:
            return -(t + 1)
    return last


@inlined
def read_events(address: int) -> int:
    """`functional.spikes.event_places` for events that are valid, distinct and in order. Says whether they were."""
    job = row(address, READING, 0)
    times, units, places = pointer(job.times, float64), pointer(job.units, int64), pointer(job.places, int64)
    last = -1
    for k in range(job.count):
        step, unit = times[k] / job.dt + job.half, units[k]
        trial = pointer(job.trials, int64)[k] if job.trials else 0
        if not (times[k] >= 0 and step < job.steps and 0 <= unit < job.size and 0 <= trial < job.trial_count):
            return 0
        places[k] = (trial * job.steps + int64(step)) * job.size + unit
        if places[k] <= last:
            return 0
        last = places[k]
    return 1


@inlined
def list_by_target(post_at: int, synapses: int, next_at: int, members_at: int) -> int:
    """A counting sort. `next_at` holds where each target's synapses begin, and is used up."""
    post, following, members = pointer(post_at, int32), pointer(next_at, int32), pointer(members_at, int32)
    for k in range(synapses):
        members[following[post[k]]] = k
        following[post[k]] += 1
    return 0
