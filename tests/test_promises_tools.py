"""What every public module promises under torch's tools: the plain result, or a clear refusal. See composing.md."""

import contextlib
import copy
import inspect
import warnings

import pytest
import torch
from cases import CASES
from PIL import Image
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import cortorch
from cortorch import InputError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
NEAR = {"rtol": 2e-3, "atol": 2e-3}


@pytest.fixture(params=CASES, ids=lambda cls: cls.__name__)
def case(request):
    return CASES[request.param]


class Host(torch.nn.Module):
    """A user's model around one of ours, whose output is one tensor and always depends on the input."""

    def __init__(self, case, module):
        super().__init__()
        self.part, self.step = module, case.step
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        outputs = [leaf.to(x.dtype).flatten(1) for leaf in tree_leaves(self.step(self.part, x))]
        return torch.cat(outputs, 1) * (self.scale + x.flatten(1).mean(1, keepdim=True))


def hosts(case, frozen):
    """Two equal ones that have learned a little, and are at rest."""
    module = case.make(0)
    case.step(module, case.input(8, 1))
    getattr(module, "reset", lambda: None)()
    host = Host(case, module)
    return [cortorch.freeze(copy.deepcopy(host)) if frozen else copy.deepcopy(host) for _ in range(2)]


def may_refuse(allowed):
    return contextlib.suppress(InputError) if allowed else contextlib.nullcontext()


def gradient(function, x):
    leaf = x.clone().requires_grad_()
    function(leaf).square().sum().backward()
    return leaf.grad


TRANSFORMS = {
    "grad": lambda host, x: torch.func.grad(lambda x: host(x).square().sum())(x),
    "jvp": lambda host, x: torch.func.jvp(lambda x: host(x).square().sum(), (x,), (torch.ones_like(x),))[1],
    "checkpoint": lambda host, x: gradient(lambda x: checkpoint(host, x, use_reentrant=False), x),
    "reentrant": lambda host, x: gradient(lambda x: checkpoint(host, x, use_reentrant=True), x),
}


@pytest.mark.parametrize("frozen", [True, False], ids=["frozen", "learning"])
@pytest.mark.parametrize("tool", TRANSFORMS)
def test_10_a_transform_gives_the_plain_gradient_and_one_update(case, tool, frozen):
    (plain, watched), x = hosts(case, frozen), case.input(3)
    expected = gradient(plain, x)
    with may_refuse(case.fast_state or not frozen):
        assert_close(TRANSFORMS[tool](watched, x), expected.sum() if tool == "jvp" else expected, **NEAR)
        assert_close(watched.state_dict(), plain.state_dict(), **NEAR)


def test_10_vmap_equals_a_batch(case):
    (plain, watched), x = hosts(case, True), case.input(3)
    expected = torch.cat([copy.deepcopy(plain)(row[None]) for row in x])
    with may_refuse(case.fast_state):
        assert_close(torch.func.vmap(watched)(x[:, None])[:, 0], expected, **NEAR)


def test_10_fast_state_that_is_reset_inside_a_checkpoint_is_no_obstacle():
    case = CASES[cortorch.circuits.SpikingNetwork]
    (plain, watched), x = hosts(case, True), case.input(3)

    def from_rest(x):
        watched.part.reset()
        return watched(x) + watched(x)

    found = gradient(lambda x: checkpoint(from_rest, x, use_reentrant=False), x)
    assert_close(found, gradient(lambda x: plain(x) + plain(x), x))


def exported(host, x):
    return torch.export.export(host, (x,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)).module()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace",
    [
        pytest.param(lambda host, x: torch.jit.trace(host, x, check_trace=False), marks=pytest.mark.jit),
        pytest.param(exported, marks=pytest.mark.slow),
    ],
)
def test_11_a_frozen_module_is_traced_for_any_batch(case, trace):
    (plain, watched), more = hosts(case, True), case.input(5, 2)
    noisy = isinstance(plain.part, cortorch.nn.PoissonSource | cortorch.nn.LIF)
    with may_refuse(case.fast_state or noisy):
        traced = trace(watched.eval(), case.input(3))
        for _ in range(2):
            assert_close(traced(more), plain(more), **NEAR)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.jit
def test_11_a_module_that_learns_is_not_traced(case):
    if case.learns:
        with pytest.raises(InputError, match=r"jit\.trace|noise"):
            torch.jit.trace(hosts(case, False)[0], case.input(3))


@pytest.mark.parametrize("assign", [False, True])
def test_12_made_on_the_meta_device_it_works_once_it_is_loaded(case, assign):
    real = hosts(case, False)[0].part
    with torch.device("meta"):
        empty = case.make(0)
    assert all(buffer.is_meta for name, buffer in empty.named_buffers() if name != "tau")  # LIF's case brings that
    for buffer in () if assign else empty.to_empty(device="cpu").buffers():
        buffer.fill_(1)
    empty.load_state_dict(copy.deepcopy(real.state_dict()), assign=assign)
    assert_close(case.step(empty, case.input(8)), case.step(real, case.input(8)))
    assert_close(dict(empty.named_buffers()), dict(real.named_buffers()))


def test_12_no_buffer_holds_a_batchs_fast_state(case):
    """DDP would overwrite it with rank 0's."""
    module = cortorch.freeze(case.make(0))
    before = copy.deepcopy(dict(module.named_buffers()))
    case.step(module, case.input(8))
    changed = [name for name, buffer in module.named_buffers() if not torch.equal(buffer, before[name])]
    assert all(name.endswith("probes") for name in changed)  # a count of trials, the same on every rank


def test_12_weight_averaging_takes_what_is_learned(case):
    host = hosts(case, False)[0]
    average = AveragedModel(host)
    average(case.input(2))
    for index in range(2):
        host(case.input(8, index))
        average.update_parameters(host)
    for model in (host, average.module):
        getattr(cortorch.freeze(model).part, "reset", lambda: None)()
    assert_close(average(case.input(4)), host(case.input(4)))


@pytest.mark.parametrize("frozen", [True, False], ids=["frozen", "learning"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_13_half_precision_is_near_or_objected_to(case, dtype, frozen):
    (plain, halved), x = hosts(case, frozen), case.input(8).to(dtype)
    counts = isinstance(plain.part, cortorch.nn.RateToSpikes | cortorch.nn.StochasticPopulation)  # trials, and no more
    if case.learns and not frozen and not counts:
        with warnings.catch_warnings(action="error"), pytest.raises((InputError, RuntimeWarning), match="float16"):
            halved.to(dtype)(x)
        return
    with may_refuse(case.fast_state):
        found, expected = halved.to(dtype)(x).float(), plain(x.float())
        assert (found - expected).abs().mean() <= 0.05 * expected.abs().mean() + 0.005


def test_13_autocast_changes_nothing_that_is_learned(case):
    (plain, watched), x = hosts(case, False), case.input(8)
    expected = plain(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert (watched(x) - expected).norm() <= 0.02 * expected.norm()
    assert_close(watched.state_dict(), plain.state_dict(), rtol=0.02, atol=0.02)


@pytest.fixture
def double_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_13_vision_and_readers_follow_a_default_of_float64(double_by_default, tmp_path):
    photo = cortorch.data.generate_faces(2, generator=0)[5]
    Image.fromarray((255 * photo.read()[0]).byte().numpy()).convert("RGB").save(tmp_path / "a.png")
    image = cortorch.data.read_image(tmp_path / "a.png", grey=True)
    assert (cortorch.vision.find_landmarks(image) - photo.landmarks)[:2].abs().max() < 3
    model = CASES[cortorch.vision.FaceMemory].make(0)
    assert model.imagine(image).dtype == image.dtype == cortorch.data.load_images().train_images.dtype == torch.float64


def test_13_it_follows_a_default_of_float64(case, double_by_default):
    module = case.make(0)
    out = case.step(module, case.input(8, dtype=torch.float64))
    assert {t.dtype for t in (*module.buffers(), *tree_leaves(out)) if t.is_floating_point()} <= {torch.float64}


def test_14_a_setting_is_either_kept_or_refused(case):
    module = case.make(0)
    for name in inspect.signature(type(module)).parameters.keys() - {"generator", "device", "dtype"}:
        if not hasattr(module, name):
            with pytest.raises(AttributeError, match="only when it is made"):
                setattr(module, name, 1)


def test_15_dense_is_the_matrix_that_a_synapse_applies(case):
    module = hosts(case, False)[0].part
    for synapse in (part for part in module.modules() if isinstance(part, cortorch.nn.Synapse)):
        if type(synapse) in (cortorch.nn.StaticSynapse, cortorch.nn.DelaySTDPSynapse, cortorch.nn.TripletSynapse):
            alone, matrix = cortorch.freeze(copy.deepcopy(synapse)), synapse.dense()
            alone.reset()
            volley = torch.eye(matrix.shape[1])
            steps = [alone(volley * (step == 0)) for step in range(synapse.longest + 1)]
            assert_close(sum(steps).T, matrix.nan_to_num())
