"""A rule's batch statistics in a few launches. As torch operations they are some eighty, all of them tiny.

The grid runs along the values of `cross`, and then along the vectors.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from cortorch.engine.cuda import launch
from cortorch.functional.statistics import Moments, rounding_limits

LANES = tl.constexpr(256)


def moments(pre: Tensor, post: Tensor) -> Moments:
    """`functional.statistics.moments`, for a batch that is not empty."""

    def centre(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not x.numel():
            return x, x.new_empty(0), x.new_empty(0)
        mean = x.mean(0)
        x = x - mean
        return x, mean, torch.linalg.vecdot(x, x, dim=0)

    x, pre_mean, pre_square = first = centre(pre)
    y, post_mean, post_square = first if post is pre else centre(post)
    cross = y.T @ x if x.numel() else y.new_empty(y.shape[1], 0)
    return Moments(pre.new_full((), len(pre)), pre_mean, post_mean, pre_square, post_square, cross)


@triton.jit
def _poison(values, count):  # type: ignore[no-untyped-def]
    """0 if all are finite, and NaN otherwise."""
    total = tl.zeros((LANES,), tl.float32)
    for first in range(0, count, LANES):
        k = first + tl.arange(0, LANES)
        total += tl.load(values + k, k < count, 0.0) * 0.0
    return tl.sum(total)


@triton.jit
def _merge_side(k, count, good, share, weight, waiting, batch, total):  # type: ignore[no-untyped-def]
    """The three are each a pair: one side's means, and its squares."""
    here = k < count
    mean = tl.load(waiting[0] + k, here, 0.0)
    shift = tl.load(batch[0] + k, here & good, 0.0) - mean
    tl.store(total[0] + k, mean + share * shift, here)
    square = tl.load(waiting[1] + k, here, 0.0) + tl.load(batch[1] + k, here & good, 0.0)
    tl.store(total[1] + k, square + weight * shift * shift, here)


@triton.jit(do_not_specialize=["pres", "posts"])
def merge_kernel(  # type: ignore[no-untyped-def]
    samples, pre_mean, post_mean, pre_square, post_square, cross,  # what has waited
    new_samples, new_pre_mean, new_post_mean, new_pre_square, new_post_square, new_cross,  # the batch
    all_samples, all_pre_mean, all_post_mean, all_pre_square, all_post_square, all_cross,  # the two together
    skipped, pres, posts,
):  # fmt: skip
    """`merge_moments`, with a batch that is not finite left out and counted."""
    poison = _poison(new_pre_square, pres) + _poison(new_post_square, posts)
    good = tl.zeros((LANES,), tl.float32) + poison == 0
    before, added = tl.load(samples), tl.load(new_samples, poison == 0, 0.0)
    share = added / tl.maximum(before + added, 1.0)
    if tl.program_id(0) == 0:
        skips = tl.load(skipped) + tl.where(poison == 0, 0, 1)
        tl.debug_barrier()
        tl.store(skipped, skips)
        tl.store(all_samples, before + added)
    for first in range(tl.program_id(0) * LANES, tl.maximum(pres, 1) * posts, tl.num_programs(0) * LANES):
        k = first + tl.arange(0, LANES)
        here, i, j = k < pres * posts, k // tl.maximum(pres, 1), k % tl.maximum(pres, 1)
        post = tl.load(new_post_mean + i, here & good, 0.0) - tl.load(post_mean + i, here, 0.0)
        pre = tl.load(new_pre_mean + j, here & good, 0.0) - tl.load(pre_mean + j, here, 0.0)
        both = tl.load(cross + k, here, 0.0) + tl.load(new_cross + k, here & good, 0.0)
        tl.store(all_cross + k, both + before * share * post * pre, here)
        _merge_side(
            k, pres, good, share, before * share,
            (pre_mean, pre_square), (new_pre_mean, new_pre_square), (all_pre_mean, all_pre_square),
        )  # fmt: skip
        _merge_side(
            k, posts, good, share, before * share,
            (post_mean, post_square), (new_post_mean, new_post_square), (all_post_mean, all_post_square),
        )  # fmt: skip


@triton.jit
def _keep(k, count, too_few, total, waiting):  # type: ignore[no-untyped-def]
    tl.store(waiting + k, tl.load(total + k, (k < count) & too_few, 0.0), k < count)


@triton.jit(do_not_specialize=["pres", "posts", "min_samples"])
def keep_kernel(  # type: ignore[no-untyped-def]
    samples, pre_mean, post_mean, pre_square, post_square, cross,
    all_samples, all_pre_mean, all_post_mean, all_pre_square, all_post_square, all_cross,
    is_ready, pres, posts, min_samples,
):  # fmt: skip
    """Let the totals wait for the next batch, unless there are enough samples."""
    too_few = tl.zeros((LANES,), tl.float32) + tl.load(all_samples) < min_samples
    tl.store(is_ready, tl.load(all_samples) >= min_samples, tl.program_id(0) == 0)
    for first in range(tl.program_id(0) * LANES, tl.maximum(pres, 1) * posts, tl.num_programs(0) * LANES):
        k = first + tl.arange(0, LANES)
        _keep(k, 1, too_few, all_samples, samples)
        _keep(k, pres, too_few, all_pre_mean, pre_mean)
        _keep(k, pres, too_few, all_pre_square, pre_square)
        _keep(k, posts, too_few, all_post_mean, post_mean)
        _keep(k, posts, too_few, all_post_square, post_square)
        _keep(k, pres * posts, too_few, all_cross, cross)


@triton.jit
def _inverse_spread(square, mean, samples, relative, tiny):  # type: ignore[no-untyped-def]
    rounding = samples * (relative * mean) * (relative * mean) + tiny
    return tl.where(square > rounding, tl.div_rn(1.0, tl.sqrt_rn(square)), 0.0)


@triton.jit(do_not_specialize=["pres", "posts"])
def correlation_kernel(samples, pre_mean, post_mean, pre_square, post_square, cross, out, pres, posts, relative, tiny):  # type: ignore[no-untyped-def]
    count = tl.load(samples)
    for first in range(tl.program_id(0) * LANES, pres * posts, tl.num_programs(0) * LANES):
        k = first + tl.arange(0, LANES)
        here, i, j = k < pres * posts, k // pres, k % pres
        pre = _inverse_spread(
            tl.load(pre_square + j, here, 0.0), tl.load(pre_mean + j, here, 0.0), count, relative, tiny
        )
        square, mean = tl.load(post_square + i, here, 0.0), tl.load(post_mean + i, here, 0.0)
        r = tl.load(cross + k, here, 0.0) * pre * _inverse_spread(square, mean, count, relative, tiny)
        tl.store(out + k, tl.minimum(tl.maximum(r, -1.0), 1.0), here)


def _grid(of: Moments) -> tuple[int]:
    return (min(triton.cdiv(max(of.cross.numel(), len(of.cross)), LANES.value), 1024),)


def covers(waiting: Moments, pre: Tensor) -> bool:
    """Whether the kernels can take a rule that has these buffers, with this batch."""
    plain = all(part.dtype == torch.float32 and part.is_contiguous() for part in waiting)
    return plain and len(pre) > 0 and waiting.cross.numel() < 2**30


def pool(waiting: Moments, batch: Moments, skipped: Tensor, min_samples: int) -> tuple[Tensor, Moments]:
    """What `BatchStatistics` does with a batch's moments."""
    total = Moments(*map(torch.empty_like, waiting))
    ready = torch.empty_like(skipped, dtype=torch.bool)
    posts, pres = waiting.cross.shape
    batch = Moments(*(part.contiguous() for part in batch))
    launch.launch(merge_kernel, _grid(total), *waiting, *batch, *total, skipped, pres, posts)
    launch.launch(keep_kernel, _grid(total), *waiting, *total, ready, pres, posts, min_samples)
    return ready, total


def correlation(of: Moments) -> Tensor:
    """`functional.statistics.correlation`."""
    out = torch.empty_like(of.cross)
    posts, pres = out.shape
    launch.launch(correlation_kernel, _grid(of), *of, out, pres, posts, *rounding_limits(out.dtype))
    return out
