"""Parts that work with rates in a Network. They are written as a user's are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._generate import Values
from cortorch.nn._settings import Number, Rules, Setting
from cortorch.nn.neuron import Neuron
from cortorch.nn.synapse import Shared, Synapse, has_a_rule
from cortorch.wiring import Sheet, Window


class LeakyRate(Neuron):
    r"""Rate neurons that relax towards a function of their input, by forward Euler.

    .. math:: \tau \dot r = -r + f(\text{drive} + b)

    Args:
        nonlinearity: :math:`f`, any element-wise torch code. None is linear. A checkpoint can hold a module, or one of
            torch's own activations.
        tau: in ms. With ``tau=dt`` the rate is :math:`f` of the last step's input.
        bias: :math:`b`.

    Shape:
        - input, output: (..., size)

    >>> LeakyRate(2, torch.relu, tau=2.0, dt=1.0)(torch.tensor([4.0, -4.0]))[0]
    tensor([2., 0.])
    """

    output = "rate"
    _SETTINGS: Rules = {"tau": Number(0, above=True, each=True), "bias": Number(each=True)}

    def __init__(
        self,
        size: int,
        nonlinearity: Callable[[Tensor], Tensor] | None = None,
        *,
        tau: Setting = 10.0,
        bias: Setting = 0.0,
        dt: float = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, state={"r": 0.0}, ports=("drive",), dt=dt)
        if nonlinearity is not None and not callable(nonlinearity):
            raise check.fail(self, f"nonlinearity must be a function, such as torch.relu, got {nonlinearity!r}.")
        self.nonlinearity = nonlinearity
        self.tau = tau
        self.bias = bias
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def step(self, s: Any, drive: Tensor, dt: float) -> Tensor:
        aim = drive + self.bias if self.nonlinearity is None else self.nonlinearity(drive + self.bias)
        s.r = s.r + dt / self.tau * (aim - s.r)
        return s.r


class LinearSynapse(Synapse):
    """In every step it sends its weight times its source's output. The arguments are those of :class:`Synapse`.

    >>> LinearSynapse(2, 1, weight=torch.tensor([[0.5, -2.0]]))(torch.tensor([[1.0, 0.5]]))
    tensor([[-0.5000]])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | Shared | None = None,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, **{"plastic": has_a_rule(self), **options})

    def on_step(self, s: Any) -> Tensor:
        return s.weight * s.source.output


class GapJunction(Synapse):
    """An electrical synapse, which sends its weight times the source's potential less the target's.

    It acts one way, so a junction between two neurons is two synapses. The other arguments are those of
    :class:`Synapse`.

    Args:
        variable: the potential's name, on both sides.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | Shared | None = None,
        *,
        variable: str = "v",
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, **{"plastic": has_a_rule(self), **options})
        self.variable = variable

    def on_step(self, s: Any) -> Tensor:
        return s.weight * (getattr(s.source, self.variable) - getattr(s.target, self.variable))


class NeighbourhoodMax(Synapse):
    """It gives each unit of a sheet the largest value that a variable has around it, the unit's own included.

    That is competition within a neighbourhood: a unit has won where ``s.v >= rival``, at the start of its step.

    Args:
        sheet: of the source and the target, which are usually one population.
        radius, square, own_map: as for a :class:`~cortorch.wiring.Window`. With a radius of 0, the maps at each
            place compete.
        variable: the source's.

    >>> NeighbourhoodMax(Sheet(1, 5), 1)(torch.tensor([[1.0, 3.0, 2.0, 0.0, -1.0]]))
    tensor([[3., 3., 3., 2., 0.]])
    """

    combine = "max"

    def __init__(
        self,
        sheet: Sheet,
        radius: float,
        variable: str = "output",
        *,
        square: bool = False,
        own_map: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        window = Window(radius, square, shared=True, own_map=own_map)
        super().__init__(sheet, sheet, wiring=window, plastic=False, device=device, dtype=dtype)
        self.variable = variable

    def on_step(self, s: Any) -> Tensor:
        return getattr(s.source, self.variable)
