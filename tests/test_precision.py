"""No lower precision enters a rule. Here products and convolutions round their operands as a GPU's switches say."""

import threading

import pytest
import torch
from cases import CASES
from test_backends import close
from torch.utils._python_dispatch import TorchDispatchMode

from cortorch import nn
from cortorch._util.precision import full_precision
from cortorch.vision import Layer4Conv2d

CUDA = torch.backends.cuda.matmul


class Tf32(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        switch = torch.backends.cudnn.conv if name == "convolution" else CUDA if name.endswith("mm") else None
        if switch and switch.fp32_precision == "tf32":
            args = [rounded(x) if isinstance(x, torch.Tensor) and x.dtype == torch.float32 else x for x in args]
        return operator(*args, **kwargs or {})


def rounded(x):
    return ((x.contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


@pytest.fixture(autouse=True)
def restored():
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.fp32_precision = CUDA.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize("cls", [cls for cls in CASES if CASES[cls].learns], ids=lambda cls: cls.__name__)
def test_what_is_learned_does_not_depend_on_torchs_precision(cls):
    case, learned = CASES[cls], []
    for level in ("highest", "high"):
        torch.set_float32_matmul_precision(level)
        module = case.make(0)
        with Tf32():
            for seed in range(2):
                case.step(module, case.input(40, seed))
            assert (torch.eye(2) @ torch.full((2, 2), 1 / 3) == 1 / 3).all() == (level == "highest")
        learned.append(module.state_dict())
    close(*learned, 0)


def test_the_switches_come_back_as_they_were_set_and_hold_while_any_thread_needs_them():
    torch.backends.fp32_precision = "tf32"
    inside, done = threading.Event(), threading.Event()

    def learn():
        with full_precision():
            inside.set(), done.wait()

    (thread := threading.Thread(target=learn)).start()
    inside.wait()
    with full_precision():
        done.set(), thread.join()
        assert CUDA.fp32_precision == "ieee"
    assert CUDA.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert CUDA.fp32_precision == "ieee"
    torch.set_float32_matmul_precision("medium")
    nn.OjaSynapse(3, 2)(torch.rand(1, 3))
    assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.parametrize("dilation", [1, 2])
def test_a_fused_layer_does_not_round_faint_images(dilation):
    stem = Layer4Conv2d(3, 64, 7, 2, dilation=dilation, weights="DEFAULT").fuse(exact=dilation == 2)
    images = 0.7 + torch.rand(2, 3, 20, 20) / 10
    with Tf32():
        found = stem(images)
    close(found, stem(images), 0)
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"


@pytest.mark.slow
def test_a_compiled_rule_says_that_it_rounds():
    rule, x = nn.OjaSynapse(3, 2), torch.rand(4, 3)
    torch.set_float32_matmul_precision("high")
    with pytest.warns(RuntimeWarning, match="under torch.compile it learns with the rounding"):
        torch.compile(lambda: rule.learn(x, rule(x)), backend="eager", fullgraph=True)()
