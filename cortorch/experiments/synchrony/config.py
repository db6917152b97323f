from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from cortorch._util import checks as check


@dataclass(frozen=True)
class AnalyzeConfig:
    recording: str = ""
    """NWB, a Kilosort or Phy folder, CSV, .csv.gz, .xlsx, .npz, .mat, a vendor's file, or a run of the ring."""
    trials: str = ""
    """A table with onset and stimulus columns, and perhaps offset or duration, and category; or BIDS events."""
    positions: str = ""
    """A CSV with unit, x and y (depth) columns, in micrometres."""
    spontaneous: str = ""
    """A separate recording of the same units at rest. Synchrony is then measured there."""
    sample_rate: float = 0.0
    """In Hz, for times in samples. 0 looks in a Kilosort folder's params.py."""
    time_unit: Literal["auto", "s", "ms", "us", "samples"] = "auto"
    """Of times whose heading names no unit. auto takes seconds, and asks if in doubt."""
    units_table: str = ""
    """Which table of an NWB file, sheet of a workbook or variable of a .mat has the spikes."""
    trials_table: str = ""
    """Which has the trials."""
    unit_column: str = ""
    """The column that tells units apart. Several go with commas between them: channel,unit."""
    time_column: str = ""
    """The column of spike times."""
    onset_column: str = ""
    """The column at which a trial begins."""
    stimulus_column: str = ""
    """The column that says what was shown. Several go with commas between them."""
    category_column: str = ""
    """The column with each stimulus's category, for the read-out."""
    min_spikes: int = 2000
    """Units with fewer are not tested for synchrony."""
    surrogates: int = 220
    """Jittered copies that each pair must beat."""
    jitter_window: float = 25.0
    """In ms. Slower correlations are taken out."""
    smoothing: int = 1
    """The width of a boxcar over the correlograms, in bins of 1 ms. The paper's fig. 3 has 7."""
    response_start: float = 0.0
    """Where the response window begins, in ms after the onset. The paper has 100."""
    response_stop: float = 0.0
    """Where it ends. 0 is the trial's offset. The paper has 200."""
    baseline: float = 100.0
    """The ms before each onset that give a unit's baseline."""
    temporal_bins: int = 1
    """Above 1, tuning is the first principal component over this many bins. The paper's fig. 4D has 5."""
    site_spacing: float = 200.0
    """Units this close in x share a penetration, and in y a depth, in micrometres."""
    seed: int = 0
    """Fixes the surrogates, shuffles and splits."""
    trial_column: str = ""
    """The column that tells trials apart, where times count from each trial's start. It may be several."""
    layout: Literal["auto", "rows", "columns"] = "auto"
    """Whether a table or a matrix has one unit's times in each of its rows, or in each of its columns."""
    keep_units: str = ""
    """The units to read, even if they look like events or unsorted spikes: 'sig*,Event04'. * stands for any letters."""
    baseline_start: float = 0.0
    """Where a baseline of your own begins, in ms after the onset. The paper has 30."""
    baseline_stop: float = 0.0
    """Where it ends. The paper has 80. If both are 0, --baseline counts."""
    first_set: str = ""
    """Stimuli or categories, with commas between them; * stands for any text. By default, every second stimulus."""
    second_set: str = ""
    """Those that they are compared with. By default, all the others."""
    arrays: str = ""
    """A table with unit and array columns. Each electrode array is then analysed by itself, as in the paper."""
    units_drawn: int = 200
    """The most units that get a raster, a PSTH and a tuning curve. The most clearly tuned are taken."""

    paths = ("recording", "trials", "positions", "spontaneous", "arrays")

    def __post_init__(self) -> None:
        for name, low in (("min_spikes", 1), ("surrogates", 1), ("smoothing", 1), ("temporal_bins", 1), ("seed", 0)):
            check.count("config", name, getattr(self, name), low)
        for name in ("jitter_window", "baseline", "site_spacing"):
            check.positive("config", name, getattr(self, name))
        check.number("config", "sample_rate", self.sample_rate, 0)
        check.number("config", "response_start", self.response_start)
        if self.response_stop:
            check.number("config", "response_stop", self.response_stop, self.response_start, above=True)
        start, stop = self.baseline_window()
        check.number("config", "baseline_stop", stop, check.number("config", "baseline_start", start), above=True)
        check.count("config", "units_drawn", self.units_drawn, 0)
        if self.second_set and not self.first_set:
            raise check.fail("config", "--second-set needs --first-set.")

    def baseline_window(self) -> tuple[float, float]:
        """In ms after the onset."""
        return (
            (self.baseline_start, self.baseline_stop)
            if self.baseline_start or self.baseline_stop
            else (-self.baseline, 0)
        )
