"""The weights that a synapse between two sheets starts with."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch.functional.sheets import Outline, Sheet, Windows
from cortorch.nn._generate import Values, evaluate, is_shared
from cortorch.wiring import Window


def windows_of(owner: object, sizes: tuple[int, int], rule: Window, dtype: torch.dtype) -> Windows:
    source, target = sizes
    if not (isinstance(source, Sheet) and isinstance(target, Sheet)):
        example = "LinearSynapse(Sheet(28, 28), Sheet(24, 24), wiring=Window(2))"
        raise check.fail(owner, f"a Window needs a cortorch.wiring.Sheet for each of the two sizes, as in {example}.")
    return Windows(owner, source, target, Outline(rule.radius, rule.square, rule.shared, rule.own_map), dtype.itemsize)


def ends(windows: Windows) -> tuple[Tensor, Tensor]:
    """Each synapse's source and target, on the CPU."""
    host = torch.device("cpu")
    return windows.indices("source", host).long(), windows.indices("target", host).long()


def starting_weights(owner: object, windows: Windows, weight: Values, seed: int | None) -> Tensor:
    """(weights,), as they are stored. A gradient passes."""
    if is_shared(weight):
        return as_float64(weight).expand(windows.weights)
    if isinstance(weight, Tensor):
        if weight.shape == (windows.weights,):
            return weight
        if weight.shape == windows.picture_shape:
            return windows.from_pictures(owner, weight)
        if weight.shape == (windows.target, windows.source) and not windows.outline.shared:
            return weight[ends(windows)[::-1]]
        forms = f"({windows.weights},), or {windows.picture_shape} as pictures of the windows"
        raise check.fail(owner, f"weight must have shape {forms}, got {tuple(weight.shape)}.")
    if not callable(weight):  # a distribution
        nobody = torch.zeros((), dtype=torch.long, device="cpu").expand(windows.weights)
        return evaluate(owner, "weight", weight, nobody, nobody, seed)
    if windows.outline.shared:
        raise check.fail(owner, "a shared weight has no one source and target. Give a tensor, or use offsets().")
    return evaluate(owner, "weight", weight, *ends(windows), seed)
