"""Train the delay-STDP ring of section II. Copy this and change it."""

import argparse

import torch

import cortorch
from cortorch import analysis
from cortorch.data import ring_inputs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

generator = torch.Generator().manual_seed(0)
ring = cortorch.models.SynfireRing(generator=generator)
ring.to(cortorch.choose_device(options.device, ring))

centres = torch.randint(100, (600,), generator=generator).repeat_interleave(4)  # a volley every 25 ms
ring.run(ring_inputs(centres, generator=generator), duration=60_000)

ring.eval().reset()
places = torch.arange(0, 100, 10)
spikes = ring.run(ring_inputs(places.repeat_interleave(40), generator=generator), duration=10_000).spikes["excitatory"]
rates = torch.bincount((spikes.time // 1000).long() * 100 + spikes.unit, minlength=1000).view(10, 100)  # Hz
synapse = ring.stimulus_synapse
correlation = analysis.weight_delay_correlation(synapse.weight, synapse.delays)
print(f"weight-delay correlation {correlation:.2f}, selectivity {analysis.ring_selectivity(rates, places):.2f}")

cortorch.plot.matrices({"": synapse.dense()}, "Weights", "input", "neuron", "weight").savefig("ring.png")
cortorch.save(ring, "ring.safetensors")
