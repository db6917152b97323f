"""A pretend GPU. Its tensors say "cuda", hold real values on the CPU, and obey a device's rules.

It refuses mixed devices, a CPU generator in a draw on the device, operators that have no CUDA kernel, integer matrix
products and `.numpy()`. It counts launches, and the host's waits by source line. `graphs` gives it CUDA graphs.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode_stack
from torch.utils._pytree import tree_leaves, tree_map

from cortorch._util import devices
from cortorch.engine import choice, macrocolumn
from cortorch.engine.cuda import launch
from tools.gpu.graphs import WAITING, Driver
from tools.gpu.simulator import Simulator

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "mv", "addmv", "dot", "baddbmm"}
_TAKE_HOST_SCALARS = {"where", "masked_fill", "fill", "index_fill", "floor_divide", "lerp", "copysign", "add", "mul"}


class DeviceTensor(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    host: Tensor

    def __new__(cls, host: Tensor) -> DeviceTensor:
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, host.shape, device=torch.device("cuda", 0), **layout)
        tensor.host = host
        return tensor

    def __repr__(self) -> str:
        return f"DeviceTensor({self.host!r})"

    def __format__(self, spec: str) -> str:
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return memo.setdefault(id(self), self.clone())

    def data_ptr(self) -> int:
        return self.host.data_ptr()

    @property
    def data(self) -> Tensor:
        return Tensor.data.__get__(self)

    @data.setter
    def data(self, other: DeviceTensor) -> None:
        Tensor.data.__set__(self, other)
        self.host = other.host

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return PretendGpu.current.__torch_dispatch__(operator, types, args, kwargs)


def _is_there(value: Any) -> bool:
    return isinstance(value, DeviceTensor)


def _on_host(value: Any) -> Any:
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.host if _is_there(value) else value


def _our_line() -> str:
    frame = sys._getframe(1)
    while frame and "/cortorch/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.rpartition('/cortorch/')[2]}:{frame.f_lineno}" if frame else "the caller"


class PretendGpu(TorchDispatchMode):
    current: PretendGpu

    def __init__(self, simulator: Simulator | None, like_mps: bool = False) -> None:
        """With no `simulator`, Triton is not installed. Apple's MPS has no float64."""
        super().__init__()
        self.simulator, self.like_mps = simulator, like_mps
        self.launches: Counter[str] = Counter()  #: the host's, which leaves out those in a graph
        self._pinned: set[int] = set()
        self.waits: Counter[str] = Counter()
        self.driver = Driver(lambda: sum(each.seconds for each in simulator.launches) if simulator else 0.0)

    @contextmanager
    def installed(self) -> Iterator[PretendGpu]:
        PretendGpu.current = self
        torch._C._ensureCUDADeviceGuardSet()
        torch._C._set_only_lift_cpu_tensors(True)
        answers = {"_lazy_init": None, "is_available": True, "device_count": 1, "current_device": 0}
        answers |= {"get_device_capability": (8, 0), "get_device_name": "a pretend GPU", "synchronize": None}
        answers |= {"get_arch_list": ["sm_80"], "_exchange_device": 0, "_maybe_exchange_device": 0, "manual_seed": None}
        with ExitStack() as stack:
            stack.callback(torch._C._set_only_lift_cpu_tensors, False)
            for name, answer in answers.items():
                stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
            stack.enter_context(mock.patch.dict(choice._INSTALLED, triton=self.simulator is not None))
            stack.enter_context(mock.patch.multiple(launch, start=self._start, address=self._address))
            stack.enter_context(self.driver.installed(self._has_graphs))
            if self.like_mps:
                stack.enter_context(mock.patch.object(devices, "_keeps_sources", lambda device: False))
            yield stack.enter_context(self)

    def _has_graphs(self, device: torch.device) -> bool:
        return device.type == "cuda" and not self.like_mps and len(_get_current_dispatch_mode_stack()) <= 1

    def _wait(self) -> None:
        self.driver.refuse_in_capture(f"a wait for the device, at {_our_line()},")
        self.waits[_our_line()] += 1

    def _address(self, array: Tensor) -> int:
        if not _is_there(array):
            raise ValueError("a kernel's table points to a CPU tensor")
        return self.simulator.address(array.host)

    def _start(self, kernel: Any, grid: tuple[int, ...], args: tuple[Any, ...], constants: dict[str, Any]) -> None:
        for name, value in zip(kernel.arg_names, args, strict=False):
            if isinstance(value, Tensor) and not _is_there(value):
                raise ValueError(f"Pointer argument {name} cannot be accessed from Triton (cpu tensor?)")

        def start(*given: Any) -> None:
            self.simulator.start(kernel, grid, given, constants)

        with _disable_current_modes():
            if self.driver.capture is not None:
                return self.driver.capture.add_kernel(kernel.__name__, start, tuple(map(_on_host, args)))
            self.launches[kernel.__name__] += 1
            return start(*map(_on_host, args))

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(kind is not DeviceTensor and kind is not Tensor for kind in types):
            return NotImplemented  # another subclass, such as the tracer's symbols, sees the call first
        kwargs = kwargs or {}
        given = tree_leaves((args, kwargs))
        from_device = any(map(_is_there, given))
        to_device = from_device if kwargs.get("device") is None else kwargs["device"].type == "cuda"
        if not (from_device or to_device):
            result = operator(*args, **kwargs | ({"pin_memory": False} if "pin_memory" in kwargs else {}))
            if kwargs.get("pin_memory"):
                self._pinned.add(result.data_ptr())
            return result
        if operator.namespace == "cortorch":  # its body runs on the device too
            with self:
                return macrocolumn._settle(*args, **kwargs)
        name = operator.overloadpacket.__name__
        if name == "to":  # within an operator's body, torch leaves it whole
            with self:
                return operator.decompose(*args, **kwargs)
        if name == "copy_":
            self._copy(args[1], _is_there(args[1]), _is_there(args[0]), any(args[2:]) or kwargs.get("non_blocking"))
        elif name == "_to_copy" and not to_device and kwargs.get("non_blocking"):
            return self._copy_out(args[0])
        elif name == "_to_copy":
            self._copy(args[0], from_device, to_device, kwargs.get("non_blocking"))
        else:
            self._obey(operator, name, args, given)
        if self.driver.capture is not None:
            scalars = [
                value for value in given if isinstance(value, Tensor) and not _is_there(value) and not value.ndim
            ]
            self.driver.capture.pool += [value.view(1).view(torch.uint8) for value in scalars]  # passed by value
            result = self.driver.capture.add_operation(operator, *tree_map(_on_host, (args, kwargs)))
        else:
            self.launches.update([] if operator.is_view or "empty" in name else [name])
            result = operator(*tree_map(_on_host, args), **tree_map(_on_host, kwargs))
        if operator._schema.is_mutable and name.endswith("_"):
            return None if result is None else args[0]
        return tree_map(self._place, result) if to_device else result

    def _place(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if self.like_mps and value.dtype in (torch.float64, torch.complex128):
            raise TypeError(
                "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64."
            )
        return DeviceTensor(value)

    def _copy(self, tensor: Tensor, from_device: bool, to_device: bool, non_blocking: bool) -> None:
        if from_device == to_device:
            return
        if non_blocking and (from_device or self.like_mps):
            raise RuntimeError("nothing waits for this non-blocking copy before its CPU tensor is used or freed")
        if not non_blocking and tensor.numel():
            self._wait()
        elif tensor.numel() and tensor.data_ptr() not in self._pinned:
            self.driver.refuse_in_capture(f"a copy from memory that is not pinned, at {_our_line()},")

    def _copy_out(self, tensor: DeviceTensor) -> Tensor:
        """It holds nonsense until the host has seen a later event."""
        self.driver.refuse_in_capture("a copy to the host")
        self.launches["copy to the host"] += 1
        copy = torch.full_like(tensor.host, 77)
        self.driver.copies.append(partial(copy.copy_, tensor.host.clone()))
        return copy

    def _obey(self, operator: Any, name: str, args: Any, given: list[Any]) -> None:
        strays = [value for value in given if isinstance(value, Tensor) and not _is_there(value)]
        waits = name in WAITING
        if name in _INDEXING:
            mixed = not _is_there(args[0]) or any(not _is_there(values) and values.ndim for values in args[2:3])
            waits = any(index.dtype == torch.bool or not _is_there(index) for index in args[1] if index is not None)
        else:
            takes_scalars = torch.Tag.pointwise in operator.tags or name.strip("_") in (
                *_TAKE_HOST_SCALARS,
                "and",
                "or",
            )
            writes_host = operator._schema.is_mutable and not any(map(_is_there, tree_leaves(args[0])))
            mixed = strays and (writes_host or not takes_scalars or any(stray.ndim for stray in strays))
        if mixed:
            raise RuntimeError(f"Expected all tensors to be on the same device, but found cuda:0 and cpu ({operator})")
        if any(isinstance(value, torch.Generator) for value in given):
            raise RuntimeError(f"Expected a 'cuda' device type for generator but found 'cpu' ({operator})")
        if operator.namespace == "aten" and not torch._C._dispatch_has_computed_kernel_for_dispatch_key(
            operator.name(), "CUDA"
        ):
            raise NotImplementedError(f"{operator} has no CUDA kernel")
        if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise RuntimeError(f"{name}_cuda not implemented for {args[0].dtype}")
        if waits:
            self._wait()
