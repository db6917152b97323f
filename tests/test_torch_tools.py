"""Our modules under torch's own tools: they give the plain result, or refuse clearly."""

import copy
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from cases import CASES, call
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import cortorch
from cortorch import InputError
from cortorch.circuits import Macrocolumn
from cortorch.circuits._columns import running
from cortorch.models import VisualMemory
from cortorch.vision import Layer4Conv2d, Layer4Stack

DIFFERENTIABLE = {
    "macrocolumn": (lambda: Macrocolumn(6, 7, duration=5, generator=0), (3, 6)),
    "convolution": (lambda: Layer4Conv2d(2, 4, 3, generator=0), (2, 2, 6, 6)),
    "stack": (lambda: Layer4Stack(2, (3, 4), grid=2, generator=0), (2, 2, 8, 8)),
}


@pytest.fixture(params=DIFFERENTIABLE)
def module_and_input(request):
    make, shape = DIFFERENTIABLE[request.param]
    return make(), torch.rand(shape)


def test_frozen_every_transform_agrees_with_plain_autograd(module_and_input):
    module, x = module_and_input
    for frozen in [cortorch.freeze(module), *([module.fuse()] if hasattr(module, "fuse") else [])]:
        direction, leaf = torch.randn_like(x), x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(frozen(leaf).sum(), leaf)
        slope, near = (gradient * direction).sum(), {"rtol": 1e-3, "atol": 1e-3}
        assert slope.abs() > 0.01
        assert_close(torch.func.grad(lambda x, f=frozen: f(x).sum())(x), gradient, **near)
        assert_close(torch.func.jvp(frozen, (x,), (direction,))[1].sum(), slope, **near)
        assert_close(torch.func.vmap(frozen)(x[:, None])[:, 0], frozen(x), **near)
        with torch.no_grad(), forward_ad.dual_level():
            assert_close(
                forward_ad.unpack_dual(frozen(forward_ad.make_dual(x, direction))).tangent.sum(), slope, **near
            )
        assert_close(torch.autograd.grad(checkpoint(frozen, leaf, use_reentrant=False).sum(), leaf)[0], gradient)


def test_while_it_learns_a_transform_is_refused_and_nothing_changes(module_and_input):
    module, x = module_and_input
    before = copy.deepcopy(module.state_dict())
    for transform in (torch.func.grad(lambda x: module(x).sum()), lambda x: torch.func.jvp(module, (x,), (x,))):
        with pytest.raises(InputError, match="cannot learn under"):
            transform(x)
    assert_close(module.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_while_it_learns_a_checkpoints_second_run_is_refused(module_and_input, reentrant):
    module, x = module_and_input
    once = copy.deepcopy(module)
    once(x.requires_grad_())
    with pytest.raises(InputError, match="activation checkpointing"):
        checkpoint(module, x, use_reentrant=reentrant).sum().backward()
    assert_close(module.state_dict(), once.state_dict())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.jit
def test_a_jit_trace_holds_at_another_batch_size(module_and_input):
    module, x = module_and_input
    traced, more = torch.jit.trace(module.eval(), x), torch.rand(5, *x.shape[1:])
    assert "cortorch::" not in str(traced.inlined_graph)
    assert_close(traced(more), module(more), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("cls", [cls for cls, case in CASES.items() if case.step is call], ids=lambda c: c.__name__)
def test_fx_records_a_module_whole(cls):
    case = CASES[cls]
    traced = torch.fx.symbolic_trace(torch.nn.Sequential(case.make(0)))
    assert [node.op for node in traced.graph.nodes] == ["placeholder", "call_module", "output"]
    assert_close(traced(case.input(8)), case.make(0)(case.input(8)))


def test_the_back_end_of_a_layer_or_a_stack_can_be_set():
    stack = Layer4Stack(1, (2, 2))
    stack.backend = "torch"
    assert [layer.column.backend for layer in stack.layers] == ["torch"] * 2
    with pytest.raises(InputError, match="unknown backend"):
        stack.layers[0].backend = "cuda"


@pytest.mark.parametrize("assign", [False, True])
def test_a_layer_from_the_meta_device_learns_once_it_is_loaded(assign):
    real, x = Layer4Conv2d(3, 4, 3), torch.rand(40, 3, 10, 10)
    with torch.device("meta"):
        empty = Layer4Conv2d(3, 4, 3)
        assert all(buffer.is_meta for buffer in VisualMemory(2, 3, 2, 2).buffers())
    assert empty(x.to("meta")).shape == (40, 4, 8, 8)
    for buffer in () if assign else empty.to_empty(device="cpu").buffers():
        buffer.fill_(7)
    empty.load_state_dict(copy.deepcopy(real.state_dict()), assign=assign)
    assert_close(*(layer.fit(x, show_progress=False).state_dict() for layer in (empty, real)))


def hosts():
    from torchvision.models import VisionTransformer, resnet

    images, words = torch.rand(2, 3, 16, 16), torch.rand(4, 2, 8)
    yield cortorch.vision.replace_stem(resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1])), (images,)
    vit = VisionTransformer(16, 8, 1, 2, 8, 8)
    torch.nn.init.normal_(vit.heads.head.weight)
    yield vit, (images,)
    yield torch.nn.LSTM(8, 3, 2, bidirectional=True), (words,)
    yield torch.nn.Transformer(8, 2, 1, 1, 8, activation="gelu", batch_first=True), (words, words)


def test_host_models_save_and_load(tmp_path):
    for model, inputs in hosts():
        cortorch.save(model, tmp_path / "saved")
        assert_close(cortorch.load(tmp_path / "saved")(*inputs), model.eval()(*inputs), rtol=0, atol=0)
    model.encoder.layers[0].activation = os.system
    with pytest.raises(InputError, match="cannot hold"):
        cortorch.save(model, tmp_path / "saved")


def test_recall_from_several_threads_changes_nothing():
    memory, jets = VisualMemory(2, 6, 3, 3, generator=0), torch.rand(4, 2, 6)
    before = copy.deepcopy(memory.state_dict())
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(memory.recall, [jets] * 200))
    assert not memory.frozen
    assert_close(memory.state_dict(), before, rtol=0, atol=0)


def test_ctrl_c_stops_a_column_network_after_whole_cycles(monkeypatch):
    stopped, whole = (VisualMemory(2, 6, 3, 3, generator=0) for _ in range(2))
    jets, expected = torch.rand(7, 2, 6), VisualMemory(2, 6, 3, 3, generator=0)
    outputs = expected(jets)
    monkeypatch.setattr(running, "_cycles_at_once", lambda *_: 3)
    assert_close(whole(jets), outputs, rtol=0, atol=0)
    native = running.kernel.run
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(running.kernel, "run", lambda *args: (signal.raise_signal(signal.SIGINT), native(*args))[1])
        stopped(jets)
    assert stopped.cycles == 3
    stopped(jets[3:])
    assert_close(stopped.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_a_figure_shows_in_a_notebook():
    assert cortorch.plot.receptive_fields(torch.rand(4, 1, 3, 3))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_kernels_load_in_a_read_only_install(tmp_path):
    shutil.copytree(Path(cortorch.__file__).parent, tmp_path / "cortorch", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "cortorch" / "engine" / "cpu" / "__pycache__"
    blocked.touch()  # a file in the place of a folder stops root too
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    code = (
        "from cortorch.engine.cpu import correlograms, macrocolumn as m, pathways; import cortorch, torch"
        f"; assert m.__file__.startswith({str(tmp_path)!r})"
        "; assert cortorch.circuits.Macrocolumn(2, 7, backend='numba').settle(torch.ones(1, 2)).rate.any()"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
