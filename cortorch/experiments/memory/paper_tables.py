"""The report's tables on the paper's two claims: its errors, and that recurrence learns faster."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch.experiments.memory.paper_protocol import SCORED_ROUNDS, SETTLING_ROUNDS, cycles_to_reach
from cortorch.experiments.report import Table, spread
from cortorch.experiments.reproduction import Result, Results, over_seeds

RECURRENT, FEED_FORWARD = "closest reading, recurrent", "closest reading, feed-forward"
LEVELS = (0.5, 0.2, 0.1, 0.05)  #: of the learning error. The paper's levels off just below the last.


class Finding(NamedTuple):
    table: Table
    sentence: str
    metrics: dict[str, Any]


def two_protocols(results: Results) -> Finding:
    """The error on unseen views with everything frozen, beside that with live thresholds."""
    rows, means = [], {}
    for name, runs in results.items():
        frozen, live = (100 * over_seeds(runs, measure) for measure in ("unseen_error", "paper_protocol_error"))
        rows.append([name, spread(frozen, 1), spread(live, 1), spread(live - frozen, 1)])
        means[name] = f"{live.mean():.1f}% (frozen: {frozen.mean():.1f}%)"
    caption = (
        "The frozen score judges each photo alone, as cortorch recognize does. The paper freezes only the weights, "
        "so its thresholds go on adapting while one view of all the people is shown again and again: here "
        f"{SETTLING_ROUNDS} shuffled rounds to settle, and {SCORED_ROUNDS} that are scored. A unit that wins too "
        "often is then held back. That relies on everyone coming equally often, which your own photos do not promise."
    )
    header = ["", "everything frozen", "the paper's protocol", "difference"]
    sentence = (
        f"By the paper's protocol, in which the thresholds go on adapting, the closest reading has "
        f"{means[FEED_FORWARD]} feed-forward, and {means[RECURRENT]} recurrent."
    )
    return Finding(Table("Unseen error (%) by the two protocols", header, rows, caption), sentence, {})


def _cycles(runs: list[Result], level: float) -> Tensor:
    return torch.tensor([float(cycles_to_reach(level, run["error"], int(run["cycles_per_step"]))) for run in runs])


def _cell(cycles: Tensor) -> str:
    reached = cycles[cycles.isfinite()] / 1000
    if not len(reached):
        return "not reached"
    return spread(reached, 1) + (f" ({len(reached)} of {len(cycles)} seeds)" if len(reached) < len(cycles) else "")


def learning_speed(results: Results) -> Finding:
    """How many cycles the two networks need to bring their learning error down to each level."""
    rows, saved = [], {}
    for level in LEVELS:
        recurrent, forward = _cycles(results[RECURRENT], level), _cycles(results[FEED_FORWARD], level)
        saving = float(1 - recurrent.mean() / forward.mean())  # NaN unless every seed gets there
        rows.append([f"{level:.0%}", _cell(recurrent), _cell(forward), 100 * saving])
        saved[f"{level:.0%}"] = saving
    caption = (
        "For the closest reading. The paper's two networks level off just below 5%, after 100,000 and 150,000 cycles, "
        "so recurrence saves a third (fig. 12). A saving is given where every seed reaches the level."
    )
    header = ["learning error below", "recurrent", "feed-forward", "saved by recurrence (%)"]
    changes = [
        f"{abs(saving):.0%} {'fewer' if saving >= 0 else 'more'} cycles to reach {level}"
        for level, saving in saved.items()
        if not math.isnan(saving)
    ]
    sentence = "The runs are too short to compare how fast the two networks learn."
    if changes:
        sentence = f"With recurrence the learning error needs {', '.join(changes)}. The paper has a third fewer."
    table = Table("Thousands of cycles to learn", header, rows, caption)
    return Finding(table, sentence, {"cycles_saved_by_recurrence": saved})
