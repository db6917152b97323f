"""One suite for every back end, at sizes that are not powers of two."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import ColumnNetwork, Macrocolumn, Projection, SpikingNetwork
from cortorch.engine import choice
from cortorch.functional import Spikes, to_dense, to_events
from cortorch.models import Layer4Network, PathwayAssembly, VisualMemory
from cortorch.vision import Layer4Conv2d


def close(a, b, tolerance=1e-4):
    assert_close(a, b, check_device=False, rtol=tolerance, atol=tolerance)


def macrocolumn(size, sites=("proximal", "distal"), exponent=3, **options):
    generator = torch.Generator().manual_seed(size)
    return Macrocolumn(
        9,
        size,
        neuron=nn.TwoCompartmentNeuron(3.0, exponent=exponent),
        fixed_site=sites[0],
        plastic_site=sites[1],
        excitation=torch.rand(size, size, generator=generator) / size,
        duration=7,
        ramp=3,
        generator=generator,
        **options,
    )


@pytest.mark.parametrize(
    ("size", "sites"), [(1, ("proximal", "distal")), (19, ("distal", "proximal")), (70, ("distal", "distal"))]
)
def test_a_macrocolumn_settles_learns_and_differentiates_as_defined(on, size, sites):
    ours, defined = macrocolumn(size, sites, **on), macrocolumn(size, sites, backend="torch")
    for _ in range(2):
        x = torch.rand(35, 9, requires_grad=True)
        outputs = ours(x.to(on["device"])), defined(x)
        close(*outputs)
        close(*(torch.autograd.grad(y.square().sum(), x) for y in outputs))
    close(ours.state_dict(), defined.state_dict())


@given(st.integers(1, 40), st.integers(0, 150), st.integers(1, 4), st.sampled_from([1e-6, 1.0, 1e12]))
def test_numba_settles_any_size_and_strength(size, batch, exponent, scale):
    x = scale * torch.rand(batch, 9)
    close(*(macrocolumn(size, exponent=exponent, backend=name).settle(x) for name in ("numba", "torch")))


def column_network(seed=0, integrator="fast", **options):
    links = [
        Projection("x", "a"),
        Projection(("a", "y"), "b"),
        Projection("b", "a", role="modulating"),
        Projection("b", "b", role="modulating"),
    ]
    net = ColumnNetwork(
        {"x": 5, "y": 131}, {"a": 3, "b": 19}, links, period=1, integrator=integrator, generator=seed, **options
    )
    generator = torch.Generator().manual_seed(seed)
    for link in net.projections:
        link.synapse.weight.copy_(torch.rand(link.synapse.weight.shape, generator=generator) / 3)
        link.synapse.rate, link.synapse.scale_every = 0.05, 2
        link.synapse.floor.fill_(0.05)
        link.synapse.ceiling.fill_(3)
    return net


def column_inputs(batch, device="cpu"):
    generator = torch.Generator().manual_seed(1)
    return {name: torch.rand(batch, size, generator=generator).to(device) for name, size in (("x", 5), ("y", 131))}


def test_columns_cycle_and_learn_as_defined(on):
    nets = column_network(**on), column_network(backend="torch")
    before = copy.deepcopy(nets[1].state_dict())
    for net in nets:
        cortorch.freeze(net.projections[0])
    bias = torch.rand(3, 19) / 5
    close(
        *(
            net.run(column_inputs(3, d), bias={"b": bias.to(d)}, record=True)
            for net, d in zip(nets, (on["device"], "cpu"), strict=True)
        )
    )
    close(nets[0].state_dict(), nets[1].state_dict())
    moved = [
        not torch.equal(before[f"projections.{k}.synapse.weight"], nets[1].projections[k].synapse.weight)
        for k in range(4)
    ]
    assert moved == [False, True, True, True]


def test_the_literal_integrator_is_as_defined(on):
    nets = (column_network(integrator="literal", **options).eval() for options in (on, {"backend": "torch"}))
    close(*(net.run(column_inputs(1, d)) for net, d in zip(nets, (on["device"], "cpu"), strict=True)))


def test_networks_side_by_side_equal_each_alone_in_pieces(on):
    together, alone = ([column_network(seed, **on) for seed in (0, 1)] for _ in range(2))
    together[1].columns["b"].noise = alone[1].columns["b"].noise = 0.1
    x = column_inputs(2, on["device"])
    for result, net, twin in zip(ColumnNetwork.run_together(together, [x, x]), together, alone, strict=True):
        pieces = [twin({name: value[i : i + 1] for name, value in x.items()})["b"] for i in range(2)]
        close(result.final["b"], torch.cat(pieces))
        close(net.state_dict(), twin.state_dict())


def test_the_papers_memory_learns_as_defined_over_whole_cycles():
    jets = torch.rand(3, 6, 40, dtype=torch.float64) ** 4
    nets = [VisualMemory(rate=0.01, backend=name, generator=0, dtype=torch.float64) for name in ("numba", "torch")]
    close(nets[0](jets), nets[1](jets), 1e-9)
    close(nets[0].state_dict(), nets[1].state_dict(), 1e-9)


def spiking_network(pairing="reduced", refractory=0.3, seed=0, **options):
    generator = torch.Generator().manual_seed(seed)

    def link(source, pre, target, post, role="excitatory", **rule):
        delays, weight, mask = torch.rand(3, post, pre, generator=generator)
        synapse = nn.DelaySTDPSynapse(
            pre, post, 0.5 * delays, weight, mask=mask < 0.95, w_max=1.0, pairing=pairing, **rule
        )
        return Projection(source, target, synapse, role)

    links = [
        link("x", 70, "a", 35),
        link(("b", "x"), 73, "b", 3, a_plus=0.3),
        link("a", 35, "a", 35, "inhibitory", plastic=False),
    ]
    return SpikingNetwork({"x": 70}, {"a": nn.ConductanceLIF(35, refractory=refractory), "b": 3}, links, **options)


@pytest.mark.parametrize(("pairing", "refractory"), [("reduced", 0.3), ("symmetric", 0.0), ("all", 0.2)])
@pytest.mark.parametrize("on", ["torch", "numba", pytest.param("triton", marks=pytest.mark.slow)], indirect=True)
def test_spikes_in_pieces_equal_the_definition_run_whole(on, pairing, refractory):
    ours, defined = spiking_network(pairing, refractory, **on), spiking_network(pairing, refractory, backend="torch")
    x = torch.rand(2, 12, 70) < 0.3
    pieces = [ours(part.to(on["device"])) for part in x.split([7, 2, 3], 1)]
    whole = defined(x)
    assert 0.02 < whole["a"].float().mean() < 0.9
    close({name: torch.cat([piece[name] for piece in pieces], 1) for name in whole}, whole)
    close(ours.state_dict(), defined.state_dict())
    for mine, theirs in zip((ours, *ours.modules()), (defined, *defined.modules()), strict=True):
        if hasattr(mine, "_export"):
            close(*({k: v for k, v in part._export().items() if v is not None} for part in (mine, theirs)))


def test_events_and_records_are_as_defined(on):
    x, record = torch.rand(2, 8, 70) < 0.3, {"a": ["v", "g_inhibitory"], "b": "g_excitatory"}
    events = to_events(x)
    shuffled = Spikes(
        *(field[torch.randperm(len(field), generator=torch.Generator().manual_seed(0))] for field in events)
    )
    ours = spiking_network(**on).eval().run(shuffled, 0.8, record=record)
    close(ours, spiking_network(backend="torch").eval().run(x, record=record))
    assert torch.equal(to_dense(ours.spikes["a"], 35, 0.8, trials=2), spiking_network(backend="torch").eval()(x)["a"])


@given(
    st.sampled_from(["reduced", "symmetric", "all"]),
    st.sampled_from([0.0, 0.1, 0.5]),
    st.integers(0, 1000),
    st.floats(0.02, 1),
)
def test_numba_spikes_match_on_random_networks(pairing, refractory, seed, density):
    x = torch.rand(1, 25, 70, generator=torch.Generator().manual_seed(seed)) < density
    nets = [
        spiking_network(pairing, refractory, seed, backend=name, dtype=torch.float64) for name in ("numba", "torch")
    ]
    close(nets[0](x), nets[1](x))
    close(nets[0].state_dict(), nets[1].state_dict(), 1e-10)


@pytest.mark.parametrize("plastic", [False, True])
def test_pathways_are_the_same_spike_for_spike(plastic):
    signals = torch.rand(200, 5) < 0.3
    nets = [
        PathwayAssembly(3000, 5, 300, p=0.8, layout="distance2d", plastic=plastic, backend=name, generator=0)
        for name in ("numba", "torch")
    ]
    for net in nets:
        net.population.lesion(torch.arange(0, 3000, 50))
    close(*([net(signals), net(signals), net.counts(signals)] for net in nets))
    close(nets[0].state_dict(), nets[1].state_dict())


class Mute(nn.FixedInhibition):
    def forward(self, pre):
        return torch.zeros_like(pre)


class StillSynapse(nn.BidirectionalSynapse):
    def learn(self, pre, post, dt):
        self.updates -= 1


class Deaf(nn.ConductanceLIF):
    def forward(self, excitation, inhibition, state=None):
        return super().forward(0 * excitation, inhibition, state)


def test_a_part_that_no_kernel_knows_runs_its_own_code():
    column, x = Layer4Network(generator=0).eval(), torch.rand(4, 127)
    column.fixed_inhibition = Mute(torch.ones(61, 61))
    close(column(x), Layer4Network(fixed_strength=0, generator=0)(x))
    column.backend = "numba"
    close(column(x), Layer4Network(fixed_strength=0, generator=0)(x))

    columns = ColumnNetwork({"x": 2}, {"a": 2}, [Projection("x", "a", StillSynapse(2, 2))], period=1)
    columns(torch.rand(3, 2))
    assert columns.projections[0].synapse.updates == -3

    spiking = spiking_network()
    spiking.populations["a"] = Deaf(35)
    with pytest.warns(RuntimeWarning, match="its Deaf replaces forward"):
        assert not spiking(torch.ones(1, 10, 70))["a"].any()


def test_a_hook_on_a_part_is_called():
    column, calls = Layer4Network(), []
    column.neuron.register_forward_hook(lambda *_: calls.append(1))
    column(torch.rand(2, 127))
    assert len(calls) == 50


def test_a_named_back_end_runs_or_raises(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(cortorch.InputError, match="triton"):
        Layer4Network(backend="triton")(torch.rand(2, 127))
    with pytest.raises(cortorch.InputError, match="float32 or float64"):
        Layer4Network(backend="numba", dtype=torch.bfloat16)(torch.rand(2, 127))
    assert Layer4Network(dtype=torch.bfloat16)(torch.rand(40, 127)).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("circuit", ["macrocolumn", "column_network", "network"])
def test_each_first_use_check_passes_on_its_kernel(circuit):
    pytest.importorskip("triton")
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    assert choice._trusted(circuit, getattr(cortorch.circuits, circuit)._probe, device)


@pytest.mark.parametrize("fault", [lambda: torch.ones(2), lambda: 1 / 0])
def test_a_kernel_that_fails_its_first_use_check_is_warned_of_once(fault, recwarn):
    def probe(device, backend):
        return fault() if backend == "triton" else torch.zeros(2)

    assert [choice._trusted("X", probe, torch.device("cpu")) for _ in range(2)] == [False, False]
    assert ["Using torch" in str(warning.message) for warning in recwarn] == [True]


def test_triton_skips_a_cycle_with_a_nan_on_the_device(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(cortorch._util.checks, "readable", lambda _: False)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    net, x = column_network(backend="triton", device=device), column_inputs(1, device)
    before = copy.deepcopy(net.state_dict())
    x["y"][0, 130] = torch.nan
    assert net(x)["a"].isnan().all()
    close(net.state_dict() | {"cycles": before["cycles"]}, before, 0)
    with pytest.raises(cortorch.InputError, match="NaN"):
        cortorch.check(net)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


class Encoded(torch.utils.data.Dataset):
    def __init__(self, layer, images):
        self.layer, self.images = layer, images

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.layer(self.images[index])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_kernel_is_safe_beside_threads_and_dataloader_workers(two_threads):
    layer, images = Layer4Conv2d(1, 8, 3, backend="numba").eval(), torch.rand(4, 1, 20, 20)
    expected = layer(images)
    assert torch.get_num_threads() == 2
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(layer, images))), expected)
    close(next(iter(torch.utils.data.DataLoader(Encoded(layer, images), 4, num_workers=1))), expected)


def test_threads_change_no_result(two_threads):
    def results():
        spikes = spiking_network()(torch.rand(3, 30, 70, generator=torch.Generator().manual_seed(0)) < 0.3)
        return spikes, PathwayAssembly(generator=0).counts(torch.eye(8)), column_network().eval()(column_inputs(5))

    threaded = results()
    torch.set_num_threads(1)
    close(threaded, results(), 1e-6)
