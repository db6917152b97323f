import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import LeaveOneOut, cross_val_score
from torch.testing import assert_close

import cortorch
from cortorch.experiments.frontend import readout
from cortorch.vision import GaborJets, Layer4Conv2d

pair = st.tuples(st.integers(1, 3), st.integers(1, 3))


def fitted(*args, **options):
    layer = Layer4Conv2d(*args, generator=0, **options)
    images = torch.rand(12, args[0], 16, 16, generator=torch.Generator().manual_seed(0))
    return layer.fit([images] * 4, show_progress=False).eval()


@given(pair, pair, pair, pair)
def test_it_sees_the_patches_that_conv2d_sees(kernel, stride, padding, dilation):
    layer, x = Layer4Conv2d(2, 5, kernel, stride, padding, dilation).eval(), torch.rand(2, 2, 9, 12)
    patches = torch.nn.functional.unfold(x, kernel, dilation, padding, stride).mT
    patches = (patches - patches.mean(2, keepdim=True)) / (patches.var(2, correction=0, keepdim=True) + 0.015**2).sqrt()
    shape = torch.nn.Conv2d(2, 5, kernel, stride, padding, dilation)(x).shape
    assert_close(layer(x), layer.column(patches).mT.reshape(shape), atol=1e-4, rtol=1e-3)


def test_streaming_formats_and_padding_change_nothing(monkeypatch):
    layer, x = fitted(3, 6, 4, padding="same"), torch.rand(3, 3, 11, 14)
    expected = layer(x)
    assert expected.shape == (3, 6, 11, 14) and expected.is_contiguous() and layer(x[:0]).shape == (0, 6, 11, 14)
    assert_close(layer(x[0]), expected[0])
    last = layer(x.contiguous(memory_format=torch.channels_last))
    assert last.is_contiguous(memory_format=torch.channels_last)
    assert_close(last, expected)
    monkeypatch.setattr(cortorch.vision.layer4_conv, "_CHUNK_VALUES", 3000)
    assert_close(layer(x), expected)
    assert_close(layer(x.requires_grad_()), expected)


def test_a_batch_in_pieces_is_one_update(monkeypatch):
    whole, pieces = (fitted(2, 5, 3, dtype=torch.float64).train() for _ in range(2))
    x = torch.rand(12, 2, 16, 16)
    expected = whole(x)
    monkeypatch.setattr(cortorch.vision.layer4_conv, "_CHUNK_VALUES", 500)
    assert_close(pieces(x), expected)
    assert_close(pieces.state_dict(), whole.state_dict())


@pytest.mark.parametrize("training", [False, True])
def test_autocast(training):
    layer, x = fitted(3, 6, 3).train(training), torch.rand(12, 3, 16, 16, requires_grad=True)
    expected = copy.deepcopy(layer)(x)
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x)
    y.float().sum().backward()
    assert y.dtype == torch.bfloat16 and layer.whitening.weight.dtype == torch.float32 and x.grad.isfinite().all()
    assert_close(y.float(), expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_gradients_are_right_also_while_it_learns(backend):
    layer = fitted(2, 4, 2, backend=backend, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        layer, torch.rand(1, 2, 3, 3, dtype=torch.float64, requires_grad=True), fast_mode=True
    )
    x = torch.rand(12, 2, 16, 16, dtype=torch.float64, requires_grad=True)
    expected, before = torch.autograd.grad(layer(x).square().sum(), x), layer.column.afferent.weight.clone()
    assert_close(torch.autograd.grad(layer.train()(x).square().sum(), x), expected)
    assert not torch.equal(before, layer.column.afferent.weight)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_backward_pass_keeps_no_settling_steps(backend):
    def kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            Layer4Conv2d(1, 8, 3, steps=steps, backend=backend)(torch.rand(2, 1, 9, 9, requires_grad=True))
        return sum(sizes)

    assert kept(30) == kept(2)


def test_frozen_it_exports_with_the_kernel_as_an_operator():
    layer, x = cortorch.freeze(fitted(3, 6, 3, stride=2)).train(), torch.rand(4, 3, 12, 12)
    program = torch.export.export(layer, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert "cortorch.settle" in str(program.graph)
    assert_close(program.module()(x[:3]), layer(x[:3]))
    torch.library.opcheck(
        torch.ops.cortorch.settle,
        (torch.rand(5, 3, requires_grad=True), torch.rand(3, 3, 3), 2, 1, [0.5, 2.0, 0.2, 2.0], "numba"),
    )


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_frozen_it_compiles_as_one_graph(compiler):
    layer, x = cortorch.freeze(fitted(3, 6, 3, steps=2)).train(), torch.rand(2, 3, 8, 8, requires_grad=True)
    outputs = torch.compile(layer, fullgraph=True, backend=compiler)(x), layer(x)
    assert_close(*outputs, atol=1e-4, rtol=1e-3)
    assert_close(*(torch.autograd.grad(y.sum(), x) for y in outputs), atol=1e-3, rtol=1e-3)


def test_fit_takes_a_loader_and_keeps_the_mode():
    layer = Layer4Conv2d(1, 4, 3).eval()
    dataset = torch.utils.data.TensorDataset(torch.rand(40, 1, 12, 12), torch.zeros(40))
    assert layer.fit(torch.utils.data.DataLoader(dataset, 20), 2, show_progress=False) is layer
    assert layer.whitening.updates == 4 and not layer.training and not layer.column.training
    with pytest.raises(cortorch.InputError, match="unfreeze"):
        cortorch.freeze(layer).fit([])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.zeros(1, 3, 8, 8, dtype=torch.uint8), r"x.float\(\) / 255"),
        (torch.zeros(1, 8, 8, 3), r"NHWC order: use x.permute\(0, 3, 1, 2\)"),
        (torch.zeros(1, 1, 8, 8), "in_channels=1"),
        (torch.zeros(1, 3, 4, 8), "smaller than the 5x5 kernel"),
    ],
)
def test_mistakes_say_how_to_mend_them(x, message):
    with pytest.raises(cortorch.InputError, match=message):
        Layer4Conv2d(3, 4, 5)(x)


def test_a_jet_between_pixels_is_wiskotts_wavelet():
    image, (x0, y0) = np.random.default_rng(0).random((161, 161)), (80.3, 79.6)
    y, x = np.mgrid[:161, :161] - np.array([y0, x0])[:, None, None]
    expected = []
    for k in math.pi / 2 * 2 ** (-np.arange(5) / 2):
        for angle in np.arange(8) * math.pi / 8:
            wave = np.exp(1j * k * (x * np.cos(angle) + y * np.sin(angle))) - np.exp(-2 * math.pi**2)
            expected.append(abs((image * k**2 * np.exp(-(k**2) * (x**2 + y**2) / (8 * math.pi**2)) * wave).sum()))
    jet = GaborJets(dtype=torch.float64)(torch.tensor(image)[None, None], torch.tensor([[x0, y0]], dtype=torch.float64))
    assert jet[0, 0].tolist() == pytest.approx(expected / np.linalg.norm(expected), abs=1e-4)


def test_dense_jets_equal_jets_at_landmarks_and_ignore_brightness_and_contrast():
    gabor, images = GaborJets(stride=3), torch.rand(2, 3, 20, 25)
    assert_close(
        gabor(images)[:, :, 2, 5], gabor(0.3 * images + 0.5, torch.tensor([[15.0, 6.0]]))[:, 0], atol=1e-4, rtol=0
    )
    assert gabor(torch.full((1, 1, 20, 20), 0.7)).max() < 0.01
    with pytest.raises(cortorch.InputError, match="landmark's y must lie in"):
        gabor(images, torch.tensor([[3.0, 22.0]]))


def test_jets_are_differentiable_in_images_and_landmarks():
    inputs = torch.rand(1, 1, 7, 6, dtype=torch.float64), 1 + 3 * torch.rand(1, 2, 2, dtype=torch.float64)
    assert torch.autograd.gradcheck(GaborJets(2, 2, dtype=torch.float64), [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("count", [40, 3000])
def test_the_read_out_is_scikit_learns_ridge(monkeypatch, count):
    monkeypatch.setattr(readout, "_PENALTIES", [30.0])
    labels = torch.arange(count) % 3
    features = torch.randn(count, 50) + (labels[:, None] == torch.arange(50))
    ours, fitted = readout.Readout(features, labels, 3), readout.fitted_share(count)
    x, ridge = ours._standard(features).double().numpy(), RidgeClassifier(30.0)
    assert_close(
        2 * ours.weight.T.double(), torch.tensor(ridge.fit(x[:fitted], labels[:fitted]).coef_), atol=1e-4, rtol=0
    )
    held_out = (
        ridge.score(x[fitted:], labels[fitted:])
        if fitted < count
        else cross_val_score(ridge, x, labels, cv=LeaveOneOut()).mean()
    )
    assert ours.validation == pytest.approx(held_out)


def test_a_field_is_the_filter_that_the_layer_applies_to_the_pixels():
    images = torch.rand(64, 1, 9, 9).cumsum(3)  # neighbouring pixels are alike, so the whitening has work to do
    layer = cortorch.vision.Layer4Conv2d(1, 4, 3, generator=0).fit([images] * 5, show_progress=False).eval()
    patches = torch.randn(20, 9)
    patches -= patches.mean(1, keepdim=True)
    afferent = layer.column.afferent
    applied = afferent(layer.whitening(patches)) - afferent(layer.whitening(0 * patches))
    torch.testing.assert_close(afferent.strength * patches @ layer.fields().flatten(1).T, applied, rtol=1e-3, atol=1e-4)


def test_whitening_learns_the_covariance_of_its_batches():
    x = torch.randn(600, 3) @ torch.tensor([[2.0, 1, 0], [0, 1, 0], [0, 3, 1]]) + 4
    whitening = cortorch.nn.Whitening(3, epsilon=1e-6, min_samples=10)
    for batch in x.chunk(2):
        whitening.learn(batch)
    assert_close(whitening.covariance, x.T.cov(correction=0), rtol=1e-3, atol=1e-3)
    assert_close(whitening(x).T.cov(correction=0), torch.eye(3), rtol=0, atol=1e-2)
