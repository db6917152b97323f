"""Compile every Triton kernel ahead of time, with the arguments that the circuits really launch it with.

It needs no GPU, and must run without TRITON_INTERPRET. It prints kernel, architecture and shared memory.
"""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from cortorch.circuits import ColumnNetwork, Projection
from cortorch.kernels import choice
from cortorch.kernels.cuda import columns, launch, macrocolumn
from cortorch.kernels.cuda.spiking import engine
from cortorch.models import Layer4Network, SynfireRing, VisualMemory

POINTERS = {torch.float32: "*fp32", torch.int32: "*i32", torch.int64: "*i64", torch.uint8: "*u8"}


def compile_instead(kernel, grid, *args, **constants):
    given = dict(zip(kernel.arg_names, args, strict=False))
    # At a real launch Triton makes a constant of an integer that is 1.
    constants |= {name: 1 for name, value in given.items() if type(value) is int and value == 1}
    kinds = {
        n: POINTERS[v.dtype] if torch.is_tensor(v) else "fp32" if isinstance(v, float) else "i32"
        for n, v in given.items()
    }
    source = ASTSource(kernel, kinds | dict.fromkeys(constants, "constexpr"), constants)
    for arch in (80, 90):
        print(
            kernel.__name__, arch, triton.compile(source, GPUTarget("cuda", arch, 32), launch.OPTIONS).metadata.shared
        )


if __name__ == "__main__":
    macrocolumn.launch = columns.launch = engine.launch = compile_instead
    choice._obstacle = lambda backend, like: None

    Layer4Network(backend="triton").settle(torch.rand(1, 127))
    Layer4Network(backend="triton").settle(torch.rand(9000, 127))
    VisualMemory(backend="triton")(torch.rand(2, 6, 40))
    widest = ColumnNetwork({"x": 1}, {"a": 1024}, [Projection("x", "a")], integrator="literal", backend="triton")
    widest.run(torch.rand(1, 1), bias=torch.rand(1, 1024), record=True)
    widest.eval()(torch.rand(1, 1))
    SynfireRing(backend="triton")({"stimulus": torch.zeros(2, 1, 100)})
    SynfireRing(backend="triton").run(duration=1, record={"excitatory": "v"})
