"""What the benchmarks share. Every speed is a ratio to a peer that is timed in the same run."""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

import torch


def arguments(description: str | None, **more: object) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"device": "cpu", **more}.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    return parser.parse_args()


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds, after a round to warm up. The jobs take turns, so that a busy moment slows all alike."""
    times = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds + 1)][1:]
    return {name: statistics.median(row[name] for row in times) for name in jobs}


def peak_gb(code: str) -> float:
    """The peak resident memory of a new Python process that runs `code`, libraries included (Linux)."""
    report = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    command = [sys.executable, "-c", "import torch, cortorch\n" + code + report]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ).stdout
    return int(output.split()[-1]) * 1024 / 1e9


def show(name: str, value: float, unit: str) -> None:
    print(f"{name:<66}{value:>12,.{max(3 - len(str(int(value))), 0) + (value < 0.1)}f} {unit}", flush=True)
