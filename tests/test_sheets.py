"""Windows between sheets, against all pairs and against convolutions; maps whose answer is known; sheets of layer 4."""

import copy
import gc
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_backends import close
from torch.testing import assert_close

import cortorch
from cortorch import InputError, analysis, nn
from cortorch.circuits import ColumnNetwork, Episode, Network, Projection
from cortorch.engine.cpu.spiking import couplings, shares
from cortorch.models import GCAL, Layer4Network, Layer4Sheet
from cortorch.wiring import Sheet, Window

pytestmark = pytest.mark.filterwarnings("error:.*(torch back end|Using torch)")


def pairs_within(source, target, window):
    """By looking at every pair: which are joined, and the way from the target to the source."""
    way = source.positions.double() - target.positions.double()[:, None]
    if source.wrap:
        extent = source.spacing * torch.tensor([source.width, source.height])
        way -= extent * (way / extent).round()
    joined = (way.abs().amax(2) if window.square else way.norm(dim=2)) <= window.radius + 1e-5
    maps = [torch.arange(sheet) // (sheet.height * sheet.width) for sheet in (source, target)]
    return joined & ((maps[0] == maps[1][:, None]) | (not window.own_map)), way


@st.composite
def geometries(draw):
    wrap, shared, own_map = (draw(st.booleans()) for _ in range(3))
    stride, maps = draw(st.sampled_from([1, 2] if shared else [0.5, 1, 1.5, 2])), draw(st.integers(1, 2))
    sides = [6 * draw(st.integers(1, 2)) for _ in range(2)]
    source = Sheet(*sides, maps, wrap=wrap)
    smaller = [int(side / stride) - (0 if wrap else draw(st.integers(0, 1))) for side in sides]
    target = Sheet(*smaller, maps if own_map else draw(st.integers(1, 3)), stride)
    radius = draw(st.sampled_from([0.75, 1, 1.5, 2, 2.3, *[7] * (not wrap)]))  # the last is larger than the sheet
    return source, target, Window(radius, draw(st.booleans()), shared, own_map)


@given(geometries())
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_window_joins_the_pairs_within_its_radius(backend, geometry):
    source, target, window = geometry
    synapse = nn.LinearSynapse(source, target, weight=torch.distributions.Uniform(1, 2), wiring=window)
    (joined, way), matrix = pairs_within(*geometry), synapse.dense()
    assert torch.equal(~matrix.isnan(), joined) and len(synapse.pre) == joined.sum()
    net = Network(
        {"x": source}, {"a": nn.LeakyRate(target, tau=1.0)}, [Projection("x", "a", synapse)], dt=1.0, backend=backend
    )
    x = torch.rand(2, 1, source)
    assert_close(net(x)["a"], x @ matrix.nan_to_num().T)
    assert_close(nn.LinearSynapse(source, target, weight=synapse.fields(), wiring=window).weight, synapse.weight)
    for axis in range(2):  # each weight is told where its source lies
        synapse.weight = synapse.offsets()[:, axis]
        assert_close(synapse.dense()[joined].double(), way[..., axis][joined], rtol=0, atol=1e-5)


@given(geometries().filter(lambda geometry: geometry[2].shared))
def test_a_convolution_runs_shared_weights_as_the_sweep_does(geometry):
    source, target, window = geometry
    synapse = nn.LinearSynapse(source, target, weight=torch.distributions.Normal(0, 1), wiring=window)
    net = Network({"x": source}, {"a": nn.LeakyRate(target, tau=1.0)}, [Projection("x", "a", synapse)], dt=1.0)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(couplings, "_CONVOLVED", 0)
        for _ in range(2):
            synapse.weight.mul_(-2)
            assert_close(net(x := torch.rand(3, 1, source))["a"], x @ synapse.dense().nan_to_num().T)
        assert "a convolution" in net.explain()


def test_shared_weights_are_those_of_conv2d_and_get_its_gradient():
    conv, x = torch.nn.Conv2d(2, 3, 3, padding=1, bias=False), torch.rand(4, 2, 5, 6)
    synapse = nn.LinearSynapse(Sheet(5, 6, 2), Sheet(5, 6, 3), weight=conv.weight, wiring=Window(1, True, True))
    links, episode = [Projection("x", "a", synapse)], Episode(2, "pooled")
    net = Network({"x": 60}, {"a": nn.LeakyRate(Sheet(5, 6, 3), tau=1.0)}, links, dt=1.0, episode=episode)
    ours, expected = net(x.flatten(1)), conv(x).flatten(1)
    assert_close(ours, expected)
    (ours.square().sum() + expected.square().sum()).backward()
    assert_close(synapse.weight.grad, conv.weight.grad.flatten(), rtol=1e-4, atol=1e-4)


class Busy(nn.Synapse):
    """It has all that an on_step can have."""

    variables = {"trace": 0.5}

    def on_step(self, s):
        s.trace = 0.9 * s.trace + s.source.output * s.target.v
        s.weight = s.weight + 0.01 * s.trace * s.uniform()
        return s.weight * (s.source.output + 0.1 * (s.source.v - s.target.v).abs())


def spiking_sheet(listed, **options):
    sheet = Sheet(5, 21, wrap=True)
    synapse = Busy(sheet, sheet, 0.2, torch.distributions.Uniform(0, 0.1), wiring=Window(2), generator=0)
    if listed:
        synapse = Busy(105, 105, 0.2, synapse.weight, indices=torch.stack([synapse.post, synapse.pre]))
    cells = nn.LIF(sheet, tau=1.0, v_rest=0, v_reset=0, v_threshold=1, input="delta", refractory=0)
    cells.set_initial(v=torch.linspace(0, 1.5, 105))
    return Network({}, {"a": cells}, [Projection("a", "a", synapse)], generator=0, **options)


def test_spikes_delays_noise_and_a_rule_work_as_on_a_list_of_the_same_synapses(on, monkeypatch):
    monkeypatch.setattr(shares, "WORTH_A_THREAD", 1)
    ours, listed = spiking_sheet(False, **on), spiking_sheet(True, backend="torch")
    runs = [net.run(duration=0.5, record={"a": "v"}) for net in (ours, listed)]
    assert len(runs[1].spikes["a"].time) > 20
    close(*(run.variables["a"]["v"] for run in runs))
    close(*(net.projections[0].synapse.weight for net in (ours, listed)))


@pytest.mark.parametrize("own_map", [False, True])
def test_a_neighbourhood_gives_its_maximum(on, own_map):
    sheet, x = Sheet(3, 4, 2), torch.randn(2, 1, 24) - 3
    link = Projection("x", "a", nn.NeighbourhoodMax(sheet, 1, square=True, own_map=own_map))
    net = Network({"x": sheet}, {"a": nn.LeakyRate(sheet, tau=1.0)}, [link], dt=1.0, **on)
    pooled = torch.nn.functional.max_pool2d(x.view(2, 2, 3, 4), 3, 1, 1)
    expected = pooled if own_map else pooled.amax(1, keepdim=True).expand_as(pooled)
    assert torch.equal(net(x.to(on["device"]))["a"].cpu().view_as(expected), expected)


class Hebb(nn.LinearSynapse):
    def on_settled(self, s):
        s.weight = s.weight + 0.1 * s.target.output * s.source.output


def layer(links, size, batch="pooled", normalize=(), **options):
    inputs = {link.source[0]: link.synapse.in_features for link in links}
    episode = Episode(1, batch, normalize=normalize)
    return Network(inputs, {"a": nn.LeakyRate(size, tau=1.0)}, links, dt=1.0, episode=episode, **options)


def test_a_shared_weight_moves_by_the_mean_over_its_places_and_rows(on):
    start, x = torch.rand(2, 1, 3, 3), torch.rand(3, 1, 5, 5)
    synapse = Hebb(Sheet(5, 5), Sheet(3, 3, 2), weight=start, wiring=Window(1, True, True))
    y = layer([Projection("x", "a", synapse)], 18, **on)(x.flatten(1).to(on["device"])).cpu().view(3, 2, 9)
    close(y, torch.nn.functional.conv2d(x, start).flatten(2))
    change = torch.einsum("bmp,bkp->mk", y, torch.nn.functional.unfold(x, 3)) / 27
    close(synapse.fields(), start + 0.1 * change.view_as(start))


def test_two_projections_that_are_normalised_together_equal_one_with_two_maps():
    one, two, target = Sheet(6, 6), Sheet(6, 6, 2), Sheet(4, 4)
    joint = Hebb(two, target, weight=torch.distributions.Uniform(0, 1), wiring=Window(1.5))
    parts = [Hebb(one, target, weight=joint.fields()[:, k : k + 1], wiring=Window(1.5)) for k in range(2)]
    links = [Projection(name, "a", part, name=name) for name, part in zip(("on", "off"), parts, strict=True)]
    x = torch.rand(5, 72)
    ours = layer(links, 16, "in order", [["on", "off"]])({"on": x[:, :36], "off": x[:, 36:]})
    assert_close(ours, layer([Projection("x", "a", joint, name="x")], 16, "in order", [["x"]])(x))
    assert_close(sum(part.dense().nansum(1) for part in parts), torch.ones(16))
    assert parts[0].dense().nansum(1).std() > 0.01


def test_spikes_with_handlers_get_a_list_of_the_same_pairs():
    geometry = Sheet(5, 4), Sheet(4, 4), Window(1.2)
    synapse = nn.DelaySTDPSynapse(*geometry[:2], 1.0, wiring=geometry[2])
    assert torch.equal(~synapse.dense().isnan(), pairs_within(*geometry)[0])


def test_windows_work_in_a_column_network_too():
    synapse = nn.LinearSynapse(
        Sheet(4, 4), Sheet(2, 2), weight=torch.distributions.Uniform(0, 0.1), wiring=Window(1, shared=True)
    )
    plain, x = nn.LinearSynapse(16, 4, weight=synapse.dense().nan_to_num()), torch.rand(3, 16)
    nets = [
        ColumnNetwork({"x": 16}, {"a": 4}, [Projection("x", "a", each)], generator=0, backend="torch")
        for each in (synapse, plain)
    ]
    assert_close(*(net.eval()(x) for net in nets), rtol=1e-3, atol=1e-4)


def test_windows_are_saved_and_copied_without_indices(tmp_path):
    sheet = Sheet(48, 48)
    net = layer([Projection("x", "a", Hebb(sheet, sheet, weight=0.01, wiring=Window(11)))], sheet)
    net(x := torch.rand(1, sheet))
    cortorch.save(net, tmp_path / "net")
    synapse = net.projections[0].synapse
    assert (tmp_path / "net").stat().st_size < 4.2 * len(
        synapse.weight
    ) and synapse._windows.table.nbytes < 0.1 * synapse.weight.nbytes
    for twin in (cortorch.load(tmp_path / "net"), copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert_close(twin.eval()(x), net.eval()(x))
        assert twin.populations["a"].sheet.shape == (1, 48, 48)


class InStep(nn.Synapse):
    def on_step(self, s):
        s.weight = 0.9 * s.weight


SMALL = Sheet(4, 4)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: nn.LinearSynapse(16, 16, wiring=Window(1)), "needs a cortorch.wiring.Sheet"),
        (lambda: nn.LinearSynapse(Sheet(4, 4, wrap=True), SMALL, wiring=Window(2)), "would meet itself"),
        (lambda: nn.LinearSynapse(Sheet(8, 8, wrap=True), SMALL, wiring=Window(1)), "its own extent"),
        (lambda: nn.LinearSynapse(SMALL, Sheet(12, 12), wiring=Window(1)), "have no unit"),
        (lambda: nn.LinearSynapse(SMALL, Sheet(6, 6, spacing=0.5), wiring=Window(1, shared=True)), "whole multiple"),
        (lambda: nn.LinearSynapse(*[Sheet(40_000, 40_000)] * 2, wiring=Window(20)), "GiB"),
        (lambda: nn.LinearSynapse(SMALL, SMALL, weight=torch.ones(3, 3), wiring=Window(1)), "as pictures"),
        (lambda: nn.StaticSynapse(SMALL, SMALL, wiring=Window(1, shared=True)), "need a synapse with on_step"),
        (lambda: InStep(SMALL, SMALL, wiring=Window(1, shared=True))(torch.ones(1, 16)), "only in on_settled"),
        (lambda: layer([Projection("x", "a", Hebb(SMALL, SMALL, wiring=Window(1)))], Sheet(2, 8)), r"is a Sheet\(2, 8"),
        (lambda: layer([Projection("x", "a", Hebb(4, 4), name="x")], 4, normalize=["x"]), "lists of names"),
        (lambda: Layer4Sheet(7, minicolumns=60), "or 61 do"),
        (lambda: Layer4Sheet(10**8), "GiB"),
        (lambda: analysis.pinwheels(90 * torch.ones(3, 3)), "radians"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()


def test_a_crystal_of_pinwheels_is_measured_exactly():
    x, y = (Sheet(96, 96).positions.T * 2 * math.pi / 16).view(2, 96, 96)
    preference = torch.atan2(y.cos(), x.cos()) / 2
    found = analysis.pinwheels(preference)
    assert len(found.signs) == 144 and found.signs.sum() == 0 and found.places[0].tolist() == [3.5, 3.5]
    assert analysis.column_spacing(preference) == pytest.approx(16, rel=0.02)
    assert analysis.pinwheel_density(preference) == pytest.approx(4, rel=0.06)


def test_random_waves_of_one_length_have_a_pinwheel_density_of_pi():
    frequency = torch.hypot(*torch.meshgrid(*[torch.fft.fftfreq(512)] * 2, indexing="ij"))
    field = torch.fft.ifft2(torch.randn(512, 512, dtype=torch.complex64) * ((frequency * 20 - 1).abs() < 0.03))
    assert analysis.column_spacing(field.angle() / 2) == pytest.approx(20, rel=0.02)
    assert analysis.pinwheel_density(field.angle() / 2) == pytest.approx(math.pi, rel=0.06)
    assert analysis.neighbour_step(math.pi * torch.rand(200, 200)) == pytest.approx(45, abs=0.5)
    assert math.isnan(analysis.column_spacing(torch.zeros(9, 9)))


def test_a_map_is_read_from_planted_tuning_and_one_pinwheel_has_its_sign():
    x, y = Sheet(6, 6).positions.T.view(2, 6, 6)
    planted, angles = torch.atan2(y, x) / 2 % math.pi, 15 * torch.arange(12.0)
    found = analysis.orientation_map(1 + 0.6 * torch.cos(2 * (angles.deg2rad()[:, None, None] - planted)), angles)
    assert_close(found.preference.float(), planted, rtol=0, atol=1e-4)
    assert_close(found.selectivity, torch.full_like(found.selectivity, 0.3), rtol=0, atol=1e-5)
    assert [each.tolist() for each in analysis.pinwheels(planted)] == [[[2.5, 2.5]], [1]]


def test_gcal_follows_its_equations_in_matrices():
    model = GCAL(16, generator=0, dtype=torch.float64)
    a, e, i = (link.synapse.dense() for link in model.cortex.projections)
    theta, average, images = torch.tensor(0.15, dtype=torch.float64), 0.024, model.blobs(4, 0).double()
    for x, ours in zip(model.thalamus(images).flatten(1), model(images).flatten(1), strict=True):
        y = torch.zeros(256, dtype=torch.float64)
        for _ in range(16):
            y = (1.5 * a.nan_to_num() @ x + (1.7 * e.nan_to_num() - 1.4 * i.nan_to_num()) @ y - theta).relu()
        assert_close(ours, y, rtol=1e-4, atol=1e-6)
        a, i = a + 0.1 / (math.pi * 6.48**2) * y[:, None] * x, i + 0.3 / (math.pi * 3.68**2) * y[:, None] * y
        a, i, average = a / a.nansum(1, True), i / i.nansum(1, True), average + 0.009 * (y - average)
        theta = theta + 0.01 * (average - 0.024)
    assert y.max() > 0.1


def test_a_sheet_of_one_is_the_macrocolumn():
    sheet, column, skin = Layer4Sheet(1, generator=3), Layer4Network(generator=3), cortorch.data.Skin()
    for seed in range(3):
        assert torch.equal(sheet(x := skin.sample(200, generator=seed)), column(x))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_sheet_settles_as_one_large_macrocolumn_with_its_neighbours(backend):
    sheet = Layer4Sheet(8, 19, 7, generator=0, backend=backend)
    x = cortorch.data.Skin(sheet.in_features).sample(300, 20, generator=0)
    sheet(x)
    whole = Layer4Network(sheet.in_features, 56).eval()
    whole.fixed_inhibition.weight.copy_(cortorch.functional.neighbours(sheet.positions))
    whole.plastic_inhibition.weight.copy_(torch.block_diag(*(each.plastic_inhibition.weight for each in sheet.columns)))
    whole.gain.gain.copy_(torch.cat([each.gain.gain for each in sheet.columns]))
    whole.afferent.weight.zero_()
    for rows, column, patch in zip(whole.afferent.weight.split(7), sheet.columns, sheet.patches, strict=True):
        rows[:, patch] = column.afferent.weight
    skin = cortorch.data.Skin(sheet.in_features).positions
    assert_close(skin[sheet.patches].mean(1), sheet.positions[::7], rtol=0, atol=1e-4)
    assert whole.plastic_inhibition.weight.any() and len(sheet.positions.round(decimals=2).unique(dim=0)) == 56
    assert_close(sheet.eval()(x), whole(x), rtol=1e-3, atol=1e-5)


def test_train_maps_saves_its_map_and_takes_photos(run, tmp_path):
    from PIL import Image
    from sklearn.datasets import load_sample_image

    Image.fromarray(load_sample_image("china.jpg")).save(tmp_path / "china.png")
    metrics = run("train", "maps", "--density", 12, "--images", 20, "--data", tmp_path / "china.png")
    preference = np.load(tmp_path / "out" / "map.npz")["preference"]
    assert preference.shape == (12, 12) and 0 <= preference.min() < preference.max() <= math.pi
    assert analysis.neighbour_step(preference) == metrics["neighbour_step"]
    assert Image.open(tmp_path / "out" / "figures" / "forming.gif").format == "GIF"


@pytest.mark.paper
def test_a_sheet_of_19_keeps_its_omnipotency_and_decorrelates_its_borders(run):
    joined, apart = (run("train", "sheet", "--border-strength", strength, out=str(strength)) for strength in (15, 0))
    assert joined["omnipotency"] > joined["omnipotency_alone"] - 0.03
    assert joined["neighbour_correlation_across_borders"] < apart["neighbour_correlation_across_borders"]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("shape", [(1, 20), (20, 1)])
def test_one_row_that_wraps_is_a_ring(shape, shared):
    ring = Sheet(*shape, wrap=True)
    synapse, x = nn.LinearSynapse(ring, ring, wiring=Window(2, shared=shared)), torch.rand(3, 20)
    synapse.weight = synapse.offsets().sum(1)
    expected = sum(way * x.roll(-way, 1) for way in range(-2, 3))
    assert_close(synapse(x), expected)
    if shared:
        assert_close(synapse._windows.convolve(x, synapse.fields()), expected)
    synapse.weight = 2 * synapse.fields()
    assert_close(synapse(x), 2 * expected)


def test_weights_of_other_sheets_are_refused():
    wide, tall, again = (nn.LinearSynapse(s, s, wiring=Window(2)) for s in (Sheet(4, 6), Sheet(6, 4), Sheet(4, 6)))
    again.load_state_dict(wide.state_dict())
    with pytest.raises(cortorch.InputError, match="other sheets"):
        tall.load_state_dict(wide.state_dict())


@pytest.mark.parametrize("kind", [nn.LinearSynapse, nn.StaticSynapse])
@pytest.mark.parametrize("other", [Sheet(6, 4), Sheet(4, 6, wrap=True), Sheet(4, 6, spacing=2)])
def test_a_group_has_the_sheet_of_its_windows(kind, other):
    sheet = Sheet(4, 6)
    link = Projection("x", "a", kind(sheet, sheet, wiring=Window(1)))
    for source, target in [(other, sheet), (sheet, other)]:
        with pytest.raises(cortorch.InputError, match="is a Sheet"):
            Network({"x": source}, {"a": nn.LIF(target)}, [link])


class Drifting(nn.LinearSynapse):
    def on_settled(self, s):
        s.weight = s.weight + s.source.output


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_shared_weights_are_recorded_by_synapse_and_saved_by_trial(backend, tmp_path):
    sheet, episode = Sheet(5, 5), Episode(3, "separate")
    synapse = Drifting(sheet, sheet, weight=torch.arange(1.0, 6), wiring=Window(1, shared=True))
    links = [Projection("x", "a", synapse)]
    net = Network({"x": sheet}, {"a": nn.LeakyRate(sheet)}, links, dt=1.0, episode=episode, backend=backend)
    recorded = net.eval().run(duration=1, record={"w": cortorch.circuits.Record(synapse, "weight")})
    assert_close(recorded.variables["w"]["weight"][0, 0], synapse.dense()[synapse.post, synapse.pre])
    net.train()(torch.rand(3, 25))
    cortorch.save(net, tmp_path / "net.pt")
    assert_close(cortorch.load(tmp_path / "net.pt").train().projections[0].synapse.trial_weight, synapse.trial_weight)
    cortorch.plot.weight_histograms({"shared": synapse})


@pytest.mark.parametrize("name", ["fields", "offsets", "combine"])
def test_a_synapse_may_have_settings_with_the_names_that_windows_use(name):
    synapse = nn.StaticSynapse(2, 2)
    setattr(synapse, name, torch.ones(4))
    assert name in synapse.state_dict()


@pytest.mark.parametrize("angles", [torch.arange(8) * math.pi / 8, torch.linspace(0, 180, 8)])
def test_angles_that_would_bias_a_map_are_refused(angles):
    with pytest.raises(cortorch.InputError, match="degrees"):
        analysis.orientation_map(torch.rand(8, 4, 4), angles)


def test_a_sheet_refuses_a_wrong_neighbour_and_a_hook_that_it_would_not_call():
    sheet = Layer4Sheet(7, 19, 19)
    hook = sheet.columns[3].fixed_inhibition.register_forward_hook(lambda *_: None)
    with pytest.raises(cortorch.InputError, match="hook"):
        sheet(torch.rand(2, sheet.in_features))
    hook.remove()
    sheet.across[0, 0] = 10**8
    with pytest.raises(cortorch.InputError, match="across"):
        sheet(torch.rand(2, sheet.in_features))


def test_no_tensor_of_an_update_waits_for_the_garbage_collector():
    model = GCAL(10, 0.3, backend="torch")
    model(model.blobs(1))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        model(model.blobs(1))
        gc.collect()
        assert not any(type(each) is torch.Tensor for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
