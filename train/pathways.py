"""Train a read-out of stochastic pathways. Copy this and change it. It takes configs/pathways*.toml; see --help."""

import torch

import cortorch
from cortorch.training import Job, main, responses


def pathways(
    updates: int = 50,
    neurons: int = 8000,
    pathways: int = 8,
    pathway_size: int = 1000,
    p: float = 0.5,
    p0: float = 0.4,
    error: float = 0.01,
    layout: str = "chain",
    dilution: float = 2.0,
    plastic: bool = True,
) -> Job:
    """A read-out learns overlapping pathways of unreliable neurons.

    With --pathways 0 there are as many as fit.
    """
    model = cortorch.models.PathwayAssembly(
        neurons,
        pathways or None,
        pathway_size,
        p=p,
        p0=p0,
        error=error,
        layout=layout,
        dilution=dilution,
        plastic=plastic,
    )
    count = len(model.population.members)
    signals = torch.eye(count + 1, count)  # each signal alone, and then none

    def evaluate() -> dict:
        shown = signals.repeat(max(45_000 // len(signals), 100), 1)
        active = responses(model, shown, 4096).view(-1, *signals.shape).float().mean(0)  # by signal, then by unit
        return {"miss_rate": 1 - active.diagonal().mean(), "interference_rate": (active * (1 - signals)).max()}

    return Job(model, lambda index: signals.repeat(100, 1), updates=updates * plastic, evaluate=evaluate)


if __name__ == "__main__":
    main(pathways, copy_to="pathways.safetensors")
