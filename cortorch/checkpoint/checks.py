"""What must hold of a loaded module before a kernel may see it. Kernels check no index."""

from __future__ import annotations

from typing import Any

from cortorch import nn
from cortorch._util import checks as check

_MATRIX = ("out_features", "in_features")
#: Each tensor's shape, by the names of settings. Spiking parts are checked as they are restored.
_SHAPES: dict[type, dict[str, tuple[str, ...]]] = {
    nn.AntiHebbianInhibition: {"weight": ("size", "size")},
    nn.BidirectionalSynapse: {"weight": _MATRIX, "floor": _MATRIX[:1], "ceiling": (), "updates": ()},
    nn.FixedInhibition: {"weight": ("size", "size")},
    nn.HebbianSynapse: {"weight": _MATRIX},
    nn.HomeostaticGain: {"gain": ("size",)},
    nn.HomeostaticThreshold: {"theta": ("size",)},
    nn.Whitening: {"mean": ("size",), "covariance": ("size", "size"), "weight": ("size", "size")},
}


def check_module(module: Any) -> None:
    for name, settings in _SHAPES.get(type(module), {}).items():
        check.shape(module, name, getattr(module, name), [check.count(module, s, getattr(module, s)) for s in settings])
    if type(module) in (nn.StochasticPopulation, nn.PathwayReadout):
        check.shape(module, "members", module.members, ("pathways", "neurons"))
        check.bounded(module, "members", module.members, -1, check.count(module, "size", module.size) - 1)
    if type(module) is nn.StochasticPopulation:
        check.shape(module, "alive", module.alive, (module.size,))
    if type(module) is nn.PathwayReadout:
        check.shape(module, "weight", module.weight, module.members.shape)
    if isinstance(module, nn.Neuron):
        module._check_loaded()
