"""The order in which the kernels deliver a projection's synapses."""

from __future__ import annotations

import numpy as np


def delivery_order(pre: np.ndarray, lags: np.ndarray, post: np.ndarray) -> np.ndarray:
    """The stable order by source, delay and target. `lags` may be one number for all."""
    if not len(pre):
        return np.zeros(0, np.int64)
    fields = [(field, int(field.max()).bit_length()) for field in (pre, lags, post)]
    place = (len(pre) - 1).bit_length()
    if place + sum(bits for _, bits in fields) > 63:
        return np.lexsort((post, np.broadcast_to(lags, pre.shape), pre))
    key = np.zeros(len(pre), np.int64)
    for field, bits in [*fields, (np.arange(len(pre)), place)]:  # sorting values is far faster than argsort
        key <<= bits
        key |= field
    key.sort()
    key &= (1 << place) - 1
    return key
