"""Choosing a device, and what goes wrong between GPUs and ranks. torch's answers about the hardware are stand-ins."""

import os
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

import cortorch
from cortorch import cli
from cortorch._util.ranks import RankLostError
from cortorch.cli import catalogue
from cortorch.engine import choice, device, work
from cortorch.engine.work import Work
from cortorch.experiments import benchmark, ranks
from cortorch.models import Layer4Network, PathwayAssembly, SynfireRing, VisualMemory

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def plenty():
    return Work(100, 1)


@pytest.fixture
def one_gpu(monkeypatch):
    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, device=None, **more: ones(*shape, **more))
    answers = {"is_available": True, "device_count": 1, "get_device_capability": (8, 0), "set_device": None}
    for name, answer in (answers | {"get_arch_list": ["sm_75", "sm_90a", "compute_120"]}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setitem(choice._INSTALLED, "triton", True)
    monkeypatch.setenv("CC", "gcc")
    monkeypatch.setattr(work, "threads", lambda: 1)


@pytest.mark.parametrize(
    ("name", "small", "large"),
    [
        ("ring", {}, {"size": 100_000}),
        ("memory", {"people": 5}, {"people": 3000}),
        ("layer4", {"batch_size": 2, "minicolumns": 7}, {}),
        ("frontend", {"channels": 4, "kernel_size": 3}, {"data": "CIFAR10"}),
    ],
)
def test_auto_goes_by_the_size_of_the_work(one_gpu, name, small, large):
    kind = catalogue.find(catalogue.TRAIN[name])
    chosen = [ranks.own_device("auto", lambda s=size: kind.step_work(kind.Config(**s))) for size in (small, large)]
    assert chosen == [CPU, GPU]


def test_a_model_is_judged_by_its_circuits(one_gpu):
    ring = torch.nn.Sequential(SynfireRing())
    assert [cortorch.choose_device("auto", ring, trials) for trials in (1, 1000)] == [CPU, GPU]
    assert cortorch.choose_device("auto", Layer4Network(), 1000) == GPU
    assert cortorch.choose_device("auto", VisualMemory()) == cortorch.choose_device("auto", PathwayAssembly()) == CPU


def test_a_forced_choice_that_should_be_slower_says_so(one_gpu):
    for name, model, batch, words in (
        ("cuda", SynfireRing(), 1, "too little work"),
        ("cuda", PathwayAssembly(), 1, "no GPU kernel"),
        ("cpu", Layer4Network(), 100_000, "cuda should be faster"),
    ):
        with pytest.warns(RuntimeWarning, match=words):
            assert cortorch.choose_device(name, model, batch).type == name


@pytest.mark.parametrize("fault", ["too old", "no kernel image"])
def test_a_gpu_that_torch_cannot_use_is_passed_over_or_named(one_gpu, monkeypatch, fault):
    def fails(*args, **kwargs):
        raise RuntimeError("CUDA error: no kernel image is available\nmore")

    if fault == "too old":
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))
    else:
        monkeypatch.setattr(torch, "ones", fails)
    words = "sm_61.*sm_75" if fault == "too old" else fault
    with pytest.warns(RuntimeWarning, match=words):
        assert device.resolve("auto", plenty) == CPU
    with pytest.raises(cortorch.InputError, match=words):
        device.resolve("cuda", plenty)


@pytest.mark.parametrize("lack", ["sm_70", "C compiler"])
def test_a_gpu_that_the_kernels_cannot_use_is_passed_over(one_gpu, monkeypatch, tmp_path, lack):
    if lack == "sm_70":
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 0))
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_60", "sm_70"])
    else:
        monkeypatch.setattr("sys.platform", "linux")
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.delenv("CC")
    for name, chosen in (("auto", CPU), ("cuda", GPU)):
        with pytest.warns(RuntimeWarning, match=lack):
            assert device.resolve(name, plenty) == chosen


def test_a_warp_of_64_threads_leaves_each_lane_its_own_thread(monkeypatch):
    launch, started = pytest.importorskip("cortorch.engine.cuda.launch"), []
    monkeypatch.setattr(torch.version, "hip", "6.4")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(warp_size=64))
    monkeypatch.setattr(launch, "start", lambda kernel, grid, args, options: started.append(options["num_warps"]))
    launch.launch(None, (1,), torch.zeros(1), num_warps=4)
    assert started == [2]


def test_ranks_that_would_share_a_gpu_are_named(one_gpu, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with pytest.raises(cortorch.InputError, match="2 ranks on this machine and only 1 GPU"):
        ranks.own_device("cuda", plenty)
    with pytest.raises(cortorch.InputError, match="all 2 ranks would run on cuda:0"):
        ranks.own_device("cuda:0", plenty)
    with pytest.warns(RuntimeWarning, match="only 1 GPU"):
        assert ranks.own_device("auto", plenty) == CPU
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert ranks.own_device("auto", plenty) == torch.device("cuda", 1)


@pytest.mark.parametrize("nccl", [True, False])
@pytest.mark.parametrize(
    ("text", "lost"), [("NCCL error: unhandled cuda error, out of memory", False), ("Connection closed by peer", True)]
)
def test_a_communication_error_keeps_its_words(one_gpu, monkeypatch, nccl, text, lost):
    started = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(ranks, "start_group", started.append)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: nccl)
    with pytest.raises(RankLostError, match=text) as caught, ranks.process_group(GPU):
        raise dist.DistBackendError(text)
    assert ("another rank stopped" in str(caught.value)) == lost
    assert started == ["cpu:gloo,cuda:nccl" if nccl else "gloo"]


def test_the_benchmark_tells_a_right_kernel_from_a_wrong_and_a_broken_one(monkeypatch, capsys):
    command = ["benchmark", "--device", "cpu", "--only", "layer4", "--seconds", "0"]
    kernel = choice.load("numba", "macrocolumn")
    settle = kernel.settle
    faults = {
        "| ok |": settle,
        "| WRONG |": lambda neuron, drive, *more: settle(neuron, 1.1 * drive, *more),
        "ZeroDiv": lambda *_: 1 / 0,
    }
    for verdict, function in faults.items():
        monkeypatch.setattr(kernel, "settle", function)
        assert cli.main(command) == (function is not settle)
        assert verdict in next(line for line in capsys.readouterr().out.splitlines() if "| numba" in line)


@pytest.mark.slow
def test_every_case_of_the_benchmark_passes():
    assert benchmark.benchmark(benchmark.BenchmarkConfig("cpu", 0))


# By its arguments: the µs on one CPU thread, on eight, and on an H100 or H200, as docs/gpu.md lists them.
MEASURED = {
    "layer 4": (lambda: work.settling(1000, 127, 61, 50), 12_400, None, 335),
    "front end": (lambda: work.settling(32 * 169, 192, 64, 6, whitened=True), 51_100, None, 580),
    "memory": (lambda: work.cycle(320 * 380, 360), 2470, 2470, 521),
    "ring": (lambda: work.spiking_step(400, 37_500, 1), 0.68, None, 13.6),
    "COBA 4,000": (lambda: work.spiking_step(4000, 320_000, 1), None, 4.1, 5.5),
    "COBA 100,000": (lambda: work.spiking_step(10**5, 8 * 10**6, 1), 180, 35, 11.6),
    "COBA 1,000,000": (lambda: work.spiking_step(10**6, 8 * 10**7, 1), None, 507, 33.4),
    "256 trials": (lambda: work.spiking_step(500, 40_000, 256), 65, None, 14),
    "Brunel": (lambda: work.spiking_step(12_500, 15_625_000, 1), None, 23, 7.7),
    "microcircuit": (lambda: work.spiking_step(77_169, 299 * 10**6, 1), None, None, 15.8),
}


@pytest.mark.parametrize("name", MEASURED)
def test_the_estimates_are_near_the_measured_times(name, monkeypatch):
    estimate, one, eight, gpu = MEASURED[name]
    assert 1e6 * estimate().gpu == pytest.approx(gpu, rel=0.3 if name == "Brunel" else 0.15)
    for threads, cpu in ((1, one), (8, eight)):
        monkeypatch.setattr(work, "threads", lambda threads=threads: threads)
        assert cpu is None or 1e6 * estimate().cpu == pytest.approx(cpu, rel=0.35)


@pytest.mark.parametrize(
    ("name", "threads", "chosen"),
    [
        ("layer 4", 2, GPU),
        ("layer 4", 8, GPU),
        ("front end", 8, GPU),
        ("memory", 1, GPU),
        ("COBA 100,000", 1, GPU),
        ("COBA 100,000", 8, GPU),
        ("COBA 1,000,000", 8, GPU),
        ("COBA 4,000", 8, CPU),
        ("microcircuit", 2, GPU),
    ],
)
def test_auto_compares_with_the_threads_that_the_run_would_use(one_gpu, monkeypatch, name, threads, chosen):
    monkeypatch.setattr(work, "threads", lambda: threads)
    assert device.resolve("auto", MEASURED[name][0]) == chosen


def test_the_threads_are_torchs_as_far_as_there_are_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    for asked, used in ((1, 1), (4, 4), (64, 6)):
        monkeypatch.setattr(torch, "get_num_threads", lambda asked=asked: asked)
        assert work.threads() == used


def test_the_benchmark_adds_up_the_time_of_the_gpus_own_events(monkeypatch):
    kinds = torch.autograd.DeviceType
    events = [SimpleNamespace(device_type=kind, device_time=us) for kind, us in ((kinds.CUDA, 30), (kinds.CPU, 30))]
    monkeypatch.setattr(benchmark, "profile", lambda **_: nullcontext(SimpleNamespace(events=lambda: 2 * events)))
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    assert benchmark.busy_seconds(lambda: None) == pytest.approx(60e-6)


NODE = """
import sys, torch
from llvmlite import binding
features = binding.get_host_cpu_features()
features.update(avx512f=False, avx=sys.argv[1] == "wide")
binding.get_host_cpu_features = lambda: features
from cortorch.circuits import Macrocolumn
x = torch.rand(200, 12)
rates = [Macrocolumn(12, 19, backend=name, generator=0).eval()(x) for name in ("numba", "torch")]
torch.testing.assert_close(*rates, atol=1e-4, rtol=0)
"""


@pytest.mark.slow
def test_numbas_cache_serves_processors_of_two_widths_and_survives_damage(tmp_path):
    shared = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    for node, damaged in (("wide", "none"), ("narrow", "none"), ("narrow", "nb[ci]")):
        for number, path in enumerate(sorted(tmp_path.rglob(f"*.{damaged}"))):
            path.write_bytes(path.read_bytes()[: 40 * (number % 3)])
        subprocess.run([sys.executable, "-c", NODE, node], env=shared, check=True)
