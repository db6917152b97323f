"""The engine takes a spec and nothing else, and its back ends follow the spec's order of work."""

import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

from cortorch import InputError, nn
from cortorch.circuits import Projection, Record, SpikingNetwork, network
from cortorch.engine.trace import cache
from cortorch.functional.step_order import STEP, Phase


class Adder(nn.Neuron):
    """It sums its input, and fires in every step."""

    def __init__(self):
        super().__init__(1, {"v": 0.0}, ("current",))

    def step(self, s, current, dt):
        s.v = s.v + current
        return s.v > -1


class Digits(nn.Synapse):
    """Each handler appends its own digit to the weight."""

    period = 0.1

    def on_arrival(self, s):
        s.weight = 10 * s.weight + 1
        return 0 * s.weight

    def on_spike(self, s):
        s.weight = 10 * s.weight + 2

    def on_period(self, s):
        s.weight = 10 * s.weight + 3


def two_steps(order, on, monkeypatch):
    describe = network.describe
    monkeypatch.setattr(network, "describe", lambda *args, **more: describe(*args, **more)._replace(order=order))
    link = Projection("x", "a", Digits(1, 1, 0.0, 0.0))
    net = SpikingNetwork({"x": 1}, {"a": Adder()}, [link], **on)
    record = {"a": "v", "rule": Record(link, "weight")}
    seen = net.run(torch.ones(1, 2, 1, device=on["device"]), currents=5.0, record=record).variables
    return seen["a"]["v"].flatten().tolist(), seen["rule"]["weight"].flatten().tolist()


PERIOD_FIRST = (Phase.ARRIVALS, Phase.PERIOD, Phase.SPIKES, Phase.LATE_ARRIVALS)


@pytest.mark.parametrize(
    ("order", "potentials", "weights"),
    [
        (STEP, [5, 10], [123, 123123]),
        (STEP._replace(each_projection=PERIOD_FIRST), [5, 10], [132, 132132]),
        (STEP._replace(before=(Phase.RECORD, *STEP.before), after=()), [0, 5], [0, 123]),
    ],
)
def test_every_back_end_follows_the_order_in_the_spec(order, potentials, weights, on, monkeypatch):
    assert two_steps(order, on, monkeypatch) == (potentials, weights)


def test_a_back_end_that_cannot_follow_an_order_refuses_it(on, monkeypatch):
    order = STEP._replace(before=(Phase.NEURONS, Phase.INPUT))
    with pytest.raises(NotImplementedError) if on["backend"] == "triton" else nullcontext():
        assert two_steps(order, on, monkeypatch)[0] == [0, 5]


def test_the_manual_prints_the_order():
    assert str(STEP) in (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()


def test_a_spec_holds_no_module():
    net = SpikingNetwork({"x": 1}, {"a": Adder()}, [Projection("x", "a", Digits(1, 1, 0.0, 0.0))])
    net.run(duration=1)
    leaves = tree_leaves(net._cache.spec)
    assert any(isinstance(leaf, torch.Tensor) for leaf in leaves)
    assert not any(isinstance(leaf, torch.nn.Module) for leaf in leaves)


def test_compiled_code_is_stale_once_any_file_that_it_imports_has_changed(tmp_path, monkeypatch):
    files = {
        "a/__init__.py": "SIZE = 1\n",
        "a/kernel.py": "from cortorch.a import SIZE\nfrom cortorch.a import (\n    lanes,\n)\n",
        "a/lanes.py": "from cortorch.noise import mix\n",
        "noise.py": "from cortorch.a import lanes\n",
        "unused.py": "",
    }
    (tmp_path / "a").mkdir()
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_text_of", lambda path: path.read_text())

    def digest(edited=None):
        for name, text in files.items():
            (tmp_path / name).write_text(text + "# edited" * (name == edited))
        return cache.digest("from cortorch.a.kernel import run\n")

    assert [name for name in files if digest(name) == digest()] == ["unused.py"]


@pytest.mark.parametrize("setting", [None, False, True])
def test_the_rings_parts_leave_their_kernel_for_gradients_only_if_told_to(setting):
    link = Projection("x", "a", nn.DelaySTDPSynapse(40, 3, delays=1.0))
    net = SpikingNetwork({"x": 40}, {"a": 3}, [link], backend="numba", gradients=setting)
    with pytest.raises(InputError, match="only the torch back end gives gradients") if setting else nullcontext():
        assert net(torch.ones(1, 40, 40, requires_grad=True))["a"].any()


def test_without_gradients_a_trainable_network_stays_on_its_kernel():
    link = Projection("x", "a", nn.StaticSynapse(4, 3, torch.nn.Parameter(torch.ones(3, 4))))
    net = SpikingNetwork({"x": 4}, {"a": nn.LIF(3, input="delta")}, [link], backend="numba", gradients=False)
    fired = net(torch.ones(1, 40, 4), currents=torch.ones(3, requires_grad=True))["a"]
    assert fired.dtype == torch.float32 and not fired.requires_grad and fired.any()


SHARING = """
import os, warnings
before = dict(os.environ)
import cortorch
assert os.environ == before
cortorch.share_cores()
assert os.environ["GOMP_SPINCOUNT"] == "1000"
os.environ.clear()
import torch
with warnings.catch_warnings(record=True) as said:
    cortorch.share_cores()
assert "Call it first" in str(said[0].message) and "GOMP_SPINCOUNT" not in os.environ
"""


def test_the_import_leaves_the_environment_alone_and_one_call_shares_the_cores():
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "KMP_"))}
    subprocess.run([sys.executable, "-c", SHARING], env=plain, check=True)


def test_a_weight_that_a_users_learn_replaces_is_recorded_as_it_is():
    class Halving(nn.Synapse):
        def learn(self, post):
            self.weight = self.weight / 2

    link = Projection("x", "a", Halving(1, 1))
    net = SpikingNetwork({"x": 1}, {"a": Adder()}, [link], backend="torch")
    seen = net.run(duration=0.3, record={"rule": Record(link, "weight")}).variables["rule"]["weight"]
    assert seen.flatten().tolist() == [0.5, 0.25, 0.125]
