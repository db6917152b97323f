"""Stacks of layer 4, fusing, pretrained stems, and features for other programs."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.testing import assert_close

import cortorch
from cortorch import InputError, nn
from cortorch.cli import main
from cortorch.data import load_images
from cortorch.experiments.frontend import readout, stack
from cortorch.features import Layer4Transformer
from cortorch.vision import Layer4Conv2d, Layer4Stack, Layer4Weights, fused, replace_stem

MODES = ["zeros", "reflect", "replicate", "circular"]
TINY = ["--layers", 6, 8, "--kernel-sizes", 3, 3, "--updates", 3, "--pool", 2, "--labels", 100, "--no-controls"]


def textures(count, channels=3, side=16):
    noise = torch.rand(count, channels, side + 2, side + 2, generator=torch.Generator().manual_seed(count))
    return torch.nn.functional.avg_pool2d(noise, 3, 1)


def trained(*args, updates=8, **options):
    layer = Layer4Conv2d(*args, generator=0, **options)
    return layer.fit([textures(128, layer.in_channels)] * updates, show_progress=False).eval()


@pytest.fixture(scope="module")
def small_stack():
    return Layer4Stack(3, (8, 12), generator=0).fit(textures(64), 20, show_progress=False).eval()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("padding", ["same", (2, 1)])
def test_padding_is_that_of_conv2d(mode, padding):
    layer, x = Layer4Conv2d(2, 3, (4, 3), padding=padding, padding_mode=mode), torch.rand(2, 2, 7, 6)
    conv = torch.nn.Conv2d(2, 24, (4, 3), padding=padding, padding_mode=mode, bias=False)
    conv.weight.data = torch.eye(24).view(24, 2, 4, 3)
    expected = torch.nn.functional.layer_norm(conv(x).permute(0, 2, 3, 1), (24,), eps=0.015**2)
    assert_close(layer.patches(x), expected)


@given(st.integers(1, 3), st.integers(1, 4), st.integers(1, 2), st.integers(1, 2), st.sampled_from(MODES))
def test_fused_exactly_it_gives_the_layers_output_and_gradient(channels, kernel, stride, dilation, mode):
    layer = trained(channels, 9, kernel, stride, 1, dilation, padding_mode=mode, updates=2)
    x = textures(3, channels).requires_grad_()
    outputs = layer.fuse(exact=True)(x), layer(x)
    assert_close(*outputs, rtol=1e-3, atol=1e-4)
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in outputs), rtol=2e-2, atol=2e-2)


@pytest.mark.parametrize("exponent", [2, 3])
def test_without_inhibition_the_quick_form_is_exact_too(exponent):
    layer, x = trained(3, 9, 3), textures(4)
    layer.column.fixed_inhibition = layer.column.plastic_inhibition = None
    layer.column.neuron = nn.TwoCompartmentNeuron(3.0, exponent=exponent)
    assert_close(layer.fuse()(x), layer(x), rtol=1e-3, atol=1e-5)


def test_mean_inhibition_keeps_the_rates_and_pieces_change_nothing(monkeypatch):
    layer, x = trained(3, 32, 5, updates=60), textures(9)
    quick, exact = layer.fuse()(x), layer(x)
    assert torch.corrcoef(torch.stack([quick.flatten(), exact.flatten()]))[0, 1] > 0.98
    assert quick.mean().item() == pytest.approx(exact.mean().item(), rel=0.1)
    monkeypatch.setattr(fused, "_CHUNK", 10_000)
    with torch.no_grad():
        assert_close(layer.fuse()(x), quick)
        assert_close(layer.fuse()(x[0]), quick[0])


def test_a_fused_layer_is_an_ordinary_module(tmp_path):
    torchinfo = pytest.importorskip("torchinfo")
    layer, x = trained(3, 8, 3), textures(4)
    before, stream = copy.deepcopy(layer.state_dict()), torch.get_rng_state()
    module = layer.fuse()
    assert torch.equal(stream, torch.get_rng_state())
    summary = torchinfo.summary(module, input_data=x, verbose=0)
    assert summary.trainable_params == 8 * 27 + 2 * 8 and summary.total_mult_adds >= 4 * 14 * 14 * 8 * 27
    optimiser, losses = torch.optim.Adam(module.parameters(), 0.03), []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append((module(x) - 0.3).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2 and all(p.grad.abs().sum() > 0 for p in module.parameters())
    assert_close(layer.state_dict(), before, rtol=0, atol=0)
    cortorch.save(module, tmp_path / "saved")
    assert_close(cortorch.load(tmp_path / "saved")(x), module(x))
    with torch.autocast("cpu"):
        assert_close(module(x), module.bfloat16()(x.bfloat16()), rtol=0.1, atol=0.05)


def test_a_linear_afferent_of_ones_own_fuses_and_any_other_is_named():
    layer, x = trained(3, 8, 3, afferent=nn.OjaSynapse(27, 8, generator=0), updates=1), textures(2)
    assert_close(layer.fuse(exact=True)(x), layer(x), rtol=1e-3, atol=1e-4)
    layer.column.afferent = torch.nn.Sequential(torch.nn.Linear(27, 8), torch.nn.Tanh())
    with pytest.raises(InputError, match="Sequential is not linear"):
        layer.fuse()


@pytest.mark.slow
@pytest.mark.parametrize(("exact", "side"), [(False, 28), (True, 32)])
def test_a_fused_stack_runs_in_onnx_without_cortorch_at_another_batch_size(small_stack, exact, side, tmp_path):
    pytest.importorskip("onnxruntime")
    module, x = small_stack.fuse(exact), textures(5, side=side)
    torch.onnx.export(module, (x[:2],), tmp_path / "m.onnx", input_names=["x"], dynamic_shapes=({0: "batch"},))
    np.save(tmp_path / "x.npy", x.numpy())
    code = (
        "import sys, numpy, onnxruntime"
        "; y = onnxruntime.InferenceSession('m.onnx').run(None, {'x': numpy.load('x.npy')})"
        "; numpy.save('y.npy', y[0]); assert not {'cortorch', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_close(torch.from_numpy(np.load(tmp_path / "y.npy")), module(x), rtol=1e-3, atol=1e-3)


def test_a_stack_is_its_layers_with_pooling_and_roots(small_stack):
    x = textures(2)
    first = torch.nn.AvgPool2d(4, 2, 1, count_include_pad=False)(small_stack.layers[0](x)).sqrt()
    second = torch.nn.AvgPool2d(6, 2, 2, count_include_pad=False)(small_stack.layers[1](first)).sqrt()
    expected = torch.cat([torch.nn.AvgPool2d(2)(first).flatten(1), second.flatten(1)], 1)
    assert expected.shape[1] == small_stack.out_features
    assert_close(small_stack(x), expected, rtol=1e-3, atol=1e-3)
    assert_close(small_stack.fuse(exact=True)(x), expected, rtol=1e-3, atol=1e-3)


def test_a_stack_learns_one_layer_at_a_time():
    model = Layer4Stack(3, (4, 5, 6), generator=0)
    model.learn(textures(64), 1)
    assert [int(layer.whitening.updates) for layer in model.layers] == [0, 1, 0]
    model.eval().fit(torch.utils.data.DataLoader(textures(50), 10), 3, show_progress=False)
    assert [int(layer.whitening.updates) for layer in model.layers] == [3, 4, 3] and not model.training


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Layer4Stack(1, (4, 4, 4, 4))(torch.rand(1, 1, 16, 20)), "16x20 images are 2x2 at layer 4 of 4"),
        (lambda: Layer4Stack(1, (4, 4, 4)).fuse()(torch.rand(1, 1, 8, 8)), "layer 3 of 3"),
        (lambda: Layer4Stack(1, (4, 4), kernel_sizes=(3,)), "each of the 2 layers"),
        (lambda: Layer4Stack(1, 4), "list each layer"),
        (lambda: Layer4Stack(1, (4, 4)).fit(iter([torch.rand(64, 1, 9, 9)]), 2), "only once"),
        (lambda: Layer4Stack(1, (4,)).fit([torch.rand(0, 1, 9, 9)]), "layer 1 does not learn"),
        (lambda: Layer4Conv2d(1, 4, 3, padding_mode="mirror"), "padding_mode"),
        (lambda: Layer4Conv2d(1, 4, 3, padding=3, padding_mode="reflect")(torch.rand(1, 1, 3, 9)), "too small"),
        (lambda: Layer4Conv2d(3, 4, 3).fit(["a.png"]), "read_image"),
        (lambda: Layer4Conv2d(3, 64, 5, weights="DEFAULT"), "no weights for"),
        (lambda: Layer4Conv2d(3, 64, 5, weights="RGB_64_7X7"), r"need .*\(3, 64, 7\)"),
        (lambda: replace_stem(torch.nn.Sequential(torch.nn.Conv2d(3, 5, 3))), "images="),
        (lambda: replace_stem(torch.nn.Sequential(torch.nn.Conv2d(3, 5, 3, 2)), Layer4Conv2d(3, 5, 3)), "stride"),
        (lambda: replace_stem(torch.nn.Linear(2, 2)), "no nn.Conv2d"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()


@pytest.mark.parametrize("channels", [1, 3])
def test_fit_learns_the_same_from_arrays_pictures_and_data_sets(channels):
    pixels = (255 * textures(64, channels)).byte()
    last = pixels.permute(0, 2, 3, 1).squeeze(3).numpy()
    pictures = [Image.fromarray(image) for image in last]
    forms = [pixels / 255, pixels.numpy(), last, last / 255, pictures, [(p, 0) for p in pictures], np.split(last, 2)]
    learned = [Layer4Conv2d(channels, 4, 3, generator=0).fit(form, show_progress=False).state_dict() for form in forms]
    assert learned[0]["whitening.updates"] == 2
    for other in learned[1:]:
        assert_close(other, learned[0], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("weights", Layer4Weights)
def test_the_packaged_weights_are_trained(weights, data):
    layer, images = Layer4Conv2d(*weights.value, 2, weights=weights).eval(), load_images(data / "cifar10_subset")
    rates = layer(images.test_images[:200] / 255).mean((0, 2, 3))
    assert ((rates - 0.1).abs() < 0.03).all()  # only a gain that was fitted to such images meets its target
    assert_close(Layer4Conv2d(*weights.value, weights="DEFAULT").state_dict(), layer.state_dict())


@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v2", "timm resnet18", "timm tf_efficientnet_lite0"])
def test_a_stem_is_replaced(name):
    if name.startswith("timm"):
        model = pytest.importorskip("timm").create_model(name.split()[1], num_classes=7)
    else:
        model = pytest.importorskip("torchvision").models.get_model(name, num_classes=7)
    replace_stem(model)(torch.rand(2, 3, 32, 32)).square().sum().backward()
    (stem,) = [module for module in model.modules() if isinstance(module, fused.FusedLayer4Conv2d)]
    assert stem.conv.weight.grad.abs().sum() > 0 and next(model.parameters()) is next(stem.parameters())


def test_a_stem_of_another_shape_learns_from_images():
    model = replace_stem(torch.nn.Sequential(torch.nn.Conv2d(1, 5, 4, 4)), images=textures(256, 1))
    assert model(textures(2, 1)).shape == (2, 5, 4, 4)


def test_the_iterative_read_out_is_ridge_regression_on_all_the_labels(monkeypatch):
    from sklearn.linear_model import Ridge

    monkeypatch.setattr(readout, "_LARGEST_GRAM", 100)
    labels = torch.arange(2500) % 3
    features = (torch.randn(2500, 640) + torch.randn(2500, 5) @ torch.randn(5, 640) + labels[:, None] * 0.2).half()
    monkeypatch.setattr(readout, "_strong_penalties", lambda width: [300.0])
    ours = readout.Readout(features, labels, 3)
    targets = torch.nn.functional.one_hot(labels) - ours.offset
    expected = torch.tensor(Ridge(300.0, fit_intercept=False).fit(ours._standard(features), targets).coef_.T)
    assert (ours.weight - expected).norm() < 0.01 * expected.norm()


@pytest.fixture(scope="module")
def deep_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deep")
    assert not main(["train", "frontend", *map(str, TINY), "--out", str(folder)])
    return folder


def test_a_deep_run_resumes_within_a_layer_to_the_unbroken_result(deep_run, run, refused, tmp_path, monkeypatch):
    step = stack.StackExperiment.step
    with monkeypatch.context() as patched:
        patched.setattr(stack.StackExperiment, "step", lambda self, index: step(self, index) if index < 4 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run("train", "frontend", *TINY, "--checkpoint-seconds", 0)
    assert "cannot resume" in refused("train", "frontend", "--out", "out", "--resume", "--updates", 9)
    assert run("train", "frontend", "--resume", "--controls").keys() >= {"accuracy_kmeans", "accuracy_untrained"}
    saved = (safetensors.torch.load_file(f / "checkpoint.safetensors") for f in (deep_run, tmp_path / "out"))
    assert_close(*saved, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--layers 4 4 4", "layer 3 of 3"),
        ("--layers 4,4", "spaces between"),
        ("--layers 4 4 --pool-sizes 2", "one for each layer"),
        ("--layers 4 --channels 9", "single layer"),
    ],
)
def test_a_wrong_stack_is_refused_by_the_command(flags, words, refused):
    assert words in refused("train", "frontend", *flags.split())


@pytest.mark.slow
def test_two_ranks_train_the_stack_that_one_does(deep_run, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    command = ["-m", "cortorch", "train", "frontend", *map(str, TINY), "--device", "cpu", "--out", tmp_path]
    subprocess.run([*launcher, *command], check=True)
    assert_close(*(cortorch.load(folder).state_dict() for folder in (tmp_path, deep_run)), rtol=1e-2, atol=1e-3)


def test_extract_keeps_names_and_rows_in_step_past_bad_files(deep_run, tmp_path, capsys, refused):
    digits = (255 * load_images().test_images[:4, 0]).byte().numpy()
    (tmp_path / "in" / "deeper").mkdir(parents=True)
    Image.fromarray(digits[0]).save(tmp_path / "in" / "1.png")
    (tmp_path / "in" / "2.png").write_bytes(b"not a picture")
    Image.fromarray(digits[1]).convert("RGB").save(tmp_path / "in" / "10 é.png")
    Image.fromarray(digits[2]).resize((32, 40), Image.NEAREST).save(tmp_path / "in" / "deeper" / "large.png")
    np.save(tmp_path / "more.npy", digits[3:])
    np.save(tmp_path / "nan.npy", np.full((2, 8, 8), np.nan))
    assert not main(["extract", str(deep_run), "in", "nan.npy", "more.npy"])
    found, said = np.load("features.npz"), capsys.readouterr()
    assert [Path(name).name for name in found["names"]] == ["1.png", "10 é.png", "large.png", "more.npy[0]"]
    assert [Path(name).name for name in found["skipped"]] == ["2.png", "nan.npy"] and "2.png" in said.err
    assert "1 images were resized to the run's 8x8" in said.out and "1 images were made grey" in said.out
    ours, expected = (
        torch.tensor(found["features"]),
        cortorch.load(deep_run).fuse()(torch.tensor(digits)[:, None] / 255),
    )
    assert_close(ours[[0, 1, 3]], expected[[0, 1, 3]], rtol=1e-3, atol=1e-3)
    assert torch.cdist(ours, expected).argmin(1).tolist() == [0, 1, 2, 3]
    assert_close(Layer4Transformer(deep_run).fit_transform(digits), expected.detach().numpy(), rtol=1e-3, atol=1e-3)
    assert "--overwrite" in refused("extract", deep_run, "in")
    assert "corrupt" in refused("extract", deep_run, "in/2.png", "--overwrite")
    assert "no such file" in refused("extract", deep_run, "absent", "--overwrite")


def test_extract_opens_a_released_run_and_names_any_other(refused):
    released = Path(__file__).with_name("fixtures") / "format1"
    np.savez("x.npz", images=np.random.default_rng(0).random((3, 8, 8)), labels=np.arange(3))
    assert not main(["extract", str(released / "frontend"), "x.npz"])
    assert np.load("features.npz")["features"].shape == (3, 3 * 16)
    assert "no front end" in refused("extract", released / "ring", "x.npz", "--overwrite")


def test_the_transformer_works_in_a_pipeline():
    from sklearn.base import clone
    from sklearn.datasets import load_digits
    from sklearn.linear_model import RidgeClassifier
    from sklearn.pipeline import make_pipeline

    x, y = load_digits(return_X_y=True)
    features = Layer4Transformer(channels=(32,), updates=30, image_shape=(8, 8), random_state=0)
    pipeline = clone(make_pipeline(features, RidgeClassifier(0.1))).fit(x[::2] / 16, y[::2])
    score = pickle.loads(pickle.dumps(pipeline)).score(x[1::2] / 16, y[1::2])
    assert score > RidgeClassifier().fit(x[::2], y[::2]).score(x[1::2], y[1::2]) + 0.02
    assert len(pipeline[0].get_feature_names_out()) == 32 * 16
    with pytest.raises(InputError, match="image_shape"):
        Layer4Transformer().fit(x)
    with pytest.raises(InputError, match="5 channels"):
        pipeline[0].transform(np.zeros((2, 5, 8, 8)))
