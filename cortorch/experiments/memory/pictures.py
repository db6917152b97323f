"""The content of the figures of Jitsev and von der Malsburg (2009), from one run's results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from cortorch import plot
from cortorch.experiments.memory.config import WINDOW_STEPS
from cortorch.experiments.report import Picture
from cortorch.functional import gamma_rhythms
from cortorch.plot.charts import Chart, curves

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


def _named_error(result: Result) -> Tensor:
    """In %, among the cycles whose winner had a name by then. It is NaN where none had."""
    error = result["error"]
    unnamed = result.get("unnamed", error[:0])
    unrecorded = (torch.arange(len(error) - len(unnamed)) == 0).to(error)  # a first release's run, resumed
    unnamed = torch.cat([unrecorded, unnamed])
    return 100 * (error - unnamed) / (1 - unnamed)


def error_picture(runs: Mapping[str, Sequence[Result]]) -> Picture:
    """From each name's results, one for each seed. Names whose runs differ in length get a panel of their own."""
    charts: dict[tuple[int, int], dict[str, Tensor]] = {}
    for name, seeds in runs.items():
        errors = torch.stack([_named_error(result) for result in seeds])
        charts.setdefault((errors.shape[1], int(seeds[0]["cycles_per_step"])), {})[name] = errors
    panels = [
        Chart(torch.arange(1, steps + 1) * cycles / 1000, series, _CYCLES, "error (%)", " and ".join(series))
        for (steps, cycles), series in charts.items()
    ]
    caption = (
        "How often the winning identity unit is named after someone else than the person shown. A unit is named after "
        "whom it won for most in the cycles before, and units with no name yet are not counted. So a curve that stays "
        "high is at chance, and its fall is learning (the paper's fig. 12)."
    )
    return Picture("learning_error", curves("Learning error", panels), caption)


def _weights(result: Result) -> Picture:
    snapshots, finals, weights = _named(result, "snapshot_"), _named(result, "final_"), dict[str, Tensor]()
    for kind, final in finals.items():
        for step, weight in zip(SNAPSHOTS, snapshots.get(kind, ()), strict=False):
            weights[f"{kind}, {step * int(result['cycles_per_step']):,} cycles"] = weight
        weights[f"{kind}, at the end"] = final
    scale = {"vmin": 0, "vmax": max(float(weight.max()) for weight in weights.values())}
    columns = len(weights) // len(finals)
    figure = plot.matrices(weights, "Weights as they form", "source", "unit", "weight", columns, **scale)
    caption = (
        "The first part column and the identity column, on one colour scale. All weights start equal. From left to "
        "right, each unit's row comes to prefer a few sources of its own (fig. 4)."
    )
    return Picture("weights", figure, caption)


def _structure(result: Result, x: Tensor) -> Picture:
    structure = _named(result, "structure_")
    charts = [
        Chart(x, {kind: s[:, i] for kind, s in structure.items()}, _CYCLES, name)
        for i, name in enumerate(("differentiation", "overlap", "sparseness"))
    ]
    gains = {kind: s[:, 0].diff() / x.diff() for kind, s in structure.items()}
    charts.insert(1, Chart(x[1:], gains, _CYCLES, "differentiation gained per 1,000 cycles"))
    caption = (
        "As a projection matures, its units' weights differ more, overlap less and grow sparser. The order in which "
        "the curves rise is the order in which the kinds of projection form (figs. 5 and 6)."
    )
    return Picture("structure", curves("Maturation of the projections", charts), caption)


def _homeostasis(result: Result, x: Tensor) -> list[Picture]:
    top = result["course_identity"].shape[-1]
    layers = {"part units": slice(-top), "identity units": slice(-top, None)}
    thresholds = {name: result["theta"][:, units].T for name, units in layers.items()}
    activity = {name: result["activity"][:, units].T for name, units in layers.items()}
    figure = plot.matrices(thresholds, "Each unit's excitability", _CYCLES, "unit", "θ")
    for ax, values in zip(figure.axes, thresholds.values(), strict=False):
        ax.images[0].set_extent((0, float(x[-1]), -0.5, len(values) - 0.5))
    charts = [Chart(x, thresholds, _CYCLES, "θ"), Chart(x, activity, _CYCLES, "mean activity")]
    if "awake_theta" in result:
        awake, slept = (theta.sort().values for theta in (result["awake_theta"][0], result["last_theta"]))
        series = {"before sleep": awake, "after sleep": slept}
        charts.append(Chart(torch.arange(len(awake)), series, "units, in order of θ", "θ"))
    each = "A row is a unit. One that wins too often turns darker, which makes it harder to excite (fig. 7)."
    together = (
        "Mean ± standard deviation over units. The thresholds move until every unit is about as active as the others "
        "in its column (fig. 8). Sleep, if there was any, then brings the thresholds close together."
    )
    return [Picture("thresholds", figure, each), Picture("homeostasis", curves("Homeostasis", charts, 3), together)]


def development(result: Result) -> list[Picture]:
    """Figs. 4-8 and 10."""
    if len(result.get("theta", ())) < 2:
        return [_weights(result)]
    x = torch.arange(1, len(result["theta"]) + 1) * (WINDOW_STEPS // 2) * result["cycles_per_step"] / 1000
    drawn = [_weights(result), _structure(result, x), *_homeostasis(result, x)]
    if coordination := _named(result, "coordination_"):
        figure = curves("Signal coordination", [Chart(x, coordination, _CYCLES, "correlation ρ")])
        caption = "A curve rises as two kinds of input to the part units come to favour the same units (fig. 10)."
        drawn.append(Picture("coordination", figure, caption))
    return drawn


def cycles(result: Result) -> list[Picture]:
    """Figs. 9 and 11."""
    identity, parts = result["course_identity"], result["course_parts"]
    steps = identity.shape[1]
    time = torch.arange(1, steps + 1) * _PERIOD / steps
    sequence = {"identity column": identity[:6].flatten(0, 1).T, "first part column": parts[:6, :, 0].flatten(0, 1).T}
    sequence = {name: values.clamp(max=1.5) for name, values in sequence.items()}  # a winner overshoots for a moment
    step = f"step ({_PERIOD / steps:g} ms)"
    figure = plot.matrices(sequence, "Six cycles of recall", step, "unit", "activity, up to 1.5", 2)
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
    winning = (
        "Each cycle starts with all units alike and ends with one. The second and fourth cycles show the same person, "
        "so the same units win in both (fig. 9)."
    )
    doubt = "In the bad cycle the signals agree less, and so the winners end lower (figs. 9B and 11)."
    return [
        Picture("cycles", figure, winning),
        Picture("recall", curves("One good cycle and one bad", charts, 4), doubt),
    ]
