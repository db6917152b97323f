from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.random import Device
from cortorch.functional.pathways import balanced_threshold, check_probabilities, select_members, z_score
from cortorch.functional.spikes import as_binary
from cortorch.nn._members import CHUNK_VALUES, Members, as_members, take_width
from cortorch.nn._settings import Number, Rules
from cortorch.nn.base import PlasticModule


class PathwayReadout(PlasticModule):
    r"""A unit for each pathway, active when more of its members fire than its threshold.

    Given `members`, it is the read-out of Smyrnakis, Papadopouli, Pallagina and Smirnakis, with the
    threshold of their eq. 18 for `p`, `p0` and `overlap`, and it does not learn.

    Given a number of pathways instead, each unit listens to every neuron and learns, beyond the paper,
    from spikes and the presence of its own signal. A synapse counts how often its neuron fires with and
    without the signal, and is switched on if the rise is at least half that of the clear members. The
    threshold is the highest that misses a share `error` of the signals, if members fire independently:
    :math:`K = \sum \hat p - z \sqrt{\sum \hat p (1 - \hat p)}`. Counts add up, so the result does not depend on how
    trials are split into batches.

    Attributes:
        members: (pathways, synapses) the neurons that each unit listens to, padded with -1
        weight: boolean (pathways, synapses), which of them count
        threshold: (pathways,)

    Shape:
        - input: (batch, size), 0 or 1
        - output: boolean (batch, pathways)

    >>> PathwayReadout(1000, [range(1000)], p=0.5, p0=0.4, overlap=268).threshold
    tensor([463.1281])
    """

    members: Tensor
    weight: Tensor
    threshold: Tensor
    together: Tensor
    fired: Tensor
    shown: Tensor
    trials: Tensor
    _SETTINGS: Rules = {"error": Number(1e-300, 0.49)}

    def __init__(
        self,
        size: int,
        members: Members | int,
        *,
        p: float = 0.5,
        p0: float = 0.4,
        overlap: float = 0,
        error: float = 0.01,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size, 1, 2**31 - 1)
        self.plastic = isinstance(members, int)
        self.error = error
        counts: dict[str, tuple[int, ...]] = {}
        if isinstance(members, int):
            check.count(self, "the number of pathways", members)
            check.fits(self, f"learning {members:,} pathways from {size:,} neurons", 80 * members * size)
            self.register_buffer("members", torch.arange(size, dtype=torch.int32).repeat(members, 1))
            self.register_buffer("weight", torch.zeros(members, size, dtype=torch.bool))
            threshold = torch.zeros(members)
            counts = {"together": (members, size), "fired": (size,), "shown": (members,), "trials": ()}
        else:
            check_probabilities(self, p, p0)
            self.register_buffer("members", as_members(self, members, size))
            self.register_buffer("weight", self.members >= 0)
            sizes = as_float64(self.weight.sum(1))
            check.number(self, "overlap", overlap, 0, self.members.shape[1])
            threshold = balanced_threshold(sizes, sizes.clamp(max=overlap), p, p0)
        self.register_buffer("threshold", threshold.to(dtype or torch.get_default_dtype()).to(self.weight.device))
        for name, shape in counts.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.long))
        self.to(device)

    @property
    def learning(self) -> bool:
        return self.plastic and self.training and not self.frozen

    def counts(self, pre: Tensor) -> Tensor:
        """How many members of each pathway fire, as int32 (batch, pathways)."""
        pre = as_binary(self, "input", pre, ("batch", self.size), self.threshold)
        rows = len(self.members)  # a trace would fix the batch by which the pieces are sized
        if not torch.compiler.is_exporting():
            rows = max(CHUNK_VALUES // max(len(pre) * self.members.shape[1], 1), 1)
        parts = zip(self.members.split(rows), self.weight.split(rows), strict=True)
        return torch.cat([(pre[:, members] & weight).sum(2, dtype=torch.int32) for members, weight in parts], 1)

    def forward(self, pre: Tensor) -> Tensor:
        return self.counts(pre) > self.threshold

    def learn(self, pre: Tensor, signals: Tensor) -> None:
        """Update from the spikes `pre` (batch, size) and which `signals` (batch, pathways) were present."""
        pre = as_binary(self, "pre", pre, ("batch", self.size), self.threshold)
        signals = as_binary(self, "signals", signals, (len(pre), len(self.members)), self.threshold)
        rows = max(CHUNK_VALUES // self.size, 1)  # few enough for float32 to count exactly
        for spikes, present in zip(pre.split(rows), signals.split(rows), strict=True):
            sums = torch.cat([present, present.new_ones(len(present), 1)], 1).float().T @ spikes.float()
            self.together.add_(sums[:-1].long())
            self.fired.add_(sums[-1].long())
        self.shown.add_(signals.sum(0))
        self.trials.add_(len(pre))
        together, fired, shown, trials = map(as_float64, (self.together, self.fired, self.shown[:, None], self.trials))
        members = select_members(together, fired - together, shown, trials - shown) & (shown < trials)
        self.weight.copy_(members)
        chance = members * together / shown.clamp(min=1)
        spread = (chance * (1 - chance)).sum(1).sqrt()
        self.threshold.copy_((chance.sum(1) - (z_score(self.error) * spread).clamp(min=0.5)).clamp(min=0))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        take_width(self, state_dict, prefix, [] if self.plastic else ["members", "weight"])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{self.size}, pathways={len(self.members)}, plastic={self.plastic}"
