"""The estimates in docs/gpu.md: the best case on an A100 by the simulator, beside one CPU thread as measured here."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import torch

from cortorch.experiments import benchmark
from cortorch.experiments.benchmark import Job
from cortorch.models import VisualMemory
from tools.gpu import compiler
from tools.gpu.pretend import PretendGpu
from tools.gpu.simulator import LAUNCH_SECONDS, Simulator


def _papers_memory(**on: object) -> Job:
    memory, jets = VisualMemory(generator=0, **on), torch.rand(1, 6, 40).to(on["device"])
    return lambda count: [memory(jets.expand(count, -1, -1))]


#: By name: how to make it, the pieces of work to warm up with and to measure, and the steps in each piece.
CASES: dict[str, tuple[Callable[..., Job], int, int, int]] = {
    "the ring, a step": (benchmark._ring, 1, 8, 250),
    "COBA with 100,000 neurons, a step": (partial(benchmark._coba, 100_000, 1), 30, 10, 10),
    "256 trials of COBA with 500, a step": (partial(benchmark._coba, 500, 256), 30, 10, 10),
    "the paper's memory, a cycle": (_papers_memory, 1, 20, 1),
    "the command's memory, a cycle": (benchmark._memory, 1, 20, 1),
    "layer 4, an update": (benchmark._layer4, 1, 2, 1),
    "the front end, an update": (benchmark._frontend, 1, 2, 1),
}


def _cpu_seconds(job: Job, warm_up: int, count: int) -> float:
    job(warm_up)
    times = []
    for _ in range(7):
        start = time.perf_counter()
        job(count)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    print("| Work | Warp instructions | Launches | A100, µs | CPU, µs | Gain | Spilled bytes |")
    for name, (make, warm_up, count, steps) in CASES.items():
        cpu = _cpu_seconds(make(backend="numba", device=torch.device("cpu")), warm_up, count)
        with PretendGpu(Simulator(find_races=False)).installed() as gpu:
            job, simulator = make(backend="triton", device=torch.device("cuda", 0)), gpu.simulator
            job(warm_up)
            gpu.launches.clear()
            simulator.launches.clear()
            job(count)
        ours, pieces = simulator.launches, count * steps
        seconds = sum(each.seconds for each in ours) + LAUNCH_SECONDS * (gpu.launches.total() - len(ours))
        spilled = max(compiler.usage(binary).spilled for binary in simulator.binaries.values())
        counts = f"{sum(each.instructions for each in ours) / pieces:,.0f} | {gpu.launches.total() / pieces:.3g}"
        times = f"{1e6 * seconds / pieces:,.1f} | {1e6 * cpu / pieces:,.1f} | {cpu / seconds:.2g}×"
        print(f"| {name} | {counts} | {times} | {spilled} |", flush=True)


if __name__ == "__main__":
    main()
