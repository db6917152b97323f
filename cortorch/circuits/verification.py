"""Holding a network's kernel against the torch back end."""

from __future__ import annotations

import copy
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._compat.spiking import learned_of, variables_of
from cortorch._util import checks as check
from cortorch.circuits.network import Currents, Inputs, Network
from cortorch.circuits.record import Record
from cortorch.functional.keys import OUTPUT
from cortorch.functional.spikes import Spikes
from cortorch.functional.time import to_steps
from cortorch.nn import Synapse
from cortorch.nn.neuron import is_rate
from cortorch.nn.synapse import count_of

_FOLLOWED = 500  # synapses of a projection that are compared in every step. All are compared at the end.
_STEPS = 200


class Difference(NamedTuple):
    """The first value in which two back ends differ."""

    time: float  #: in ms since the start of the stretch: the start of the step
    part: str  #: a population's name, or a projection
    variable: str  #: or "spike"
    trial: int
    unit: int  #: the neuron or the synapse
    on_kernel: float
    on_torch: float


class Verification(NamedTuple):
    """What :func:`cortorch.verify` found. It is true if the back ends agree, and prints as a sentence."""

    backend: str
    duration: float
    spikes: int | None  #: that the populations fired on the torch back end. None if all give rates.
    difference: Difference | None
    only_rounding: bool = False  #: whether they differ in float32, and agree in float64

    def __bool__(self) -> bool:
        return self.difference is None or self.only_rounding

    def __str__(self) -> str:
        both = f"The {self.backend} kernel and the torch back end"
        if (found := self.difference) is None:
            if self.spikes is None:
                return f"{both} agree over {self.duration:g} ms."
            idle = "" if self.spikes else " Nothing fired, so resets and rules were hardly tried. Give it more input."
            return f"{both} agree over {self.duration:g} ms and {self.spikes:,} spikes.{idle}"
        where = f"{found.variable} of {found.part}, number {found.unit} in trial {found.trial}"
        values = f"is {found.on_kernel:.9g} on the kernel and {found.on_torch:.9g} on torch"
        cause = " In float64 they agree, so rounding has grown, as it does near a threshold." * self.only_rounding
        return f"{both} first part at {found.time:g} ms: {where}, {values}.{cause}"


def verify(
    network: Network,
    inputs: Inputs | None = None,
    duration: float | None = None,
    *,
    currents: Currents | None = None,
    trials: int | None = None,
    tolerance: float | None = None,
) -> Verification:
    """Run a stretch of a network on its kernel and on the torch back end, and say where they first part.

    Two copies go on from the network's present state, so it is not changed. Their spikes and their neurons' variables
    are compared in every step. So are 500 synapses of each projection, and at the end all of them. It raises if no
    kernel can run the network. The other arguments are those of :meth:`Network.run`.

    Args:
        duration: the default is that of a dense input or of a current over time, or else 200 steps.
        tolerance: as a share of a variable's largest size. The default is 1e-3, and 1e-8 in float64.

    >>> from cortorch.nn import LIF
    >>> print(verify(Network({}, {"cells": LIF(3)}, []), currents=60.0))
    The numba kernel and the torch back end agree over 20 ms and 6 spikes.
    """
    if not isinstance(network, Network):
        raise check.fail("verify", f"give a Network or a SpikingNetwork, got {type(network).__name__}.")
    if duration is None and not (_has_length(inputs, 3) or _has_length(currents, 2)):
        duration = _STEPS * network.dt
    like = network.anchor
    backend = network.backend if network.backend in ("numba", "triton") else "triton" if like.is_cuda else "numba"

    def compare(dtype: torch.dtype) -> Verification:
        call = {"inputs": inputs, "duration": duration, "currents": currents, "trials": trials}
        kernel, definition = (_run(network, name, dtype, call) for name in (backend, "torch"))
        bound = tolerance if tolerance is not None else 1e-8 if dtype == torch.float64 else 1e-3
        found = [_first(own, other, bound, network.dt) for own, other in zip(kernel, definition, strict=True)]
        counts = [int(course.values.sum()) for course in definition if course.variable == "spike"]
        first = min(filter(None, found), key=lambda difference: difference.time, default=None)
        return Verification(backend, definition[0].values.shape[1] * network.dt, sum(counts) if counts else None, first)

    result = compare(like.dtype)
    if result.difference is not None and like.dtype == torch.float32 and backend == "numba":
        return result._replace(only_rounding=compare(torch.float64).difference is None)
    return result


def _has_length(given: Any, axes: int) -> bool:
    values = given.values() if isinstance(given, dict) else [given]
    return any(getattr(value, "ndim", 0) >= axes for value in values)


class _Course(NamedTuple):
    part: str
    variable: str
    values: Tensor  #: (trials, steps, units)
    units: Tensor | None = None  #: their numbers, if they are not all
    first_step: int = 0


def _run(network: Network, backend: str, dtype: torch.dtype, call: dict[str, Any]) -> list[_Course]:
    """All that a copy does, in the order of a step."""
    net: Any = copy.deepcopy(network).to(dtype)
    net.backend = backend
    record: dict[str, Any] = {
        name: [*variables_of(own), *learned_of(own), *[OUTPUT] * is_rate(own)] for name, own in net.populations.items()
    }
    links = [(f"projection {k} ({link.extra_repr()})", link.synapse) for k, link in enumerate(net.projections)]
    synapses = {label: synapse for label, synapse in links if isinstance(synapse, Synapse) and count_of(synapse)}
    for label, synapse in synapses.items():
        which = torch.linspace(0, count_of(synapse) - 1, min(count_of(synapse), _FOLLOWED), dtype=torch.float64).long()
        record[label] = Record(synapse, ["weight", *synapse.variables], which)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        if dtype != network.anchor.dtype:  # it has all been said
            warnings.simplefilter("ignore", RuntimeWarning)
        activity = net.run(**call, record=record, show_progress=False)
    steps, courses = to_steps(activity.duration, net.dt), []
    for name, size in activity.sizes.items():
        if name in activity.spikes:
            raster = _raster(activity.spikes[name], activity.trials, steps, size, net.dt)
            courses.append(_Course(repr(name), "spike", raster))
        courses += [_Course(repr(name), *pair) for pair in activity.variables.get(name, {}).items()]
    for label in synapses:
        followed = activity.variables[label].items()
        courses += [_Course(label, name, values, record[label].which) for name, values in followed]
    for label, synapse in synapses.items():
        final = {"weight": synapse.trial_weight.detach(), **synapse.get_state()}
        courses += [_Course(label, name, values[:, None], None, steps - 1) for name, values in final.items()]
    return courses


def _raster(spikes: Spikes, trials: int, steps: int, size: int, dt: float) -> Tensor:
    raster = torch.zeros(trials, steps, size, dtype=torch.bool, device=spikes.unit.device)
    raster[spikes.trial, to_steps(spikes.time, dt), spikes.unit] = True
    return raster


def _first(kernel: _Course, definition: _Course, tolerance: float, dt: float) -> Difference | None:
    own, right = kernel.values, definition.values
    if not right.numel():
        return None
    apart = own != right
    if right.is_floating_point():
        apart &= ~((own - right).abs() <= tolerance * right.nan_to_num(0, 0, 0).abs().max())
        apart &= ~(own.isnan() & right.isnan())
    if not apart.any():
        return None
    step = int(apart.any(2).any(0).nonzero()[0])
    trial, unit = apart[:, step].nonzero()[0].tolist()
    number = unit if kernel.units is None else int(kernel.units[unit])
    values = float(own[trial, step, unit]), float(right[trial, step, unit])
    return Difference((kernel.first_step + step) * dt, kernel.part, kernel.variable, trial, number, *values)
