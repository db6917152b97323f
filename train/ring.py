"""Train the delay-STDP ring. Copy this and change it. It takes configs/ring*.toml; see --help."""

import torch

import cortorch
from cortorch import analysis
from cortorch.training import Job, main


def ring(
    seconds: int = 60,
    size: int = 100,
    width: float = 0.25,
    jitter: float = 0.5,
    delay_spread: float = 0.0,
    recurrent: bool = False,
    inhibition: bool = True,
) -> Job:
    """A ring of spiking neurons learns from volleys, which come every 25 ms."""
    model = cortorch.models.SynfireRing(size, delay_spread=delay_spread, recurrent=recurrent, inhibition=inhibition)
    synapse = model.stimulus_synapse

    def volleys(centres: torch.Tensor) -> dict:
        return cortorch.data.ring_inputs(centres, size, width=round(width * size), jitter=jitter)

    def one_second(index: int) -> dict:
        return volleys(torch.randint(size, (10,)).repeat_interleave(4))

    def step(inputs: dict, index: int) -> dict:
        spikes = model.run(inputs, duration=1000, show_progress=False).spikes["excitatory"]
        return {"rate": len(spikes.time) / size, "mean_weight": synapse.weight.mean()}

    def evaluate() -> dict:
        model.reset()
        places = torch.arange(10) * size // 10
        spikes = model.run(volleys(places.repeat_interleave(40)), duration=10_000).spikes["excitatory"]
        rates = torch.bincount((spikes.time // 1000).long() * size + spikes.unit, minlength=10 * size).view(10, size)
        return {
            "weight_delay_correlation": analysis.weight_delay_correlation(synapse.weight, synapse.delays),
            "selectivity": analysis.ring_selectivity(rates, places, size / 10, size / 4),
            "Only the short delays keep their weight": cortorch.plot.wiring({"stimulus": synapse}),
        }

    return Job(model, one_second, updates=seconds, step=step, evaluate=evaluate)


if __name__ == "__main__":
    main(ring, copy_to="ring.safetensors")
