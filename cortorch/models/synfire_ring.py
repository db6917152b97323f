from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed, as_generator
from cortorch.circuits.projection import Projection
from cortorch.circuits.spiking_network import SpikingNetwork
from cortorch.engine.choice import BackendName
from cortorch.functional.lattice import ring_distance
from cortorch.nn.delay_stdp import DelaySTDPSynapse, Pairing


class SynfireRing(SpikingNetwork):
    """The ring of Akimitsu, Okabe and Hirose, in which STDP keeps the synapses with the shortest delays.

    The input "stimulus" (`size` units) reaches the populations "excitatory" (`size`) and "inhibitory"
    (half as many) with delays that grow with distance around the ring, up to 3 ms. The inputs
    "background_excitatory" (`size`) and "background_inhibitory" (half) carry noise. The defaults are
    section II. Section IV is ``SynfireRing(delay_spread=3, recurrent=True)``.

    Args:
        size: even. Above 100 the wiring thins, so that each neuron keeps the paper's number of synapses.
        delay_spread: the standard deviation of each stimulus synapse's delay in ms, the paper's
            :math:`\\sigma_{cd}`. Delays are then clipped to 0-5 ms.
        recurrent: whether excitatory neurons excite their neighbours within 10 places.
        inhibition: False cuts the projections from the inhibitory population.

    >>> SynfireRing(generator=0)({"stimulus": torch.zeros(1, 50, 100)})["excitatory"].shape
    torch.Size([1, 50, 100])
    """

    def __init__(
        self,
        size: int = 100,
        *,
        delay_spread: float = 0.0,
        recurrent: bool = False,
        inhibition: bool = True,
        pairing: Pairing = "reduced",
        dt: float = 0.1,
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if check.count("SynfireRing", "size", size, 4) % 2:
            raise check.fail("SynfireRing", f"size must be even, to have half as many inhibitory neurons, got {size}.")
        check.fits("SynfireRing", f"a ring of {size:,}", 50_000 * size)
        check.number("SynfireRing", "delay_spread", delay_spread, 0)
        random: dict[str, Any] = {"generator": as_generator(generator), "dtype": torch.float64}
        inputs = {"stimulus": size, "background_excitatory": size, "background_inhibitory": size // 2}
        populations = {"excitatory": size, "inhibitory": size // 2}
        sizes, thinning, links = inputs | populations, min(100 / size, 1.0), []

        def pairs(source: str, target: str, probability: float) -> Tensor:
            """Each pair with this probability, found by the gaps between them and so in memory of their number."""
            total, p = sizes[source] * sizes[target], probability * thinning
            flat = torch.arange(total) if p == 1 else torch.empty(int(total * p + 8 * (total * p) ** 0.5 + 8))
            if p < 1:
                flat = flat.double().geometric_(p, generator=random["generator"]).cumsum(0).long() - 1
            flat = flat[flat < total]
            both = torch.stack([flat // sizes[source], flat % sizes[source]])
            return both[:, both[0] != both[1]] if source == target else both

        def add(source: str, target: str, indices: Tensor, delays: Tensor | float, **rule: Any) -> None:
            draw, inhibits = torch.rand(indices.shape[1], **random), source.endswith("inhibitory")
            weight = 0.18 + 0.04 * draw if inhibits else (0.45 + 0.1 * draw) * rule.get("w_max", 0.05)
            options = {"indices": indices, "plastic": not inhibits, "pairing": pairing, "dtype": dtype, **rule}
            synapse = DelaySTDPSynapse(sizes[source], sizes[target], delays, weight, dt=dt, **options)
            links.append(Projection(source, target, synapse, "inhibitory" if inhibits else "excitatory"))

        with torch.device("cpu"):  # the wiring is drawn there, whatever the default
            for target, spacing in (("excitatory", 1), ("inhibitory", 2)):
                indices = pairs("stimulus", target, 0.8)
                delays = 3.0 * ring_distance(spacing * indices[0], indices[1], size).double() / (size / 2)
                add(
                    "stimulus",
                    target,
                    indices,
                    (delays + delay_spread * torch.randn(len(delays), **random)).clamp(0, 5),
                )
                for source in ("background_excitatory", "background_inhibitory"):
                    add(source, target, pairs(source, target, 0.8), 0.0)
                if inhibition:
                    add("inhibitory", target, pairs("inhibitory", target, 1.0), 1.0)
                if recurrent:
                    offsets = (torch.arange(-10, 11) % size).unique()[int(target == "excitatory") :]
                    post = torch.arange(sizes[target]).repeat_interleave(len(offsets))
                    indices = torch.stack([post, (spacing * post + offsets.repeat(sizes[target])) % size])
                    add("excitatory", target, indices, 0.5, w_max=0.025, a_minus=0.015)
        device = device or torch.get_default_device()
        super().__init__(inputs, populations, links, dt=dt, backend=backend, device=device, dtype=dtype)

    @property
    def stimulus_synapse(self) -> DelaySTDPSynapse:
        """The synapses from the stimulus to the excitatory neurons, which the paper's figures show."""
        return self.projections[0].synapse
