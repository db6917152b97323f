"""``cortorch benchmark``: is each back end right on this machine, and how fast is it?"""

from __future__ import annotations

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from cortorch._util import checks as check
from cortorch._util.random import as_generator
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.data import ring_inputs
from cortorch.engine import choice
from cortorch.engine.device import resolve, unusable
from cortorch.engine.work import Work
from cortorch.models import Layer4Network, PathwayAssembly, SynfireRing, VisualMemory
from cortorch.nn import LIF, StaticSynapse
from cortorch.vision import Layer4Conv2d
from cortorch.wiring import Probability

_PROFILED = 20  # pieces of work
_TOLERANCE = 0.01  # of the largest value in a result

#: Does a piece of work `count` times, and returns what to compare.
Job = Callable[[int], list[Tensor]]


@dataclass(frozen=True)
class BenchmarkConfig:
    device: str = "auto"
    """The GPU to measure beside the CPU: cuda, cuda:N or mps. auto takes one if there is one, and cpu takes none."""
    seconds: float = 1.0
    """How long to time each row for."""
    only: str = ""
    """Measure only the cases whose names contain this."""

    def __post_init__(self) -> None:
        check.number("config", "seconds", self.seconds, 0, 3600)


def _random(*shape: int, device: torch.device) -> Tensor:
    return torch.rand(shape, generator=as_generator(0), dtype=torch.float32).to(device)


def _updates(model: torch.nn.Module, batch: Tensor) -> Job:
    def job(count: int) -> list[Tensor]:
        for _ in range(count):
            output = model(batch)
        return [output, *(value for name, value in model.state_dict().items() if name.endswith("weight"))]

    return job


def _layer4(**on: Any) -> Job:
    return _updates(Layer4Network(generator=0, **on), _random(1000, 127, device=on["device"]) ** 4)


def _frontend(**on: Any) -> Job:
    return _updates(Layer4Conv2d(3, 64, 8, 2, generator=0, **on), _random(32, 3, 32, 32, device=on["device"]))


def _pathways(**on: Any) -> Job:
    return _updates(PathwayAssembly(generator=0, **on), _random(100, 8, device=on["device"]) < 0.3)


def _memory(**on: Any) -> Job:
    memory, jets = VisualMemory(16, 80, generator=0, **on), _random(1, 16, 80, device=on["device"]) ** 4
    return lambda count: [*memory.run(jets.expand(count, -1, -1)).mean.values(), *memory.weights().values()]


def _milliseconds(net: SpikingNetwork, trials: int, inputs: Callable[[int], Any]) -> Job:
    def job(count: int) -> list[Tensor]:
        given = inputs(count)
        net.run(given, 25 * count if given else count, trials=trials, show_progress=False)
        return [net.get_state(name)["g_excitatory"] for name in net.populations]

    return job


def _ring(**on: Any) -> Job:
    ring = SynfireRing(generator=0, **on)
    return _milliseconds(ring, 1, lambda count: ring_inputs(torch.arange(count) % 100, generator=0))


def coba(size: int, **on: Any) -> SpikingNetwork:
    """The first benchmark of Brette et al. (2007), with 80 synapses a neuron at any size."""
    noise, split = torch.randn(3, size, generator=as_generator(0)), size * 4 // 5
    potentials = {"v_rest": -60, "v_threshold": -50, "v_reset": -60}
    cells = LIF(size, tau=20, tau_excitatory=5, tau_inhibitory=10, refractory=5, **potentials)  # type: ignore[arg-type]
    cells.set_initial(v=-65 + 5 * noise[0], g_excitatory=4 + 1.5 * noise[1], g_inhibitory=20 + 12 * noise[2])
    excitation = StaticSynapse(split, size, weight=0.6, wiring=Probability(80 / size), generator=1)
    inhibition = StaticSynapse(size - split, size, weight=6.7, wiring=Probability(80 / size), generator=2)
    links = [
        Projection(f"cells[:{split}]", "cells", excitation, port="excitatory"),
        Projection(f"cells[{split}:]", "cells", inhibition, port="inhibitory"),
    ]
    return SpikingNetwork({}, {"cells": cells}, links, generator=0, **on)


def _coba(size: int, trials: int, **on: Any) -> Job:
    return _milliseconds(coba(size, **on), trials, lambda _: None)


class Case(NamedTuple):
    name: str
    unit: str  #: what one piece of work is
    make: Callable[..., Job]
    has_triton: bool = True
    smaller: Callable[..., Job] | None = None  #: what is checked, if the case itself would take torch too long


CASES = (
    Case("layer4", "update", _layer4),
    Case("frontend", "update", _frontend),
    Case("memory", "cycle", _memory),
    Case("pathways", "100 trials", _pathways, has_triton=False),
    Case("ring", "25 ms", _ring),
    Case("spiking, 100,000 neurons", "1 ms", partial(_coba, 100_000, 1), smaller=partial(_coba, 8000, 1)),
    Case("spiking, 256 trials of 500", "1 ms", partial(_coba, 500, 256), smaller=partial(_coba, 500, 3)),
)


class Row(NamedTuple):
    case: Case
    backend: str
    device: torch.device
    verdict: str  #: "ok", or what is wrong
    difference: float | None = None
    seconds: float | None = None
    busy: float | None = None  #: the share of that time in which a GPU ran a kernel


def busy_seconds(work: Callable[[], object]) -> float | None:
    """The time that a CUDA device spends in kernels and copies. None where torch's profiler cannot see them."""
    try:
        with warnings.catch_warnings(action="ignore"), profile(activities=[ProfilerActivity.CUDA]) as seen:
            work()
            torch.cuda.synchronize()
        events = seen.events() or ()
    except (RuntimeError, AssertionError):
        return None
    return sum(event.device_time for event in events if event.device_type == DeviceType.CUDA) / 1e6 or None


def _time(job: Job, budget: float, device: torch.device) -> tuple[float, float | None]:
    """The seconds for each piece of work, and the share of them in which a GPU is busy.

    The count doubles until a call lasts a third of the `budget`. Reading a result waits for the device.
    """

    def timed(count: int) -> float:
        start = time.perf_counter()
        job(count)[0].flatten()[:1].cpu()
        return time.perf_counter() - start

    for _ in range(3 if device.type == "cuda" else 1):  # the third is captured as a graph
        timed(1)
    count = 1
    while (spent := timed(count)) < budget / 3:
        count *= 2
    seconds = min(spent, timed(count)) / count
    count = min(count, _PROFILED)
    busy = busy_seconds(partial(job, count)) if device.type == "cuda" else None
    return seconds, busy and min(busy / count / seconds, 1.0)


def _difference(found: list[Tensor], expected: list[Tensor]) -> float:
    pairs = ((a.cpu().float(), b.float()) for a, b in zip(found, expected, strict=True))
    return float(torch.stack([(a - b).abs().max() / b.abs().max().clamp(min=1e-30) for a, b in pairs]).max())


def _measure(case: Case, backend: str, device: torch.device, expected: list[Tensor], budget: float) -> Row:
    on = {"backend": backend, "device": device, "dtype": torch.float32}
    try:
        job = (case.smaller or case.make)(**on)
        difference = _difference(job(1), expected)
        times = (None, None) if case.smaller and backend == "torch" else _time(case.make(**on), budget, device)
    except Exception as error:  # a driver or a compiler can fail in any way, and that is what the table is for
        return Row(case, backend, device, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    return Row(case, backend, device, "ok" if difference <= _TOLERANCE else "WRONG", difference, *times)


def _rows(cases: list[Case], gpu: torch.device | None, budget: float) -> Iterator[Row]:
    cpu = torch.device("cpu")
    for case in cases:
        expected = (case.smaller or case.make)(backend="torch", device=cpu, dtype=torch.float32)(1)
        runs = [("numba", cpu)]
        if gpu is not None:
            runs += [("triton", gpu)] if gpu.type == "cuda" and case.has_triton and choice.installed("triton") else []
        runs.append(("torch", gpu or cpu))
        for backend, device in runs:
            yield _measure(case, backend, device, expected, budget)


def _find_gpu(name: str) -> tuple[torch.device | None, str]:
    """The GPU to measure, and a line about it."""
    if name == "auto" and torch.cuda.is_available():
        if reason := unusable(0):
            return None, f"found, but torch cannot use it: {reason}"
        name = "cuda"
    with warnings.catch_warnings(action="ignore"):
        device = resolve("cpu" if name == "auto" else name, lambda: Work(1, 1))
    if device.type != "cuda":
        return (device, "Apple's MPS") if device.type == "mps" else (None, "none measured")
    major, minor = torch.cuda.get_device_capability(device)
    about = f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}"
    return device, about if choice.installed("triton") else f"{about}. Its kernels need Triton. {choice.GET_TRITON}"


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _line(row: Row, numba: float | None) -> str:
    difference = "" if row.difference is None else f"{row.difference:.0e}"
    time_each = "" if row.seconds is None else f"{1000 * row.seconds:,.3f} / {row.case.unit}"
    speed = f"{numba / row.seconds:.3g}x" if numba and row.seconds else ""
    cells = f"{row.case.name:<26} | {row.backend:<8} | {row.device!s:<6} | {time_each:>22} | {speed:>10}"
    busy = "" if row.busy is None else f"{row.busy:.0%}"
    return f"| {cells} | {busy:>8} | {difference:>10} | {row.verdict} |"


@torch.no_grad()
def benchmark(config: BenchmarkConfig) -> bool:
    """Print the table, row by row. Returns whether every back end gave torch's result."""
    cases = [case for case in CASES if config.only in case.name]
    if not cases:
        raise check.fail(
            "config", f"no case is named {config.only!r}. {check.suggest(config.only, (c.name for c in CASES))}"
        )
    gpu, about = _find_gpu(config.device)
    ours = importlib.import_module("cortorch").__version__
    print(f"- cortorch {ours}, torch {torch.__version__}, {_version('numba')}, {_version('triton')}")
    print(f"- Python {platform.python_version()} on {platform.platform()}")
    print(f"- CPU: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads\n- GPU: {about}\n")
    print(f"| {'case':<26} | back end | device | {'ms':>22} | over numba | GPU busy | difference | check |")
    print(f"|{'-' * 28}|{'-' * 10}|{'-' * 8}|{'-' * 23}:|{'-' * 11}:|{'-' * 9}:|{'-' * 11}:|-------|", flush=True)
    faults, numba = 0, None
    for row in _rows(cases, gpu, config.seconds):
        numba = row.seconds if row.backend == "numba" else numba
        faults += row.verdict != "ok"
        print(_line(row, numba), flush=True)
    print(
        f"\nA difference is from the torch back end on the CPU, as a share of the largest value; {_TOLERANCE} passes."
    )
    print(
        f"{faults} of the checks failed. Please report this table." if faults else "Every back end agrees with torch."
    )
    return not faults
