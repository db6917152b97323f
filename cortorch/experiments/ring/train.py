from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch._util import checks as check
from cortorch._util.random import as_generator
from cortorch.data import ring_inputs
from cortorch.engine import work
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.glossary import AKIMITSU
from cortorch.experiments.report import Picture, Report, against
from cortorch.experiments.training import Experiment
from cortorch.functional import Spikes, ring_distance
from cortorch.models import SynfireRing
from cortorch.nn.delay_stdp import Pairing
from cortorch.plot.charts import Chart, curves

PERIOD, REPEATS = 25.0, 4  # ms between volleys, and volleys of one pattern in training
PATTERNS, VOLLEYS = 10, 40  # of the probe
_SHOWN = 500.0  # ms in a raster
_LARGEST_MATRIX = 2000


@dataclass(frozen=True)
class RingConfig(TrainConfig):
    seconds: int = 60
    """Simulated time to train for."""
    size: int = 100
    """Excitatory neurons, and inputs. There are half as many inhibitory neurons."""
    width: float = 0.25
    """The share of the inputs that fire in a volley."""
    jitter: float = 0.5
    """sigma_st, the standard deviation of spike times in a volley, in ms."""
    delay_spread: float = 0.0
    """sigma_cd, the standard deviation of conduction delays, in ms."""
    background_rate: float = 10.0
    """The rate of all random inputs, in Hz."""
    recurrent: bool = False
    """Whether excitatory neurons excite their neighbours, as in section IV."""
    inhibition: bool = True
    """Whether the inhibitory neurons feed back."""
    pairing: Pairing = "reduced"
    """Which pairs of spikes STDP counts."""
    dt: float = 0.1
    """The step, in ms."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "seconds")
        self.at_least(10, "size")
        check.number("config", "width", self.width, 1 / self.size, 1)
        check.number("config", "jitter", self.jitter, 0)
        check.number("config", "dt", self.dt, 0.001, 1)
        check.number("config", "background_rate", self.background_rate, 0, 1000 / self.dt)


def drive(model: SynfireRing, config: RingConfig, centres: Tensor, seed: int) -> tuple[Spikes, Spikes]:
    """Show one volley for each of `centres`. Returns the stimulus, and the excitatory spikes on the CPU."""
    inputs = ring_inputs(
        centres,
        config.size,
        width=round(config.width * config.size),
        jitter=config.jitter,
        background_rate=config.background_rate,
        dt=config.dt,
        generator=seed,
    )
    time, unit, _ = model.run(inputs, PERIOD * len(centres)).spikes["excitatory"]
    return inputs["stimulus"], Spikes(time.cpu(), unit.cpu())


def _excerpt(spikes: Spikes, duration: float = _SHOWN) -> Tensor:
    return torch.stack([spikes.time, spikes.unit.double()])[:, spikes.time < duration].float()


class RingExperiment(Experiment):
    """Train the delay-STDP ring of Akimitsu, Okabe and Hirose on synchronous volleys (section II by default)."""

    Config = RingConfig
    unit = "second"
    length = ("seconds",)
    model: SynfireRing

    def __init__(self, config: RingConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps = config.seconds
        self.model = SynfireRing(
            config.size,
            delay_spread=config.delay_spread,
            recurrent=config.recurrent,
            inhibition=config.inhibition,
            pairing=config.pairing,
            dt=config.dt,
            backend=config.backend,
            generator=self.seed("wiring"),
            device=device,
        )
        self.untrained = copy.deepcopy(self.model).eval()
        self.untrained.run(duration=0)  # a wrong back end fails here

    @staticmethod
    def step_work(config: RingConfig) -> work.Work:
        return work.spiking_step(4 * config.size, 375 * config.size, 1)

    def _second(self, model: SynfireRing, index: int) -> tuple[Spikes, Spikes]:
        generator = as_generator(self.seed("centres", index))
        centres = torch.randint(self.config.size, (round(1000 / PERIOD / REPEATS),), generator=generator)
        return drive(model, self.config, centres.repeat_interleave(REPEATS), self.seed("spikes", index))

    def step(self, index: int) -> None:
        self._second(self.model, index)
        synapse = self.model.stimulus_synapse
        self.record(correlation=torch.tensor(analysis.weight_delay_correlation(synapse.weight, synapse.delays)))
        self.track(index, weight_delay_correlation=self.history["correlation"][-1], mean_weight=synapse.weight.mean())

    def fields(self) -> Tensor | None:
        return self.model.stimulus_synapse.dense()[None] if self.config.size <= _LARGEST_MATRIX // 4 else None

    def _probe(self, model: SynfireRing) -> dict[str, Tensor]:
        """The paper's test, with frozen weights, from rest, and on a copy."""
        size, model = self.config.size, copy.deepcopy(model).eval()
        model.reset()
        centres = torch.arange(PATTERNS) * size // PATTERNS
        stimulus, spikes = drive(model, self.config, centres.repeat_interleave(VOLLEYS), self.seed("probe"))
        volley = (spikes.time / PERIOD).long()
        counts = (volley // VOLLEYS * size + spikes.unit).bincount(minlength=PATTERNS * size).view(PATTERNS, size)
        lag = spikes.time - (volley + 0.5) * PERIOD
        evoked = (ring_distance(spikes.unit, centres[volley // VOLLEYS], size) <= size / 10) & (
            lag > -3 * self.config.jitter
        )
        first = torch.full((PATTERNS * VOLLEYS * size,), math.inf, dtype=lag.dtype)
        first.scatter_reduce_(0, (volley * size + spikes.unit)[evoked], lag[evoked], "amin")
        training_input, training_spikes = self._second(model, 0)
        return {
            "centres": centres,
            "rates": counts / (VOLLEYS * PERIOD / 1000),
            "latency": first[first.isfinite()].mean(),
            "coincidences": analysis.coincidence_histogram(spikes, size),
            "probe_input": _excerpt(stimulus, 3000),
            "input": _excerpt(training_input),
            "spikes": _excerpt(training_spikes),
        }

    def measure(self) -> dict[str, Tensor | float]:
        """The measures, as floats, and what the figures are drawn from."""
        size, synapse = self.config.size, self.model.stimulus_synapse
        before, after = self._probe(self.untrained), self._probe(self.model)
        weight, delays = synapse.weight.cpu() / synapse.w_max, synapse.delays.cpu()
        by_delay, quarter = weight[delays.argsort(stable=True)], len(weight) // 4
        rates, centres, bands = after["rates"], after["centres"], (size / 10, size / 4)
        shown = (synapse.pre < _LARGEST_MATRIX).cpu() & (synapse.post < _LARGEST_MATRIX).cpu()
        maps = torch.full((2, *[min(size, _LARGEST_MATRIX)] * 2), torch.nan)
        maps[:, synapse.post.cpu()[shown], synapse.pre.cpu()[shown]] = torch.stack([weight, delays])[:, shown]
        return {
            "weight_delay_correlation": analysis.weight_delay_correlation(weight, delays),
            "selectivity": analysis.ring_selectivity(rates, centres, *bands),
            "roughness": analysis.roughness(rates),
            "selectivity_untrained": analysis.ring_selectivity(before["rates"], centres, *bands),
            "shortest_quartile_weight": float(by_delay[:quarter].mean()),
            "longest_quartile_weight": float(by_delay[-quarter:].mean()),
            "latency_change": float(after["latency"] - before["latency"]),
            "lag1_covariance": float(analysis.ring_covariance(rates)[1]),
            "map_error": analysis.map_error(rates, centres),
            "mean_rate": float(rates.mean()),
            **after,
            "spikes_untrained": before["spikes"],
            "weight": maps[0],
            "delays": maps[1],
        }

    def evaluate(self) -> Report:
        result = self.measure()
        metrics = {name: value for name, value in result.items() if isinstance(value, float)}
        verdict = (
            f"After {self.steps} s the correlation of weight with delay is {metrics['weight_delay_correlation']:.2f}, "
            f"and the selectivity is {metrics['selectivity']:.2f}. "
        ) + against(
            metrics["selectivity"], {"the untrained ring": metrics["selectivity_untrained"]}, True, "{:.2f}".format
        )
        arrays = {"trained": {name: torch.as_tensor(value) for name, value in result.items()}}
        pictures = wiring_pictures(arrays) + pattern_pictures(arrays)
        if self.steps:
            series = {"r": self.recorded("correlation")}
            chart = Chart(torch.arange(1, self.steps + 1), series, "simulated time (s)", "weight–delay correlation")
            pictures.append(
                Picture("learning", curves("Learning", [chart]), "Stimulus synapses onto excitatory neurons.")
            )
        return Report("Delay-STDP ring", verdict, metrics, pictures=pictures, paper=AKIMITSU)


def wiring_pictures(results: Mapping[str, Mapping[str, Tensor]], prefix: str = "") -> list[Picture]:
    """Delays, the weights that STDP left, and the spikes before and after."""
    first = next(iter(results.values()))
    axes = ("input", "excitatory neuron")
    delays = {name: result["delays"] for name, result in results.items()}
    weights = {name: result["weight"] for name, result in results.items()}
    rasters = {"input": first["input"], "before learning": first["spikes_untrained"]}
    rasters |= {name: result["spikes"] for name, result in results.items()}
    return [
        Picture(
            f"{prefix}delays", plot.matrices(delays, "Conduction delays", *axes, "ms"), "White is no synapse (fig. 3a)."
        ),
        Picture(
            f"{prefix}weights",
            plot.matrices(weights, "Weights after learning", *axes, "w / w_max", vmin=0, vmax=1),
            "With inhibition, only the shortest delays keep their weight (figs. 3b and 4).",
        ),
        Picture(
            f"{prefix}raster",
            plot.raster(rasters, "Training stimulus and excitatory spikes"),
            "Each pattern comes four times, and the weights are frozen here (figs. 3c, 6a and 7).",
        ),
    ]


def pattern_pictures(results: Mapping[str, Mapping[str, Tensor]]) -> list[Picture]:
    """The rates under the probe's ten patterns."""
    maps = {f"{name}, smoothed": analysis.smooth_ring(result["rates"]) for name, result in results.items()}
    maps |= {name: result["rates"] for name, result in results.items()}
    size = next(iter(maps.values())).shape[1]
    neurons, apart = torch.arange(size), torch.arange(size // 2 + 1)
    one = {name: result["rates"][7] for name, result in results.items()}
    covariance = {name: analysis.ring_covariance(result["rates"]) for name, result in results.items()}
    pairs = {name: result["coincidences"][1:] for name, result in results.items()}
    charts = [
        Chart(neurons, one, "excitatory neuron", "rate (Hz)", "Pattern 8"),
        Chart(apart, covariance, "distance (neurons)", "covariance / variance", "Covariance of rates"),
        Chart(apart[1:], pairs, "distance (neurons)", "pairs of spikes within 1 ms", "Coincidences"),
    ]
    figure = plot.matrices(
        maps, "Rates under the ten patterns", "excitatory neuron", "pattern", "Hz", 2, extent=(0, size, 0.5, 10.5)
    )
    return [
        Picture("rates", figure, "Smoothing is over 11 neighbours, as in eq. 8 (fig. 8)."),
        Picture("local_structure", curves("Local structure of the patterns", charts, 3), "Figs. 9 and 10, and eq. 5."),
    ]
