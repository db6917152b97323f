"""The content of the figures of Jitsev and von der Malsburg (2009), from one run's results."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from cortorch import plot
from cortorch.experiments.report import Picture
from cortorch.functional import gamma_rhythms
from cortorch.plot.charts import Chart, curves

CYCLES_PER_STEP = 250
WINDOW = 8  # steps in the 2,000 cycles that labels and errors are taken over
SNAPSHOTS = (8, 24)  # the steps at which weights are kept
_PERIOD = 25.0
_CYCLES = "cycles (thousands)"

Result = Mapping[str, Tensor]


def _named(result: Result, prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix).replace("_", "-"): result[name] for name in sorted(result) if name.startswith(prefix)
    }


def rhythm_picture() -> Picture:
    time = torch.arange(0, 2 * _PERIOD, 0.1)
    omega, nu = zip(*(gamma_rhythms(t) for t in time.tolist()), strict=True)
    chart = Chart(time, {"excitatory, ω": omega, "inhibitory, ν": nu}, "time (ms)", "strength")
    return Picture(
        "rhythms", curves("Two gamma cycles", [chart]), "One unit is left in each column once ν passes 0.5 (fig. 2)."
    )


def error_picture(errors: Mapping[str, Tensor]) -> Picture:
    """From each name's errors (..., steps)."""
    steps = max(error.shape[-1] for error in errors.values())
    series = {
        name: 100 * torch.nn.functional.pad(e, (0, steps - e.shape[-1]), value=torch.nan) for name, e in errors.items()
    }
    chart = Chart(torch.arange(1, steps + 1) * CYCLES_PER_STEP / 1000, series, _CYCLES, "error (%)")
    return Picture(
        "learning_error",
        curves("Learning error", [chart]),
        "A unit's label is its most frequent person in the 2,000 cycles before (fig. 12).",
    )


def development(result: Result) -> list[Picture]:
    """Figs. 4-8 and 10."""
    snapshots, weights = _named(result, "snapshot_"), dict[str, Tensor]()
    for kind, final in _named(result, "final_").items():
        weights |= {
            f"{kind}, {step * CYCLES_PER_STEP:,} cycles": w
            for step, w in zip(SNAPSHOTS, snapshots.get(kind, ()), strict=False)
        }
        weights[f"{kind}, at the end"] = final
    figure = plot.matrices(
        weights, "Weights as they form", "source", "unit", "weight", len(weights) // len(_named(result, "final_"))
    )
    drawn = [Picture("weights", figure, "The first part column, and the identity column (fig. 4).")]
    if len(result.get("theta", ())) < 2:
        return drawn
    x, structure = (
        torch.arange(1, len(result["theta"]) + 1) * (WINDOW // 2) * CYCLES_PER_STEP / 1000,
        _named(result, "structure_"),
    )
    charts = [
        Chart(x, {kind: s[:, i] for kind, s in structure.items()}, _CYCLES, name)
        for i, name in enumerate(("differentiation", "overlap", "sparseness"))
    ]
    charts.insert(
        1,
        Chart(
            x[1:],
            {kind: s[:, 0].diff() / x.diff() for kind, s in structure.items()},
            _CYCLES,
            "differentiation gained per 1,000 cycles",
        ),
    )
    drawn.append(
        Picture("structure", curves("Maturation of the projections", charts), "Eqs. 14 and 15 (figs. 5 and 6).")
    )
    top = result["course_identity"].shape[-1]
    layers = {"part units": slice(-top), "identity units": slice(-top, None)}
    thresholds = {name: result["theta"][:, units].T for name, units in layers.items()}
    activity = {name: result["activity"][:, units].T for name, units in layers.items()}
    figure = plot.matrices(thresholds, "Each unit's excitability", _CYCLES, "unit", "θ")
    drawn.append(Picture("thresholds", figure, "Fig. 7."))
    charts = [Chart(x, thresholds, _CYCLES, "θ"), Chart(x, activity, _CYCLES, "mean activity")]
    drawn.append(
        Picture("homeostasis", curves("Homeostasis", charts), "Mean ± standard deviation over units (fig. 8).")
    )
    if coordination := _named(result, "coordination_"):
        chart = Chart(x, coordination, _CYCLES, "correlation ρ")
        drawn.append(
            Picture(
                "coordination",
                curves("Signal coordination", [chart]),
                "Between the signals onto part units at the end of a cycle (fig. 10).",
            )
        )
    return drawn


def cycles(result: Result) -> list[Picture]:
    """Figs. 9 and 11."""
    identity, parts = result["course_identity"], result["course_parts"]
    steps = identity.shape[1]
    time = torch.arange(1, steps + 1) * _PERIOD / steps
    sequence = {"identity column": identity[:6].flatten(0, 1).T, "first part column": parts[:6, :, 0].flatten(0, 1).T}
    figure = plot.matrices(sequence, "Six cycles of recall", f"step ({_PERIOD / steps:g} ms)", "unit", "activity", 2)
    names = ("a trained face", "a failed recall" if result["failure_is_real"] else "parts of several faces")
    winners = parts[-2:, -1:].argmax(3, keepdim=True).expand(-1, steps, -1, -1)
    signals = {kind: s.gather(3, winners)[..., 0] for kind, s in _named(result, "signal_").items()}
    panels = {
        "identity winner's activity": identity[-2:].amax(2),
        "part winners' activity": parts[-2:].gather(3, winners).mean((2, 3)),
        "mean activity of part units": parts[-2:].mean((2, 3)),
        **{f"{kind} signal onto winners": signal.mean(2) for kind, signal in signals.items()},
    }
    if len(signals) > 1:
        panels["product of those signals"] = torch.stack(list(signals.values())).clamp(min=0).prod(0).mean(2)
    charts = [Chart(time, dict(zip(names, values, strict=True)), "time (ms)", name) for name, values in panels.items()]
    return [
        Picture("cycles", figure, "The second and fourth cycles show the same person (fig. 9)."),
        Picture(
            "recall",
            curves("One good cycle and one bad", charts, 4),
            "The winners' final activity is the confidence signal (figs. 9B and 11).",
        ),
    ]
