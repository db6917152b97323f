"""A synapse's fast state: spikes in flight, traces and variables.

None of it is in buffers, so tools that walk those, such as DistributedDataParallel, leave it alone.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import count
from cortorch.functional.connectivity import Connectivity
from cortorch.functional.keys import STAMPS, Key
from cortorch.functional.spiking import NEVER

HORIZON = 2**28  #: steps after which the origin moves up, so that an age always fits 32 bits


class Queue(Protocol):
    """A kernel's own form of the spikes in flight."""

    def in_flight(self) -> Tensor:
        """(3, spikes): each one's trial, the steps since it set out, and its source."""


class Surroundings(NamedTuple):
    """What a network shows a rule for the length of a step. A synapse that is called alone sees none of it."""

    target: Mapping[str, Tensor] = {}  #: the target's variables
    signals: Mapping[str, Tensor] = {}  #: each modulator's level, (trials, 1)
    seed: int | None = None
    offers: list[Tensor] | None = None  #: gains what each synapse would deliver in this step, had a spike arrived
    #: Reads a variable of the sources, (trials, sources). With True, as it was before the first step.
    source: Callable[[str, bool], Tensor] | None = None


class SynapseState:
    surroundings = Surroundings()
    clock = count()  #: the steps begun since the reset
    spent = False  #: the network will reset it before the next call

    def __init__(self, trials: int | None = None) -> None:
        self.trials = trials  #: None until the first step
        self.clock = 0
        self.origin = 0  #: the step that stamps are counted from
        self.arrays: dict[Key, Tensor] = {}  #: each (trials, synapses) or (trials, targets), or see `past`
        self.trial_weight: Tensor | None = None  #: (trials, synapses), when several trials learn
        # The spikes in flight are in at most one of these two.
        self.sent: Tensor | None = None  #: (trials, longest delay + 1, sources), newest first
        self.queue: Queue | None = None

    def history(self, owner: object, wiring: Connectivity) -> Tensor:
        """`sent`, which takes the spikes in flight back from a kernel that has them."""
        if self.sent is None:
            shape = (self.trials or 0, wiring.timing.longest + 1, wiring.sources)
            what = f"{shape[0]:,} trials with delays of up to {wiring.timing.longest:,} steps"
            check.fits(owner, what, 2 * torch.Size(shape).numel())
            sent = torch.zeros(shape, dtype=torch.bool, device=wiring.post.device)
            if self.queue is not None:
                sent[tuple(self.in_flight(wiring.timing.reach).to(sent.device))] = True
            self.sent, self.queue = sent, None
        return self.sent

    def in_flight(self, reach: Tensor) -> Tensor:
        """(3, spikes) on the CPU: trial, age and source, oldest first. `reach` is each source's longest delay."""
        if self.queue is not None:
            found = self.queue.in_flight()
        elif self.sent is not None:
            found = self.sent.nonzero().T.cpu()
        else:
            return torch.zeros(3, 0, dtype=torch.int64, device="cpu")
        found = found[:, found[1] < reach[found[2]]]
        found[1].neg_()
        found = found.unique(dim=1) if found.shape[1] else found
        found[1].neg_()
        return found

    def past(self, name: str, days: int, before: Tensor) -> Tensor:
        """A ring of a source variable's last values, (trials, days × sources). Step t has row t % `days`.

        A new one holds `before` throughout.
        """
        key = Key("past", name)
        if key not in self.arrays or (self.clock == 0 and self.arrays[key].shape[1] != days * before.shape[1]):
            check.fits("Network", f"delays of up to {days - 1:,} steps", days * before.numel() * before.element_size())
            self.arrays[key] = before.repeat(1, days)
        self.arrays[key] = self.arrays[key].to(before).contiguous()
        if self.arrays[key].shape[1] != days * before.shape[1]:
            raise check.fail("Network", "the longest delay of an on_step cannot change once it has run. Call reset().")
        return self.arrays[key]

    def detach(self) -> None:
        """After a call on tensors: no gradient passes from one call to the next."""
        self.arrays.update({key: array.detach() for key, array in self.arrays.items() if array.requires_grad})

    def rebase(self) -> None:
        if self.clock - self.origin <= HORIZON:
            return
        for key in STAMPS.values():
            if key in self.arrays:
                self.arrays[key].sub_(self.clock - self.origin).clamp_(min=-NEVER)
        self.origin = self.clock

    def apply(self, function: Callable[[Tensor], Tensor]) -> None:
        """Follow the module to another device or dtype."""
        self.arrays = {key: function(array) for key, array in self.arrays.items()}
        self.sent = None if self.sent is None else function(self.sent)
        self.trial_weight = None if self.trial_weight is None else function(self.trial_weight)

    def export(self, reach: Tensor) -> dict[str, Any]:
        if self.trials is None:
            return {}
        arrays = {key: array for key, array in self.arrays.items() if key not in STAMPS.values()}
        now = self.clock - self.origin
        ages = {side: now - self.arrays[key] for side, key in STAMPS.items() if key in self.arrays}
        return {
            "trials": self.trials,
            "steps": self.clock,
            "in_flight": self.in_flight(reach),
            "steps_since": {side: age.clamp(max=NEVER) for side, age in ages.items()},
            "each_synapse": {key.name: array for key, array in arrays.items() if key.kind == "synapse"},
            "each_target": {key.name: array for key, array in arrays.items() if key.kind == "target"},
            **({"past": past} if (past := {k.name: array for k, array in arrays.items() if k.kind == "past"}) else {}),
            "trial_weight": self.trial_weight,
        }

    @staticmethod
    def restore(owner: object, state: dict[str, Any], sizes: dict[str, int], reach: Tensor) -> SynapseState:
        """The state that a checkpoint describes, checked."""
        trials = check.count(owner, "trials", state["trials"], 0)
        made = SynapseState(trials)
        made.clock = made.origin = check.count(owner, "steps", state["steps"], 0)
        for kind in ("synapse", "target"):
            made.arrays |= {Key(kind, name): array for name, array in state[f"each_{kind}"].items()}
        for side, age in state["steps_since"].items():
            check.bounded(owner, f"the steps since the last {side}", age, 0, NEVER)
            made.arrays[STAMPS[side]] = -age.int()
        for key, array in made.arrays.items():
            check.shape(owner, key.name.lstrip("_"), array, (trials, sizes[key.kind]))
        for name, ring in state.get("past", {}).items():
            check.shape(owner, f"the past of {name}", ring, (trials, "values"))
            made.arrays[Key("past", name)] = ring
        if state["trial_weight"] is not None:
            check.shape(owner, "trial_weight", state["trial_weight"], (trials, sizes["weights"]))
            made.trial_weight = state["trial_weight"]
        check.shape(owner, "the spikes in flight", state["in_flight"], (3, "spikes"))
        spikes = state["in_flight"].long()
        for name, row, limit in zip(("trial", "age", "source"), spikes, (trials, NEVER, len(reach)), strict=True):
            check.bounded(owner, f"the {name} of a spike in flight", row, 0, limit - 1)
        made.queue = Listed(spikes)
        return made

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"queue": None if self.queue is None else Listed(self.queue.in_flight())}


class Listed:
    """Spikes in flight as a plain list, as they come out of a copy or a checkpoint."""

    def __init__(self, spikes: Tensor) -> None:
        self.spikes = spikes

    def in_flight(self) -> Tensor:
        return self.spikes.clone()
