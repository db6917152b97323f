"""Tracing a part so that it leaves nothing behind, and learning what the result depends on."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import no_collection
from cortorch.engine.trace import tensors
from cortorch.engine.trace.reach import Reach
from cortorch.engine.trace.tensors import TensorReads, UntraceableError
from cortorch.engine.trace.watch import Watch

T = TypeVar("T")
#: What is read of a part before it is traced, or by a name that is put together.
NAMES: tuple[str, ...] = (
    "step",
    "on_arrival",
    "on_spike",
    "on_period",
    "on_step",
    "on_settled",
    "forward",
    "learn",
    "output",
)
NAMES += ("first", "period", "traces", "variables")
_OWN_NOISE = "Use s.uniform(), s.normal() or s.poisson()"


class Outcome(NamedTuple, Generic[T]):
    result: T | None
    refusal: str | None  #: why there is no result
    watch: Watch  #: either holds until this is stale
    read: list[Tensor]  #: the tensors that were used other than element by element
    names: Collection[str] = ()  #: all that stand in the user's code that ran


class _Attempt(Generic[T]):
    def __init__(self, part: object, trace: Callable[[], T]) -> None:
        self.reach, self.reads = Reach([part], NAMES), TensorReads()
        self.result: T | None = None
        self.error: Exception | None = None
        token = tensors.current.set(self.reads)
        try:
            with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):  # noqa: SIM117
                with no_collection(), self.reads, self.reach.following():
                    self.result = trace()
        except Exception as error:  # the torch back end will raise it again, if it is the user's own
            self.error = error
        finally:
            tensors.current.reset(token)
        for tensor in self.reach.tensors if "tolist" in self.reach.users_names else ():  # no dispatcher hears of that
            self.reads.use(tensor)
            self.reads.unknown |= not tensor.is_cpu
        for tensor in self.reach.tensors if self.reach.users_names & {"len", "shape", "size", "numel"} else ():
            self.reach.watch.reading(tensor.size)
        self.reads.note(self.reach.watch)
        self.watch = self.reach.watch.ready()

    def effect(self) -> str | None:
        """What it did that a kernel would not do again in each step."""
        if self.reads.noise is not None:
            return f"`{self.reads.noise[0]}` draws from torch's generator. {_OWN_NOISE}"
        if any(was_drawn() for was_drawn in self.reach.generators):
            return f"it draws from a generator of random numbers. {_OWN_NOISE}"
        if self.watch.changed():
            return "it changes attributes or globals as it runs. Keep what changes in its declared variables"
        return None

    def undo(self) -> None:
        self.reach.undo()
        if self.reads.noise is not None:
            torch.set_rng_state(self.reads.noise[1])


def traced(kind: str, part: object, trace: Callable[[], T], earlier: T | None = None) -> Outcome[T]:
    """Run `trace`, which calls the code of `part`. An `earlier` result that it gives again needs no second look."""
    attempts = [last := _Attempt(part, trace)]
    first, problem = last, None
    if first.error is None and (first.effect() or (first.watch.unknown and not _same(first.result, earlier))):
        attempts.append(last := _Attempt(part, trace))  # the first may only have filled a cache
        differs = not _same(first.result, last.result)
        problem = last.effect() or (f"it gives other numbers each time. {_OWN_NOISE}" if differs else None)
    if last.error is None and problem is None:
        return Outcome(last.result, None, last.watch, list(last.reads.read.values()), last.reach.users_names)
    for attempt in reversed(attempts):
        attempt.undo()
    if isinstance(error := last.error, check.InputError):
        raise error
    if error is not None:
        what = str(error) if isinstance(error, UntraceableError) else f"it raises {type(error).__name__}: {error}"
        return Outcome(None, f"{kind} cannot be traced{_users_line(error)}: {what}", first.watch, [])
    return Outcome(None, f"{kind} cannot be traced: {problem}", first.watch, [])


def _users_line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[:]
    frames = [frame for frame in frames if not frame.filename.startswith(check.LIBRARIES)]
    if not frames:
        return ""
    frame = frames[-1]
    return f" at {frame.filename}, line {frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        return isinstance(b, Tensor) and a.shape == b.shape and (not a.is_cpu or bool(((a == b) | (a != a)).all()))
    if isinstance(a, tuple):
        return isinstance(b, tuple) and len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b or a != a)
