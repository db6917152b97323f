"""Reading the arguments of one call: its inputs, its currents and what it records."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._compat.spiking import learned_of, ports_of, variables_of
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch.circuits._spiking.parts import Parts, coupled, heard
from cortorch.circuits.record import Record
from cortorch.engine.backend import Current, Places, Probe
from cortorch.functional.keys import OUTPUT, WEIGHT, Key
from cortorch.functional.spikes import Spikes, event_places
from cortorch.functional.time import to_steps
from cortorch.nn import Synapse
from cortorch.nn.neuron import is_rate
from cortorch.nn.synapse import count_of, weights_of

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


def events_of(owner: str, name: str, given: Spikes | Tensor, shape: tuple[int, int, int], dt: float) -> Places:
    """An input's events, as sorted places in its `shape`: trials, steps and size."""
    if not isinstance(given, Spikes):
        return np.flatnonzero(_array(given))
    places = event_places(owner, f"input {name!r}", given, shape, dt)
    if (lost := len(given.time) - len(places)) > _MERGED * len(places):
        merged = f"{lost:,} of its {len(given.time):,} events share a step with another of the same unit"
        check.warn(owner, f"dt = {dt:g} ms is too coarse for the input {name!r}. {merged}, and count as one spike.")
    return places


def take_rates(parts: Parts, given: dict[str, Any], like: Tensor) -> dict[str, Tensor]:
    """Take out of `given` the tensors that only on_step reads, which may hold any numbers: (trials, steps, size).

    One that has no axis of steps gets one of length 1, and stands for all of them.
    """
    rates = {}
    for name in (coupled(parts) - heard(parts)) & given.keys():
        if not isinstance(values := given[name], Spikes):
            check.shape(parts.owner, f"input {name!r}", values, ("...", parts.inputs[name]))
            if values.ndim > 3:
                check.shape(parts.owner, f"input {name!r}", values, ("batch", "steps", parts.inputs[name]))
            if values.ndim == 3 and values.stride(1) == 0:  # as in an episode: it is checked once, and not copied
                values = values[:, :1]
            values = check.activity(parts.owner, f"input {name!r}", values.to(like.dtype), ("...",), like)
            values = values.expand(given.pop(name).shape)
            rates[name] = values if values.ndim == 3 else values.reshape(-1, 1, values.shape[-1])
    return rates


def values_of(parts: Parts, name: str, given: Tensor | Places | None, trials: int, steps: int, like: Tensor) -> Tensor:
    """An input as numbers (trials, steps, size), from its rates, its spikes or its events."""
    shape = (trials, steps, parts.inputs[name])
    if given is None:
        return like.new_zeros(()).expand(shape)
    if not isinstance(given, Tensor):
        check.fits(parts.owner, f"the input {name!r}, which a synapse reads in every step,", 9 * math.prod(shape))
        dense = np.zeros(shape, bool)
        dense.flat[given] = True
        given = send(torch.from_numpy(dense), like.device)
    if not check.broadcasts(given.shape, shape):
        wanted = f"(trials, steps, size) = {shape}, got {tuple(given.shape)}"
        raise check.fail(
            parts.owner, f"the input {name!r} must have shape {wanted}. Without steps it is held constant."
        )
    return given.to(like.dtype).expand(shape)


def by_population(parts: Parts, given: Any) -> Mapping[str, Any]:
    """Where there is one population, a bare value stands for it."""
    if given is None or isinstance(given, Mapping):
        return given or {}
    if len(parts.populations) != 1:
        raise check.fail(
            parts.owner, f"give a dict from population name to value. The names are: {', '.join(parts.populations)}."
        )
    return dict.fromkeys(parts.populations, given)


def as_tensors(parts: Parts, currents: Any, like: Tensor) -> dict[str, Tensor]:
    found = {}
    for name, value in by_population(parts, currents).items():
        if not isinstance(value, Tensor):
            value = send(torch.from_numpy(np.array(value, np.float64)).to(like.dtype), like.device)
        found[name] = check.activity(parts.owner, f"the current of {name!r}", value, ("...",), like)
    return found


def currents_of(parts: Parts, currents: Mapping[str, Tensor], trials: int, steps: int) -> list[Current]:
    found = []
    for text, values in currents.items():
        where, dot, port = text.rpartition(".") if isinstance(text, str) and "." in text else (text, "", "")
        target = parts.population(where)
        name, population = list(parts.populations.items())[target.group]
        ports = ports_of(population)
        if dot:
            check.choice(parts.owner, f"port of {name!r}:", port, ports)
        elif "current" not in ports and len(ports) != 1:
            have = f"{name!r} ({type(population).__name__}) has: {', '.join(ports) or 'none'}"
            need = f"a current needs a port named 'current', a neuron with one port, or a name such as '{name}.port'"
            raise check.fail(parts.owner, f"{need}. {have}.")
        shape = (trials, steps, target.size)
        if not check.broadcasts(values.shape, shape):
            hint = " One course for all neurons has shape (steps, 1)." if values.shape == (steps,) else ""
            wanted = f"(trials, steps, size) = {shape}, got {tuple(values.shape)}"
            raise check.fail(parts.owner, f"the current of {text!r} must broadcast to {wanted}.{hint}")
        found.append(Current(target, port or ("current" if "current" in ports else ports[0]), values.expand(shape)))
    return found


def probes_of(parts: Parts, record: Any, trials: int, steps: int, like: Tensor) -> dict[tuple[str, str], Probe]:
    """By the label and the variable that each is returned under."""
    found, size = {}, 0
    for label, wanted in by_population(parts, record).items():
        wanted = wanted if isinstance(wanted, Record) else Record(label, wanted)
        owner, kind, known, places = _source(parts, wanted)
        interval = 1
        if wanted.every is not None:
            interval = to_steps(check.number(parts.owner, "every", wanted.every, parts.dt / 2), parts.dt)
        variables: Sequence[str] = [wanted.variables] if isinstance(wanted.variables, str) else wanted.variables
        for variable in variables:
            shape = (trials, steps // interval, len(places))
            size += 2 * torch.Size(shape).numel() * like.element_size()
            check.fits(parts.owner, "the record (Record takes chosen units, and an interval)", size)
            key = Key(kind, check.choice(parts.owner, "variable", variable, known))
            stored = weights_of(parts.projections[owner].synapse, places) if key == WEIGHT else places
            found[label, variable] = Probe(owner, key, stored, interval, like.new_empty(shape))
    return found


def _source(parts: Parts, wanted: Record) -> tuple[int, str, Sequence[str], Tensor]:
    """The group or the link that is recorded, its kind of key, its variables, and the chosen places in them."""
    if isinstance(wanted.source, str):
        span = parts.population(wanted.source)
        owner, kind, start, size = span.group, "state", span.start, span.size
        population = parts.populations[parts.name(span)]
        known: Sequence[str] = (*variables_of(population), *learned_of(population))
        known = (*known, OUTPUT) if is_rate(population) else known
    else:
        owners = [k for k, link in enumerate(parts.projections) if wanted.source in (link, link.synapse)]
        if not owners or not isinstance(synapse := parts.projections[owners[0]].synapse, Synapse):
            raise check.fail(
                parts.owner, "a Record's source must be a population's name, or a Synapse of this network."
            )
        owner, kind, start, size = owners[0], "synapse", 0, count_of(synapse)
        known = ["weight", *synapse.variables]
    if wanted.which is None:
        return owner, kind, known, torch.arange(start, start + size, device="cpu")
    which = torch.as_tensor(wanted.which, device="cpu")
    if which.dtype == torch.bool:
        check.shape(parts.owner, "which", which, (size,))
        which = which.nonzero()[:, 0]
    which = which.reshape(-1)
    if which.is_floating_point() and len(which):
        raise check.fail(parts.owner, f"which must hold whole numbers or booleans, got {which.dtype}.")
    check.bounded(parts.owner, "which", which, 0, size - 1)
    return owner, kind, known, which.long() + start
