"""The rate mechanisms give the right result, or say what is wrong: inhibition, divergence, collapse, idle rules."""

import copy
import warnings
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch.nn.functional import normalize
from torch.testing import assert_close

import cortorch
from cortorch import InputError, nn
from cortorch.circuits import ColumnNetwork, Macrocolumn, Projection, SpikingNetwork

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PIXELS = torch.tensor(load_digits().data).float()  # from 0 to 16
UNIT = normalize(PIXELS, dim=1)


def is_finite(module):
    return all(value.isfinite().all() for value in module.state_dict().values())


def column(size=10, features=64, *more, **options):
    return ColumnNetwork({"x": features}, {"a": size}, [Projection("x", "a"), *more], generator=0, **options)


class Negative(torch.nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.register_buffer("weight", weight)

    def forward(self, pre):
        return -pre @ self.weight.T


@pytest.mark.parametrize("kind", ["fixed", "plastic"])
@pytest.mark.parametrize(
    ("source", "role"), [("a", "driving"), ("b", "driving"), ("b", "modulating"), ("y", "driving")]
)
def test_inhibition_on_a_projection_is_subtracted(on, kind, source, role):
    weight = 0.3 * (1 - torch.eye(4))
    inhibition = nn.FixedInhibition(weight, strength=1) if kind == "fixed" else nn.AntiHebbianInhibition(4, strength=1)
    inhibition.weight.copy_(weight)

    def mean(synapse, **options):
        links = [Projection("x", "a"), Projection("x", "b"), Projection(source, "a", synapse, role)]
        net = ColumnNetwork({"x": 64, "y": 4}, {"a": 4, "b": 4}, links, period=3, generator=0, **options).eval()
        return (
            net.run({"x": UNIT[:2].to(net.cycles.device), "y": torch.ones(2, 4).to(net.cycles.device)}).mean["a"].cpu()
        )

    inhibited = mean(inhibition, **on)
    assert_close(inhibited, mean(Negative(weight), backend="torch"), rtol=1e-3, atol=1e-4)
    assert inhibited.mean() < mean(Negative(0 * weight), backend="torch").mean()


def test_a_column_that_learns_to_inhibit_itself_stays_finite():
    net = column(10, 64, Projection("a", "a", nn.AntiHebbianInhibition(10)))
    net(UNIT[:320])
    assert net.projections[1].synapse.weight.max() > 0 and is_finite(net) and net.eval()(UNIT)["a"].max() < 2


def test_inhibition_is_no_afferent():
    with pytest.raises(InputError, match="AntiHebbianInhibition inhibits"):
        Macrocolumn(7, 7, afferent=nn.AntiHebbianInhibition(7))


def test_spiking_inhibition_goes_to_the_inhibitory_port_or_is_warned_of():
    def port(neuron):
        return (
            SpikingNetwork({}, {"a": neuron}, [Projection("a", "a", nn.AntiHebbianSynapse(3, 3))]).projections[0].role
        )

    assert port(nn.LIF(3)) == "inhibitory"
    with pytest.warns(RuntimeWarning, match="should inhibit, and feeds 'drive'"):
        port(nn.Neuron(3, {"v": 0.0}, ("drive",)))


class Hebb(nn.PlasticModule):
    """A user's rule with no bound."""

    def __init__(self, in_features, out_features):
        super().__init__()
        self.register_buffer("weight", torch.ones(out_features, in_features))
        self.register_buffer("least", torch.tensor(torch.inf))  # not finite from the start, on purpose

    def forward(self, pre):
        return pre @ self.weight.T

    def learn(self, pre, post):
        self.weight = self.weight + post.T @ pre


@pytest.mark.parametrize("rule", [nn.OjaSynapse, nn.BCMSynapse, Hebb])
def test_a_rule_that_diverges_on_pixels_says_so_and_keeps_finite_weights(rule):
    synapse = rule(64, 4)
    with pytest.raises(InputError, match=f"{rule.__name__}: .*diverged.*Scale the input"):
        for batch in (16 * PIXELS).split(32):
            before = synapse.weight.clone()
            synapse.learn(batch, synapse(batch))
    assert torch.equal(synapse.weight, before) and before.isfinite().all()


def test_where_no_one_can_wait_a_users_diverging_update_is_left_out_and_counted(monkeypatch):
    monkeypatch.setattr("cortorch._util.checks.readable", lambda tensor: False)
    synapse = Hebb(2, 1)
    synapse.learn(torch.ones(1, 2), torch.ones(1, 1))
    synapse.learn(torch.tensor([[1e30, 1]]), torch.full((1, 1), 1e30))
    assert synapse.weight.tolist() == [[2, 2]]
    with pytest.raises(InputError, match="it skipped 1"):
        cortorch.check(synapse)


LEARNERS = {
    "oja": lambda: (m := nn.OjaSynapse(64, 4), lambda x: m.learn(x, m(x))),
    "bcm": lambda: (m := nn.BCMSynapse(64, 4), lambda x: m.learn(x, m(x))),
    "hebbian": lambda: (m := nn.HebbianSynapse(64, 4, signed=True), lambda x: m.learn(x, m(x))),
    "inhibition": lambda: (m := nn.AntiHebbianInhibition(64), lambda x: m.learn(x, x)),
    "bidirectional": lambda: (m := nn.BidirectionalSynapse(64, 64), lambda x: m.learn(x[None], x[None], 1.0)),
    "threshold": lambda: (m := nn.HomeostaticThreshold(64, rate=1.0), lambda x: m.learn(x, 25.0)),
    "gain": lambda: (m := nn.HomeostaticGain(64), m.learn),
    "whitening": lambda: (m := nn.Whitening(64), m.learn),
    "columns": lambda: (m := column(period=5), m),
    "columns with a guest": lambda: (m := column(4, 64, Projection("x", "a", nn.OjaSynapse(64, 4)), period=5), m),
    "macrocolumn": lambda: (m := Macrocolumn(64, 7, duration=5), m),
}


@pytest.mark.parametrize("name", LEARNERS)
@given(power=st.integers(-30, 37))
def test_no_scale_of_input_leaves_anything_that_is_not_finite(name, power):
    module, learn = LEARNERS[name]()
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        for batch in (10.0**power * PIXELS[:160]).split(20):
            learn(batch)
    assert is_finite(module)


def test_an_overshoot_of_a_columns_activity_cannot_run_away(on):
    net = column(3, 64, Projection("a", "a", Negative(-50 * torch.ones(3, 3))), period=5, integrator="coarse", **on)
    course = net.eval().run(UNIT[:1].to(on["device"]), record=True).course["a"]
    assert course.max() == 100


@pytest.mark.parametrize("top", [255, 4095, 65535])
def test_pixels_of_any_depth_are_whitened(top):
    images = torch.nn.functional.interpolate(PIXELS.view(-1, 1, 8, 8) / 16, 20, mode="bilinear").flatten(1)
    whitening, x = nn.Whitening(400), (top * images).round()
    whitening.learn(x)
    variances = np.linalg.eigvalsh(np.cov(whitening(x).double().numpy().T))
    assert variances[-40:] == pytest.approx(1, abs=0.1)  # the digits span some 60 directions


def test_input_too_faint_to_whiten_is_warned_of():
    with pytest.warns(RuntimeWarning, match="below epsilon"):
        nn.Whitening(64).learn(PIXELS / 4095)


def patterns(count, cycles):
    chosen = torch.eye(count).repeat_interleave(12, 1)[torch.randint(count, (cycles,))]
    return normalize(chosen + 0.1 * torch.rand_like(chosen), dim=1)


@pytest.mark.parametrize("batch", [1, 2000])
@pytest.mark.parametrize(
    ("rows", "advice"), [(0.1 * UNIT, "length of 0.1"), (PIXELS, "length of 6"), (UNIT + 9, "near 9")]
)
def test_a_column_that_collapses_names_the_scale_once(rows, advice, batch):
    net = column()
    with pytest.warns(RuntimeWarning, match=f"'a' has collapsed.*{advice}") as caught:
        for part in rows[:1100].split(batch):
            net(part)
        cortorch.check(net)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_column_of_two_says_that_it_is_too_small():
    with pytest.warns(RuntimeWarning, match="two units"):
        column(2, 24)(patterns(2, 2000))


@pytest.mark.parametrize(("size", "rows"), [(10, UNIT), (10, PIXELS / 16), (100, UNIT), (3, None), (10, 30 * UNIT[:1])])
def test_a_column_that_learns_or_has_one_input_says_nothing_and_looking_changes_nothing(size, rows):
    rows = patterns(3, 6000) if rows is None else rows.repeat(6000 // len(rows), 1)
    net = column(size, rows.shape[1])
    unwatched = copy.deepcopy(net)
    unwatched._watch = lambda x: None
    for batch in rows.split(500):
        net(batch), unwatched(batch)
    cortorch.check(net)
    assert_close(net.state_dict(), unwatched.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("scale", "afferent", "words"),
    [
        (4096, None, "answers all inputs alike"),
        (1, nn.OjaSynapse, "same weights"),
        (1 / 16, None, None),
        (1, None, None),
    ],
)
def test_a_macrocolumn_that_collapses_says_so(scale, afferent, words, recwarn):
    model = Macrocolumn(64, 19, afferent=afferent and afferent(64, 19), generator=0)
    for _ in range(45):
        model(scale * PIXELS[torch.randint(len(PIXELS), (100,))])
    assert [words in str(warning.message) for warning in recwarn] == [True] * (words is not None)


RULES = [nn.OjaSynapse, nn.BCMSynapse, nn.HebbianSynapse, nn.BidirectionalSynapse, Hebb]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("calls", "then"), [(300, id), (20, torch.nn.Module.eval), (1, cortorch.check)])
def test_a_rule_that_nothing_calls_says_so_once(rule, calls, then):
    model = torch.nn.Sequential(rule(64, 8))
    with pytest.warns(RuntimeWarning, match=f"{rule.__name__}: .* nothing calls its learn") as caught:
        for _ in range(calls):
            model(UNIT[:2])
        then(model)
    assert len(caught) == 1


def test_a_rule_that_is_taught_or_frozen_or_in_a_circuit_says_nothing():
    taught, frozen = nn.OjaSynapse(64, 8), cortorch.freeze(nn.OjaSynapse(64, 8))
    taught.learn(UNIT[:2], taught(UNIT[:2]))
    for _ in range(300):
        taught(UNIT[:2]), frozen(UNIT[:2])
    settled, literal = Macrocolumn(64, 7, backend="torch", duration=300), column(3, backend="torch", period=60)
    settled.settle(UNIT[:2])
    literal(UNIT[:1])
    cortorch.check(torch.nn.ModuleList([taught, frozen, settled, literal]))


@pytest.mark.parametrize("side", [3, 8])
def test_fields_with_no_channel_axis_are_drawn_as_grey(side):
    fields = torch.randn(10, side, side)
    grey, plain = (cortorch.plot.receptive_fields(f).axes[0].images[0].get_array() for f in (fields[:, None], fields))
    assert np.array_equal(grey, plain)
    with pytest.raises(InputError, match=r"weight\.view"):
        cortorch.plot.receptive_fields(fields.flatten(1))


class InALinear(nn.PlasticModule):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(2, 1, bias=False)
        self.register_buffer("mask", torch.tensor(-torch.inf).expand(3))

    def learn(self, change):
        self.linear.weight.data += change


def test_a_rule_is_kept_finite_in_its_parts_and_its_backward_pass_is_left_alone():
    rule, x = InALinear(), torch.ones(2, requires_grad=True)
    out = rule.linear(x)
    rule.learn(0.0)
    out.backward()
    with pytest.raises(InputError, match="diverged"):
        rule.learn(torch.nan)
    assert torch.equal(rule.linear.weight[0], x.grad)
    rule.linear.weight.data[0, 0] = torch.nan  # as a compiled rule can leave it
    with pytest.raises(InputError, match=r"linear\.weight holds a NaN"):
        cortorch.check(rule)


def test_looking_for_a_collapse_disturbs_no_part_and_no_hook():
    afferent, calls = torch.nn.Sequential(torch.nn.BatchNorm1d(64), torch.nn.Linear(64, 7)), []
    afferent.register_forward_hook(lambda *_: calls.append(1))
    model = Macrocolumn(64, 7, afferent=afferent, duration=5)
    for batch in UNIT[:1250].split(50):
        model(batch)
    assert len(calls) == afferent[0].num_batches_tracked == 25


def test_whitening_keeps_weak_directions_beside_a_huge_one():
    whitening, x = nn.Whitening(3), torch.randn(5000, 3) * torch.tensor([1e4, 1, 1])
    whitening.learn(x)
    assert_close(whitening(x).var(0), torch.tensor([1, 1 / 1.1, 1 / 1.1]), rtol=0.02, atol=0)


def test_check_reports_a_collapse_early():
    net = column()
    net(PIXELS[:300])
    with pytest.warns(RuntimeWarning, match="collapsed"):
        cortorch.check(net)


def test_inhibition_in_a_sequential_inhibits_and_a_rule_in_one_says_that_it_is_idle():
    def mean(synapse):
        return column(8, 64, Projection("a", "a", synapse)).eval().run(UNIT[:5]).mean["a"]

    inhibition = nn.FixedInhibition(0.1 * (1 - torch.eye(8)), strength=1)
    assert_close(mean(torch.nn.Sequential(inhibition)), mean(inhibition))
    net = column(8, 64, Projection("x", "a", torch.nn.Sequential(nn.OjaSynapse(64, 8))))
    net(UNIT[:5])
    with pytest.warns(RuntimeWarning, match="nothing calls its learn"):
        cortorch.check(net)


def test_images_that_were_scaled_twice_are_warned_of():
    with pytest.warns(RuntimeWarning, match=r"divided by 255 twice|below epsilon") as caught:
        cortorch.vision.Layer4Conv2d(1, 4, 4)(PIXELS.view(-1, 1, 8, 8) / 16 / 255)
    assert "twice" in str(caught[0].message)
