from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed
from cortorch.circuits.column_network import ColumnNetwork
from cortorch.circuits.projection import Projection
from cortorch.engine.choice import BackendName
from cortorch.nn import BidirectionalSynapse, GammaColumn, Neuron
from cortorch.nn._settings import Choice, Rules
from cortorch.nn.gamma_column import Integrator

Answer = Literal["graded", "winners"]


class GammaLayer(ColumnNetwork):
    """Gamma columns as an ordinary layer. Each point of the input has a column of its own, which clusters what it gets.

    It learns as a :class:`ColumnNetwork` does: in training mode, after each row. No gradient flows through it.

    Args:
        points: the number of columns, which are named "column0", "column1" and so on.
        features: of each point. They should not be negative.
        units: of each column.
        answer: "graded" is each unit's mean activity over the cycle. "winners" is 1 for the winner, and 0 for the rest.
        normalize: whether each point's features are scaled to a length of 1, which the columns' constants suit.
        column: makes a column, from `units`.
        synapse: makes a column's synapses, from `features` and `units`.
        period, integrator, generator: as in a ColumnNetwork.

    Shape:
        - input: (batch, points, features), or for one point (batch, features)
        - output: (batch, points, units), or (batch, units)

    >>> model = nn.Sequential(GammaLayer(16, 40, 8, generator=0), nn.Flatten(), nn.Linear(16 * 8, 10))
    >>> model(torch.rand(5, 16, 40)).shape
    torch.Size([5, 10])
    """

    _SETTINGS: Rules = {"answer": Choice(get_args(Answer))}

    def __init__(
        self,
        points: int,
        features: int,
        units: int,
        *,
        answer: Answer = "graded",
        normalize: bool = True,
        column: Callable[[int], Neuron] = GammaColumn,
        synapse: Callable[[int, int], nn.Module] = BidirectionalSynapse,
        period: float = 25.0,
        integrator: Integrator = "fast",
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        for name, size in (("points", points), ("features", features), ("units", units)):
            check.count("GammaLayer", name, size)
        check.fits("GammaLayer", "its weights", points * (24 * features * units + 2**15))
        for name, maker in (("column", column), ("synapse", synapse)):
            if isinstance(maker, nn.Module) or not callable(maker):
                raise check.fail("GammaLayer", f"{name} must be a class or a function that makes one for each point.")
        super().__init__(
            {f"point{k}": features for k in range(points)},
            {f"column{k}": column(units) for k in range(points)},
            [Projection(f"point{k}", f"column{k}", synapse(features, units)) for k in range(points)],
            period=period,
            integrator=integrator,
            backend=backend,
            generator=generator,
            device=device,
            dtype=dtype,
        )
        self.answer, self.normalize = answer, normalize

    def _joined(self, inputs: Any) -> Tensor | None:
        if not isinstance(inputs, Tensor):
            return None
        points, features = len(self.inputs), self.inputs["point0"]
        shape = ("batch", features) if points == 1 and inputs.ndim == 2 else ("batch", points, features)
        x = check.activity(self, "input", inputs, shape, self._like()).detach()
        return (nn.functional.normalize(x, dim=-1) if self.normalize else x).flatten(1)

    def forward(self, inputs: Tensor) -> Tensor:  # type: ignore[override]
        check.shape(self, "input", inputs, ("...", self.inputs["point0"]))
        cycles = self.run(inputs)
        activity = torch.stack([*(cycles.mean if self.answer == "graded" else cycles.final).values()], 1)
        if self.answer == "winners":  # a cycle that a device has skipped stays NaN
            units = torch.arange(activity.shape[2], device=activity.device)
            activity = (activity.argmax(2, keepdim=True) == units) + 0 * activity
        return activity if inputs.ndim == 3 else activity[:, 0]

    def fields(self) -> Tensor:
        """The weights, (points, units, features)."""
        return torch.stack([link.synapse.weight.view(-1, self.inputs["point0"]) for link in self.projections])
