from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.spikes import Spikes


class _Fields(NamedTuple):
    spikes: dict[str, Spikes]
    variables: dict[str, dict[str, Tensor]]


class Activity(_Fields):
    """What a run gave. It unpacks as ``spikes, variables``, and can be given to :mod:`cortorch.analysis` as `trains`.

    Attributes:
        spikes: by population, ordered by trial, time and unit. Times count from the start of the call.
        variables: by the keys of `record` and then by name, (trials, samples, units).
        sizes: each population's number of neurons.
        duration: in ms.
        trials: their number.
        intervals: by the keys of `record`, the ms between samples. Each is taken at the end of its interval.
    """

    sizes: dict[str, int]
    duration: float
    trials: int
    intervals: dict[str, float]

    def trains(self, population: str | None = None, trial: int | None = None) -> list[np.ndarray]:
        """Each neuron's spike times in ms, silent ones included.

        Args:
            population: the default is all of them, end to end.
            trial: the default lays the trials one after another, each `duration` long.
        """
        names = self.spikes if population is None else [check.choice(self, "population", population, self.spikes)]
        trains = []
        for name in names:
            time, unit, number = (field.cpu().numpy() for field in self.spikes[name])  # type: ignore[union-attr]
            if trial is None:
                time = time + number * self.duration
            else:
                chosen = number == check.count(self, "trial", trial, 0, self.trials - 1)
                time, unit = time[chosen], unit[chosen]
            ends = np.bincount(unit, minlength=self.sizes[name]).cumsum()
            trains += np.split(time[np.argsort(unit, kind="stable")], ends[:-1])
        return trains

    def to_neo(self) -> Any:
        """A ``neo.Block`` with a segment for each trial. It needs the extra `neo`.

        Each spike train is annotated with its `population` and `unit`. Each recorded variable is an analog signal
        named "key.variable", with no unit of its own.
        """
        try:
            import neo
            import quantities
        except ImportError:
            raise check.fail(self, 'to_neo needs Neo. Install it with: pip install ".[neo]"') from None
        block, ms = neo.Block(), quantities.ms
        for trial in range(self.trials):
            segment = neo.Segment(index=trial)
            for name in self.spikes:
                trains = enumerate(self.trains(name, trial))
                options = {"t_stop": self.duration, "units": ms, "population": name}
                segment.spiketrains.extend([neo.SpikeTrain(times, unit=unit, **options) for unit, times in trains])
            for key, variables in self.variables.items():
                interval = self.intervals[key] * ms
                for name, values in variables.items():
                    options = {"units": "dimensionless", "sampling_period": interval, "t_start": interval}
                    signal = neo.AnalogSignal(values[trial].detach().cpu().numpy(), name=f"{key}.{name}", **options)
                    segment.analogsignals.append(signal)
            block.segments.append(segment)
        return block
