"""Whole runs on a device that holds real values, refuses mixed devices, and runs the kernels' PTX."""

import runpy
import sys
from pathlib import Path

import pytest
import torch
from cases import CASES
from test_backends import close, spiking_network
from test_kernels import everything

import cortorch
from cortorch.circuits._spiking.reports import Reporter
from cortorch.cli import main
from cortorch.data import ring_inputs
from cortorch.experiments import logbook
from cortorch.models import Layer4Network, SynfireRing, VisualMemory
from cortorch.nn import StaticSynapse
from cortorch.training import Job, train
from cortorch.vision import Layer4Conv2d
from cortorch.wiring import Distance
from tools.gpu.pretend import PretendGpu
from tools.gpu.simulator import Simulator

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("ignore:.*too coarse", "error:.*Using (the )?torch")]

SMALL = {
    "layer4": "--minicolumns 7 --thalamic-units 19 --batch-size 40 --test-functions 5 --updates 3",
    "memory": "--people 2 --points 6 --code raw --cycles 40 --window 40 --sleep 20",
    "ring": "--size 10 --seconds 1 --dt 1",
    "pathways": "--neurons 900 --pathways 3 --pathway-size 200 --p 0.8 --test-trials 200 --updates 2",
    "frontend": "--channels 4 --kernel-size 4 --stride 4 --labels 100 --batch-size 100 --updates 6 --robustness",
}


@pytest.fixture
def gpu():
    with PretendGpu(Simulator(find_races=False)).installed() as pretended:
        yield pretended
    assert not pretended.simulator.faults


def test_the_device_refuses_what_cuda_refuses(gpu):
    there = torch.ones(3, device="cuda")
    for mistake in (lambda: there + torch.ones(3), there.numpy, lambda: torch.ones(3)[there.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    gpu.waits.clear()
    assert float(there.sum()) == 3 and gpu.waits.total() == 1


@pytest.mark.parametrize("name", SMALL)
def test_a_whole_run_of_each_command(name, run, tmp_path):
    on_cpu = run("train", name, *SMALL[name].split(), "--device", "cpu", out="cpu")
    with PretendGpu(Simulator(find_races=False)).installed() as gpu:
        metrics = run("train", name, *SMALL[name].split(), "--device", "cuda")
        assert run("train", name, "--resume") == metrics if name == "layer4" else metrics.keys() == on_cpu.keys()
    assert not gpu.simulator.faults and gpu.launches
    assert bool(gpu.simulator.launches) == (name != "pathways")
    if name != "memory":  # whose winners are chaotic over hundreds of cycles
        close(*(cortorch.load(tmp_path / out).state_dict() for out in ("out", "cpu")), 0.02)


@pytest.mark.parametrize("name", SMALL)
def test_each_script_takes_a_device(name, monkeypatch, tmp_path):
    class ReachedError(Exception):
        pass

    def stop(model, *args, **kwargs):
        raise ReachedError({tensor.device.type for tensor in model.buffers()})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script", "--device", "cuda"])
    for owner in (Layer4Network, Layer4Conv2d, cortorch.models.PathwayAssembly):
        monkeypatch.setattr(owner, "forward", stop)
    for owner in (VisualMemory, SynfireRing):
        monkeypatch.setattr(owner, "run", stop)
    with PretendGpu(Simulator()).installed(), pytest.raises(ReachedError, match=r"^\{'cuda'\}$"):
        runpy.run_path(str(Path(__file__).parents[2] / "train" / f"{name}.py"), run_name="__main__")


def test_logging_makes_no_step_wait(gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(logbook, "_SECONDS", 0)
    model, waits = torch.nn.BatchNorm1d(2, affine=False), []

    def step(batch, index):
        waits.append(gpu.waits.total())
        return {"sum": model.running_mean.add_(batch[0]).sum(), "index": batch.new_full((), index)}

    job = Job(model, torch.rand(20, 2), batch_size=1, step=step, fields=lambda: model.running_mean.view(1, 1, 1, 2))
    with pytest.warns(RuntimeWarning, match="no GPU kernel"):
        train(job, tmp_path, device="cuda")
    rows = [line.split(",") for line in (tmp_path / "measures.csv").read_text().splitlines()[1:]]
    assert waits[0] == waits[-1] and [int(row[1]) for row in rows] == list(range(20))


def test_an_album_learns_grows_and_shrinks_on_the_device(gpu, run, tmp_path, no_figures):
    assert run("train", "memory", "--people", 3, "--device", "cuda", "--backend", "torch")["unseen_error"] == 0
    model, photo = cortorch.load(tmp_path / "out", device="cuda"), cortorch.data.generate_faces(4, generator=0)[-1]
    model.add_person("new", [photo.read()], [photo.landmarks])
    model.remove_person(model.people[0])
    assert model.views.is_cuda and model.identify(photo.read(), photo.landmarks[None])[0].person == "new"


def test_the_face_pipeline_runs_whole(gpu, monkeypatch):
    jets, layer = cortorch.vision.GaborJets(stride=16), Layer4Conv2d(40, 4, 1)
    columns = cortorch.circuits.GammaLayer(2, 4, 3, integrator="coarse")
    model = torch.nn.Sequential(jets, layer, torch.nn.AdaptiveAvgPool2d((1, 2)), torch.nn.Flatten(2)).cuda()
    assert columns.cuda()(model(torch.rand(2, 1, 64, 64).cuda()).mT).shape == (2, 2, 3) and not gpu.simulator.faults


@pytest.mark.parametrize(
    ("make", "shape", "most"),
    [(Layer4Network, (100, 127), 100), (lambda: Layer4Conv2d(3, 64, 8, 2), (12, 3, 32, 32), 150)],
)
def test_an_update_takes_few_launches_and_no_wait(gpu, make, shape, most):
    model, x = make().cuda(), torch.rand(shape).cuda()
    model(x)
    gpu.launches.clear(), gpu.waits.clear()
    model(x)
    assert gpu.launches["settle_kernel"] == 1 and gpu.launches.total() <= most, gpu.launches
    assert not gpu.waits


def test_the_host_waits_only_for_the_spikes_at_the_end_of_a_run(gpu, monkeypatch):
    monkeypatch.setattr(Reporter, "is_due", lambda self, steps: False)  # the rare look at what float32 loses
    ring, net, waits = SynfireRing(device="cuda"), everything(device="cuda"), []
    x = torch.zeros(1, 20, 3, device="cuda")
    for volleys in (1, 1, 1, 4):  # the first calls check the kernel, and the first replay
        gpu.waits.clear()
        net(x)
        dense_waits = gpu.waits.total()
        ring.run(ring_inputs(torch.arange(volleys)), 25 * volleys)
        waits.append(gpu.waits.total())
    assert dense_waits == 0 and waits[2] == waits[3]


def test_a_network_moves_with_spikes_in_flight(gpu):
    moved, stays, x = spiking_network(), spiking_network(), torch.rand(2, 12, 70) < 0.3
    pieces = [
        moved.to(device)(part.to(device))["a"].cpu()
        for device, part in zip(["cpu", "cuda", "cpu"], x.chunk(3, 1), strict=True)
    ]
    close(torch.cat(pieces, 1), stays(x)["a"])


def test_without_triton_a_module_warns_and_the_command_prefers_the_cpu(run, capsys):
    with PretendGpu(None).installed() as gpu:
        with pytest.warns(RuntimeWarning, match="need Triton"):
            Layer4Network(device="cuda")(torch.rand(2, 127, device="cuda"))
        gpu.launches.clear()
        run("train", "layer4", "--updates", 1, "--test-functions", 2)
    assert "need Triton, which is not installed. Using the CPU" in capsys.readouterr().err
    assert gpu.launches.total() < 5


@pytest.mark.filterwarnings("ignore:.*need Triton")
@pytest.mark.parametrize("cls", CASES, ids=lambda cls: cls.__name__)
def test_every_module_runs_on_a_device_without_float64(cls):
    case = CASES[cls]
    expected = case.step(case.make(0), case.input(8))
    with PretendGpu(None, like_mps=True).installed():
        for module in (case.make(0, device="cuda"), case.make(0).to("cuda")):
            close(case.step(module, case.input(8).cuda()), expected, 1e-2)


@pytest.mark.filterwarnings("ignore:.*need Triton")
def test_fit_events_and_calibration_on_a_device_like_mps():
    with PretendGpu(None, like_mps=True).installed():
        assert Layer4Conv2d(1, 4, 3).cuda().fit(torch.rand(64, 1, 9, 9), show_progress=False).whitening.updates == 1
        net = everything(device="cuda")
        net.set_state("cells", v=torch.full((700,), 2.0, device="cuda"))
        assert len(net.run(duration=0.2).spikes["cells"].time) >= 700
        face = cortorch.vision.FaceMemory(VisualMemory(6, 80, 2, 2), ["a", "b"]).cuda()
        face.calibrate(torch.rand(50, 6, 40).cuda())
        assert face.whitening.isfinite().all()


def test_the_benchmark_checks_and_times_a_gpu(gpu, capsys):
    assert main(["benchmark", "--only", "layer4", "--seconds", "0"]) == 0
    table = capsys.readouterr().out
    assert "a pretend GPU, sm_80" in table and "| triton   | cuda:0 |" in table and table.count("| ok |") == 3


def by_distance():
    places = torch.arange(9.0)[:, None]
    return Distance(places, places, radius=3.0, probability=lambda distance: (-distance).exp())


MAKERS = {
    "ring_inputs": lambda: ring_inputs(torch.tensor([3, 50]), generator=0),
    "poisson_spikes": lambda: cortorch.data.poisson_spikes(torch.tensor([10.0, 5000.0]), 5, generator=0),
    "rate_code": lambda: cortorch.data.rate_code(torch.ones(2, 3), 20, generator=0),
    "latency_code": lambda: cortorch.data.latency_code(torch.tensor([0.2, 1.0]), 5),
    "Skin": lambda: cortorch.data.Skin(19).sample(4, generator=0),
    "generate_faces": lambda: [photo.landmarks for photo in cortorch.data.generate_faces(2, generator=0)],
    "to_dense": lambda: cortorch.functional.to_dense(ring_inputs(torch.tensor([3]), generator=0)["stimulus"], 100, 25),
    "a run": lambda: SynfireRing(generator=0).run(ring_inputs(torch.tensor([3]), generator=0), 25),
    "Distance": lambda: StaticSynapse(9, 9, lambda i, j: i / 9, 1.0, wiring=by_distance(), generator=0).state_dict(),
    "wiring": lambda: everything().run(duration=1, record={"cells[:3]": "v"}, currents={"cells": 2.0}),
}


@pytest.mark.parametrize("name", [*MAKERS, *CASES], ids=lambda name: getattr(name, "__name__", name))
def test_the_gpu_may_be_torchs_default_device(gpu, name):
    def make():
        device = torch.get_default_device()  # a case may give settings that it has made on the CPU
        return MAKERS[name]() if name in MAKERS else CASES[name].step(CASES[name].make(0).to(device), x.to(device))

    x = None if name in MAKERS else CASES[name].input(8)
    expected = make()
    with torch.device("cuda"):
        found = make()
    close(found, expected, 1e-2)
