"""Gamma cycles on a GPU, learning included.

All columns are stacked into one vector of units, and all projections are folded into one matrix. What comes from the
inputs is worked out once a cycle. A step is then one product with the rest of the matrix: of a vector for a network
that learns, and of a batch of cycles for a frozen one. Learning is one product a projection, over the cycle's steps.

`layout` describes the network to the kernels in `dynamics` and `learning`, and `engine` launches them.
"""

from cortorch.engine.cuda.columns.engine import run

__all__ = ["run"]
