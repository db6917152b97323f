from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map


class Swaps(TorchFunctionMode):
    """Within it, torch's functions get other tensors in the place of some."""

    def __init__(self) -> None:
        super().__init__()
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}  # holding the first keeps its id from being used again

    def add(self, tensor: Tensor, other: Tensor) -> None:
        self._pairs[id(tensor)] = tensor, other

    def of(self, value: Any) -> Any:
        return self._pairs[id(value)][1] if id(value) in self._pairs else value

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*tree_map(self.of, args), **tree_map(self.of, kwargs or {}))
