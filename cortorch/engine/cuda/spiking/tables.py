"""The fields of the kernel's tables, which are all int64."""

from __future__ import annotations

from cortorch.engine.cuda.fields import Row, numbered

WARPS = 4
LANES = 32 * WARPS  #: neurons or synapses at a time: one for each thread
BANDS = 3  #: integer sums for each neuron's port; see `common.deliver`


@numbered
class Header(Row):
    """One program of one trial. The addresses of its columns follow it."""

    numbers: int  #: where its numbers start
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
    ports: int  #: from this header to the group's rows of `Port`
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


@numbered
class Port(Row):
    values: int
    sums: int


@numbered
class Listener(Row):
    """A log that some of a group's spikes are entered in."""

    start: int
    stop: int
    shift: int  #: from a unit's number in the group to its number in the log
    log: int
    day_mask: int
    room_mask: int
    width: int
    step_offset: int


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
    clock: int  #: the network's steps before this call
    steps: int
    raster: int
    words: int  #: in the raster, for each step
    currents: int  #: from this row to those of `Current`
    current_count: int
    probes: int  #: from this row to those of `Probe`
    probe_count: int


@numbered
class Current(Row):
    """Strides are in values."""

    group: int
    start: int
    stop: int
    port: int
    port_stride: int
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
