"""The examples in examples/papers, against what Brian2 2.9 or a NumPy script gave for the same specifications."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from pytest import approx
from test_manual import hand_to_gallery

from cortorch.data import poisson_spikes

PAPERS = Path(__file__).parent.parent / "examples" / "papers"


def between(low, high):
    return approx((low + high) / 2, abs=(high - low) / 2)


#: Brian2's figures, with about three times the spread over seeds. A path leads into the example's JSON.
EXPECTED = {
    "song": {"rate": between(18, 27), "cv": between(0.8, 0.92), "mean_weight": approx(0.475, abs=0.005)}
    | {"share_weak": approx(0.235, abs=0.03), "share_strong": approx(0.2, abs=0.03)},
    "coba": {"rate": between(16.5, 23), "cv": between(1.68, 1.87), "share_silent": between(0.01, 0.06)},
    "cuba": {"rate": approx(5.7, abs=0.5), "cv": approx(0.66, abs=0.03), "share_silent": approx(0.08, abs=0.03)},
    "brunel": {"rate": approx(36.9, abs=0.9), "cv": approx(0.4, abs=0.02)}
    | {"regimes/synchronous regular/rate": approx(311.4, abs=2), "regimes/synchronous regular/peak": approx(627, abs=8)}
    | {"regimes/fast oscillation/rate": approx(59.3, abs=1.5), "regimes/fast oscillation/peak": approx(173, abs=12)}
    | {"regimes/slow oscillation/rate": approx(5.1, abs=0.8), "regimes/slow oscillation/peak": approx(21, abs=5)},
    "vogels": {"rates_e/0": approx(166.7, abs=1), "rates_e/1": approx(73.4, abs=2), "rates_i/0": approx(67.8, abs=3)}
    | {"rate": approx(9.2, abs=1.5), "cv": approx(0.8, abs=0.04), "mean_weight": approx(0.152, abs=0.008)},
    "polychronization": {"1-5 s/rate_e": approx(3.9, abs=0.4), "1-5 s/peak": approx(3, abs=1)}
    | {"90-100 s/rate_i": approx(32.9, abs=3), "90-100 s/peak_above_20_hz": approx(29.5, abs=4)}
    | {
        "e_to_e_weak": approx(0.34, abs=0.03),
        "e_to_e_strong": approx(0.39, abs=0.03),
        "e_to_i_strong": approx(0.96, abs=0.03),
    },
    "dopamine": {"rate_e": approx(1.3, abs=0.1), "rate_i": approx(0.8, abs=0.1), "mean_weight": approx(0.64, abs=0.08)}
    | {"median_weight": approx(0.36, abs=0.08), "chosen_weight/3": between(1.2, 4.01)},
    "diehl_cook": {"accuracy": approx(0.755, abs=0.09), "accuracy_untrained": between(0, 0.4)}
    | {"spikes_per_image": approx(32, abs=2), "mean_theta": approx(29.2, abs=0.6)},
    "triplet": {"full, +10 ms": approx([0.0001, 0.1321, 0.2470, 0.5337, 0.7409], abs=1e-4)}
    | {"full, -10 ms": approx([-0.3122, -0.3336, -0.3516, 0.1548, 0.7272], abs=1e-4)}
    | {"minimal, +10 ms": approx([0, 0.1186, 0.2278, 0.5321, 0.7627], abs=1e-4)}
    | {"minimal, -10 ms": approx([-0.3166, -0.3322, -0.3417, 0.1737, 0.7492], abs=1e-4)},
    "short_term": {"depressing/first_peak": approx(0.760, abs=1e-3), "depressing/last_peak": approx(0.125, abs=1e-3)}
    | {"facilitating/first_peak": approx(1.051, abs=1e-3), "facilitating/last_peak": approx(9.835, abs=1e-3)},
}
#: A plain NumPy script's figures.
EXPECTED |= {
    "ssn": {"steady_e": approx([0.069024, 1.663696, 11.737543, 35.126645], abs=1e-6)}
    | {"two_stimuli": approx([0.073043, 2.238152, 9.192172, 23.777422], abs=1e-6)},
    "gap_ring": {"mean_v": approx(-58.8228, abs=1e-4), "spikes": 275, "synchrony": approx(0.2104, abs=1e-4)},
    "nmda": {
        "mean_s_at_200_ms": approx(0.903483, abs=1e-6),
        "e_spikes_in_pulse": 731,
        "e_spikes_after": 151,
        "i_spikes": 263,
    },
    "sacramento": {
        "d_ip": approx(0.04791, abs=1e-5),
        "d_pi": approx(0.08516, abs=1e-5),
        "apical": approx(0.024035, abs=1e-6),
    },
    "rao_ballard": {"error_before": approx(0.88786, abs=1e-5), "error": approx(0.16793, abs=1e-5)},
    "eprop": {"error_w_only": between(0.06, 0.16), "error_w_and_r": between(0.06, 0.14)},
    "sailnet": {"bars_found": 16, "mean_match": between(0.95, 0.98), "mean_theta": approx(1.395, abs=0.04)},
    "gcal": {"selectivity": between(0.029, 0.038), "neighbour_step": between(14, 17), "pinwheels": between(70, 106)}
    | {"mean_rate": between(0.028, 0.029), "mean_theta": between(0.188, 0.194)},
    "conv_stdp": {
        "convergence": between(0.003, 0.012),
        "purity": between(0.7, 0.85),
        "spikes_per_image": between(25, 32),
    },
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*torch back end", "ignore:.*dt is too coarse")
@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_gives_its_peers_measures_with_public_names_only(name, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    data = [str(request.getfixturevalue("data") / "cifar10_subset")] if name == "rao_ballard" else []
    monkeypatch.setattr("sys.argv", [name, *data, *["1000"] * (name == "gcal")])
    runpy.run_path(str(PAPERS / f"{name}.py"), run_name="__main__")
    measures = json.loads((printed := capsys.readouterr().out).splitlines()[-1])
    hand_to_gallery(PAPERS / f"{name}.py", tmp_path, printed)
    for path, expected in EXPECTED[name].items():
        value = measures
        for key in path.split("/"):
            value = value[int(key) if isinstance(value, list) else key]
        assert value == expected, path
    assert (tmp_path / f"{name}.png").exists()
    assert not re.search(r"\._[a-z]|from cortorch\.\w+\.", (PAPERS / f"{name}.py").read_text())


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def matrix(net, number):
    return net.projections[number].synapse.dense().nan_to_num().numpy()


def clock_driven(v, g_e, g_i, slope, deliver, threshold=-50, held=50):
    """100 ms in Brian2's order: advance, fire, deliver, reset. `benchmarks/spiking.py` checks against Brian2 itself."""
    last, found = np.full(len(v), -1000), []
    for step in range(1000):
        free = step - last >= held
        v, g_e, g_i = np.where(free, v + 0.1 * slope(v, g_e, g_i), v), g_e * (1 - 0.1 / 5), g_i * (1 - 0.1 / 10)
        fired = np.flatnonzero(free & (v > threshold))
        excitation, inhibition = deliver(step, fired)
        g_e, g_i = g_e + excitation, g_i + inhibition
        v[fired], last[fired] = -60, step
        found += [(step, unit) for unit in fired]
    return found


def listed(spikes):
    return list(zip((spikes.time * 10).round().long().tolist(), spikes.unit.tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "slope"),
    [
        ("coba", lambda v, e, i: (-60 - v - e * v + i * (-80 - v)) / 20),
        ("cuba", lambda v, e, i: (-49 - v + e - i) / 20),
    ],
)
def test_the_benchmark_networks_spike_for_spike(name, slope, float64):
    net = runpy.run_path(str(PAPERS / f"{name}.py"))["build"]()
    excitatory, inhibitory = matrix(net, 0), matrix(net, 1)

    def deliver(step, fired):
        return excitatory[:, fired[fired < 3200]].sum(1), inhibitory[:, fired[fired >= 3200] - 3200].sum(1)

    v, g_e, g_i, _ = (value[0].numpy() for value in net.get_state("cells").values())
    expected = clock_driven(v, g_e, g_i, slope, deliver)
    assert len(expected) > 1000 and listed(net.run(duration=100).spikes["cells"]) == expected


def test_competitive_stdp_spike_for_spike(float64):
    net, inputs = runpy.run_path(str(PAPERS / "song.py"))["build"](), poisson_spikes(torch.full((1000,), 30.0), 100)
    w, traces, steps = matrix(net, 0)[0], np.zeros(1001), (inputs.time * 10).round()
    x, y = traces[:1000], traces[1000:]

    def deliver(step, fired):
        traces[:] *= np.exp(-0.1 / 20)
        arriving = inputs.unit[steps == step].numpy()
        delivered = w[arriving].sum()
        x[arriving] += 1
        w[arriving] = (w[arriving] - 1.05e-4 * y).clip(0, 0.01)
        y[:] += len(fired)
        w[:] = (w + 1e-4 * x * len(fired)).clip(0, 0.01)
        return delivered, 0

    expected = clock_driven(np.array([-74.0]), 0, 0, lambda v, e, i: (-74 - v - e * v) / 10, deliver, -54, 0)
    assert len(expected) > 10 and listed(net.run(inputs, 100).spikes["neuron"]) == expected
    np.testing.assert_allclose(matrix(net, 0)[0], w, atol=1e-15)


def test_eprop_trial_for_trial(float64):
    example = runpy.run_path(str(PAPERS / "eprop.py"))
    net, x, target = example["build"](1e-4), torch.rand(1, 300, 20) < 0.05, example["TARGET"].numpy()
    w, feedback = matrix(net, 0), net.populations["cells"].feedback.numpy()
    exists, readout = w != 0, feedback.copy()
    for _ in range(3):
        net(x, currents={"cells.target": example["TARGET"][:, None]})
        v, z, filtered, y, trace, eligibility, error = *np.zeros((3, 50)), 0, np.zeros(70), 0, 0
        for step in range(300):
            w = w - 1e-3 * error * feedback[:, None] * eligibility * exists
            sources = np.concatenate([x[0, step], z])
            v = 0.95 * v + w @ sources - z
            z, trace = 1.0 * (v > 1), 0.95 * trace + sources
            filtered, y = 0.95 * filtered + z, 0.95 * y + readout @ z
            eligibility = 0.95 * eligibility + np.outer(0.3 * np.maximum(1 - abs(v - 1), 0), trace)
            error = y - target[step]
            readout = readout - 1e-4 * error * filtered
    assert matrix(net, 0) == approx(w, abs=1e-9) and net.populations["cells"].readout.numpy() == approx(
        readout, abs=1e-9
    )
