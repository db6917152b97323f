"""A column network's plan on a GPU.

A step is one launch, in which each program takes a few units of a column: their products, and then their equation.
The other operations go out in waves, with a launch for all of one code that wait for nothing else. `printer` writes
the kernels, and `runner` lays out their tables, launches them, and replays a cycle as a CUDA graph.
"""

from cortorch.engine.cuda.columns.runner import Runner

__all__ = ["Runner"]
