"""One CUDA graph: capturing it, checking it against the plain launches, and replaying it."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from cortorch._util import checks as check
from cortorch._util.capture import capturing, no_collection, taking_notes
from cortorch._util.transforms import active_transform, is_second_run

Work = Callable[..., Sequence[Tensor]]  #: from tensors to tensors. It must not wait, or change anything on the host.

_TOLERANCE = 1e-3  # of the sum of a result's sizes. Only sums in no fixed order can differ at all.
_verdicts: dict[tuple[str, torch.device], bool] = {}  # whether the first replay of a kind of work was right
_one_at_a_time = threading.RLock()  # the plain run before a capture may make a graph of its own


def has_graphs(device: torch.device) -> bool:
    """A dispatch mode, such as a counter of operations, would see nothing of a replay."""
    return device.type == "cuda" and not _get_current_dispatch_mode_stack()


def can_replay(kind: str, device: torch.device) -> bool:
    """Whether a graph may stand in for this kind of work just now."""
    if torch.compiler.is_compiling() or not has_graphs(device) or not _verdicts.get((kind, device), True):
        return False
    watched = any(type(mode) is not DeviceContext for mode in _get_current_function_mode_stack())
    return not (watched or capturing() or active_transform() or is_second_run())


def modes(device: torch.device) -> tuple[object, ...]:
    """Those of torch that a graph freezes. A graph serves one stream, because its inputs and outputs lie still."""
    autocast = torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type)
    switches = torch.is_inference_mode_enabled(), torch.are_deterministic_algorithms_enabled()
    return torch.cuda.current_stream(device), autocast, torch.get_default_dtype(), *switches


def form_of(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device, tensor.requires_grad


@functools.cache
def _side_stream(device: torch.device) -> Any:
    return torch.cuda.Stream(device)


@contextmanager
def _aside(device: torch.device) -> Iterator[None]:
    """On a stream that can be captured, and in order with the caller's."""
    own, side = torch.cuda.current_stream(device), _side_stream(device)
    side.wait_stream(own)
    try:
        with torch.cuda.stream(side):
            yield
    finally:
        own.wait_stream(side)


@contextmanager
def _captured() -> Iterator[Any]:
    """``torch.cuda.graph`` would wait for the device, empty the allocator's cache, and fail beside a loader thread."""
    with torch.inference_mode(False):  # what torch makes for all its graphs must outlive that mode
        graph = torch.cuda.CUDAGraph()
        graph.capture_begin(capture_error_mode="thread_local")
    try:
        yield graph
    finally:
        with torch.inference_mode(False):
            graph.capture_end()


def _clear_stream(device: torch.device) -> None:
    """Capture a graph and end it, which makes torch drop this stream's workspace for matrix products.

    Any graph's end does that, so a graph must have a workspace within its own memory, and share it with no other.
    A capture that succeeds also frees torch's random generator from one that has failed.
    """
    scrap = torch.empty(1, device=device)
    with _captured() as graph:
        scrap.zero_()
    graph.reset()


class Recording:
    has_left_memory = False  #: whether some graph has ended since the allocator's cache was emptied

    def __init__(self, work: Work, inputs: Sequence[Tensor], device: torch.device) -> None:
        self.inputs, self.outputs = [tensor.detach() for tensor in inputs], list[Tensor]()
        if Recording.has_left_memory:  # torch takes it back only then, and never within a capture
            Recording.has_left_memory = False
            torch.cuda.empty_cache()
        with no_collection():
            _clear_stream(device)
            try:
                with taking_notes() as self.notes, _captured() as self.graph:
                    self.outputs = [tensor.detach() for tensor in work(*inputs)]
            finally:
                _clear_stream(device)

    def __del__(self) -> None:
        type(self).has_left_memory |= bool(self.outputs)

    def replay(self, inputs: Sequence[Tensor | None] = ()) -> list[Tensor]:
        """None stands for zeros. The caller gets copies, which the next replay leaves alone."""
        for own, given in zip(self.inputs, inputs, strict=True):
            own.zero_() if given is None else own.copy_(given)
        self.graph.replay()
        outputs = [tensor.clone() for tensor in self.outputs]
        for action in self.notes.afterwards:
            action()
        return outputs


class Changed(NamedTuple):
    """All that a piece of work changes in place."""

    results: list[Tensor]
    unordered: list[Tensor]  #: what may come out in another order each time


def record(
    kind: str, device: torch.device, work: Work, inputs: Sequence[Tensor], changed: Changed | None = None
) -> tuple[list[Tensor], Recording | None]:
    """Do `work` once with plain launches, and capture it. It returns the outputs, and the graph if that is sound.

    The first graph of each `kind` on a device is replayed from the same start, which waits for the device.
    """
    is_first = (kind, device) not in _verdicts
    state = changed if changed and is_first else Changed([], [])
    inputs = [tensor.detach().clone().requires_grad_(tensor.requires_grad) for tensor in inputs]
    try:
        before = [tensor.detach().clone() for tensor in (*state.results, *state.unordered)]
    except torch.OutOfMemoryError:
        return list(work(*inputs)), None
    recording, problem = None, None
    with _one_at_a_time, _aside(device):
        outputs = work(*inputs)  # this also makes all that a first use on this stream does
        try:
            recording = Recording(work, inputs, device)
            if is_first and not _replays_alike(recording, outputs, state, before):
                problem = "gave another result than the plain launches"
        except Exception as error:  # a driver can fail in any way, and the work itself is done
            problem = f"failed ({type(error).__name__}: {str(error).strip().partition(chr(10))[0]})"
    if problem:
        check.warn(kind, f"a CUDA graph {problem} on {device}. Going on without graphs, which is several times slower.")
    _verdicts.setdefault((kind, device), problem is None)
    return [tensor.detach().clone() for tensor in outputs], None if problem else recording


@torch.no_grad()
def _replays_alike(recording: Recording, outputs: Sequence[Tensor], state: Changed, before: list[Tensor]) -> bool:
    """It leaves the state as the plain launches did."""
    tensors = (*state.results, *state.unordered)
    after = [tensor.clone() for tensor in tensors]
    try:
        for tensor, values in zip(tensors, before, strict=True):
            tensor.copy_(values)
        recording.graph.replay()
        return all(map(_is_close, (*recording.outputs, *state.results), (*outputs, *after)))
    finally:
        for tensor, values in zip(tensors, after, strict=True):
            tensor.copy_(values)


def _is_close(found: Tensor, expected: Tensor) -> bool:
    if not found.is_floating_point():
        return torch.equal(found, expected)
    if not torch.equal(found.isfinite(), expected.isfinite()):
        return False
    found, expected = (tensor.nan_to_num(0, 0, 0).float() for tensor in (found, expected))
    return bool((found - expected).abs().sum() <= _TOLERANCE * expected.abs().sum())
