"""Times that carry a unit of their own, as other libraries keep them."""

from __future__ import annotations

from typing import Any

import numpy as np

from cortorch._util import checks as check


def library_of(value: object) -> set[str]:
    """The packages that define the classes of `value`, so that none need be imported to ask."""
    return {cls.__module__.partition(".")[0] for cls in type(value).__mro__}


def in_ms(owner: object, name: str, times: Any) -> Any:
    """`times` as plain numbers in ms. Anything that has no unit is in ms already, and is returned as it is."""
    libraries = library_of(times)
    try:
        if "pynapple" in libraries:
            return 1000 * np.asarray(times.t if hasattr(times, "t") else times, float)
        if "quantities" in libraries:  # and so Neo
            return np.asarray(getattr(times, "times", times).rescale("ms").magnitude, float)
        if libraries & {"pint", "astropy"} and hasattr(times, "to"):
            converted = times.to("ms")
            return np.asarray(converted.magnitude if "pint" in libraries else converted.value, float)
        if "brian2" in libraries and hasattr(times, "dim"):
            if str(times.dim) != "s":
                raise ValueError(f"it is in {times.dim}")
            return 1000 * np.asarray(times, float)
    except (ValueError, TypeError) as error:
        raise check.fail(owner, f"{name} must be times ({error}).") from None
    kind = getattr(getattr(times, "dtype", None), "kind", "")
    if kind == "M":
        raise check.fail(owner, f"{name} holds dates. Subtract the recording's start from them.")
    if kind == "m":
        return np.asarray(times) / np.timedelta64(1, "ms")
    if isinstance(times, list | tuple) and times and not isinstance(times[0], int | float):
        return [in_ms(owner, name, each) for each in times]
    return times


def trains_of_sorting(owner: object, sorting: Any) -> dict[str, np.ndarray]:
    """A SpikeInterface sorting's trains in ms, by unit id."""
    sorting = getattr(sorting, "sorting", sorting)  # of an analyzer
    if (segments := sorting.get_num_segments()) != 1:
        advice = "Take one with select_segment_sorting, or join them with concatenate_sortings."
        raise check.fail(owner, f"the sorting has {segments} segments, each with its own clock. {advice}")
    return {str(unit): 1000 * sorting.get_unit_spike_train(unit, return_times=True) for unit in sorting.unit_ids}
