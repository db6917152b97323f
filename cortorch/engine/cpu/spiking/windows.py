"""An ``on_step`` over windows as a Numba function, with the lanes along each run of neighbouring sources.

Four targets whose windows have one outline go abreast, and so share the loop over its runs. They read whole registers,
which is faster than reading under a mask. Targets that would then read past an array's end go alone.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from cortorch.engine.cpu.spiking import printer
from cortorch.engine.graph import Code
from cortorch.engine.trace import cache
from cortorch.functional.sheets import HEAD, PLACE, RUN, Windows

_ABREAST, _MOST_LANES = 4, 16

_TEAM = f"""\
    for team in range({{first}}, {{stop}}, {{width}}):
        {{{{open {{name}}}}}}
        first_run, runs, count = (int64(table[place_0 + {PLACE.index("first_run")}]),
            int64(table[place_0 + {PLACE.index("runs")}]), int64(table[place_0 + {PLACE.index("count")}]))
        for channel in range(channels):
            run = first_run
            for _ in range(runs):
                source, left = channel * plane + table[run], int64(table[run + 1])
                own, tap = channel * count + table[run + 2], channel * taps + table[run + 3]
                run += {len(RUN)}
                keep = every
                while left > {{{{lanes}}}}:
                    {{{{body {{name}}}}}}
                    source, own = source + {{{{lanes}}}}, own + {{{{lanes}}}}
                    tap, left = tap + {{{{lanes}}}}, left - {{{{lanes}}}}
                keep = first_lanes(left, zero)
                {{{{body {{name}}}}}}
        {{{{close {{name}}}}}}
"""
_LOOP = (
    f"""\
    zero, table, order = zeros(numbers), pointer(table_at, int32), pointer(order_at, int32)
    {", ".join(HEAD[:6])} = {", ".join(f"int64(table[{k}])" for k in range(6))}
    every, tainted = first_lanes({{lanes}}, zero), less(zero, zero)
    {{before}}
"""
    + _TEAM.format(first=0, stop="in_teams", width=_ABREAST, name="abreast")
    + _TEAM.format(first="in_teams", stop="targets", width=1, name="alone")
    + """\
    if bits(tainted):
        pointer(program.spoilt, int64)[0] = 1
    return 0
"""
)
_OPEN = f"""\
target_{{k}} = int64(order[team + {{k}}])
layer = 0 if target_{{k}} < places else target_{{k}} // places
place_{{k}} = {len(HEAD)} + {len(PLACE)} * (target_{{k}} - layer * places)
sources_{{k}} = layer * map_step + table[place_{{k}} + {PLACE.index("origin")}]
owns_{{k}} = layer * each_map + table[place_{{k}} + {PLACE.index("start")}]
taps_{{k}}, total_{{k}} = layer * channels * taps, nothing
"""
_READS = {
    "own": "load({column}, owns_{k} + own, {mask})",
    "tap": "load({column}, taps_{k} + tap, keep)",
    "source": "load({column}, sources_{k} + source, {mask})",
    "target": "spread({column}[target_{k}], zero)",
    "shared": "spread({column}[0], zero)",
}


def _depths(code: Code) -> list[str]:
    """The outermost part of the loop in which each node can be worked out."""
    depths: list[str] = []
    for op, args, slot in code.nodes:
        place = code.columns[slot].place if op == "read" else "own" if op in ("uniform", "poisson") else "shared"
        own = {"shared": "before", "target": "open"}.get(place, "body")
        depths.append(max([own, *(depths[arg] for arg in args)], key=["before", "open", "body"].index))
    return depths


def _strand(code: Code, k: int, mask: str) -> dict[str, list[str]]:
    """The lines for one target of a team."""
    depths, own = _depths(code), f"owns_{k} + own"
    lines: dict[str, list[str]] = {"before": [], "open": _OPEN.format(k=k).splitlines(), "body": [], "close": []}

    def name(number: int) -> str:
        return f"v{number}" if depths[number] == "before" else f"v{number}_{k}"

    for number, node in enumerate(code.nodes):
        read = _READS[code.columns[node.slot].place] if node.op == "read" else ""
        value = printer.expression(code, node, read.format(column=f"c{node.slot}", k=k, mask=mask), name, own)
        lines[depths[number]].append(f"{name(number)} = {value}")
    lines["body"] += [f"store(c{slot}, {own}, {name(value)}, keep)" for slot, value in code.stores]
    lines["body"] += [f"tainted = either(tainted, both(not_finite({name(value)}), keep))" for value in code.watched]
    if code.result is not None:
        combine, reduce = ("add", "pool_sum") if code.loop == "windows" else ("larger", "pool_max")
        lines["body"].append(f"total_{k} = {combine}(total_{k}, select(keep, {name(code.result)}, nothing))")
        lines["close"].append(f"c{code.sink}[target_{k}] += first_lane({reduce}(total_{k}))")
    return lines


def source(code: Code, dtype: torch.dtype) -> str:
    team, alone = [_strand(code, k, "every") for k in range(_ABREAST)], _strand(code, 0, "keep")
    nothing = f"nothing = spread({'0' if code.loop == 'windows' else '-inf'}, zero)"
    lines = {"before": [*printer.pointers(code), nothing, *alone["before"]]}
    for part in ("open", "body", "close"):
        lines |= {f"{part} abreast": [line for strand in team for line in strand[part]], f"{part} alone": alone[part]}
    return printer.whole("in_teams, targets, order_at, table_at", cache.fill(_LOOP, lines), {}, dtype)


class Teams(NamedTuple):
    """One thread's targets."""

    order: np.ndarray
    in_teams: int  #: so many go abreast, and the rest alone


def teams_of(windows: Windows, bounds: tuple[int, ...]) -> list[Teams]:
    table = windows.table.astype(np.int64)
    head = dict(zip(HEAD, table, strict=False))
    end = len(HEAD) + head["places"] * len(PLACE)
    place = dict(zip(PLACE, table[len(HEAD) : end].reshape(-1, len(PLACE)).T, strict=True))
    runs = dict(zip(RUN, table[end:].reshape(-1, len(RUN)).T, strict=True))
    firsts, outline = np.unique((place["first_run"] - end) // len(RUN), return_inverse=True)
    last_source = place["origin"] + np.maximum.reduceat(runs["source"] + runs["length"], firsts)[outline]
    layers, channels = np.arange(windows.target.maps)[:, None], head["channels"]
    has_room = last_source + layers * head["map_step"] + (channels - 1) * head["plane"] + _MOST_LANES <= windows.source
    has_room &= place["start"] + layers * head["each_map"] + channels * place["count"] + _MOST_LANES <= windows.synapses
    outlines, found = np.where(has_room, outline, -1).ravel(), []
    for start, stop in pairwise(bounds):
        order = start + np.argsort(outlines[start:stop], kind="stable")
        _, first, group, size = np.unique(outlines[order], return_index=True, return_inverse=True, return_counts=True)
        has_team = (np.arange(len(order)) - first[group] < size[group] // _ABREAST * _ABREAST) & (outlines[order] >= 0)
        teams = order[has_team].reshape(-1, _ABREAST)
        in_turn = [teams[np.argsort(teams[:, 0])].ravel(), np.sort(order[~has_team])]
        found.append(Teams(np.concatenate(in_turn).astype(np.int32), teams.size))
    return found
