"""The name that the choice of a back end had in earlier releases."""

from cortorch.engine import choice

__all__ = ["choice"]
