"""Noticing that a rate circuit has collapsed: that its units no longer tell its inputs apart.

Training does not show this, because homeostasis gives each unit its turn whatever the input. So a circuit keeps
a few of its recent inputs, and now and then looks at how it answers them while it does not learn.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from cortorch._util import checks as check
from cortorch.circuits.projection import Projection

M = TypeVar("M", bound=nn.Module)
_ROWS, _LEAST_ROWS = 128, 32  # that are kept, and that are needed for a verdict
_STRIDE = 7  # a prime, so that inputs which come in a fixed round are all met
_USUAL_LENGTHS = (0.3, 13.0)  # of a row. Beyond them, a column of ten failed on digits.
_LEAST_CONTRAST = 0.25  # the share of a row's length that is left when its mean is taken away
_MOST_DRIVE = 6.0  # onto a column's winner. With more, its activity swings and the competition is lost.
_LEAST_CYCLES, _CYCLES_PER_UNIT = 5000, 300  # before which a healthy column may have one favourite too
_ALIKE, _MOST_WINS = 0.99, 0.8


class CollapseWatch:
    """It looks after `first_look` updates, and again whenever their number has doubled. It warns once.

    Asked to, it looks after a fifth of that.
    """

    def __init__(self, first_look: int) -> None:
        self.first_look = self.next_look = first_look
        self.updates = 0
        self.rows_seen = 0
        self.kept: list[Tensor] = []
        self.warned = False

    def note(self, rows: Tensor, updates: int) -> None:
        """Take in the input of so many updates."""
        if self.warned or not check.has_values(rows):
            return
        stride = max(_STRIDE, len(rows) // _ROWS | 1)
        chosen = rows.detach()[-self.rows_seen % stride :: stride]
        self.rows_seen += len(rows)
        self.updates += updates
        if len(chosen):
            self.kept.append(chosen.clone())
            while sum(map(len, self.kept[1:])) >= _ROWS:
                del self.kept[0]

    def is_due(self, like: Tensor) -> bool:
        """Whether it is time for a look, and that would wait for no device."""
        return self.updates >= self.next_look and check.readable(like)

    def look(self, circuit: M, like: Tensor, diagnose: Callable[[M, Tensor], str | None]) -> None:
        """`diagnose` gets a copy of the circuit and the kept rows, and says what is wrong."""
        if self.warned or self.updates < self.first_look / 5 or sum(map(len, self.kept)) < _LEAST_ROWS:
            return
        if self.updates >= self.next_look:
            self.next_look = 2 * self.updates
        rows = torch.cat([piece.to(like) for piece in self.kept])
        rows = rows[rows.isfinite().all(1)]
        problem = None
        # A user's part may draw noise, keep state, or take no other batch than its own. That must not harm the run.
        with suppress(Exception), torch.no_grad(), torch.random.fork_rng([like.device] if like.is_cuda else []):
            problem = diagnose(_quiet_copy(circuit), rows) if _varies(rows) else None
        if problem:
            self.warned = True
            self.kept.clear()
            check.warn(circuit, problem)

    def __getstate__(self) -> dict[str, object]:
        """A copy or a pickle holds no one's training data."""
        return vars(self) | {"kept": []}


def _quiet_copy(circuit: M) -> M:
    """It learns nothing and calls no hook."""
    twin = copy.deepcopy(circuit).eval()
    for module in twin.modules():
        module._forward_hooks.clear()
        module._forward_pre_hooks.clear()
    return twin


def _varies(rows: Tensor) -> bool:
    """Whether these are different inputs, and not mostly one with some noise."""
    if not rows.numel():
        return False
    spread = (rows - rows.mean(0)).norm(dim=1).median()
    return bool(spread > 0.3 * (rows - rows.mean(1, keepdim=True)).norm(dim=1).mean())


def _likeness(synapse: nn.Module, centred: bool) -> float:
    """The cosine of the two most different units' weights, or 0 if it has no such matrix."""
    weight = getattr(synapse, "weight", None)
    if not isinstance(weight, Tensor) or weight.ndim != 2 or min(weight.shape) < 2:
        return 0.0
    rows = normalize(weight - weight.mean(1, keepdim=True) if centred else weight, dim=1)
    farthest = rows[(rows @ rows[0]).argmin()]  # this needs no product of all pairs
    return float((rows @ farthest).min())


def unusual_scale(rows: Tensor) -> str | None:
    """What to do about `rows`, if they are far from the length that the columns' constants suit."""
    rows = rows.double()
    length, contrast = (float(part.norm(dim=1).mean()) for part in (rows, rows - rows.mean(1, keepdim=True)))
    scale = "scale each row to a length of about 1, as torch.nn.functional.normalize does"
    if contrast < _LEAST_CONTRAST * length:
        return f"Its input's values all lie near {float(rows.mean()):.3g}. Subtract the least, and {scale}"
    if not _USUAL_LENGTHS[0] <= length <= _USUAL_LENGTHS[1]:
        return f"Its input's rows have a length of {length:.2g}, so {scale}"
    return None


def of_column(final: Tensor, links: Sequence[Projection], inputs: Mapping[str, Tensor], cycles: int) -> str | None:
    """The sign and the remedy of a collapse, from a column's `final` activities and the `links` that excite it."""
    size = final.shape[1]
    own = [inputs[source] for link in links for source in link.source if source in inputs]
    if size == 1 or not links or (own and not _varies(torch.cat(own, 1))):
        return None
    cause = unusual_scale(torch.cat(own, 1)) if own else None
    if cause is None and size == 2:
        cause = "A column of two units hardly competes. Give it three or more"
    if cause is None and cycles < max(_LEAST_CYCLES, _CYCLES_PER_UNIT * size):
        return None
    remedy = cause or "Show the inputs in mixed order, make them differ more, or change the synapses' rate"
    if (share := float(final.argmax(1).bincount().max() / len(final))) > _MOST_WINS:
        return f"one unit wins for {share:.0%} of the inputs. {remedy}"
    # Weights start equal. With no plain cause, only what has been added to them counts.
    if all(_likeness(link.synapse, centred=cause is None) > _ALIKE for link in links):
        return f"all its units have the same weights. {remedy}"
    for link in links:
        if cause and all(source in inputs for source in link.source):
            drive = link.synapse(torch.cat([inputs[source] for source in link.source], 1))
            if (strongest := float(drive.amax(1).mean())) > _MOST_DRIVE:
                return f"a drive of {strongest:.2g} overwhelms the competition between its units. {remedy}"
    return None


def of_macrocolumn(rate: Tensor, afferent: nn.Module, x: Tensor) -> str | None:
    """The sign and the remedy of a collapse, from the `rate` that a macrocolumn gave for `x`."""
    size = float(x.abs().mean())
    scale = None if 0.01 <= size <= 2 else f"Its input's values are about {size:.2g}. Scale them to lie between 0 and 1"
    if rate.std(0).mean() <= 0.02 * rate.mean():
        remedy = scale or "Take away what all inputs share, or give the gains time"
        return f"it has collapsed: each neuron answers all inputs alike. {remedy}."
    if _likeness(afferent, centred=True) > _ALIKE:
        remedy = scale or "Strengthen the inhibition, or take another afferent"
        return f"it has collapsed: all its neurons have the same weights. {remedy}."
    return None
