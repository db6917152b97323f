"""`cortorch.functional.noise` for Triton."""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.functional import noise

GOLDEN, MIX_1, MIX_2 = (tl.constexpr(value) for value in (noise.GOLDEN, noise.MIX_1, noise.MIX_2))
BYTE_SUM_MEAN, BYTE_SUM_SPREAD = tl.constexpr(noise.BYTE_SUM_MEAN), tl.constexpr(noise.BYTE_SUM_SPREAD)
PART, RARE, LIMIT = (tl.constexpr(value) for value in (noise.POISSON_PART, noise.POISSON_RARE, noise.POISSON_LIMIT))


@triton.jit
def mix(key, index):  # type: ignore[no-untyped-def]
    x = key.to(tl.uint32) + index.to(tl.uint32) * tl.full((), GOLDEN, tl.uint32)
    x = (x ^ (x >> 16)) * tl.full((), MIX_1, tl.uint32)
    x = (x ^ (x >> 13)) * tl.full((), MIX_2, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def uniform(key, unit):  # type: ignore[no-untyped-def]
    return (mix(key, unit) >> 8).to(tl.float32) * 5.9604644775390625e-08


@triton.jit
def bell(key, unit):  # type: ignore[no-untyped-def]
    bits = mix(key, unit)
    byte_sum = (bits & 255) + ((bits >> 8) & 255) + ((bits >> 16) & 255) + (bits >> 24)
    return (byte_sum.to(tl.float32) - BYTE_SUM_MEAN) * (1 / BYTE_SUM_SPREAD)


@triton.jit
def poisson(mean, key, unit):  # type: ignore[no-untyped-def]
    left = tl.minimum(mean, LIMIT)
    count = tl.zeros_like(mean)
    draw = tl.full((), 0, tl.int32)
    while tl.max((left > 0).to(tl.int32)) > 0:
        part = tl.minimum(tl.maximum(left, 0.0), PART)
        even = uniform(mix(key, draw), unit)
        chance = tl.exp(-part)
        below = chance
        k = tl.full((), 1, tl.float32)
        while tl.max(((even >= below) & (chance > RARE)).to(tl.int32)) > 0:
            for _ in tl.static_range(4):  # asking all the lanes costs more than a few idle terms
                count += ((even >= below) & (chance > RARE)).to(tl.float32)
                chance = chance * (part * (1 / k))
                below += chance
                k += 1
        left -= PART
        draw += 1
    return count
