"""Put one-line faults into a copy of the package, one at a time, and see whether the everyday tests notice.

    python tools/mutate.py [--count 60] [--seed 0] [--part I N] [--only NUMBER...]

The first faults are the four in NAMED. The rest are drawn at random: a sign, a comparison or a reduction is turned
into its opposite. Each meets only the test files nearest to it, so a fault that survives here may still fail another.
"""

from __future__ import annotations

import argparse
import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
#: The files that get faults, by the test files that are nearest to them.
NEAREST = {
    "test_layer4": "functional/layer4 nn/hebbian nn/anti_hebbian nn/homeostatic_gain analysis/fields",
    "test_columns": "functional/columns nn/bidirectional nn/homeostatic_threshold engine/columns",
    "test_pathways": "functional/pathways nn/pathway_readout analysis/pathways analysis/theory",
    "test_synchrony": "analysis/synchrony analysis/tuning analysis/clusters engine/cpu/correlograms",
    "test_vision": "functional/gabor nn/whitening",
    "test_devices": "engine/work circuits/device",
    "test_recordings": "data/recordings/units data/recordings/trial_table data/recordings/spike_table",
    "test_image_sets": "data/images data/image_folders data/photos",
}
OPPOSITES = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
OPPOSITES |= {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
NAMES = {"argmax": "argmin", "amax": "amin", "maximum": "minimum", "mean": "sum", "sum": "mean", "any": "all"}


class Fault(NamedTuple):
    file: str
    before: str
    after: str
    tests: str
    line: int = 1  #: the first `before` from here on is changed


NAMED = [
    Fault("nn/hebbian", "kept + self.rate * torch", "kept - self.rate * torch", "test_layer4"),
    Fault("data/images", "(images[~held], labels[~held])", "(images, labels)", "test_image_sets"),
    Fault("vision/layer4_conv", "afferent.weight @ whitening if", "afferent.weight if", "test_vision"),
    Fault("data/recordings/phy", "heights.argmax()", "heights.argmin()", "test_recordings"),
]


def opposite(node: ast.AST) -> ast.AST | None:
    if isinstance(node, ast.BinOp) and type(node.op) in OPPOSITES:
        return ast.BinOp(node.left, OPPOSITES[type(node.op)](), node.right)
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in OPPOSITES:
        return ast.Compare(node.left, [OPPOSITES[type(node.ops[0])]()], node.comparators)
    if isinstance(node, ast.Attribute) and node.attr in NAMES:
        return ast.Attribute(node.value, NAMES[node.attr], ast.Load())
    return None


def nodes_of(node: ast.AST) -> Iterator[ast.AST]:
    """Those that compute. Messages and estimates of memory are left alone."""
    for child in ast.iter_child_nodes(node):
        is_estimate = isinstance(child, ast.Call) and getattr(child.func, "attr", "") == "fits"
        if not (is_estimate or isinstance(child, ast.JoinedStr | ast.Raise)):
            yield child
            yield from nodes_of(child)


def faults_in(file: str, tests: str) -> list[Fault]:
    source = (ROOT / "cortorch" / f"{file}.py").read_text()
    found = []
    for node in nodes_of(ast.parse(source)):
        if (changed := opposite(node)) and node.lineno == node.end_lineno:
            found.append(
                Fault(file, ast.get_source_segment(source, node), f"({ast.unparse(changed)})", tests, node.lineno)
            )
    return found


def is_caught(fault: Fault, copy: Path) -> bool:
    path = copy / "cortorch" / f"{fault.file}.py"
    lines = (source := path.read_text()).splitlines(True)
    above, below = "".join(lines[: fault.line - 1]), "".join(lines[fault.line - 1 :])
    assert fault.before in below, f"{fault} no longer applies"
    path.write_text(above + below.replace(fault.before, fault.after, 1))
    doctests = [] if fault.file.startswith("engine") else [str(path)]
    command = [sys.executable, "-B", "-m", "pytest", "-xq", *doctests, f"tests/{fault.tests}.py"]
    try:
        return subprocess.run(command, cwd=copy, capture_output=True, timeout=300).returncode != 0
    except subprocess.TimeoutExpired:
        return True
    finally:
        path.write_text(source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="take every Nth, from the Ith")
    parser.add_argument("--only", type=int, nargs="+", help="the faults of these numbers")
    options = parser.parse_args()
    rng = random.Random(options.seed)
    pools = [faults_in(file, tests) for tests, files in NEAREST.items() for file in files.split()]
    pools = [rng.sample(pool, len(pool)) for pool in pools]
    drawn = [pool[turn] for turn in range(options.count) for pool in pools if turn < len(pool)]
    faults = [*NAMED, *drawn[: options.count]]
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("cortorch", "tests", "configs"):
            shutil.copytree(ROOT / name, Path(scratch, name))
        for name in ("pyproject.toml", "conftest.py"):
            shutil.copy(ROOT / name, scratch)
        for number in (options.only or range(len(faults)))[options.part[0] :: options.part[1]]:
            fault = faults[number]
            verdict = "caught" if is_caught(fault, Path(scratch)) else "SURVIVED"
            print(f"{number:>3} {verdict:<9}{fault.file}:{fault.line}  {fault.before}  ->  {fault.after}", flush=True)


if __name__ == "__main__":
    main()
