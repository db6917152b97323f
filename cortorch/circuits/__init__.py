"""Mechanisms wired together and run through time, at any size and wiring."""

from cortorch.circuits.macrocolumn import Macrocolumn

__all__ = ["Macrocolumn"]
