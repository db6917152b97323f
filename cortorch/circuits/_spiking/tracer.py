"""The programs of a whole network. Each part is traced again only when something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

from torch import Tensor, nn

from cortorch._compat.spiking import learned_of
from cortorch.circuits._spiking.parts import Parts
from cortorch.engine.graph import Programs
from cortorch.engine.sources import keys_of
from cortorch.engine.spec import Spec
from cortorch.engine.trace.attempt import NAMES
from cortorch.engine.trace.programs import trace_drive, trace_neuron, trace_synapse
from cortorch.engine.trace.reach import Reach
from cortorch.engine.trace.store import Traces, places_of
from cortorch.engine.trace.watch import Watch
from cortorch.functional.keys import OUTPUT, Key

T = TypeVar("T")


class Tracer:
    def __init__(self) -> None:
        self._traces = Traces()

    @property
    def watches(self) -> list[Watch]:
        return [entry.outcome.watch for entry in self._traces.entries.values()]

    def programs(self, parts: Parts, spec: Spec, anew: bool = False) -> Programs:
        """Raises UntraceableError for a part that no kernel can be generated from. `anew` trusts no earlier trace."""
        common, learned, used = (
            (spec.trials, spec.like.dtype, spec.like.device, spec.dt),
            places_of(_learned(parts)),
            [],
        )

        def get(place: Hashable, part: Any, conditions: Hashable, trace: Callable[[], T]) -> T:
            used.append(place)
            return self._traces.get(place, part, (common, part.learning, conditions), trace, learned, anew)

        steps, rules, drives = [], [], []
        for number, (projection, link) in enumerate(zip(parts.projections, spec.links, strict=True)):
            groups = [span.group for span in (link.target, *link.sources) if spec.is_population(span)]
            readable = (link.sources, *(tuple(spec.populations[group].state) for group in groups), tuple(spec.signals))
            rules.append(get(("projection", number), projection.synapse, readable, partial(trace_synapse, spec, link)))
        for link, rule in zip(spec.links, rules, strict=True):
            if Key("source", OUTPUT) in keys_of(rule.events):  # these see this very step's, so it need not be kept
                for group in (spec.populations[span.group] for span in link.sources if spec.is_population(span)):
                    group.state.setdefault(OUTPUT, spec.like.new_zeros(spec.trials, group.size))
        for neuron, group in zip(parts.populations.values(), spec.populations, strict=True):
            fed = tuple(group.ports)
            step = partial(trace_neuron, group.equations, (spec.trials, group.size), spec.like, fed, group.keeps_output)
            steps.append(get(("population", group.name), neuron, (fed, group.keeps_output), step))
        for number, (module, drive) in enumerate(zip(parts.drives, spec.drives, strict=True)):
            drives.append(get(("drive", number), module, drive.target.size, partial(trace_drive, spec, drive)))
        self._traces.entries = {place: self._traces.entries[place] for place in used}
        return Programs(steps, rules, drives)


def _learned(parts: Parts) -> list[Tensor]:
    tensors = [getattr(part, name) for part in parts.populations.values() if part.learning for name in learned_of(part)]
    return tensors + [link.synapse.weight for link in parts.projections if link.synapse.learning]


def within_reach(parts: Parts) -> Reach:
    """All that the parts' code might read, found without running it."""
    return Reach([part for part in parts.modules if not _is_plain(part)], NAMES).follow_all()


def _is_plain(part: nn.Module) -> bool:
    """Whether it runs only our own code."""
    return all(
        type(module).__module__.startswith("cortorch.") and not any(map(callable, vars(module).values()))
        for module in part.modules()
    )
