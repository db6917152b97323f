"""Train any module on any data, with the loop that our own commands use.

Describe the work as a :class:`Job`. :func:`train` runs it from Python, and :func:`main` from a command line.
"""

from cortorch.training.job import Job, Measure, responses
from cortorch.training.start import Run, main, train

__all__ = ["Job", "Measure", "Run", "main", "responses", "train"]
