"""All that a fused layer does after its convolution, in one launch that reads and writes each output once."""

from __future__ import annotations

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from cortorch.engine.cuda import launch

PLACES, UNITS = tl.constexpr(256), tl.constexpr(16)


@triton.jit(do_not_specialize=["places", "rows", "columns", "units", "pixels", "height"])
def respond_kernel(  # type: ignore[no-untyped-def]
    filtered, out, images, bias, slope, saturation, floor,
    places, rows, columns, units,
    pixels, height,  # of a patch
    out_image, out_unit, out_place,  # the strides of `filtered` and of `out`
    image, down, across,  # the strides from patch to patch
    channel, row, column,  # and within one
    WIDTH: tl.constexpr,  # of a patch
    UNIT_AXIS: tl.constexpr,  # of a tile. Neighbouring threads go along axis 1, which should be dense in memory.
):  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * PLACES + tl.arange(0, PLACES)
    here, number, within = place < places, place // (rows * columns), place % (rows * columns)
    corner = images + number * image + within // columns * down + within % columns * across
    first = tl.load(corner, here, 0.0).to(tl.float32)  # taken off, so that brightness cannot swamp the variance
    total, squares = tl.zeros((PLACES,), tl.float32), tl.zeros((PLACES,), tl.float32)
    for line in range(pixels // WIDTH):
        start = corner + tl.cast(line // height, tl.int64) * channel + tl.cast(line % height, tl.int64) * row
        for k in tl.static_range(WIDTH):
            pixel = tl.load(start + k * column, here, 0.0).to(tl.float32) - first
            total, squares = total + pixel, squares + pixel * pixel
    variance = tl.maximum(squares / pixels - (total / pixels) * (total / pixels), 0.0)
    inverse_contrast = tl.expand_dims(tl.rsqrt(variance + floor * floor), UNIT_AXIS)
    origin = tl.expand_dims(number * out_image + within * out_place, UNIT_AXIS)
    for begin in range(0, units, UNITS):
        unit = tl.expand_dims(begin + tl.arange(0, UNITS), 1 - UNIT_AXIS)
        at, there = origin + unit.to(tl.int64) * out_unit, tl.expand_dims(here, UNIT_AXIS) & (unit < units)
        drive = tl.load(filtered + at, there, 0.0).to(tl.float32) * inverse_contrast
        drive += tl.load(bias + unit, unit < units, 0.0).to(tl.float32)
        drive = tl.where(drive >= 0, drive, drive * tl.load(slope + unit, unit < units, 0.0).to(tl.float32))
        load = 1 + drive * tl.load(saturation + unit, unit < units, 0.0).to(tl.float32)
        tl.store(out + at, (drive * drive / (drive * drive + load * load)).to(out.dtype.element_ty), there)


def respond(filtered: Tensor, out: Tensor, patches: Tensor, by_unit: Sequence[Tensor], floor: float) -> None:
    """Fill `out`, which may be `filtered` and has its strides.

    `patches` is a view (batch, rows, columns, channels, height, width), and `by_unit` the bias, slope and saturation.
    """
    batch, rows, columns, channels, height, width = patches.shape
    sizes = (batch * rows * columns, rows, columns, out.shape[1], channels * height * width, height)
    strides = (*out.flatten(2).stride(), *patches.stride())
    grid = (triton.cdiv(sizes[0], PLACES.value),)
    form = {"WIDTH": width, "UNIT_AXIS": int(out.stride(1) == 1)}
    launch.launch(respond_kernel, grid, filtered, out, patches, *by_unit, floor, *sizes, *strides, **form)
