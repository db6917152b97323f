"""Reading PTX into the instructions of `machine.cc`. It covers what our kernels need, and refuses the rest."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

# These lists are in the order of the enums in machine.cc.
OPERATIONS = (
    "mov", "add", "sub", "mul", "mad", "fma", "div", "rem", "neg", "abs", "min", "max", "and", "or", "xor", "not",
    "shl", "shr", "bfe", "selp", "setp", "cvt", "ex2", "sqrt", "rsqrt", "shfl", "redux", "ld", "st", "atom",
    "ldmatrix", "stmatrix", "bra", "brx", "bar", "warp_bar", "ret",
)  # fmt: skip
TYPES = ("pred", "u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64", "f32")
MODES = (
    "plain", "wide", "hi", "eq", "ne", "lt", "le", "gt", "ge", "num", "nan", "bfly", "idx", "add", "min", "max", "or",
    "rzi", "rmi",
)  # fmt: skip
SPECIAL = ("%tid.x", "%laneid", "%ctaid.x", "%ctaid.y", "%ctaid.z", "%nctaid.x", "%nctaid.y", "%nctaid.z")

_NONE = -1
INSTRUCTION = np.dtype(
    [
        *((name, np.int32) for name in ("operation", "type", "result_type", "mode", "unordered", "shared")),
        *((name, np.int32) for name in ("guard", "negated", "line", "latency", "offset", "values")),
        ("out", np.int32, 4),
        ("sources", np.int32, 5),
    ]
)

#: Clock cycles until a result can be used: an A100's, at their best. Every load hits the first cache.
_LATENCY = {"mov": 0, "ld": 33, "st": 33, "atom": 200, "shfl": 23, "redux": 23, "ldmatrix": 23, "ex2": 18, "sqrt": 18}
_ARITHMETIC, _SHARED, _FLOAT_DIVISION, _INTEGER_DIVISION = 4, 23, 18, 60


class Code(NamedTuple):
    instructions: np.ndarray
    registers: np.ndarray  #: their starting values. Constants are registers too, and SPECIAL comes first.
    parameters: dict[int, int]  #: the register of each of the kernel's parameters
    jumps: np.ndarray  #: the tables of indexed branches, end to end
    lines: list[str]  #: where in our source an instruction's `line` is


class _Reader:
    def __init__(self, text: str) -> None:
        self.registers = {name: place for place, name in enumerate(SPECIAL)}
        self.rows: list[dict] = []
        self.labels: dict[str, int] = {}
        self.tables: dict[str, list[str]] = {}
        self.lines = ["?"]
        files = dict(re.findall(r'\.file\s+(\d+) "([^"]+)"', text))
        self.files = {number: path.rpartition("/")[2] for number, path in files.items() if "cortorch" in path}

    def register(self, name: str) -> int:
        return self.registers.setdefault(name, len(self.registers))

    def read(self, body: str) -> None:
        for label, targets in re.findall(r"(\$\w+):\s*\.branchtargets([^;]+);", body):
            self.tables[label] = re.findall(r"\$\w+", targets)
        for line in re.sub(r"\$\w+:\s*\.branchtargets[^;]+;", "", body).splitlines():
            line = line.partition("//")[0].strip()
            if (place := re.match(r"\.loc\s+(\d+) (\d+)", line)) and place[1] in self.files and place[2] != "0":
                self.lines.append(f"{self.files[place[1]]}:{place[2]}")
            elif line.endswith(":"):
                self.labels[line[:-1]] = len(self.rows)
            elif line not in "{}" and not line.startswith("."):
                self.rows += [self.instruction(part.strip()) for part in line.split(";") if part.strip()]

    def instruction(self, text: str) -> dict:
        negated, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", text).groups()
        if opcode == "mov.b64" and (upper := re.fullmatch(r"\{_, (\S+)\}, (\S+)", rest)):
            opcode, rest = "shr.b64", f"{upper[1]}, {upper[2]}, 32"
        name, *flags = opcode.replace("::cta", "").split(".")
        name = "warp_bar" if name == "bar" and "warp" in flags else name
        types = [
            kind
            for kind in (re.sub("^b(?=[0-9])", "u", flag) for flag in flags)
            if re.fullmatch(r"pred|[usf]\d+", kind)
        ]
        known = name in OPERATIONS and set(types) <= set(TYPES) and not {"trans", "local", "NaN", "up"} & set(flags)
        if not known or (name == "mov" and "{" in rest):
            raise NotImplementedError(f"the simulator does not know `{text}`")
        unordered = name == "setp" and flags[0].endswith("u")
        modes = [flag for flag in ([flags[0][:-1]] if unordered else flags) if flag in MODES]
        row = {"operation": name, "guard": self.register(guard) if guard else _NONE, "negated": bool(negated)}
        row |= {"mode": MODES.index(modes[0]) if modes else 0, "unordered": unordered, "shared": "shared" in flags}
        row |= {"type": TYPES.index(types[-1]), "result_type": TYPES.index(types[0])} if types else {}
        row |= self.operands(name, flags, rest)
        row |= {"line": len(self.lines) - 1, "latency": _latency(row["operation"], flags)}
        return row

    def operands(self, name: str, flags: list[str], text: str) -> dict:
        words = re.findall(r"[^\s,{}\[\]+]+", text)
        if name in ("ret", "bar", "warp_bar"):
            return {}
        if name in ("bra", "brx"):
            return {"label": words[-1], "sources": [self.register(word) for word in words[:-1]]}
        if "param" in flags:
            return {"operation": "cvt", "out": [self.register(words[0])], "sources": [self.register(words[1])]}
        if (place := re.search(r"\[\s*([^\s+\]]+)\s*(?:\+\s*(-?\d+))?\s*\]", text)) is None:
            return {"out": [self.register(words[0])], "sources": [self.register(word) for word in words[1:]]}
        before, after = (re.findall(r"[^\s,{}]+", part) for part in text.split(place[0]))
        sources = [self.register(word) for word in (place[1], *after)]
        out = [self.register(word) for word in before]
        return {"out": out, "sources": sources, "offset": int(place[2] or 0), "values": len(before or after)}


def _latency(name: str, flags: list[str]) -> int:
    if "param" in flags:
        return 0
    if name in ("div", "rem"):
        return _FLOAT_DIVISION if "f32" in flags else _INTEGER_DIVISION
    return _SHARED if "shared" in flags else _LATENCY.get(name, _ARITHMETIC)


def _constant(name: str) -> int:
    if name.startswith("0f"):
        return int(name[2:], 16)
    if re.match(r"-?\d", name):
        return int(name.rstrip("U"), 0) % 2**64
    if not re.fullmatch(r"%(p|rs|rd|r)\d+|global_smem|\w+_param_\d+", name) and name not in SPECIAL:
        raise NotImplementedError(f"the simulator does not know the operand {name}")
    return 0


def decode(text: str) -> Code:
    reader = _Reader(text)
    reader.read(text[text.index("\n{\n", text.index(".entry")) : text.index("$L__func_end0")])
    instructions, jumps = np.zeros(len(reader.rows), INSTRUCTION), []
    instructions["out"] = instructions["sources"] = _NONE
    for instruction, row in zip(instructions, reader.rows, strict=True):
        if (label := row.pop("label", None)) in reader.tables:
            row["offset"] = len(jumps)
            jumps += [reader.labels[target] for target in reader.tables[label]]
        elif label:
            row["offset"] = reader.labels[label]
        for name in ("out", "sources"):
            listed = row.pop(name, [])
            instruction[name][: len(listed)] = listed
        for name, value in (row | {"operation": OPERATIONS.index(row["operation"])}).items():
            instruction[name] = value
    registers = np.array([_constant(name) for name in reader.registers], np.uint64)
    parameters = {int(name.rpartition("_")[2]): place for name, place in reader.registers.items() if "_param_" in name}
    return Code(instructions, registers, parameters, np.array([*jumps, 0], np.int32), reader.lines)
