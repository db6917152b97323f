"""An ``on_step`` over a dense matrix as a Numba function, with the lanes along the weights as they lie.

Four rows, or four registers' columns, are taken side by side. Their sums then do not wait for each other.
"""

from __future__ import annotations

import functools

import torch

from cortorch.engine.cpu.spiking import printer, windows
from cortorch.engine.graph import Code
from cortorch.engine.trace import cache

_ABREAST = 4

#: By layout. A "rows" matrix lies target by target, and a "columns" one source by source.
_LOOPS = {
    "rows": """\
    zero = zeros(numbers)
    {before}
    whole = stop - (stop - start) % 4
    for first in range(start, whole, 4):
        {open}
        for source in range(0, sources, {lanes}):
            keep = first_lanes(sources - source, zero)
            {body}
        {close}
    for first in range(whole, stop):
        {open one}
        for source in range(0, sources, {lanes}):
            keep = first_lanes(sources - source, zero)
            {body one}
        {close one}
    {after}
    return 0
""",
    "columns": """\
    zero = zeros(numbers)
    {before}
    for first in range(start, stop, 4 * {lanes}):
        {open}
        for source in range(sources):
            {body}
        {close}
    {after}
    return 0
""",
}
_READS = {
    "rows": {
        "own": "load({0}, own_{k}, keep)",
        "source": "load({0}, source, keep)",
        "target": "spread({0}[first + {k}], zero)",
        "shared": "spread({0}[0], zero)",
    },
    "columns": {
        "own": "load({0}, own_{k}, keep_{k})",
        "source": "spread({0}[source], zero)",
        "target": "load({0}, first + {k} * {{lanes}}, keep_{k})",
        "shared": "spread({0}[0], zero)",
    },
}


def _strand(code: Code, k: int, depths: list[str]) -> dict[str, list[str]]:
    """The lines of one of those that go abreast. What they all share is in the first one's."""
    in_rows, reads = code.loop == "rows", _READS[code.loop]
    keep, own = "keep" if in_rows else f"keep_{k}", f"own_{k}"
    lines: dict[str, list[str]] = {"before": [], "open": [f"total_{k} = zero"], "body": [], "close": []}
    lines["open"] += [] if in_rows else [f"{keep} = first_lanes(stop - first - {k} * {{lanes}}, zero)"]
    place = f"(first + {k}) * sources + source" if in_rows else f"source * targets + first + {k} * {{lanes}}"
    lines["body"].append(f"{own} = {place}")

    def name(number: int) -> str:
        return f"v{number}" if depths[number] in ("before", "source") else f"v{number}_{k}"

    for number, node in enumerate(code.nodes):
        if k == 0 or name(number) != f"v{number}":
            read = reads[code.columns[node.slot].place].format(f"c{node.slot}", k=k) if node.op == "read" else ""
            where = {"before": "before", "target": "open"}.get(depths[number], "body")
            lines[where].append(f"{name(number)} = {printer.expression(code, node, read, name, own)}")
    lines["body"] += [f"store(c{slot}, {own}, {name(value)}, {keep})" for slot, value in code.stores]
    lines["body"] += [f"tainted = either(tainted, both(not_finite({name(value)}), {keep}))" for value in code.watched]
    if code.result is not None:
        lines["body"].append(f"total_{k} = select({keep}, add(total_{k}, {name(code.result)}), total_{k})")
        sink, at = f"c{code.sink}", f"first + {k} * {{lanes}}"
        if in_rows:
            lines["close"].append(f"{sink}[first + {k}] += first_lane(pool_sum(total_{k}))")
        else:
            lines["close"].append(f"store({sink}, {at}, add(load({sink}, {at}, {keep}), total_{k}), {keep})")
    return lines


def source(code: Code, dtype: torch.dtype) -> str:
    depths: list[str] = []
    for node in code.nodes:
        own = (
            "own" if node.op in ("uniform", "poisson") else code.columns[node.slot].place if node.op == "read" else None
        )
        places = {own, *(depths[arg] for arg in node.args)} - {None, "shared", "before"}
        depths.append("before" if not places else str(places.pop()) if len(places) == 1 else "own")
    strands = [_strand(code, k, depths) for k in range(_ABREAST)]
    lines = {part: [line for strand in strands for line in strand[part]] for part in strands[0]}
    lines |= {f"{part} one": own for part, own in strands[0].items()}
    lines["before"] = [*printer.pointers(code), "tainted = less(zero, zero)", *lines["before"]]
    lines["after"] = ["if bits(tainted): pointer(program.spoilt, int64)[0] = 1"]
    return printer.whole("start, stop, sources, targets", cache.fill(_LOOPS[code.loop], lines), {}, dtype)


@functools.cache
def address_of(code: Code, dtype: torch.dtype) -> int:
    """Of any program's function."""
    printers = {"rows": source, "columns": source, "windows": windows.source, "largest": windows.source}
    return printer.compile_source(printers.get(code.loop, printer.source)(code, dtype), 6).address
