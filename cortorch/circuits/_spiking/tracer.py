"""The programs of a whole network. Each part is traced again only when something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from torch import nn

from cortorch.circuits._spiking.parts import Parts
from cortorch.engine.graph import Programs
from cortorch.engine.spec import Spec
from cortorch.engine.trace.programs import trace_drive, trace_neuron, trace_synapse, traced
from cortorch.engine.trace.watch import Watch

T = TypeVar("T")


class _Entry(NamedTuple):
    part: nn.Module
    conditions: Hashable  #: all else that its trace depends on
    result: Any
    watch: Watch


class Tracer:
    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    @property
    def watches(self) -> list[Watch]:
        return [entry.watch for entry in self._entries.values()]

    def programs(self, parts: Parts, spec: Spec) -> Programs:
        """Raises UntraceableError for a part that no kernel can be generated from."""
        earlier, entries = self._entries, {}
        common = (spec.trials, spec.like.dtype, spec.like.device)

        def get(place: Hashable, part: nn.Module, conditions: Hashable, trace: Callable[[], T], **watched: Any) -> T:
            entry = earlier.get(place)
            known = entry is not None and entry.part is part
            if entry is None or not known or entry.conditions != (common, conditions) or entry.watch.stale():
                result, watch = traced(part, trace, partial(Watch, part, **watched), verify=not known)
                entry = _Entry(part, (common, conditions), result, watch)
            entries[place] = earlier[place] = entry
            return entry.result

        steps, rules, drives = [], [], []
        for neuron, group in zip(parts.populations.values(), spec.populations, strict=True):
            fed, learned = tuple(group.ports), [getattr(neuron, name) for name in neuron.learned]
            step = partial(trace_neuron, group.equations, (spec.trials, group.size), spec.like, fed)
            steps.append(get(("population", group.name), neuron, (fed, neuron.learning), step, moving=learned))
        for number, (projection, link) in enumerate(zip(parts.projections, spec.links, strict=True)):
            synapse, wiring = projection.synapse, link.synapses.connectivity
            readable = (tuple(spec.populations[link.target.group].state), tuple(spec.signals), synapse.learning)
            watched = {"moving": [synapse.weight], "versioned": [wiring.pre.values, wiring.post, wiring.delays]}
            rules.append(get(("projection", number), synapse, readable, partial(trace_synapse, spec, link), **watched))
        for number, (module, drive) in enumerate(zip(parts.drives, spec.drives, strict=True)):
            conditions = (drive.target.size, spec.dt)
            drives.append(get(("drive", number), module, conditions, partial(trace_drive, spec, drive)))
        self._entries = entries
        return Programs(steps, rules, drives)
