from __future__ import annotations

import torch
from torch import Tensor

from cortorch._compat.rate_parts import unknown_part
from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch._util.transforms import guard_fast_state
from cortorch.engine.choice import BACKENDS, BackendName, choose, load
from cortorch.functional.spikes import as_binary
from cortorch.nn import PathwayReadout, PlasticModule, StochasticPopulation
from cortorch.nn._settings import Choice, Rules
from cortorch.nn.base import adopt
from cortorch.nn.stochastic_population import draw_keys, firing_levels

_SPIKES_AT_ONCE = 2**23


class PathwayNetwork(PlasticModule):
    """A stochastic population and its read-out.

    Trials are streamed, so the spikes of a whole batch never exist at once. In training mode a plastic
    read-out learns from the batch after answering it. There is a Numba kernel and no Triton one.

    Shape:
        - input: (batch, pathways), which signals are present, 0 or 1
        - output: boolean (batch, pathways), which read-out units are active

    >>> members = [[0, 1, 2], [2, 3, 4]]
    >>> population = StochasticPopulation(5, members, p=1.0, p0=0.0)
    >>> PathwayNetwork(population, PathwayReadout(5, members, p=1.0, p0=0.0, overlap=1))(torch.tensor([[1, 0]]))
    tensor([[ True, False]])
    """

    _SETTINGS: Rules = {"backend": Choice(BACKENDS)}

    def __init__(
        self,
        population: StochasticPopulation,
        readout: PathwayReadout,
        *,
        backend: BackendName = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if population.size != readout.size:
            raise check.fail(self, f"the population has {population.size} neurons but the read-out has {readout.size}.")
        self.population, self.readout = population, readout
        adopt(readout)
        self.backend = backend
        self.to(device=device, dtype=dtype)

    def reset(self) -> None:
        """Start the trials outside training again from the first."""
        self.population.reset()

    def _limit(self, backend: str) -> str | None:
        if backend == "triton":
            return "pathways have no Triton kernel, having no time loop to fuse"
        return unknown_part([(self.population, StochasticPopulation), (self.readout, PathwayReadout)])

    def _stream(self, signals: Tensor, decide: bool) -> Tensor:
        population, readout = self.population, self.readout
        signals = as_binary(self, "signals", signals, ("batch", len(population.members)), population.p)
        guard_fast_state(population)
        backend = choose(type(self).__name__, self.backend, population.p, self._limit, None)
        learning = self.learning and readout.learning
        # What the read-out learns from one part of a batch must not change its answer to the next.
        before = {name: getattr(readout, name).clone() for name in ("weight", "threshold") if learning}
        levels = firing_levels(population) if backend == "numba" else None
        rows = max(_SPIKES_AT_ONCE // population.size, 1)
        out = torch.empty(
            len(signals), len(readout.members), dtype=torch.bool if decide else torch.int32, device=signals.device
        )
        rows = rows if levels is None else max(rows // 64, 1) * 64
        for present, answer in zip(signals.split(rows), out.split(rows), strict=True):
            if levels is None:
                spikes = population(present)
                answer.copy_(
                    torch.func.functional_call(readout, before, (spikes,)) if decide else readout.counts(spikes)
                )
            else:
                wiring = (population.members, readout.members, before.get("weight", readout.weight))
                spikes, counts = load(backend, "pathways").run(
                    present, draw_keys(population, len(present)), levels, *wiring
                )
                answer.copy_(counts > before.get("threshold", readout.threshold) if decide else counts)
            if learning and decide:
                readout.learn(spikes.flatten(0, -2)[: len(present)], present)
        return out

    def counts(self, signals: Tensor) -> Tensor:
        """How many members of each read-out unit fire in fresh trials, as int32 (batch, pathways). Nothing learns."""
        return self._stream(signals, False)

    def forward(self, signals: Tensor) -> Tensor:
        return self._stream(signals, True)

    def extra_repr(self) -> str:
        return f"backend={self.backend!r}"
