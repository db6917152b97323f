"""First and second moments of paired activities, in a form that merges across batches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """Sums about the mean, which keep their precision where raw sums would cancel."""

    samples: Tensor  #: ()
    pre_mean: Tensor  #: (pre,)
    post_mean: Tensor  #: (post,)
    pre_square: Tensor  #: (pre,)
    post_square: Tensor  #: (post,)
    cross: Tensor  #: (post, pre)


def moments(pre: Tensor, post: Tensor) -> Moments:
    """The moments of `pre` (batch, pre) and `post` (batch, post). An empty batch gives zeros."""
    size = len(pre)

    def centre(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = x.sum(0) / max(size, 1)
        x = x - mean
        return x, mean, x.square().sum(0)

    x, pre_mean, pre_square = first = centre(pre)
    y, post_mean, post_square = first if post is pre else centre(post)
    return Moments(pre.new_full((), size), pre_mean, post_mean, pre_square, post_square, y.T @ x)


def shift_moments(of: Moments, pre: Tensor, post: Tensor, weight: Tensor) -> Moments:
    """Add the spread of `weight` samples at the offsets `pre` and `post` (the parallel-axis theorem)."""
    return of._replace(
        pre_square=of.pre_square + weight * pre.square(),
        post_square=of.post_square + weight * post.square(),
        cross=of.cross + torch.outer(weight * post, pre),
    )


def merge_moments(a: Moments, b: Moments) -> Moments:
    """The moments of two batches taken together."""
    samples = a.samples + b.samples
    share = b.samples / samples.clamp(min=1)
    pre, post = b.pre_mean - a.pre_mean, b.post_mean - a.post_mean
    sums = (x + y for x, y in zip(a[3:], b[3:], strict=True))
    merged = Moments(samples, a.pre_mean + share * pre, a.post_mean + share * post, *sums)
    return shift_moments(merged, pre, post, a.samples * share)


def rounding_limits(dtype: torch.dtype) -> tuple[float, float]:
    """A spread below the first, as a share of the mean, is only rounding. So is a sum of squares below the second."""
    info = torch.finfo(dtype)
    return min(16 * info.eps, 0.01), info.tiny


def correlation(of: Moments) -> Tensor:
    """Pearson's r as (post, pre). It is 0 for a unit that is silent, or constant to within rounding."""
    relative, tiny = rounding_limits(of.cross.dtype)

    def inverse_spread(square: Tensor, mean: Tensor) -> Tensor:
        rounding = of.samples * (relative * mean).square() + tiny
        return torch.where(square > rounding, square.rsqrt(), 0.0)

    scaled = of.cross * inverse_spread(of.pre_square, of.pre_mean)
    return (scaled * inverse_spread(of.post_square, of.post_mean)[:, None]).clamp(-1, 1)
