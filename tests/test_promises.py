"""What every public module promises. The numbers are those of docs/composing.md."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from cases import CASES
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import cortorch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=CASES, ids=lambda cls: cls.__name__)
def case(request):
    return CASES[request.param]


def snapshot(module):
    return copy.deepcopy(module.state_dict())


def same(a, b):
    assert_close(a, b, rtol=0, atol=0)


def differs(a, b):
    return any(not torch.equal(a[name], b[name]) for name in a)


def trained(case, seed=0):
    module = case.make(seed)
    for index in range(2):
        case.step(module, case.input(8, index))
    return module


def rest(module):
    getattr(module, "reset", lambda: None)()
    return module


def test_every_public_module_is_a_case():
    packages = (cortorch.nn, cortorch.circuits, cortorch.models, cortorch.vision)
    public = {getattr(package, name) for package in packages for name in package.__all__}
    modules = {cls for cls in public if isinstance(cls, type) and issubclass(cls, torch.nn.Module)}
    bases = {cortorch.nn.PlasticModule, cortorch.nn.Neuron, cortorch.nn.Synapse}
    assert modules - bases - {cortorch.circuits.Projection, cortorch.circuits.PoissonDrive} == set(CASES)


def test_1_it_learns_in_place_out_of_an_optimisers_reach(case):
    module = case.make(0)
    before, addresses = snapshot(module), [t.data_ptr() for t in module.state_dict().values()]
    case.step(module, case.input(8))
    assert differs(before, module.state_dict()) == case.learns
    assert addresses == [t.data_ptr() for t in module.state_dict().values()]
    assert not list(module.parameters())


@pytest.mark.parametrize("stop", [torch.nn.Module.eval, lambda m: cortorch.freeze(torch.nn.Sequential(m)).train()])
def test_2_in_eval_or_frozen_nothing_changes(case, stop):
    module = trained(case)
    before = snapshot(module)
    stop(module)
    case.step(module, case.input(40))
    same(before, module.state_dict())
    case.step(cortorch.unfreeze(module).train(), case.input(8))
    assert differs(before, module.state_dict()) == case.learns


def test_3_and_7_state_dict_resumes_in_a_module_that_never_ran(case):
    module, other = rest(trained(case)), case.make(1)
    other.load_state_dict(module.state_dict(), strict=True)
    same(case.step(module, case.input(8, 5)), case.step(other, case.input(8, 5)))
    same(module.state_dict(), other.state_dict())


@pytest.mark.parametrize("ran", [False, True])
@pytest.mark.parametrize("how", ["deepcopy", "pickle", "checkpoint"])
def test_3_copies_go_on_alike_and_share_nothing(case, ran, how, tmp_path):
    module = trained(case) if ran else case.make(0)
    if how == "checkpoint":
        cortorch.save(module, tmp_path / "saved")
        twin = cortorch.load(tmp_path / "saved").train()
    else:
        twin = copy.deepcopy(module) if how == "deepcopy" else pickle.loads(pickle.dumps(module))
    assert type(twin) is type(module) and repr(twin) == repr(module)
    assert not {t.data_ptr() for t in module.buffers() if t.numel()} & {t.data_ptr() for t in twin.buffers()}
    same(case.step(module, case.input(8, 5)), case.step(twin, case.input(8, 5)))
    same(module.state_dict(), twin.state_dict())


def test_4_every_tensor_follows_to_and_the_constructor(case):
    for module in (trained(case).to(torch.float64), case.make(0, dtype=torch.float64, device="cpu")):
        out = case.step(module, case.input(8, dtype=torch.float64))
        assert {t.dtype for t in (*module.buffers(), *tree_leaves(out)) if t.is_floating_point()} <= {torch.float64}
        assert not [name for part in module.modules() for name, v in vars(part).items() if isinstance(v, torch.Tensor)]


def test_4_a_training_step_on_cuda_mixes_no_devices_and_never_waits(case):
    """Fake tensors have a device and no values, so reading one on the host raises."""
    if torch.version.cuda is None:
        pytest.skip("a CPU-only build of torch cannot fake CUDA tensors")
    if torch.__version__ < (2, 10) and not torch.cuda.is_available():
        pytest.skip("this torch cannot fake CUDA tensors without a driver")
    module, x = case.make(0), case.input(8)
    with FakeTensorMode():
        for part in module.modules():
            for name, buffer in part.named_buffers(recurse=False):
                setattr(part, name, torch.empty(buffer.shape, dtype=buffer.dtype, device="cuda"))
        x = torch.empty(x.shape if x.ndim != 3 or not case.binary else (8, 2, x.shape[2]), device="cuda")
        if hasattr(module, "period") or hasattr(module, "memory"):
            x = x[:1]
        out = case.step(module, x)
    assert {t.device.type for t in (*module.buffers(), *tree_leaves(out))} == {"cuda"}


@pytest.mark.gpu
def test_4_it_gives_the_same_on_a_gpu_and_comes_back(case, tmp_path):
    module, x = trained(case), case.input(8)
    moved = copy.deepcopy(module).cuda()
    assert_close(case.step(moved, x.cuda()), case.step(module, x), check_device=False, rtol=1e-2, atol=1e-3)
    cortorch.save(moved, tmp_path / "saved")
    assert_close(cortorch.load(tmp_path / "saved").state_dict(), moved.state_dict(), check_device=False, rtol=0, atol=0)


def test_5_batch_sizes_follow_each_other(case):
    module = case.make(0)
    for batch in (8, 3, 1):
        assert {len(t) for t in tree_leaves(case.step(module, case.input(batch)))} == {batch}


def test_5_a_reset_equals_a_fresh_module_and_touches_no_other(case):
    used, fresh, bystander = (case.make(0).eval() for _ in range(3))
    for module in (used, bystander):
        case.step(module, case.input(8, 1))
    before = copy.deepcopy(dict(bystander.named_buffers()))
    assert hasattr(used, "reset") or not case.fast_state
    same(case.step(rest(used), case.input(8)), case.step(fresh, case.input(8)))
    same(before, dict(bystander.named_buffers()))


def test_6_no_buffer_keeps_a_graph_or_grows(case):
    module, sizes = case.make(0), set()
    for index in range(4):
        case.step(module, case.input(8, index).requires_grad_())
        assert not any(t.requires_grad for t in module.buffers())
        sizes.add(sum(t.numel() for t in module.buffers()))
    assert len(sizes) == 1


def test_7_a_seed_fixes_everything_and_leaves_the_global_stream(case):
    stream = torch.get_rng_state()
    first = trained(case, 3)
    same(stream, torch.get_rng_state())
    torch.manual_seed(99)
    same(first.state_dict(), trained(case, 3).state_dict())


@pytest.mark.parametrize("fault", ["nan", "inf", "shape"])
def test_9_a_bad_input_raises_before_any_weight_changes(case, fault):
    module, x = trained(case), case.input(8)
    before = snapshot(module)
    if fault == "shape":
        x = x.flatten() if case.any_width else torch.cat([x, x], 1 if x.ndim == 4 else -1)
    else:
        x.view(-1)[-1] = float(fault)
    with pytest.raises(cortorch.InputError, match="shape" if fault == "shape" else "finite"):
        case.step(module, x)
    same(before, module.state_dict())


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_9_silence_and_constants_stay_finite(case, level):
    module = case.make(0)
    for _ in range(6):
        out = case.step(module, torch.full_like(case.input(16), level))
    assert all(t.isfinite().all() for t in (*module.buffers(), *tree_leaves(out)))


def test_9_where_the_host_cannot_look_a_bad_batch_is_skipped_and_reported(monkeypatch):
    monkeypatch.setattr(cortorch._util.checks, "readable", lambda _: False)
    model = cortorch.models.Layer4Network(backend="torch")
    before = snapshot(model)
    model(torch.rand(64, 127).index_fill_(0, torch.tensor(3), torch.nan))
    same(before, model.state_dict())
    with pytest.raises(cortorch.InputError, match="NaN"):
        cortorch.check(model)
    cortorch.check(model)


def test_a_macrocolumns_first_call_spends_no_second_on_torchs_compiler():
    code = "import sys, torch, cortorch; cortorch.models.Layer4Network()(torch.rand(9, 127))\n"
    code += "print({'sympy', 'torch._dynamo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_importing_loads_no_heavy_library():
    code = "import sys; from cortorch import circuits, load, models, nn, vision\n"
    code += "print({'numba', 'triton', 'matplotlib', 'sklearn', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
