"""Reading the arguments of one call: its inputs, its currents and what it records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch.circuits._spiking.assembly import locate, ports_of, sizes_of, variables_of
from cortorch.circuits.record import Record
from cortorch.functional.keys import Key
from cortorch.functional.spikes import Spikes, event_places
from cortorch.functional.time import to_steps
from cortorch.kernels.spiking import Current, Probe
from cortorch.nn import Synapse

if TYPE_CHECKING:
    from cortorch.circuits.spiking_network import SpikingNetwork

_MERGED = 0.01  # the share of an input's events that may fall together before it is reported


def count_trials(inputs: Mapping[str, Any]) -> int:
    """One more than the last trial that has an event."""
    last = 0
    for spikes in inputs.values():
        if spikes.trial is not None and len(spikes.trial):
            numbers = _array(spikes.trial)
            if np.count_nonzero(numbers):
                last = max(last, int(np.nan_to_num(numbers, posinf=0).max()))
    return last + 1


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def events_of(
    net: SpikingNetwork, name: str, given: Spikes | Tensor | None, trials: int, steps: int
) -> np.ndarray | None:
    """An input's events, as sorted places in (trials, steps, size)."""
    if given is None:
        return None
    if not isinstance(given, Spikes):
        return np.flatnonzero(_array(given))
    shape = (trials, steps, net.inputs[name])
    quick = net._cache is not None and getattr(net._cache.engine, "read_events", None)
    if quick and (places := quick(given, shape, net.dt)) is not None:
        return places
    places = event_places(net, f"input {name!r}", given, shape, net.dt)
    if (lost := len(given.time) - len(places)) > _MERGED * len(places):
        merged = f"{lost:,} of its {len(given.time):,} events share a step with another of the same unit"
        check.warn(net, f"dt = {net.dt:g} ms is too coarse for the input {name!r}. {merged}, and count as one spike.")
    return places


def by_population(net: SpikingNetwork, given: Any) -> Mapping[str, Any]:
    """Where there is one population, a bare value stands for it."""
    if given is None or isinstance(given, Mapping):
        return given or {}
    if len(net.populations) != 1:
        raise check.fail(
            net, f"give a dict from population name to value. The names are: {', '.join(net.populations)}."
        )
    return dict.fromkeys(net.populations, given)


def as_tensors(net: SpikingNetwork, currents: Any) -> dict[str, Tensor]:
    like, found = net._like(), {}
    for name, value in by_population(net, currents).items():
        if not isinstance(value, Tensor):
            value = torch.as_tensor(np.asarray(value, np.float64)).to(like)
        found[name] = check.activity(net, f"the current of {name!r}", value, ("...",), like)
    return found


def currents_of(net: SpikingNetwork, currents: Mapping[str, Tensor], trials: int, steps: int) -> list[Current]:
    found = []
    for text, values in currents.items():
        target = locate(net, "population", text, sizes_of(net), net.populations)
        name, population = list(net.populations.items())[target.group]
        ports = ports_of(population)
        if "current" not in ports and len(ports) != 1:
            have = f"{name!r} ({type(population).__name__}) has: {', '.join(ports) or 'none'}"
            raise check.fail(net, f"a current needs a port named 'current', or a neuron with one port. {have}.")
        shape = (trials, steps, target.size)
        if not check.broadcasts(values.shape, shape):
            hint = " One course for all neurons has shape (steps, 1)." if values.shape == (steps,) else ""
            wanted = f"(trials, steps, size) = {shape}, got {tuple(values.shape)}"
            raise check.fail(net, f"the current of {text!r} must broadcast to {wanted}.{hint}")
        found.append(Current(target, "current" if "current" in ports else ports[0], values.expand(shape)))
    return found


def probes_of(net: SpikingNetwork, record: Any, trials: int, steps: int) -> dict[tuple[str, str], Probe]:
    """By the label and the variable that each is returned under."""
    found, size = {}, 0
    for label, wanted in by_population(net, record).items():
        wanted = wanted if isinstance(wanted, Record) else Record(label, wanted)
        owner, kind, known, places = _source(net, wanted)
        interval = 1
        if wanted.every is not None:
            interval = to_steps(check.number(net, "every", wanted.every, net.dt / 2), net.dt)
        variables: Sequence[str] = [wanted.variables] if isinstance(wanted.variables, str) else wanted.variables
        for variable in variables:
            shape = (trials, steps // interval, len(places))
            size += 2 * torch.Size(shape).numel() * net._like().element_size()
            check.fits(net, "the record (Record takes chosen units, and an interval)", size)
            key = Key(kind, check.choice(net, "variable", variable, known))
            found[label, variable] = Probe(owner, key, places, interval, net._like().new_empty(shape))
    return found


def _source(net: SpikingNetwork, wanted: Record) -> tuple[int, str, Sequence[str], Tensor]:
    """The group or the link that is recorded, its kind of key, its variables, and the chosen places in them."""
    if isinstance(wanted.source, str):
        span = locate(net, "population", wanted.source, sizes_of(net), net.populations)
        owner, kind, start, size = span.group, "state", span.start, span.size
        known: Sequence[str] = variables_of(list(net.populations.values())[owner])
    else:
        owners = [k for k, link in enumerate(net.projections) if wanted.source in (link, link.synapse)]
        if not owners or not isinstance(synapse := net.projections[owners[0]].synapse, Synapse):
            raise check.fail(net, "a Record's source must be a population's name, or a Synapse of this network.")
        owner, kind, start, size = owners[0], "synapse", 0, len(synapse.post)
        known = ["weight", *synapse.variables]
    if wanted.which is None:
        return owner, kind, known, torch.arange(start, start + size, device="cpu")
    which = torch.as_tensor(wanted.which, device="cpu")
    if which.dtype == torch.bool:
        check.shape(net, "which", which, (size,))
        which = which.nonzero()[:, 0]
    which = which.reshape(-1)
    if which.is_floating_point() and len(which):
        raise check.fail(net, f"which must hold whole numbers or booleans, got {which.dtype}.")
    check.bounded(net, "which", which, 0, size - 1)
    return owner, kind, known, which.long() + start
