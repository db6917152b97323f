"""Saying in words how each projection runs."""

from __future__ import annotations

from cortorch.circuits._spiking.parts import Parts
from cortorch.engine import lowering
from cortorch.engine.backend import Backend
from cortorch.engine.graph import Program, Rule
from cortorch.engine.spec import Link, Spec
from cortorch.functional.keys import WEIGHT
from cortorch.nn._part import learns_when_settled

_LAYOUTS = {"rows": "dense", "columns": "dense, transposed", "listed": "sparse", "windows": "in windows"}


def _of_step(backend: Backend, link: Link, step: Program) -> str:
    stored = [step.sources[column] for column, _ in step.code.stores]
    sent = step._replace(code=step.code._replace(stores=()))
    learning = ", and learns in the same pass" if WEIGHT in stored else ""
    if backend.multiplies(link):
        return (
            f"on_step is {'a convolution' if link.synapses.connectivity.windows else 'a matrix product over the batch'}"
        )
    if set(stored) <= {WEIGHT} and lowering.as_products(sent):
        return f"on_step is a product{learning}"
    return f"on_step is a sweep over the synapses{learning}"


def _ways(backend: Backend, link: Link, rule: Rule | None) -> list[str]:
    equations = link.synapses.equations
    if rule is None:
        return ["its handlers run as torch operations on every synapse in every step"]
    ways = [_of_step(backend, link, rule.step)] if rule.step else []
    ways += ["spikes visit the synapses that they arrive at"] * equations.listens
    ways += ["a target's spike visits its synapses"] * bool(rule.spike)
    return ways + ["on_period sweeps over them all"] * bool(rule.period)


def explain(parts: Parts, spec: Spec, backend: Backend, name: str, why_torch: str | None) -> str:
    """`name` is the back end's."""
    lines = [f"{parts.owner} runs {spec.trials:,} trial{'s' * (spec.trials != 1)} on the {name} back end."]
    lines += [f"No kernel can run it: {why_torch}."] if why_torch else []
    rules = spec.programs.rules if name != "torch" else [None] * len(spec.links)
    for projection, link, rule in zip(parts.projections, spec.links, rules, strict=True):
        wiring, ways = link.synapses.connectivity, _ways(backend, link, rule)
        ways += ["on_settled runs as torch operations"] * learns_when_settled(projection.synapse)
        size = (
            f"{wiring.synapses:,} synapses, {_LAYOUTS[wiring.layout]}"
            + " that share their weights" * wiring.shares_weights
        )
        lines.append(f"{projection.extra_repr()}: {link.synapses.equations.kind}, {size}; {'; '.join(ways) or 'idle'}.")
    return "\n".join(lines)
