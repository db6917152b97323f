"""Spiking networks in checkpoints. Each fixture was written by its format's release, and is never rewritten."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.distributions import Uniform
from torch.testing import assert_close

import cortorch
from cortorch import nn, wiring
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("pairing", ["reduced", "symmetric", "all"])
def test_format_1_goes_on_as_its_release_did_with_spikes_in_flight(pairing, backend, tmp_path):
    nets = cortorch.load(FIXTURES / "format1" / "spiking.safetensors").train()
    expected = nets.expected[pairing]
    cortorch.save(nets[pairing], tmp_path / "again")
    new = nets[f"{pairing}_new"]
    for net in (new, nets[pairing], cortorch.load(tmp_path / "again").train()):
        net.backend = backend
        if net is new:
            net(expected["input"][:, :40])
        assert_close(net(expected["input"][:, 40:]), expected["spikes"])
        assert_close(dict(net.state_dict()), expected["state_dict"], rtol=0, atol=1e-12)
    new.load_state_dict(expected["state_dict"], strict=True)


def everything():
    """Every kind of fast state."""
    options = {"wiring": wiring.Probability(0.6), "generator": 0}
    links = [
        Projection("a[:5]", "a", nn.RewardSynapse(5, 8, Uniform(0, 2), 1.0, period=0.7, signal="m", **options)),
        Projection("noise", "a[2:]", nn.TripletSynapse(4, 6, 0.6, 3.0, **options)),
        Projection("a[5:]", "a", nn.ShortTermSynapse(3, 8, 0.4, 2.0, tau_facilitation=9.0), port="inhibitory"),
        Projection("noise", "m", nn.StaticSynapse(4, 1, weight=0.1, **options)),
    ]
    cells = nn.LIF(8, input="delta", refractory=0.3, tau=torch.linspace(5, 9, 8))
    populations = {"a": cells, "noise": nn.PoissonSource(4, 2000.0), "m": nn.Modulator()}
    drives = [PoissonDrive("a", 8000.0, 1.5)]
    return SpikingNetwork({}, populations, links, drives=drives, generator=1, dtype=torch.float64)


@pytest.mark.parametrize("trials", [1, 2])
def test_a_saved_run_goes_on_bit_for_bit(trials, tmp_path):
    net = everything()
    net.run(duration=5.3, trials=trials)
    cortorch.save(net, tmp_path / "net")
    twin = cortorch.load(tmp_path / "net").train()
    results = [(one.run(duration=6, trials=trials, record={"a": "v"}), one.state_dict()) for one in (net, twin)]
    assert len(results[0][0].spikes["a"].time) > 10
    assert_close(*results, rtol=0, atol=0)


def test_format_2_goes_on_as_when_it_was_written():
    holder = cortorch.load(FIXTURES / "format2" / "spiking.safetensors").train()
    assert_close(tuple(holder["net"].run(duration=6, trials=2).spikes["a"]), holder.expected["spikes"])
    assert_close(dict(holder["net"].state_dict()), holder.expected["state_dict"])


def rewrite(path, change):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    del metadata["sha256"]  # as in a released file, where only the other checks can find the damage
    tensors, structure = safetensors.torch.load(path.read_bytes()), json.loads(metadata["module"])
    change(tensors, structure)
    safetensors.torch.save_file(tensors, path, metadata | {"module": json.dumps(structure)})


def test_format_2_holds_no_private_name(tmp_path):
    net = everything()
    net.run(duration=2)
    cortorch.save(net, tmp_path / "net")
    texts = []
    rewrite(tmp_path / "net", lambda tensors, structure: texts.append(json.dumps([list(tensors), structure])))
    assert not any(mark in texts[0] for mark in ('"_', "._", "/_"))


SYNAPSE = "projections.0.synapse."


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, s: t[SYNAPSE + "post"].add_(8), r"post must lie in \[0, 7\]"),
        (lambda t, s: t[SYNAPSE + "pre_start"].mul_(2), "pre_start must rise"),
        (lambda t, s: t[SYNAPSE + "delays"].neg_(), "delays must lie in"),
        (lambda t, s: t.update({SYNAPSE + "weight": torch.ones(2).double()}), "weight must have shape"),
        (lambda t, s: t[SYNAPSE + "state/in_flight"][2].add_(5), "the source of a spike in flight"),
        (lambda t, s: t[SYNAPSE + "state/steps_since.spike"].sub_(2**30), "steps since the last spike"),
        (
            lambda t, s: t.update({SYNAPSE + "state/each_synapse.eligibility": torch.ones(1, 2)}),
            "eligibility must have",
        ),
        (lambda t, s: t.update({"state/variables.a.v": torch.ones(1, 3)}), "v of 'a' must have shape"),
        (lambda t, s: s["parts"]["populations"]["parts"]["a"]["settings"].update(size=900), "must have sizes"),
        (
            lambda t, s: s["parts"]["populations"]["parts"]["a"]["settings"].update(variables=["v; import os"]),
            "cannot name",
        ),
        (lambda t, s: s["settings"].update(_forward_hooks=3), "cannot be one of a module's settings"),
        (lambda t, s: s["state"].pop("trials"), "trials"),
    ],
)
def test_a_damaged_checkpoint_is_refused_before_a_kernel_sees_it(change, message, tmp_path):
    net = everything()
    net.run(duration=5)
    cortorch.save(net, tmp_path / "net")
    rewrite(tmp_path / "net", change)
    with pytest.raises(cortorch.InputError, match=f"damaged .*{message}"):
        cortorch.load(tmp_path / "net")


def test_the_other_kernels_tensors_are_checked_too(tmp_path):
    cortorch.save(cortorch.models.PathwayAssembly(400, 3, 20, p=0.9, p0=0.05), tmp_path / "net")
    rewrite(tmp_path / "net", lambda tensors, _: tensors["population.members"].add_(400))
    with pytest.raises(cortorch.InputError, match=r"damaged .*members must lie in"):
        cortorch.load(tmp_path / "net")
