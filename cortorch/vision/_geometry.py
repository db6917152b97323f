"""Where a convolution's patches lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Protocol

from torch import Tensor

PaddingName = Literal["same", "valid", "same_strided"]
Padding = tuple[int, ...] | str


class Geometry(Protocol):
    """As ``nn.Conv2d`` has it."""

    @property
    def kernel_size(self) -> tuple[int, ...]: ...
    @property
    def stride(self) -> tuple[int, ...]: ...
    @property
    def dilation(self) -> tuple[int, ...]: ...


def spans(conv: Geometry) -> list[int]:
    """The height and the width of a patch, with the gaps that dilation leaves."""
    return [gap * (side - 1) + 1 for side, gap in zip(conv.kernel_size, conv.dilation, strict=True)]


def sides(conv: Geometry, padding: Padding, size: Sequence[int]) -> list[int]:
    """The padding on the left, the right, the top and the bottom of an image of this height and width."""
    if padding == "same_strided":
        each = zip(spans(conv), conv.stride, size, strict=True)
        totals = [max(span - 1 - (length - 1) % stride, 0) for span, stride, length in each]
    elif isinstance(padding, str):
        totals = [(span - 1) * (padding == "same") for span in spans(conv)]
    else:
        totals = [2 * side for side in padding]
    return [side for total in reversed(totals) for side in (total // 2, total - total // 2)]


def output_size(conv: Geometry, around: Sequence[int], size: Sequence[int]) -> tuple[int, ...]:
    """The rows and the columns of patches, with these `sides` around the image."""
    padded = (size[0] + around[2] + around[3], size[1] + around[0] + around[1])
    return tuple((n - span) // stride + 1 for n, span, stride in zip(padded, spans(conv), conv.stride, strict=True))


def patches(conv: Geometry, images: Tensor) -> Tensor:
    """A view (batch, rows, columns, channels, kernel height, kernel width) of padded images."""
    (height, width), (down, across) = spans(conv), conv.dilation
    windows = images.unfold(2, height, conv.stride[0]).unfold(3, width, conv.stride[1])
    return windows[..., ::down, ::across].permute(0, 2, 3, 1, 4, 5)


def at(windows: Tensor, places: Tensor) -> Tensor:
    """Of (batch, rows, columns, ...), those at the places that these whole numbers stand for."""
    rows, columns = windows.shape[1:3]
    return windows[:, places % (rows * columns) // columns, places % (rows * columns) % columns]
