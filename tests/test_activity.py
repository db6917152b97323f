"""Looking at a run: measures against Elephant, figures, Neo, NIR, the progress bar and Ctrl-C."""

import copy
import signal

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import cortorch
from cortorch import analysis, nn, plot, wiring
from cortorch._util.pace import Pace
from cortorch.circuits import PoissonDrive, Projection, Record, SpikingNetwork, to_nir
from cortorch.functional import Spikes


def network(size=30, **options):
    synapse = nn.DelaySTDPSynapse(size, size, 1.0, wiring=wiring.InDegree(10), generator=0)
    drives = [PoissonDrive("a[1:]", 1000.0, 0.08)]
    return SpikingNetwork(
        {}, {"a": nn.LIF(size)}, [Projection("a", "a", synapse)], drives=drives, generator=0, **options
    )


def test_rates_cv_and_psth_are_elephants_on_the_neo_block():
    statistics, ms = pytest.importorskip("elephant.statistics"), pytest.importorskip("quantities").ms
    activity = network().run(duration=1000, trials=2, record={"few": Record("a", "v", [3, 4], every=2.0)})
    spikes, segments = activity.spikes["a"], activity.to_neo().segments
    trains = list(segments[1].spiketrains)
    assert len(trains) == 30 and not len(trains[0]) and trains[7].annotations == {"population": "a", "unit": 7}
    rates = [[1000 * len(train) / float(train.t_stop) for train in segment.spiketrains] for segment in segments]
    assert analysis.firing_rates(spikes, 30, 0, 1000).tolist() == pytest.approx(np.mean(rates, 0))
    second = Spikes(spikes.time[spikes.trial == 1], spikes.unit[spikes.trial == 1])
    cv = analysis.interval_cv(second, 30, 0, 1000)
    assert cv[0].isnan() and cv[1:].tolist() == pytest.approx([statistics.cv(statistics.isi(t)) for t in trains[1:]])
    histogram = statistics.time_histogram(trains, 20 * ms, output="rate").rescale("Hz").magnitude.ravel()
    assert analysis.psth(second, 30, 0, 1000, bin_width=20).y.tolist() == pytest.approx(histogram)
    (signal,) = segments[1].analogsignals
    assert signal.name == "few.v" and float(signal.times[-1]) == 1000
    assert np.array_equal(signal.magnitude, activity.variables["few"]["v"][1])


def test_the_spectrum_finds_a_rhythm_with_its_power():
    rate = 50 + 30 * torch.sin(2 * torch.pi * 40 * torch.arange(20_000) / 10_000)
    spikes = SpikingNetwork({}, {"a": nn.PoissonSource(2000)}, []).run(currents=rate[:, None]).spikes["a"]
    frequency, power = analysis.rate_spectrum(spikes, 2000, 0, 2000, segment=500)
    assert frequency[power.argmax()] == 40
    assert (2 * power[(frequency - 40).abs() < 5].sum()).item() == pytest.approx(30**2 / 2, rel=0.04)


def test_activity_goes_straight_into_the_analysis():
    activity = network().run(duration=500)
    spikes, _ = activity
    trains = [spikes["a"].time[spikes["a"].unit == unit].numpy() for unit in range(30)]
    assert_close(analysis.correlograms(activity, 5), analysis.correlograms(trains, 5))
    assert_close(
        analysis.trial_rates(activity, [0, 250], [250, 500]), analysis.trial_rates(trains, [0, 250], [250, 500])
    )


def test_figures_show_the_values():
    net = network(900)
    synapse = net.projections[0].synapse
    variables = net.run(duration=100, record={"a[:12]": ["v", "g_excitatory"]}).variables["a[:12]"]
    lines = plot.traces(variables, net.dt).axes[0].lines
    assert len(lines) == 10 and np.array_equal(lines[3].get_ydata(), variables["v"][0, :, 3])
    assert sum(bar.get_height() for bar in plot.weight_histograms({"": synapse}).axes[0].patches) == 9000
    assert np.nanmax(plot.wiring({"": synapse}, values="delays").axes[0].images[0].get_array()) == 1
    small = nn.StaticSynapse(3, 2, weight=torch.arange(6.0).view(2, 3))
    assert np.array_equal(plot.wiring({"": small}).axes[0].images[0].get_array(), small.dense())


def test_a_progress_bar_counts_simulated_time(capsys):
    network().run(duration=50)
    assert not capsys.readouterr().err
    network().run(duration=50, show_progress=True)
    assert "50/50 ms" in capsys.readouterr().err


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_ctrl_c_stops_a_run_at_a_step_and_keeps_what_was_learned(backend, monkeypatch):
    net = network(backend=backend, dtype=torch.float64)
    net.run(duration=30)
    unbroken, pieces = copy.deepcopy(net), []
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Pace, "show", lambda _, steps: (pieces.append(steps), signal.raise_signal(signal.SIGINT)))
        net.run(duration=4e7 if backend == "numba" else 1e5)
    assert len(pieces) == 1 and 0 < pieces[0] <= 10**5 and net.time == pytest.approx(30 + pieces[0] * net.dt)
    unbroken.run(duration=net.time - 30)
    assert_close(net.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert_close(net.run(duration=20), unbroken.run(duration=20), rtol=0, atol=0)


def simulate(graph, x, dt):
    """NIR's own equations, by Euler steps of `dt` seconds in which a spike is an impulse of area 1."""
    nir = pytest.importorskip("nir")
    neurons = {name: node for name, node in graph.nodes.items() if isinstance(node, nir.LIF | nir.CubaLIF)}
    v, current = ({name: start * node.v_leak for name, node in neurons.items()} for start in (1, 0))
    spikes = {"x": list(x), **{name: [] for name in neurons}}

    def signal(name, t):
        node, sources = graph.nodes[name], [a for a, b in graph.edges if b == name]
        if isinstance(node, nir.Delay):
            return signal(sources[0], t - round(node.delay[0] / dt))
        if isinstance(node, nir.Linear):
            return node.weight @ spikes[sources[0]][t] / dt if t >= 0 else 0
        return sum(signal(source, t) for source in sources)

    for t in range(len(x)):
        for name, node in neurons.items():
            if isinstance(node, nir.LIF):
                v[name] = v[name] + dt / node.tau * node.r * signal(name, t)
                v[name] = v[name] + dt / node.tau * (node.v_leak - v[name])
            else:
                current[name] = current[name] + dt / node.tau_syn * node.w_in * signal(name, t)
                v[name] = v[name] + dt / node.tau_mem * (node.v_leak - v[name] + node.r * current[name])
                current[name] = current[name] * (1 - dt / node.tau_syn)
            spikes[name].append(v[name] > node.v_threshold)
            v[name] = np.where(spikes[name][-1], node.v_reset, v[name])
    return {name: torch.tensor(np.array(spikes[name])) for name in neurons}


def test_an_exported_graph_reads_back_and_spikes_as_the_network_does(tmp_path):
    nir = pytest.importorskip("nir")
    populations = {
        "a": nn.LIF(4, input="current", tau_inhibitory=5, refractory=0, current=5).set_initial(v=-60.0),
        "b": nn.LIF(2, input="delta", refractory=0),
    }
    links = [
        Projection("x", "a", nn.StaticSynapse(5, 4, torch.rand(4, 5) * 0.3, 8 * torch.rand(4, 5))),
        Projection(["a[2:]", "x[:1]"], "a[:3]", nn.StaticSynapse(3, 3, 0.5, 3.0), port="inhibitory"),
        Projection("a[:1]", "b", nn.StaticSynapse(1, 2, 0.2, torch.tensor([[7.0], [11.0]]))),
    ]
    net, x = SpikingNetwork({"x": 5}, populations, links, dtype=torch.float64), torch.rand(1, 1000, 5) < 0.05
    nir.write(tmp_path / "net.nir", to_nir(net))
    expected = simulate(nir.read(tmp_path / "net.nir"), x[0].numpy(), 1e-4)
    assert expected["b"].sum() > 3
    assert_close({name: spikes[0] for name, spikes in net(x).items()}, expected)


def test_what_nir_cannot_express_is_named():
    pytest.importorskip("nir")
    net = network()
    net.populations["b"] = nn.LIF(2, input="delta", refractory=0)
    named = r"PoissonDrive onto 'a\[1:\]'; population 'a' \(it has conductances\); the projection a -> a"
    with pytest.raises(cortorch.InputError, match=named):
        to_nir(net)
    with pytest.warns(RuntimeWarning, match=named):
        assert set(to_nir(net, partial=True).nodes) == {"b_in", "b", "b_out"}
