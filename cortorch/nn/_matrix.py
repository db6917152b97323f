"""The base of the rate circuits' own synapses, whose `weight` is a matrix and whose call is a plain function."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch.functional.connectivity import Layout
from cortorch.functional.synapse_state import SynapseState
from cortorch.nn._alone import checked, sent_by
from cortorch.nn._part import overrides
from cortorch.nn.base import PlasticModule
from cortorch.nn.synapse import Synapse

_DERIVED = ("in_features", "out_features", "delays", "pre", "post")


class MatrixSynapse(Synapse):
    """All pairs, with no delay. It stores nothing of a Synapse's but `weight`, which is (targets, sources)."""

    strength: float
    plastic = True
    dt = 0.1
    _layout: Layout = "rows"
    _registers_tensors = False

    def __init__(self) -> None:
        PlasticModule.__init__(self)

    __setattr__ = PlasticModule.__setattr__  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if name not in _DERIVED or name in self._buffers or name in self._parameters or name in self._modules:
            return nn.Module.__getattr__(self, name)
        if name == "delays":
            return torch.zeros((), device="cpu")
        return self.size if name.endswith("features") else super().__getattr__(name)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name in _DERIVED:  # a subclass may have its own use for the name
            self._buffers.setdefault(name, None)
        super().register_buffer(name, tensor, persistent)

    @cached_property
    def _fast_state(self) -> SynapseState:  # type: ignore[override]
        return SynapseState()

    @property
    def _weights(self) -> Tensor:
        check.shape(self, "weight", self.weight, (self.out_features, self.in_features))
        if not self.weight.is_contiguous():
            self.weight.data = self.weight.contiguous()
        return self.weight.view(-1)

    def on_step(self, s: Any) -> Tensor:
        return self.strength * s.weight * s.source.output

    def _product(self, pre: Tensor) -> Tensor:
        """The sums of our own `on_step`. The weights are copied, so learning may come before a backward pass."""
        return pre @ (self.strength * self.weight).T

    def forward(self, pre: Tensor) -> Tensor:
        pre = checked(self, pre)
        return sent_by(self, pre) if overrides(self, "on_step") else self._product(pre)

    def _has_on_settled(self) -> bool:
        """A rule that pools its statistics over calls is in `learn`, which an episode's end then calls."""
        return super()._has_on_settled() or type(self).learn is not Synapse.learn

    def _export(self) -> dict[str, Any]:
        return super()._export() if self._fast_state.trials else {}

    def _restore(self, state: dict[str, Any]) -> None:
        if state:
            check.choice(self, "layout", state.get("layout", ""), ("rows",))
            super()._restore(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        PlasticModule.__setstate__(self, state)
