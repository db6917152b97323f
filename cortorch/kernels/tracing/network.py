"""The programs of a whole network. Each part is traced again only when something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from cortorch.functional.keys import Key
from cortorch.kernels.spiking import Circuit, Group, Link
from cortorch.kernels.tracing.graph import Program
from cortorch.kernels.tracing.programs import Rule, trace_drive, trace_neuron, trace_synapse, traced
from cortorch.kernels.tracing.watch import Watch


class Programs(NamedTuple):
    steps: list[Program]  #: by population
    rules: list[Rule]  #: by projection
    drives: list[Program]
    watches: list[Watch]


class _Entry(NamedTuple):
    part: nn.Module
    conditions: Any
    result: Any
    watch: Watch


class Tracer:
    def __init__(self) -> None:
        self._entries: dict[Any, _Entry] = {}

    def programs(self, circuit: Circuit) -> Programs:
        """Raises UntraceableError for a part that no kernel can be generated from."""
        earlier, entries = self._entries, {}
        common = (circuit.trials, circuit.like.dtype, circuit.like.device)

        def get(
            place: Any, part: nn.Module, conditions: Any, trace: Callable[[], Any], watch: Callable[[], Watch]
        ) -> Any:
            entry = earlier.get(place)
            known = entry is not None and entry.part is part
            if entry is None or not known or entry.conditions != (common, conditions) or entry.watch.stale():
                entry = _Entry(part, (common, conditions), *traced(part, trace, watch, verify=not known))
            entries[place] = earlier[place] = entry
            return entry.result

        def step(group: Group) -> Program:
            neuron, fed = group.neuron, tuple(group.arrived)
            return get(
                ("population", group.name),
                neuron,
                (fed, neuron.learning),
                lambda: trace_neuron(neuron, circuit.trials, circuit.like, fed),
                lambda: Watch(neuron, moving=[getattr(neuron, name) for name in neuron.learned]),
            )

        def rule(number: int, link: Link) -> Rule:
            synapse, state = link.part, circuit.groups[link.target.group].state

            def require(key: Key) -> None:
                synapse._look_up(key, state, circuit.signals)

            return get(
                ("projection", number),
                synapse,
                (tuple(state), tuple(circuit.signals), synapse.learning),
                lambda: trace_synapse(synapse, circuit.trials, circuit.like, require),
                lambda: Watch(synapse, moving=[synapse.weight], versioned=synapse._stamp()[1]),
            )

        def drive(number: int, link: Link) -> Program:
            size = link.target.size
            return get(
                ("drive", number),
                link.part,
                (size, circuit.dt),
                lambda: trace_drive(link.part, size, circuit.trials, circuit.like, circuit.dt),
                lambda: Watch(link.part),
            )

        steps = [step(group) for group in circuit.populations]
        rules = [rule(*pair) for pair in enumerate(circuit.links)]
        drives = [drive(*pair) for pair in enumerate(circuit.drives)]
        self._entries = entries
        return Programs(steps, rules, drives, [entry.watch for entry in entries.values()])
