"""The end of an episode: what its parts see in ``on_settled``, and storing what they learn."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor

from cortorch._compat.spiking import learned_of
from cortorch._util import checks as check
from cortorch._util.precision import full_precision
from cortorch._util.random import derive
from cortorch.circuits._spiking.description import share_learned
from cortorch.circuits._spiking.parts import Parts, routes_of
from cortorch.circuits.episode import Batch, Episode
from cortorch.circuits.projection import find_projection
from cortorch.engine.spec import Span, Spec
from cortorch.functional.keys import OUTPUT
from cortorch.functional.time import to_steps
from cortorch.nn import Synapse
from cortorch.nn._part import defines, learns_when_settled, mentions
from cortorch.nn._settled import Ending, Reader, neuron_update, synapse_update
from cortorch.nn.synapse import has_own_trials, normalize_together

Courses = Mapping[str, Mapping[str, Tensor]]  #: by population and variable, (trials, steps, size)


def checked(parts: Parts, episode: Episode) -> tuple[int, str]:
    """Its steps, and the population that answers."""
    if not isinstance(episode, Episode):
        raise check.fail(parts.owner, f'episode must be an Episode, such as Episode(50, "pooled"), got {episode!r}.')
    check.choice(parts.owner, "kind of batch", episode.batch, get_args(Batch))
    steps = to_steps(check.number(parts.owner, "an episode's duration", episode.duration, parts.dt), parts.dt)
    if episode.output is None and len(parts.populations) > 1:
        names = ", ".join(parts.populations)
        raise check.fail(parts.owner, f"say which population answers, as in Episode(..., output=). There are: {names}.")
    for together in episode.normalize:
        if isinstance(together, str) or episode.batch == "separate":
            need = 'lists of names, as in normalize=[["on", "off"]], and rows that are not "separate"'
            raise check.fail(parts.owner, f"an episode's normalize needs {need}.")
        onto_one_target(parts, together)
    output = episode.output or next(iter(parts.populations))
    return steps, check.choice(parts.owner, "output population", output, parts.populations)


def onto_one_target(parts: Parts, names: Sequence[str]) -> list[Synapse]:
    """The synapses of the projections that have these names."""
    links = [find_projection(parts.owner, parts.projections, name, None, None) for name in dict.fromkeys(names)]
    if len({link.target for link in links}) != 1 or not all(isinstance(link.synapse, Synapse) for link in links):
        have = "; ".join(link.extra_repr() for link in links) or "none"
        raise check.fail(parts.owner, f"weights that are normalised together need one target. These are: {have}.")
    return [link.synapse for link in links]


def by_rows(
    parts: Parts, given: Mapping[str, Tensor], currents: Mapping[str, Tensor], steps: int
) -> tuple[dict[str, Tensor], dict[str, Tensor], int]:
    """The inputs and the currents as (batch, steps, size), and the size of that batch."""
    for name, values in given.items():
        has_steps = isinstance(values, Tensor) and values.ndim > 2
        check.shape(parts.owner, f"input {name!r}", values, ("batch", *[steps] * has_steps, parts.inputs[name]))
    sizes = {len(values) for values in given.values()} or {len(x) for x in currents.values() if x.ndim > 1}
    if len(sizes) != 1:
        raise check.fail(parts.owner, "an episode needs an input or a current (batch, size), all with one batch size.")
    (batch,) = sizes

    def expanded(name: str, values: Tensor) -> Tensor:
        values = values[:, None] if values.ndim == 2 else values
        if not check.broadcasts(values.shape[:-1], (batch, steps)):
            wanted = f"({batch}, size) or ({batch}, {steps}, size), got {tuple(values.shape)}"
            raise check.fail(parts.owner, f"the current of {name!r} must have shape {wanted}.")
        return values.expand(batch, steps, values.shape[-1] if values.ndim else 1)

    shown, injected = ({name: expanded(name, values) for name, values in own.items()} for own in (given, currents))
    return shown, injected, batch


def followed(parts: Parts) -> list[str]:
    """The populations whose every step some ``on_settled`` may sum over."""

    def sums(part: torch.nn.Module) -> bool:
        return learns_when_settled(part) and mentions(part, "step_sum")

    names = [name for name, population in parts.populations.items() if sums(population)]
    if any(sums(link.synapse) for link in parts.projections):
        for route in routes_of(parts).projections:
            names += [parts.name(span) for span in (*route.sources, route.target) if sums(route.module)]
        names += [name for name, population in parts.populations.items() if population.size == 1]  # signals
    return [name for name in dict.fromkeys(names) if name in parts.populations]


def _teach(synapse: Any, source: Reader, target: Reader, episode: Episode, variables: Collection[str]) -> None:
    """For a rule that correlates over batches, in ``learn``. It sees a dendrite's potential where there is one."""
    if episode.batch == "separate":
        raise check.fail(synapse, 'it learns from the correlations between rows, so these cannot be "separate".')
    synapse.learn(source(OUTPUT, False), target("distal" if "distal" in variables else OUTPUT, False))


@contextmanager
def pooling(parts: Parts) -> Iterator[None]:
    """Around the steps of pooled rows that learn. That a rule changes its weights in them may show only as it runs."""
    learners = [link for link in parts.projections if isinstance(link.synapse, Synapse) and link.synapse.learning]
    before = [link.synapse.weight.detach().clone() for link in learners]
    yield
    if unfit := next((link for link in learners if has_own_trials(link.synapse)), None):
        for link, weight in zip(learners, before, strict=True):
            link.synapse.weight.detach().copy_(weight)
        problem = f"pooled rows share their weights, and {unfit.extra_repr()} may change its own in any step"
        advice = 'Learn in on_settled, or take batch="in order" or "separate". Give plastic=False if it learns nothing'
        raise check.fail(parts.owner, f"{problem}. {advice}.")


def learn(
    parts: Parts,
    spec: Spec,
    episode: Episode,
    given: Mapping[str, Tensor],
    outputs: Mapping[str, Tensor],
    courses: Courses,
    seed: Callable[..., int],
) -> bool:
    """`given` and `outputs` are (trials, steps, size). All parts see the weights and thresholds of before.

    It says whether any weights have moved, because trials that shared them have gone separate ways.
    """
    steps = next(iter(outputs.values())).shape[1]

    def read_group(owner: object, span: Span, name: str, course: bool) -> Tensor:
        group = parts.name(span)
        state = spec.populations[span.group].state if spec.is_population(span) else {}
        if name not in state and name != OUTPUT:
            raise check.fail(owner, f"{group!r} has no variable {name}. {check.suggest(name, [*state, OUTPUT])}")
        if name not in state:
            found = (outputs if spec.is_population(span) else given).get(group)
            values = spec.like.new_zeros(spec.trials, steps, parts.sizes[group]) if found is None else found
        elif not course:
            return span.of(state[name])
        elif name == OUTPUT and not spec.populations[span.group].has_own_output:
            values = outputs[group]
        elif (values := courses.get(group, {}).get(name)) is None:  # type: ignore[assignment]
            raise check.fail(
                owner, "call s.step_sum in a method of its own class, where it is seen before the episode."
            )
        values = span.of(values.detach()).to(spec.like.dtype)
        return values.transpose(0, 1).flatten(0, 1) if course else values[:, -1]

    def read(owner: object, spans: tuple[Span, ...], name: str, course: bool) -> Tensor:
        pieces = [read_group(owner, span, name, course) for span in spans]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    wholes = {group.name: (Span(number, 0, group.size),) for number, group in enumerate(spec.populations)}
    signals = {name: partial(read, parts.owner, wholes[name]) for name in spec.signals}
    ending = partial(Ending, spec.trials, steps, episode.batch == "pooled", signals)
    updates, moved = [], False
    with torch.no_grad(), full_precision():
        for neuron, group in zip(parts.populations.values(), spec.populations, strict=True):
            if learns_when_settled(neuron):
                reader = partial(read, neuron, wholes[group.name])
                changes = neuron_update(neuron, spec.like, reader, ending(derive(seed(group.name))))
                updates += [(group.state[name], values) for name, values in changes.items()]
        for number, (projection, link) in enumerate(zip(parts.projections, spec.links, strict=True)):
            if learns_when_settled(synapse := projection.synapse):
                readers = partial(read, synapse, link.sources), partial(read, synapse, (link.target,))
                if not defines(synapse, "on_settled"):
                    _teach(synapse, *readers, episode, spec.populations[link.target.group].state)
                    continue
                changes = synapse_update(synapse, *readers, ending(derive(seed("projection", number))))
                weights = changes.pop("weight", None)
                updates += [(getattr(synapse, name), values) for name, values in changes.items()]
                if weights is None:
                    continue
                if episode.batch == "separate" and spec.trials != 1 and not has_own_trials(synapse):
                    moved = True
                    link.synapses.separate()
                own = link.synapses.trial_weight()
                updates.append((own[:1] if own.stride(0) == 0 else own, weights))
        for array, values in updates:
            array.copy_(values)
        for together in (onto_one_target(parts, names) for names in episode.normalize):
            if any(synapse.learning for synapse in together):
                normalize_together(together, 1.0)
        for neuron, group in zip(parts.populations.values(), spec.populations, strict=True):
            for name in learned_of(neuron) if episode.batch == "pooled" and getattr(neuron, "learning", False) else ():
                group.state[name].copy_(group.state[name].mean(0))  # what its steps have learned
        if spec.trials != 1:
            share_learned(parts, spec)
    return moved
