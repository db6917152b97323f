"""The fields of the kernel's tables, which are all int64."""

from __future__ import annotations

from cortorch.engine.cuda.fields import Row, numbered

WARPS = 4
LANES = 32 * WARPS  #: neurons or synapses at a time: one for each thread
BANDS = 4  #: integer sums for each neuron's port; see `common.deliver`
LISTENERS_AT_ONCE = 4  #: a group's rows of `Listener` are padded to a multiple of this


@numbered
class Header(Row):
    """One program of one trial. The addresses of its columns follow it, and then its numbers, two to a field.

    A population's rows of `Port` lie just before it.
    """

    key: int  #: of its noise
    step_offset: int  #: the part's own clock, less the network's
    stamp_offset: int
    size: int  #: its neurons, or its targets
    # A population, an input or a drive
    group: int
    first: int  #: the group's first word in the raster
    start: int  #: the first neuron that a drive feeds
    units: int  #: the neurons that the program runs on; or a projection's synapses
    alarms: int
    port_count: int
    listeners: int  #: from this header to the group's rows of `Listener`
    listener_count: int
    # A projection, with the fields of a `routes.Log` and a `routes.Bundles`
    log: int
    day_mask: int
    room_mask: int
    width: int
    shortest: int
    longest: int
    starts: int
    order: int
    fan_bits: int
    post: int
    sums: int
    sums_stride: int
    period: int
    weights: int
    weight_stride: int
    weight_sums: int
    pre: int  #: each synapse's source, in a ring of `days` rows; or the table of its windows
    source_count: int
    days: int


@numbered
class Port(Row):
    """One that a projection feeds."""

    values: int
    sums: int


@numbered
class Listener(Row):
    """A log that some of a group's spikes are entered in."""

    start: int
    stop: int
    log: int
    entries: int  #: where they begin in the log
    room_mask: int
    width: int
    shift: int  #: from a unit's number in the group to its entry, at the network's step 0


@numbered
class Task(Row):
    kind: int  #: which of the kernel's branches
    header: int  #: where its first header lies in a trial's row
    share: int  #: of the neurons, or of the spikes
    shares: int
    fan_share: int  #: of each spike's synapses
    fan_shares: int


@numbered
class Call(Row):
    """It stays in its place from call to call, so that a graph serves them all. The device advances the first two."""

    clock: int  #: the network's steps before this block
    done: int  #: the call's steps before this block
    steps: int
    raster: int
    words: int  #: in the raster, for each step
    currents: int  #: the address of the rows of `Current`
    current_count: int
    probes: int  #: the address of the rows of `Probe`
    probe_count: int
    rates: int  #: the address of the rows of `Rates`, one for each group


@numbered
class Current(Row):
    """Strides are in values."""

    group: int
    column: int  #: its port, among the columns of the population's step
    start: int
    stop: int
    values: int
    trial_stride: int
    step_stride: int
    unit_stride: int


@numbered
class Probe(Row):
    """Strides are in values."""

    array: int
    trial_stride: int
    unit_stride: int
    places: int
    size: int
    out: int
    out_stride: int
    interval: int


@numbered
class Copy(Row):
    """An `engine.sources.Copy`, in the place of a header."""

    origin: int  #: an address, or 0 for an input
    input: int
    start: int
    to: int
    size: int
    width: int
    origin_days: int
    lag: int
    to_days: int
    step_offset: int


@numbered
class Rates(Row):
    """An input's values. Strides are in values."""

    values: int
    trial_stride: int
    step_stride: int
    unit_stride: int
