"""A call on a plan: the parts' tensors are copied in, cycles run, and what was learned is copied back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate
from typing import Protocol

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import keep
from cortorch._util.devices import send
from cortorch.engine.choice import load
from cortorch.engine.columns.operations import Region, aligned
from cortorch.engine.columns.plan import Plan
from cortorch.engine.columns.spec import Activities, Given, Spec

#: Takes a row of `Plan.given` and of keys (cycles, networks) for each cycle. It fills the activities, with sums over
#: the steps for means. With True it sets up first.
Run = Callable[[Tensor, Tensor, Activities, bool], None]


class Runner(Protocol):
    """What a back end makes of a plan."""

    def open(self, cycles: int) -> AbstractContextManager[tuple[Tensor, Run]]:
        """The flat array for a call of so many cycles, and what runs them. All that no operation writes is 0."""


def starts_of(plan: Plan) -> list[int]:
    """Where each region begins, and the last one ends."""
    return list(accumulate((aligned(plan.memory.sizes[region]) for region in Region), initial=0))


class Machine:
    """Networks that run side by side, ready for a back end. It serves for as long as their specs stay the same."""

    def __init__(self, specs: Sequence[Spec], backend: str, like: Tensor) -> None:
        self.plan = plan = Plan(specs, side_by_side=backend == "triton")
        self.runner: Runner = load(backend, "columns").Runner(plan, like)
        self.numbers = send(torch.tensor(plan.memory.numbers, dtype=like.dtype, device="cpu"), like.device)
        counts = torch.tensor([each[1:] for each in plan.counts], dtype=torch.long, device="cpu").view(-1, 2)
        self.every, self.counted_in = send(counts, like.device).T
        self.held = [tensor for tensor, _ in plan.memory.tensors.values()]
        learned = set(map(id, plan.learned))
        self.learned = [k for k, tensor in enumerate(self.held) if id(tensor) in learned]
        self.counters = [
            [link.updates for link in spec.links if link.settled and link.updates is not None] for spec in specs
        ]

    @contextmanager
    def session(self, cycles: int) -> Iterator[Session]:
        keep(self)
        with self.runner.open(cycles) as (arena, run):
            yield Session(self, arena, run)


class Session:
    """It is used without gradients."""

    def __init__(self, machine: Machine, arena: Tensor, run: Run) -> None:
        self.machine, self.plan, self._run, self.is_first = machine, machine.plan, run, True
        self.held, first = arena[: self.plan.memory.sizes[Region.HELD]], starts_of(self.plan)[Region.NUMBERS]
        if machine.held:
            torch.cat([tensor.flatten() for tensor in machine.held], out=self.held)
        arena[first : first + len(machine.numbers)] = machine.numbers
        self.before = None if check.readable(arena) or not machine.learned else self.held.clone()
        self.counted = arena.new_zeros(len(self.plan.specs), dtype=torch.long)  #: each network's cycles so far
        self.updates = torch.stack([each.updates for each in self.plan.counts]) if self.plan.counts else None

    def copy_of(self, tensor: Tensor) -> Tensor:
        first = self.plan.memory.held(tensor).offset
        return self.held[first : first + tensor.numel()].view(tensor.shape)

    def run(self, given: Sequence[Given], record: bool) -> list[Activities]:
        """On a device, a cycle whose input is not finite gives NaN and is not learned from."""
        plan, cycles = self.plan, len(given[0].x)
        shapes = (cycles, plan.units), (cycles, plan.units), (cycles * record, plan.steps, plan.units)
        out = Activities(*map(self.held.new_empty, shapes))
        found = [out] if len(given) == 1 else list(map(Activities, *(field.split(plan.sizes, -1) for field in out)))
        if not cycles:
            return found
        x, bias = [own.x for own in given], [own.bias if len(own.bias) else own.x[:, :0] for own in given]
        if plan.side_by_side:
            good = torch.stack([torch.cat(own, 1).isfinite().all(1) for own in zip(x, bias, strict=True)], 1)
        else:
            good = self.held.new_ones(cycles, len(given))
        counted = good.cumsum(0, dtype=torch.long).add_(self.counted)
        due = (
            []
            if self.updates is None
            else [(counted[:, self.machine.counted_in] + self.updates) % self.machine.every == 0]
        )
        rows = torch.cat([*x, *bias, good, *due], 1)
        self._run(
            rows.nan_to_num() if plan.side_by_side else rows,
            torch.stack([own.keys for own in given], 1),
            out,
            self.is_first,
        )
        self.counted, self.is_first = counted[-1], False
        out.mean.div_(plan.steps)
        for own, column in zip(found, good.T, strict=True) if plan.side_by_side else ():
            own.final.masked_fill_(~column[:, None], torch.nan)
            own.mean.masked_fill_(~column[:, None], torch.nan)
        return found

    def keep(self) -> Tensor | bool:
        """Copy what was learned back, unless some of it is not finite. It says whether all was."""
        machine = self.machine
        if not machine.learned:
            return True
        good = (self.held * 0).sum() == 0
        if self.before is None and not good:
            return False
        held = self.held if self.before is None else torch.where(good, self.held, self.before)
        pieces, tensors = (
            held.split([tensor.numel() for tensor in machine.held]),
            [machine.held[k] for k in machine.learned],
        )
        torch._foreach_copy_(
            tensors, [pieces[k].view_as(tensor) for k, tensor in zip(machine.learned, tensors, strict=True)]
        )
        for counters, count in zip(machine.counters, self.counted * good, strict=True):
            if counters:
                torch._foreach_add_(counters, [count] * len(counters))
        return good
