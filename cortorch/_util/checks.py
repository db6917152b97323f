"""Argument checks whose errors name the object, what it expected and what it got."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from cortorch._util.memory_limit import memory_limit

#: Where the files lie that are not the user's: ours and torch's.
LIBRARIES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)
_SMALL = 2**26  # bytes that are taken without a look at the limits


class InputError(ValueError):
    """A mistake in the arguments, data or files given to cortorch."""

    __module__ = "cortorch"  # as tracebacks should name it


def fail(owner: object, message: str) -> InputError:
    """The error for `message`, headed by `owner`: a name, or an object whose class names it."""
    return InputError(f"{owner if isinstance(owner, str) else type(owner).__name__}: {message}")


def warn(owner: object, message: str) -> None:
    """A RuntimeWarning, headed as `fail` heads an error, at the line that called into cortorch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(fail(owner, message)), RuntimeWarning, level)


def readable(tensor: Tensor) -> bool:
    """Whether the host can look at the values without waiting on a device or breaking a trace."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
        return False
    return tensor.device.type == "cpu" and has_values(tensor) and not hasattr(type(tensor), "is_symbol")


def has_values(tensor: Tensor) -> bool:
    """Whether there are values at all. Constructors, unlike steps, may wait on a device for them."""
    if type(tensor) is Tensor and not torch.compiler.is_compiling() and not _is_wrapper(tensor):  # quick, and usual
        return not tensor.is_meta
    return not (tensor.is_meta or is_fake(tensor))


def _is_wrapper(tensor: Tensor) -> bool:
    return torch._is_functional_tensor(tensor) or torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def number(
    owner: object, name: str, value: float, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] with `above`."""
    real = type(value) in (float, int) or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not real or not math.isfinite(value):
        raise fail(owner, f"{name} must be a finite number, got {value!r}.")
    if value < low or value > high or (above and value == low):
        limits = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
        limits += [f"at most {high:g}"] if high < math.inf else []
        raise fail(owner, f"{name} must be {' and '.join(limits)}, got {value!r}.")
    return float(value)


def positive(owner: object, name: str, value: float) -> float:
    """`value` as a finite float above zero."""
    return number(owner, name, value, 0, above=True)


def count(owner: object, name: str, value: int, low: int = 1, high: float = 2**63 - 1) -> int:
    """`value` as an int in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise fail(owner, f"{name} must be a whole number, got {value!r}.")
    if not low <= int(value) <= high:
        limit = f"at least {low}" if int(value) < low else f"at most {high:,.0f}"
        raise fail(owner, f"{name} must be {limit}, got {value}.")
    return int(value)


def suggest(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the option nearest to `word`, or all of them."""
    known = list(options)
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def choice(owner: object, name: str, value: str, options: Iterable[str]) -> str:
    """`value`, which must be one of `options`."""
    known = list(options)
    if value not in known:
        raise fail(owner, f"unknown {name} {value!r}. {suggest(value, known)}")
    return value


def shape(owner: object, name: str, tensor: Tensor, expected: Sequence[int | str]) -> None:
    """Require a shape. A string stands for any length, and a leading "..." for any leading axes."""
    if not isinstance(tensor, Tensor):
        raise fail(owner, f"{name} must be a tensor, got {type(tensor).__name__}. Use torch.as_tensor({name}).")

    def matches(sizes: Sequence[int]) -> bool:
        wanted = expected
        if wanted and wanted[0] == "...":
            wanted = wanted[1:]
            sizes = sizes[max(len(sizes) - len(wanted), 0) :]
        return len(sizes) == len(wanted) and all(
            isinstance(want, str) or want == size for want, size in zip(wanted, sizes, strict=True)
        )

    if not matches(tensor.shape):
        hint = f" Did you mean {name}.T?" if tensor.ndim == 2 and matches(tensor.shape[::-1]) else ""
        text = ", ".join(map(str, expected)) + ("," if len(expected) == 1 else "")
        raise fail(owner, f"{name} must have shape ({text}), got {tuple(tensor.shape)}.{hint}")


def broadcasts(given: Sequence[int], full: Sequence[int]) -> bool:
    """Whether a tensor of shape `given` can be expanded to `full`."""
    return len(given) <= len(full) and all(a in (1, b) for a, b in zip(given[::-1], full[::-1], strict=False))


def bounded(owner: object, name: str, tensor: Tensor, low: float = -math.inf, high: float = math.inf) -> None:
    """Require finite values in [low, high]. This waits for a device, so steps go through `values`."""
    if tensor.numel() == 0 or not has_values(tensor):
        return
    least, most = map(float, torch.aminmax(tensor.detach()))
    if not (math.isfinite(least) and math.isfinite(most)):
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise fail(owner, f"{name} must be finite, got {tensor[where].item()} (NaN or infinite) at index {where}.")
    if low <= least and most <= high:
        return
    if tensor.is_floating_point():  # a bound such as 0.05 rounds upwards in float32
        low, high = torch.tensor([low, high], dtype=tensor.dtype, device="cpu").tolist()
    if least < low or most > high:
        where = tuple(((tensor < low) | (tensor > high)).nonzero()[0].tolist())
        limits = f"be at least {low:g}" if high == math.inf else f"lie in [{low:g}, {high:g}]"
        raise fail(owner, f"{name} must {limits}, got {tensor[where].item():g} at index {where}.")


def values(owner: object, name: str, tensor: Tensor, low: float = -math.inf, high: float = math.inf) -> None:
    """`bounded`, wherever that costs no wait."""
    if readable(tensor):
        bounded(owner, name, tensor, low, high)


def activity(
    owner: object, name: str, tensor: Tensor, expected: Sequence[int | str], like: Tensor, low: float = -math.inf
) -> Tensor:
    """A finite floating-point input of the right shape on `like`'s device, in `like`'s dtype."""
    shape(owner, name, tensor, expected)
    if not tensor.is_floating_point():
        raise fail(owner, f"{name} must be floating point, got {tensor.dtype}. Convert it with .float().")
    if tensor.device != like.device:
        raise fail(owner, f"{name} is on {tensor.device} but the module is on {like.device}. Move one with .to().")
    tensor = tensor.to(like.dtype)
    values(owner, name, tensor, low)
    return tensor


def fits(owner: object, what: str, size: float, *, spare: bool = False, shared_by: int = 1) -> None:
    """Refuse `size` bytes before they are taken, if the process may not have them. See `memory_limit`."""
    if size > _SMALL and size > (limit := memory_limit(spare, shared_by)).size:
        has = f"{limit.source} has {max(limit.size, 0) / 2**30:,.1f} GiB" + " for it" * (spare or shared_by > 1)
        raise fail(owner, f"{what} would need {size / 2**30:,.1f} GiB of memory and {has}. Choose a smaller size.")
