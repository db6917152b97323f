"""The records that the engine fills in and the compiled code reads. An array or another table is held by its address.

A job is one thread's share of one trial's neurons, with the synapses that reach them. It has its own rows in
each table.
"""

from __future__ import annotations

import numpy as np


def _table(names: str, **others: type) -> np.dtype:
    return np.dtype([(name, np.int64) for name in names.split()] + list(others.items()), align=True)


#: A generated function, with what fills its slots. `columns` are addresses. `key` seeds the trial's noise. The part's
#: own step is t + `step_offset`, and its stamp t + `stamp_offset`. `alarms` gains bit 0 for a value that is not finite,
#: and a further bit for each alarm. A rule sets the word at `spoilt` if it stores a weight that is not finite.
#: A loop over synapses visits them in some `order`, or with none as they are stored.
#: In that order, `targets` has each one's neuron, or `starts` has where each neuron's begin. Long runs are taken
#: in 2 ** `cuts` rounds, a part of each at a time. `sources` has each synapse's, in a ring of `days` of a `row` each.
PROGRAM = _table(
    "function columns numbers key step_offset stamp_offset alarms spoilt order targets starts form cuts "
    "sources days row",
    dt=np.float64,
)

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

#: A projection's spikes in flight. A bundle is the synapses of one source that have one delay. `axons` holds each
#: source's first bundle, and `spans` each bundle's start and stop in the order of delivery, as two int32. The calendar
#: has `days`, a power of two. Its `entries` are spans, in rows `width` apart with a column for each day, and `counts`
#: says how many each day has. From `crowded` on, it must grow. The synapse's own step is t + `step_offset`.
QUEUE = _table("axons spans delays entries counts days width crowded step_offset")

PROJECTION = _table(
    # Its sources and its target, and a bit for each population whose spikes it must hear of in the step itself.
    "sources source_count population start stop source_bits target_bit "
    # Its spikes in flight. None is due after step `busy_until`. The spikes of `remote` sources come through `enter`.
    "queue busy_until longest remote "
    # `long_runs` are delivered as they lie, and others through a list. `targets` and `beside` are fetched early.
    "long_runs targets beside beside_stride "
    # In the step under way: the bundles that are due, how many synapses are listed, and the targets that fired.
    "due due_at listed spike_count spikes_at "
    # The programs of `engine.graph.Rule`. `muted` is `arrival`, delivering into nothing.
    "arrival muted delivery spike fired period "
    # The periodic step, of which the job takes the synapses from `sweep_start` to `sweep_stop`.
    "period_steps sweep_start sweep_stop post synapses weights weight_stride weight_sums"
)

#: An `engine.sources.Copy`. `origin` is an address, or 0 for the group `input` from `start` on.
COPY = _table("origin input start to size width origin_days lag to_days step_offset")

#: An on_step, with the programs of `engine.lowering.Lowered`. The job has the targets from `start` to `stop`, and its
#: sweep takes the arguments `a` to `d`.
COUPLING = _table("source_terms sources target_terms start stop sweep a b c d")

#: An input's values. The strides are in values.
RATES = _table("values trial_stride step_stride unit_stride")

#: Injected current. The strides are in values, and the port's in bytes.
CURRENT = _table("population start stop port port_stride values trial_stride step_stride unit_stride")

#: A recording of `count` values, at `places` in an array. Each is taken by the job that has the neuron in `owners`.
PROBE = _table("population owners array trial_stride places stride count out interval samples")

#: An input's events: `count` sorted `places` in (trials, steps, size). For a population, `places` may be an array of
#: bytes of that shape, which then takes its spikes.
EVENTS = _table("places count")

#: A list of events to be turned into such places. `times` are float64, and `units` and any `trials` int64.
READING = np.dtype(
    [(name, np.int64) for name in ("times", "units", "trials", "count", "places", "trial_count", "steps", "size")]
    + [("dt", np.float64), ("half", np.float64)]
)

#: What one call asks for, from step `start` on.
REQUEST = _table("start steps events currents current_count probes probe_count rates")

#: A thread's word to the others: the barriers that it has reached, and the step before which all must stop.
MEMBER = _table("reached halt a b c d e f")

#: `active` has a bit for each population that may have fired in the step under way.
JOB = _table(
    "t trial share shares team request wide lockstep batch active populations population_count drives "
    "drive_count projections projection_count "
    # The copies for on_step and for the other handlers. The first `borrowers` couplings read others' weights.
    "copies copy_count snapshots snapshot_count couplings coupling_count borrowers "
    # A job that `pauses` waits after its couplings, for the engine's matrix products.
    "pauses pause",
    dt=np.float64,
)

#: The bits of a program's `form`. Each form gets a copy of the loop that need not test for them.
LISTED, REORDERED = 1, 2
BATCH = 2048  #: synapses that are gathered for one call of a rule
FINE = 8  #: a decay is looked up in two parts: for this many low bits of the age, and for the rest
BITS = 62  #: populations beyond so many share one bit
NO_HALT = 2**62
PAUSED, GO_ON = 1, 2
UNFINISHED, ALARMED = 1, 2  #: the bits of the loop's result
