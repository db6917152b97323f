"""All pairs' correlograms with 220 surrogates, beside Elephant. Units fire at 10 Hz; bins are 1 ms."""

from __future__ import annotations

import neo
import numpy as np
import quantities as pq
import torch
from _measure import arguments, peak_gb, race, seconds, show
from elephant.conversion import BinnedSpikeTrain
from elephant.spike_train_correlation import cross_correlation_histogram

from cortorch.analysis import correlograms, synchrony_test

TRAINS = "import numpy as np; trains = np.random.default_rng(0).random(({}, 6000)) * 600_000\n"
arguments(__doc__)
torch.set_num_threads(1)
rng = np.random.default_rng(0)
trains, longer = rng.random((64, 6000)) * 6e5, rng.random((64, 60_000)) * 6e6
binned = [BinnedSpikeTrain(neo.SpikeTrain(np.sort(train), 6e5, "ms"), bin_size=1 * pq.ms) for train in trains[:2]]
assert np.array_equal(
    np.rint(cross_correlation_histogram(*binned, window=[-50, 50])[0].magnitude[:, 0]), correlograms(trains[:2])[0]
)

synchrony_test(trains[:2], surrogates=1)
for lag in (50, 5):
    ours = seconds(lambda lag=lag: synchrony_test(trains, max_lag=lag))
    jobs = {
        m: lambda m=m, lag=lag: cross_correlation_histogram(*binned, window=[-lag, lag], method=m)
        for m in ("speed", "memory")
    }
    show(f"64 units, 10 minutes, ±{lag} ms: the whole test, one thread", ours, "s")
    for method, time in race(jobs, 3).items():
        show(f"  Elephant's {method!r} method, over that, for each correlogram", time / (ours / (2016 * 221)), "x")
show("ten times the duration", seconds(lambda: synchrony_test(longer)) / ours, "x")
for units in (64, 400):
    show(
        f"peak memory, {units} units", peak_gb(TRAINS.format(units) + "cortorch.analysis.synchrony_test(trains)"), "GB"
    )
