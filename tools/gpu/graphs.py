"""A stand-in for CUDA's graphs, streams and events. It freezes what a real capture does.

- Python numbers: a replay repeats each operation with the arguments that it had.
- Addresses: a replay uses the same memory, and fails if that was freed. A graph owns only what it made.
- Host copies and waits: both are refused in a capture, except for a copy from pinned memory, which is read again.
- Nothing runs in a capture: no tensor changes, and what it makes holds NaN until a replay.

It serves the pretend GPU. Alone, it lets CPU tensors count as a device's, which autograd needs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode_stack
from torch.utils._pytree import tree_leaves, tree_map

from cortorch._util import checks
from cortorch.engine.replay import recording
from cortorch.engine.trace import reach

WAITING = {
    "_local_scalar_dense", "nonzero", "equal", "allclose", "_unique2", "unique_dim", "unique_consecutive", "bincount",
    "masked_select", "_linalg_check_errors", "_linalg_eigh",
}  # fmt: skip


class CaptureError(RuntimeError):
    pass


class _Address(NamedTuple):
    """Where a tensor lay. It does not keep that memory."""

    storage: StorageWeakRef
    dtype: torch.dtype
    view: tuple[Any, ...]

    @staticmethod
    def of(tensor: Tensor) -> _Address:
        view = tensor.storage_offset(), tensor.shape, tensor.stride()
        return _Address(StorageWeakRef(tensor.untyped_storage()), tensor.dtype, view)

    def tensor(self) -> Tensor:
        storage = torch.UntypedStorage._new_with_weak_ptr(self.storage.cdata)
        return torch.empty(0, dtype=self.dtype, device="cpu").set_(storage, *self.view)


def _is_address(value: Any) -> bool:
    return isinstance(value, _Address)


def _frozen(values: Any) -> Any:
    return tree_map(lambda value: _Address.of(value) if isinstance(value, Tensor) else value, values)


def _thawed(values: Any) -> Any:
    return tree_map(lambda value: value.tensor() if _is_address(value) else value, values, is_leaf=_is_address)


class Graph:
    """It gets the tensors that hold the values, which are on the CPU."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.nodes: list[tuple[str, Callable[..., Any], Any, Any]] = []
        self.pool: list[Tensor] = []

    def capture_begin(self, capture_error_mode: str = "global") -> None:
        if self.driver.capture is not None or self.driver.stream is self.driver.default_stream:
            raise CaptureError("a capture needs a stream of its own")
        self.driver.capture = self

    def capture_end(self) -> None:
        self.driver.capture = None
        self.driver.calls["capture"] += 1
        with _disable_current_modes(), torch.inference_mode():
            for tensor in filter(Tensor.is_floating_point, self.pool):
                tensor.data.fill_(torch.nan)

    def reset(self) -> None:
        self.nodes, self.pool = [], []
        self.driver.calls["capture"] -= 1

    def add_kernel(self, name: str, start: Callable[..., None], args: tuple[Any, ...]) -> None:
        self.nodes.append((name, start, _frozen((args, {})), []))

    def add_operation(self, operator: Any, args: Any, kwargs: Any) -> Any:
        """It gives a result of the right form."""
        name = operator.overloadpacket.__name__
        if name in WAITING or name == "item":
            raise CaptureError(f"{name} waits for the device, which is not permitted in a capture")
        if operator._schema.is_mutable:
            self.nodes.append((name, operator, _frozen((args, kwargs)), []))
            return kwargs.get("out", args[0] if operator._schema.returns else None)
        result = operator(*args, **kwargs)
        made = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        given = {leaf.untyped_storage().data_ptr() for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        if any(tensor.untyped_storage().data_ptr() in given - {0} for tensor in made):
            return result  # a view
        self.pool += [tensor.detach() for tensor in made]
        if not any(tensor.numel() for tensor in made):
            return result
        if "empty" in name:
            for tensor in made:
                tensor.zero_()
        elif name.endswith("_like") or name.startswith("new_"):  # these read nothing but a form
            self.nodes.append((name, result.clone().clone, ((), {}), _frozen(made)))
        else:
            self.nodes.append((name, operator, _frozen((args, kwargs)), _frozen(made)))
        return result

    def replay(self) -> None:
        self.driver.refuse_in_capture("a replay")
        self.driver.calls["replay"] += 1
        with (
            _disable_current_modes(),
            torch._C.DisableTorchFunction(),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
        ):
            for name, function, arguments, made in self.nodes:
                self.driver.replayed[name] += 1
                if any(own.storage.expired() for own in tree_leaves(arguments, _is_address) if _is_address(own)):
                    raise CaptureError(f"in a replay, {name} uses memory that was freed")
                args, kwargs = _thawed(arguments)
                results = [leaf for leaf in tree_leaves(function(*args, **kwargs)) if isinstance(leaf, Tensor)]
                for own, new in zip(_thawed(made), results, strict=False):
                    own.copy_(new)


class Event:
    def __init__(self, driver: Driver, enable_timing: bool = False) -> None:
        self.driver = driver

    def record(self, stream: Stream | None = None) -> None:
        self.driver.refuse_in_capture("an event that the host will look at")
        self.driver.calls["event"] += 1
        self.time, self.copies, self.driver.copies = self.driver.seconds(), self.driver.copies, []

    def query(self) -> bool:
        self.driver.refuse_in_capture("a look at an event")
        while self.copies:
            self.copies.pop()()
        return True

    def synchronize(self) -> None:
        self.query()
        self.driver.waited_for.append(self.time)

    def elapsed_time(self, later: Event) -> float:
        return 1000 * (later.time - self.time)


class Stream:
    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    def wait_stream(self, other: Stream) -> None:
        pass

    def record_event(self) -> Event:
        event = Event(self.driver)
        event.record()
        return event


def _is_tool(space: dict[str, Any]) -> bool:
    """A trace must not take this code for a user's, which it could not follow."""
    return space.get("__name__", "").startswith("tools.gpu")


class Driver:
    def __init__(self, seconds: Callable[[], float] = float) -> None:
        """`seconds` is the GPU's clock."""
        self.seconds = seconds
        self.stream = self.default_stream = Stream(self)
        self.capture: Graph | None = None
        self.calls: Counter[str] = Counter()  #: the host's
        self.replayed: Counter[str] = Counter()  #: the operations and kernels that graphs ran
        self.copies: list[Callable[[], object]] = []  #: to the host. They have come once a later event is looked at.
        self.waited_for: list[float] = []

    def refuse_in_capture(self, what: str) -> None:
        if self.capture is not None:
            raise CaptureError(f"{what} is not permitted in a capture")

    @contextmanager
    def _on(self, stream: Stream) -> Iterator[None]:
        before, self.stream = self.stream, stream
        try:
            yield
        finally:
            self.stream = before

    @contextmanager
    def installed(self, has_graphs: Callable[[torch.device], bool]) -> Iterator[Driver]:
        makers = {"CUDAGraph": lambda: Graph(self), "Event": lambda **options: Event(self, **options)}
        makers |= {"Stream": lambda *_: Stream(self), "stream": self._on, "current_stream": lambda *_: self.stream}
        makers |= {
            "empty_cache": lambda: None,
            "is_initialized": lambda: True,
            "manual_seed_all": lambda _: None,  # a real device that is not yet initialised has no generator
            "is_current_stream_capturing": lambda: self.capture is not None,
        }
        origin = reach._origin
        with (
            mock.patch.multiple(torch.cuda, **makers),
            mock.patch.object(reach, "_origin", lambda space: "pure" if _is_tool(space) else origin(space)),
            mock.patch.multiple(recording, has_graphs=has_graphs, _side_stream=lambda _: Stream(self), _verdicts={}),
        ):
            yield self

    @contextmanager
    def users_graph(self) -> Iterator[Graph]:
        """As ``with torch.cuda.graph(graph)``."""
        graph = Graph(self)
        with self._on(Stream(self)):
            graph.capture_begin()
            try:
                yield graph
            finally:
                graph.capture_end()


class _Listener(TorchDispatchMode):
    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self.driver = driver

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(kind not in (Tensor, torch.nn.Parameter) for kind in types):
            return NotImplemented
        if self.driver.capture is None:
            self.driver.calls[operator.overloadpacket.__name__] += not operator.is_view
            return operator(*args, **kwargs or {})
        if operator is torch.ops.aten.lift_fresh.default:  # the host's values, which a real one would have to copy
            self.driver.capture.pool.append(args[0].view(-1).view(torch.uint8))
        return self.driver.capture.add_operation(operator, args, kwargs or {})


@contextmanager
def on_the_cpu() -> Iterator[Driver]:
    """Within it, CPU tensors are captured and replayed, and the package takes them for a device's."""
    driver = Driver()

    def has_graphs(device: torch.device) -> bool:
        return len(_get_current_dispatch_mode_stack()) <= 1

    with driver.installed(has_graphs), mock.patch.object(checks, "readable", lambda _: False), _Listener(driver):
        yield driver
