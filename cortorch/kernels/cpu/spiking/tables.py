"""The records that the engine fills in and the compiled code reads. An array or another table is held by its address.

A job is one thread's share of one trial's neurons, with the synapses that reach them. It has its own rows in each table.
"""

from __future__ import annotations

import numpy as np


def _table(names: str, **others: type) -> np.dtype:
    return np.dtype([(name, np.int64) for name in names.split()] + list(others.items()), align=True)


#: A generated function, with what fills its slots. `columns` are addresses. `key` seeds the trial's noise. The part's
#: own step is t + `step_offset`, and its stamp t + `stamp_offset`. `alarms` gains bit 0 for a value that is not finite,
#: and a further bit for each alarm. `starts` and `members` list the synapses onto each target.
PROGRAM = _table("function columns numbers key step_offset stamp_offset alarms starts members", dt=np.float64)

#: A population or an input, of which the job has the neurons from `start` to `stop`. An input has no `step`.
#: `fired` holds int32 (2, size): the spikes of even and of odd steps, each job's from its `start` on. `segments` says
#: how many. `alarm_steps` holds the first step of each alarm. The job that `keeps` spikes copies them to `times`
#: and `units`, which have `room` for so many, and counts them at `kept`.
POPULATION = _table("step size start stop fired segments next_event alarms alarm_steps keeps times units room kept")

#: One job's spikes of one step, on a cache line of its own.
SEGMENT = _table("start count a b c d e f")

#: Poisson input to the neurons from `start` to `stop` of its target.
DRIVE = _table("program start stop")

#: The units from `start` to `stop` of a population are a projection's sources from `offset` on.
SOURCE = _table("population start stop offset")

#: The synapses of one source that have one delay, by their places in the order of delivery.
BUNDLE = np.dtype([("start", np.int32), ("stop", np.int32), ("delay", np.int32)], align=True)

#: A spike in flight: its next bundle, the end of its source's bundles, and the step in which it set out.
FLIGHT = np.dtype([("bundle", np.int32), ("end", np.int32), ("birth", np.int32), ("source", np.int32)], align=True)

#: A projection's spikes in flight, oldest first. The first `active` of the `flights` have begun to arrive, and those
#: from `head` to `tail` wait out the `shortest` delay. `axons` holds each source's first bundle. `runs` is room for
#: the bundles that are due. The synapse's own step is t + `step_offset`.
QUEUE = _table("flights room active head tail runs axons bundles shortest one_delay step_offset")

#: `targets` and `order` hold each synapse's neuron and its place in the module, in the order of delivery. No `order`
#: means that the two are the same. The programs are those of `tracing.programs.Rule`; `muted` is `arrival` delivering
#: into nothing. The job's part of a periodic step runs from `sweep_start` to `sweep_stop`.
PROJECTION = _table(
    "sources source_count in_features population start stop queue targets order arrival muted delivery spike fired "
    "period period_steps sweep_start sweep_stop post synapses weights weight_stride weight_sums"
)

#: Injected current. The strides are in values, and the port's in bytes.
CURRENT = _table("population start stop port port_stride values trial_stride step_stride unit_stride")

#: A recording of `count` values, at `places` in an array. Each is taken by the job that has the neuron in `owners`.
PROBE = _table("population owners array trial_stride places stride count out interval samples")

#: An input's events: sorted places in (trials, steps, size).
EVENTS = _table("places count")

#: What one call asks for, from step `start` on.
REQUEST = _table("start steps events currents current_count probes probe_count")

#: A thread's word to the others: the barriers that it has reached, and the step before which all must stop.
MEMBER = _table("reached halt a b c d e f")

JOB = _table(
    "t trial share shares team request wide lockstep batch populations population_count drives drive_count "
    "projections projection_count",
    dt=np.float64,
)

BATCH = 2048  #: synapses that are gathered for one call of a rule
FINE = 10  #: a decay is looked up in two parts: for this many low bits of the age, and for the rest
NO_HALT = 2**62
UNFINISHED, ALARMED = 1, 2  #: the bits of the loop's result
