"""Two ranks on gloo over loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
import torch.distributed as dist
import torch.distributed.nn  # before any group exists: see experiments/ranks.py
from test_command import tiny, wait_for

import cortorch
from cortorch.models import Layer4Network
from cortorch.vision import Layer4Conv2d

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
SHARDS = [(13, 3), (0, 16), (7, 9)]


def make():
    front = Layer4Conv2d(2, 6, 3, generator=0, dtype=torch.float64)
    return torch.nn.ModuleDict({"front": front, "thesis": Layer4Network(18, 7, generator=0, dtype=torch.float64)})


def learn(model, rank):
    for index, sizes in enumerate(SHARDS * 2):
        images = 50 + torch.rand(16, 2, 14, 14, generator=torch.Generator().manual_seed(index), dtype=torch.float64)
        own = images if rank is None else images.split(sizes)[rank]
        model["front"](own)
        model["thesis"](own[:, :, :3, :3].flatten(1) - 50)
    return model.state_dict()


def worker(rank, folder):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    cortorch.vision.layer4_conv._CHUNK_VALUES = 4000  # so the ranks stream different numbers of pieces
    results = {"sharded": learn(make(), rank)}
    with cortorch.distributed.local():
        results["alone"] = learn(make(), None)
    torch.manual_seed(rank)
    host = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 1), Layer4Conv2d(2, 4, 3), torch.nn.Conv2d(4, 1, 1))
    parallel, optimiser = torch.nn.parallel.DistributedDataParallel(host), torch.optim.SGD(host.parameters(), 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        parallel(torch.rand(8 + rank, 1, 14, 14)).square().mean().backward()
        optimiser.step()
    torch.save(results | {"host": host.state_dict()}, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_uneven_shards_equal_one_process_and_ddp_ranks_stay_identical(tmp_path):
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    for way in ("sharded", "alone"):
        torch.testing.assert_close(first[way], learn(make(), None), rtol=1e-8, atol=1e-8)
    assert first["host"]["1.whitening.updates"] == 3 and first["sharded"]["thesis.gain.gain"].std() > 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(*args, program=("-m", "cortorch")):
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    done = subprocess.run(
        [*launcher, *program, *map(str, args), "--device", "cpu"],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads threads' names from /proc")
def test_no_thread_of_the_group_outlives_the_command(tmp_path):
    """One that does can abort its rank as Python exits, and torchrun then stops the rank that writes the report."""
    script = tmp_path / "threads.py"
    script.write_text(
        "import pathlib, sys, cortorch.cli\nassert not cortorch.cli.main(sys.argv[1:])\n"
        "print('threads:', [name.read_text() for name in pathlib.Path('/proc/self/task').glob('*/comm')])"
    )
    output = torchrun(*tiny("layer4", 2), "--out", tmp_path / "run", program=[script])
    assert output.count("threads:") == 2 and "pt_gloo" not in output


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layer4", "frontend"])
def test_torchrun_trains_what_one_process_does(name, run, tmp_path):
    args = [*tiny(name, 6), "--batch-size", 101]
    assert torchrun(*args, "--out", tmp_path / "two").count("Report:") == 1
    run(*args, "--device", "cpu", out="one")
    torch.testing.assert_close(
        *(cortorch.load(tmp_path / folder).state_dict() for folder in ("one", "two")), rtol=1e-3, atol=1e-4
    )


@pytest.mark.slow
def test_torchrun_shares_out_a_reproduction(run, tmp_path):
    args = ["reproduce", "ring", "--seeds", 1, "--seconds", 1]
    torchrun(*args, "--out", tmp_path / "two")
    run(*args, out="one")
    assert (tmp_path / "one" / "metrics.json").read_text() == (tmp_path / "two" / "metrics.json").read_text()


@pytest.mark.slow
def test_when_a_rank_dies_the_other_stops_and_the_run_resumes(run, tmp_path):
    environment = os.environ | LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    command = [
        sys.executable,
        "-m",
        "cortorch",
        *tiny("layer4", 10**6),
        "--device",
        "cpu",
        "--checkpoint-seconds",
        "0.1",
        "--out",
        tmp_path / "out",
    ]
    ranks = [
        subprocess.Popen(command, env=environment | {"RANK": rank}, stderr=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        wait_for(tmp_path / "out" / "checkpoint.safetensors", ranks[0])
        time.sleep(0.3)
        ranks[1].send_signal(signal.SIGKILL)
        errors = ranks[0].communicate()[1]
    finally:
        for process in ranks:
            process.kill()
    assert ranks[0].returncode == 1 and "another rank stopped" in errors and "Traceback" not in errors
    steps = cortorch.checkpoint.read(tmp_path / "out").run["step"]
    assert steps > 0 and "omnipotency" in run("train", "layer4", "--updates", steps + 1, "--resume")
