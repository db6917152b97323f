"""Let a read-out learn overlapping stochastic pathways. Copy this and change it."""

import argparse

import torch

import cortorch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

assembly = cortorch.models.PathwayAssembly(neurons=8000, pathways=8, plastic=True, generator=0)
device = cortorch.choose_device(options.device, assembly)
assembly.to(device)
signals = torch.eye(9, 8, device=device)  # each signal alone, and then none
for _ in range(50):
    assembly(signals.repeat(100, 1))

active = assembly.eval()(signals.repeat(5000, 1)).view(5000, 9, 8).float().mean(0)  # by signal, then by unit
miss = 1 - float(active.diagonal().mean())
interference = float((active * (1 - signals)).max())
print(f"miss rate {miss:.4f}, worst interference {interference:.4f}")
print("by exact tails:", cortorch.analysis.error_rates(1000, assembly.overlap, p=0.5, p0=0.4))
cortorch.save(assembly, "pathways.safetensors")
