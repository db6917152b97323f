from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed
from cortorch.circuits.column_network import ColumnNetwork, Cycles, Integrator
from cortorch.circuits.projection import Projection
from cortorch.engine.choice import BackendName
from cortorch.models._growth import grow
from cortorch.nn import BidirectionalSynapse, GammaColumn, HomeostaticThreshold


class Recall(NamedTuple):
    """What a visual memory decides in one cycle."""

    identity: Tensor  #: (batch,) the winning identity unit
    parts: Tensor  #: (batch, landmarks) the winning unit of each landmark's column
    #: (batch,) the winners' mean final activity. The paper compares it with its usual level: lower means doubt.
    confidence: Tensor


class VisualMemory(ColumnNetwork):
    """The layered memory of Jitsev and von der Malsburg (2009).

    A column for each facial landmark ("part0", "part1" ...) learns a vocabulary of local appearances from
    its jet, and the column "identity" learns their combinations. In the recurrent network, lateral and
    top-down projections modulate the part columns. Learning uses no labels.

    Args:
        landmarks: the number of part columns.
        features: the length of a jet.
        parts: units in each part column.
        identities: units in the identity column.
        recurrent: False leaves out the lateral and top-down projections.
        lateral: False leaves out only the lateral ones.
        bottom_up_strength: :math:`\\kappa^{BU}`, onto both layers.
        lateral_strength: :math:`\\kappa^{LAT}`.
        top_down_strength: :math:`\\kappa^{TD}`.
        rate: of all synapses, per ms.
        threshold_rate: of all thresholds, per ms.

    Shape:
        - input: (batch, landmarks, features), none negative
        - output: (batch, identities), the identity column at the end of each cycle

    >>> VisualMemory(generator=0)(torch.rand(3, 6, 40)).shape
    torch.Size([3, 40])
    """

    added = 0  #: how many of the identities came by :meth:`add_identity`

    def __init__(
        self,
        landmarks: int = 6,
        features: int = 40,
        parts: int = 20,
        identities: int = 40,
        *,
        recurrent: bool = True,
        bottom_up_strength: float = 1.0,
        lateral_strength: float = 1.0,
        top_down_strength: float = 1.0,
        rate: float = 5e-4,
        threshold_rate: float = 1e-4,
        integrator: Integrator = "fast",
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
        lateral: bool = True,
    ) -> None:
        sizes = {"landmarks": landmarks, "features": features, "parts": parts, "identities": identities}
        for name, size in sizes.items():
            check.count("VisualMemory", name, size)
        units = landmarks * parts
        check.fits(
            "VisualMemory", "its weights", 24 * units * (features + units * recurrent * lateral + 2 * identities)
        )
        names = [f"part{i}" for i in range(landmarks)]
        width = {f"jet{i}": features for i in range(landmarks)} | dict.fromkeys(names, parts) | {"identity": identities}

        def column(size: int) -> GammaColumn:
            return GammaColumn(size, threshold=HomeostaticThreshold(size, rate=threshold_rate, dtype=dtype))

        def link(
            source: list[str], target: str, role: str = "driving", strength: float = bottom_up_strength
        ) -> Projection:
            size = sum(width[name] for name in source)
            synapse = BidirectionalSynapse(size, width[target], rate=rate, strength=strength, dtype=dtype)
            return Projection(source, target, synapse, role)

        links = [link([f"jet{i}"], name) for i, name in enumerate(names)] + [link(names, "identity")]
        for name in names if recurrent else ():
            if lateral and landmarks > 1:
                links.append(link([other for other in names if other != name], name, "modulating", lateral_strength))
            links.append(link(["identity"], name, "modulating", top_down_strength))
        super().__init__(
            {f"jet{i}": features for i in range(landmarks)},
            {name: column(width[name]) for name in [*names, "identity"]},
            links,
            integrator=integrator,
            backend=backend,
            generator=generator,
            device=device,
            dtype=dtype,
        )

    def _joined(self, inputs: Any) -> Tensor | None:
        if inputs is None or isinstance(inputs, dict):
            return None
        shape = ("batch", len(self.inputs), self.inputs["jet0"])
        return check.activity(self, "jets", inputs, shape, self._like()).detach().flatten(1)

    def forward(self, inputs: Any) -> Tensor:
        return self.run(inputs).final["identity"]

    def _decide(self, jets: Tensor | None, prime: Tensor, strength: float, generator: Seed) -> Recall:
        size = self.columns["identity"].size
        check.values(self, "the identity unit", prime, -1, size - 1)
        primed = prime[:, None] == torch.arange(size, device=prime.device)
        bias = {"identity": check.number(self, "strength", strength) * primed.to(self._like())}
        still = copy.copy(self)  # it shares every part. Freezing the memory itself would race with other threads.
        still.frozen = True
        cycles: Cycles = still.run(jets, bias=bias, generator=generator)
        self._cache = still._cache
        activity, winners = (torch.stack(f, 1) for f in zip(*(p.max(1) for p in cycles.final.values()), strict=True))
        return Recall(winners[:, -1], winners[:, :-1], activity.mean(1))

    def recall(
        self, jets: Tensor, *, hidden: Tensor | None = None, prime: Tensor | None = None, strength: float = 1.0
    ) -> Recall:
        """Decide on `jets` without learning, whatever the mode.

        Args:
            hidden: boolean (landmarks,) or (batch, landmarks). These columns get no jet, and are filled in.
            prime: (batch,) an identity unit to expect, which gets extra drive of `strength`; -1 for none.
        """
        check.shape(self, "jets", jets, ("batch", len(self.inputs), self.inputs["jet0"]))
        if hidden is not None:
            check.shape(self, "hidden", hidden, ("...", len(self.inputs)))
            jets = jets.masked_fill(hidden[..., None].to(jets.device, torch.bool), 0)
        prime = torch.full((len(jets),), -1, device=jets.device) if prime is None else prime
        check.shape(self, "prime", prime, (len(jets),))
        return self._decide(jets, prime, strength, None)

    def replay(self, identities: Tensor, *, strength: float = 2.0, generator: Seed = None) -> Recall:
        """With no jets at all, drive each of the units `identities` (batch,) and see which parts it calls up.

        -1 drives none: then the noise from `generator` and the thresholds choose what comes back.
        """
        check.shape(self, "identities", identities, ("batch",))
        return self._decide(None, identities, strength, generator)

    def expected(self) -> Tensor:
        """The input (identities, landmarks, features) that each identity unit stands for, of mean 0 and length 1.

        At each landmark it is the bottom-up weights of the parts that the unit is tied to most.
        """
        weights = {kind: w - w.mean(2, keepdim=True) for kind, w in self.weights().items()}
        ties = weights["identity"][0].unflatten(1, (len(self.inputs), -1)).relu().square()
        return normalize(torch.einsum("ilu,luf->ilf", ties, weights["bottom_up"]), dim=2)

    @torch.no_grad()
    def add_identity(self, jets: Tensor) -> int:
        """Learn one more identity at once from its `jets` (views, landmarks, features), and return its unit.

        Every column gains a unit. Its weights take the shape of the jets' mean, or tie it to the other new units, as
        the rule would over many cycles. No weight between the old units changes.
        """
        jets = check.activity(self, "jets", jets, ("views", len(self.inputs), self.inputs["jet0"]), self._like(), 0)
        if not len(jets):
            raise check.fail(self, "a new identity needs at least one view.")
        if any(type(link.synapse) is not BidirectionalSynapse for link in self.projections):
            raise check.fail(self, "it can only grow if every synapse is a BidirectionalSynapse.")
        if not all(hasattr(column, "threshold") for column in self.columns.values()):
            raise check.fail(self, "it can only grow if every column is a GammaColumn.")
        check.fits(self, "one more identity", 3 * sum(link.synapse.weight.nbytes for link in self.projections))
        grow(self, dict(zip(self.inputs, jets.mean(0), strict=True)), self.added)
        self.added += 1
        return self.columns["identity"].size - 1

    def _kinds(self) -> dict[str, list[Projection]]:
        kinds: dict[str, list[Projection]] = {}
        for link in self.projections:
            if link.role == "driving":
                kind = "identity" if link.target == "identity" else "bottom_up"
            else:
                kind = "top_down" if link.source == ("identity",) else "lateral"
            kinds.setdefault(kind, []).append(link)
        return kinds

    def weights(self) -> dict[str, Tensor]:
        """The weights (columns, units, sources) by kind: bottom_up, identity, lateral and top_down."""
        return {kind: torch.stack([link.synapse.weight for link in links]) for kind, links in self._kinds().items()}

    def signals(self, jets: Tensor, activity: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The input (..., columns, units) of each kind, given the jets and each column's activity (..., units)."""
        sources = dict(zip(self.inputs, jets.unbind(-2), strict=True)) | dict(activity)
        return {kind: torch.stack([self._sent(k, sources) for k in links], -2) for kind, links in self._kinds().items()}
