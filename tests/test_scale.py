"""One network on several threads and ranks. The ranks meet on gloo, over loopback."""

import copy
import json
import os
import resource
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributions import Uniform
from torch.testing import assert_close

import cortorch
from cortorch import nn, wiring
from cortorch._util import memory_limit
from cortorch._util.ranks import start_group
from cortorch.circuits import PoissonDrive, Projection, Record, SpikingNetwork
from cortorch.data import poisson_spikes
from cortorch.engine.cpu.spiking import shares

ROOT = Path(__file__).parent.parent
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


class Normalised(nn.Synapse):
    period = 2.0

    def on_arrival(self, s):
        s.weight = s.weight + 0.01 * self.gain * s.signal("m") * (s.target.v > -60)

    def on_period(self, s):
        s.weight = s.weight * 3 / s.weight_sum


def network(**options):
    """STDP, and a little of everything else."""
    torch.manual_seed(0)
    listed = Normalised(30, 50, 0.3 + torch.rand(50, 30), 0.1, mask=torch.rand(50, 30) < 0.8)
    listed.gain = torch.rand(len(listed.post))
    stdp = nn.DelaySTDPSynapse(
        160, 203, Uniform(0.3, 3), Uniform(0, 0.2), w_max=0.2, pairing="all", wiring=wiring.InDegree(40)
    )
    links = [
        Projection("a[:160]", "a", stdp),
        Projection(
            "a[160:]", "a", nn.StaticSynapse(43, 203, 0.5, 0.5, wiring=wiring.Probability(0.3)), port="inhibitory"
        ),
        Projection(["x", "a[:20]"], "a[100:150]", listed),
        Projection("x", "a", nn.StaticSynapse(10, 203, weight=Uniform(0, 0.2), wiring=wiring.Total(900))),
        Projection("a", "winner", nn.TripletSynapse(203, 5, Uniform(0.3, 1), 0.05, wiring=wiring.OutDegree(2))),
        Projection("winner", "m", nn.StaticSynapse(5, 1, 0.4)),
    ]
    cells = nn.Homeostatic(nn.LIF(203, tau=5.0, noise=1.0), nn.HomeostaticThreshold(203, target=50.0))
    populations = {"a": cells, "winner": nn.GammaWinner(nn.LIF(5), 5.0), "m": nn.Modulator(20.0)}
    return SpikingNetwork({"x": 10}, populations, links, drives=[PoissonDrive("a[7:]", 2000.0, 0.03)], **options)


def go(net, seed, trials=1):
    x = poisson_spikes(torch.full((trials, 10), 200.0), 33.3, generator=seed)
    record = {"a": Record("a", "v", [0, 101, 202], every=1.0), "m": "level"}
    return tuple(net.run(x, 33.3, trials=trials, record=record, currents={"a[90:110]": 2.0}))


def same(a, b):
    assert_close(a, b, rtol=0, atol=0)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(wiring, "_TILE", 300)
    monkeypatch.setattr(shares, "WORTH_A_THREAD", 1)
    monkeypatch.setattr("cortorch.functional.connectivity._PIECE", 97)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("long_run", [0, 40], ids=["each population cut", "one line cut"])
def test_threads_change_no_bit_even_when_their_number_changes_midway(long_run, monkeypatch):
    monkeypatch.setattr(shares, "LONG_RUN", long_run)
    results = []
    for counts in ((1, 1, 1), (2, 2, 2), (3, 1, 2)):
        torch.set_num_threads(counts[0])
        net, found = network(), []
        for seed, threads in enumerate(counts):
            torch.set_num_threads(threads)
            found.append(go(net, seed))
            assert net._cache.backend.shares == threads
        results.append((found, net.state_dict()))
    assert len(results[0][0][2][0]["a"].time) > 200
    same(results[0], results[1])
    same(results[0], results[2])


def test_threads_lose_no_spike_when_buffers_fill():
    torch.set_num_threads(2)
    links = [Projection("a", "b", nn.StaticSynapse(3000, 40, Uniform(0, 3), wiring=wiring.OutDegree(20)), port="delta")]
    populations = {"a": nn.PoissonSource(3000, 10_000.0), "b": nn.LIF(40, tau=1e30, v_rest=0, v_threshold=1e30)}
    net, synapse = SpikingNetwork({}, populations, links, dtype=torch.float64), links[0].synapse
    assert len(net.run(duration=20).spikes["a"].time) == 3000 * 200
    assert torch.equal(net.get_state("b")["v"][0], synapse.dense(199 - synapse.lags).nansum(1))


def test_a_small_network_stays_on_one_thread(monkeypatch):
    monkeypatch.undo()
    torch.set_num_threads(2)
    small, large = (SpikingNetwork({}, {"a": nn.LIF(size)}, []) for size in (500, 50_000))
    assert [(net.run(duration=1), net._cache.backend.shares)[1] for net in (small, large)] == [1, 2]


def join(rank, ranks, folder):
    os.environ.update(LOOPBACK | {"RANK": str(rank), "WORLD_SIZE": str(ranks)})
    torch.set_num_threads(1 + rank % 2)
    wiring._TILE, shares.WORTH_A_THREAD = 300, 1
    store = dist.FileStore(f"{folder}/store{ranks}", ranks)
    start = dist.init_process_group
    dist.init_process_group = lambda backend: start(backend, store=store, rank=rank, world_size=ranks)
    start_group("gloo")


def worker(rank, ranks, folder):
    """Three ranks build and save. Two go on from there, and from a whole network."""
    join(rank, ranks, folder)
    results = {}
    if ranks == 3:
        net, batch = network(distributed=True), network(distributed=True)
        results["held"] = [len(link.synapse.post) for link in net.projections]
        results["runs"], results["batch"] = [go(net, 0)], go(batch, 0, trials=2)
        cortorch.save(batch, f"{folder}/batch")
    else:
        net, whole = (cortorch.load(f"{folder}/{name}").train() for name in ("net", "whole"))
        results["runs"] = [go(net, 1), go(whole.distribute(), 1)]
        links = [Projection("a", "a", nn.StaticSynapse(4, 4, torch.arange(16.0).view(4, 4)))]
        for name, call in {
            "delay": lambda: SpikingNetwork({}, {"a": nn.LIF(4)}, links, distributed=True).run(duration=1),
            "call": lambda: net.run(duration=1 + rank),
            "nan": lambda: SpikingNetwork(
                {}, {"a": nn.Izhikevich(4, a=torch.tensor([0, 0, 0, 1e30]))}, [], distributed=True
            ).run(duration=1),
        }.items():
            with pytest.raises(cortorch.InputError) as error:
                call()
            results[name] = str(error.value)
    cortorch.save(net, f"{folder}/net")
    torch.save(results, f"{folder}/results{ranks}-{rank}")
    dist.destroy_process_group()


@pytest.mark.slow
def test_ranks_give_the_same_wiring_and_spikes_and_checkpoints_pass_between_any_numbers(tmp_path):
    def results(ranks):
        torch.multiprocessing.spawn(worker, (ranks, tmp_path), ranks)
        return [torch.load(tmp_path / f"results{ranks}-{rank}", weights_only=False) for rank in range(ranks)]

    net, batch = network(), network()
    first, trials = go(net, 0), go(batch, 0, trials=2)
    cortorch.save(net, tmp_path / "whole")
    for own in results(3):
        same(own["runs"][0], first)
        same(own["batch"], trials)
        assert own["held"][0] == pytest.approx(203 * 40 / 3, rel=0.02)
    same(cortorch.load(tmp_path / "net").state_dict(), net.state_dict())
    same(go(cortorch.load(tmp_path / "batch").train(), 1, trials=2), go(batch, 1, trials=2))

    second = go(net, 1)
    for own in results(2):
        same(own["runs"], [second, second])
        assert "the projection a -> a has a delay of 0" in own["delay"] and "the same call" in own["call"]
        assert "of population 'a' (Izhikevich) became NaN or infinite at 0.1 ms" in own["nan"]
    loaded = cortorch.load(tmp_path / "net").train()
    same((go(loaded, 2), loaded.state_dict()), (go(net, 2), net.state_dict()))
    pieces = list(tmp_path.glob("net.*"))
    assert len(pieces) == 2
    pieces[0].unlink()
    with pytest.raises(cortorch.InputError, match=r"its piece .* is missing"):
        cortorch.load(tmp_path / "net")


SAVING = """
import sys, cortorch, test_scale as t
t.join(int(sys.argv[1]), 2, sys.argv[2])
cortorch._util.ranks.PATIENCE /= 15
net = t.network(distributed=True)
while True:
    net.run(duration=float(sys.argv[3]) if net.time else 1)
    cortorch.save(net, sys.argv[2] + "/net")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("fate", "duration"), [(signal.SIGKILL, 1), (signal.SIGSTOP, 1e6)])
def test_a_rank_that_dies_or_hangs_stops_the_other_and_the_checkpoint_is_whole(fate, duration, tmp_path):
    commands = ([sys.executable, "-c", SAVING, str(rank), tmp_path, str(duration)] for rank in range(2))
    ranks = [subprocess.Popen(command, cwd=ROOT / "tests", stderr=subprocess.PIPE, text=True) for command in commands]
    try:
        while not (tmp_path / "net").exists() and ranks[0].poll() is None:
            time.sleep(0.05)
        time.sleep(0.7)
        ranks[1].send_signal(fate)
        assert "RankLostError: another rank stopped" in ranks[0].communicate()[1]
    finally:
        for process in ranks:
            process.kill()
    saved, net = cortorch.load(tmp_path / "net"), network()
    net.run(duration=saved.time)
    same(saved.state_dict(), net.state_dict())


@pytest.mark.slow
def test_the_microcircuit_under_torchrun_is_the_one_of_a_single_process(tmp_path, monkeypatch, capsys):
    monkeypatch.undo()
    script = [str(ROOT / "examples" / "papers" / "microcircuit.py"), "--fraction", "0.02", "--duration", "100"]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    output = subprocess.check_output([*torchrun, *script], cwd=tmp_path, env=os.environ | LOOPBACK, text=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", script)
    runpy.run_path(script[0], run_name="__main__")
    dealt, alone = (json.loads(text.splitlines()[-1]) for text in (output, capsys.readouterr().out))
    assert dealt["rates"] == alone["rates"] and min(alone["rates"].values()) > 0
    assert dealt["synapses_on_this_rank"] == pytest.approx(alone["synapses_on_this_rank"] / 2, rel=0.02)


def too_large():
    synapses = [nn.DelaySTDPSynapse(20_000, 20_000, wiring=wiring.InDegree(2000)) for _ in range(4)]
    return SpikingNetwork({}, {"a": nn.LIF(20_000)}, [Projection("a", "a", synapse) for synapse in synapses])


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_network_is_refused_before_building_under_a_limit_on_the_address_space():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (int(memory_limit._used("VmSize")) + 2**30, before[1]))
    try:
        with pytest.raises(
            cortorch.InputError, match=r"160,000,000 synapses would need 2.4 GiB .*\(ulimit -v\) has 1.0"
        ):
            too_large()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7", "jobs/memory.max"), ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes")],
)
def test_a_network_is_refused_under_the_limit_of_any_cgroup_above_it(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**31}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"1:pids:/\n{line}\n")
    for name in ("_PROC", "_CGROUP"):
        monkeypatch.setattr(memory_limit, name, tmp_path)
    with pytest.raises(
        cortorch.InputError, match=r"would need 2.4 GiB of memory and this container \(cgroup\) has 2.0"
    ):
        too_large()


def test_a_copy_of_one_ranks_part_does_not_run_alone():
    net = copy.deepcopy(network())
    net.dealt = {"rank": 1, "ranks": 2, "neurons": {}, "whole": []}
    with pytest.raises(cortorch.InputError, match="holds the part of rank 1 of 2"):
        net.run(duration=1)
