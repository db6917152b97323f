"""What a heading names, and in which unit."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

SAMPLES = "samples"
#: Each unit's spellings. A unit of time is given in ms, and one of length in µm.
TIMES = {"ns": 1e-6, "µs": 1e-3, "ms": 1.0, "s": 1e3, "min": 6e4, "h": 3.6e6}
LENGTHS = {"nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_SPELLINGS = {
    "ns": "ns nsec nanosecond",
    "µs": "μs us usec μsec microsec microsecond",
    "ms": "ms msec millisec millisecond millis",
    "s": "s sec second",
    "min": "min minute",
    "h": "h hr hour",
    SAMPLES: "sample samp tick",
    "nm": "nm nanometer nanometre",
    "µm": "μm um micron micrometer micrometre",
    "mm": "mm millimeter millimetre",
    "cm": "cm centimeter centimetre",
    "m": "m meter metre",
    "px": "px pixel",
    "deg": "deg degree",
}
_UNITS = {word + "s" * (len(word) > 1): unit for unit, words in _SPELLINGS.items() for word in words.split()}
_UNITS |= {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")


class Heading(NamedTuple):
    key: str  #: without case, punctuation or unit
    unit: str | None  #: as in TIMES or LENGTHS, or else what stood in brackets


def key_of(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W_]+", spaced.casefold())


def time_unit_in(word: str) -> str | None:
    """The unit of time that this word spells, if any."""
    unit = _UNITS.get(key_of(word))
    return unit if unit in ("ns", "µs", "ms", "s", SAMPLES) else None


def parse(text: str, known: Collection[str] = ()) -> Heading:
    """The name and the unit in "time (ms)", "time_ms", "timeMs" or "time in ms"; and in "timems" if time is `known`."""
    if bracketed := _BRACKETS.search(text):
        units = {_UNITS[word] for word in _words(bracketed[1]) if word in _UNITS}
        plain = len(units) == 1 and not re.search(r"\d", bracketed[1])  # "0.1 ms" is another unit than ms
        rest = parse(_BRACKETS.sub("", text), known)
        return Heading(rest.key, units.pop() if plain else rest.unit or bracketed[1].strip() or None)
    words, whole = _words(text), key_of(text)
    if len(words) > 1 and words[-1] in _UNITS:
        name = words[:-2] if len(words) > 2 and words[-2] == "in" else words[:-1]
        return Heading("".join(name), _UNITS[words[-1]])
    for spelling, unit in _UNITS.items() if whole not in known else ():
        if len(spelling) > 1 and whole.endswith(spelling) and whole.removesuffix(spelling) in known:
            return Heading(whole.removesuffix(spelling), unit)
    return Heading(whole, None)
