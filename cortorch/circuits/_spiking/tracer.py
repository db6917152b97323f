"""The programs of a whole network. Each part is traced again only when something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from cortorch._compat.spiking import learned_of
from cortorch.circuits._spiking.parts import Parts
from cortorch.engine.graph import Programs
from cortorch.engine.sources import keys_of
from cortorch.engine.spec import Spec
from cortorch.engine.trace.attempt import NAMES, Outcome, traced
from cortorch.engine.trace.programs import trace_drive, trace_neuron, trace_synapse
from cortorch.engine.trace.reach import VOLATILE, Reach
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.engine.trace.watch import Watch
from cortorch.functional.keys import OUTPUT, Key

T = TypeVar("T")


class _Entry(NamedTuple):
    part: nn.Module
    conditions: Hashable  #: all else that its trace depends on
    outcome: Outcome[Any]


class Tracer:
    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    @property
    def watches(self) -> list[Watch]:
        return [entry.outcome.watch for entry in self._entries.values()]

    def programs(self, parts: Parts, spec: Spec, anew: bool = False) -> Programs:
        """Raises UntraceableError for a part that no kernel can be generated from. `anew` trusts no earlier trace."""
        earlier, entries = self._entries, {}
        common = (spec.trials, spec.like.dtype, spec.like.device, spec.dt)
        learned = {_place_of(tensor) for tensor in _learned(parts)}

        def get(place: Hashable, part: Any, conditions: Hashable, trace: Callable[[], T]) -> T:
            entry, kind, conditions = earlier.get(place), type(part).__name__, (common, part.learning, conditions)
            known = entry.outcome if entry is not None and entry.part is part else None
            if known is not None:
                known.watch.forgive(VOLATILE)
            if entry is None or known is None or anew or entry.conditions != conditions or _is_stale(known):
                entry = _Entry(part, conditions, traced(kind, part, trace, known and known.result))
            entries[place] = earlier[place] = entry
            if entry.outcome.result is None:
                raise UntraceableError(entry.outcome.refusal)
            if learned.intersection(map(_place_of, entry.outcome.read)):
                why = "it computes with a tensor that learning changes in each step. Read it from `s`, as in s.weight"
                raise UntraceableError(f"{kind} cannot be traced: {why}")
            return entry.outcome.result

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
        self._entries = entries
        return Programs(steps, rules, drives)


def _is_stale(outcome: Outcome[Any]) -> bool:
    """Code that was refused may print or count, so it is run with symbols again only if something has changed."""
    return outcome.watch.changed() if outcome.result is None else outcome.watch.stale()


def _learned(parts: Parts) -> list[Tensor]:
    tensors = [getattr(part, name) for part in parts.populations.values() if part.learning for name in learned_of(part)]
    return tensors + [link.synapse.weight for link in parts.projections if link.synapse.learning]


def _place_of(tensor: Tensor) -> int:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.numel()
    return tensor.untyped_storage().data_ptr() if is_plain else id(tensor)


def within_reach(parts: Parts) -> Reach:
    """All that the parts' code might read, found without running it."""
    return Reach([part for part in parts.modules if not _is_plain(part)], NAMES).follow_all()


def _is_plain(part: nn.Module) -> bool:
    """Whether it runs only our own code."""
    return all(
        type(module).__module__.startswith("cortorch.") and not any(map(callable, vars(module).values()))
        for module in part.modules()
    )
