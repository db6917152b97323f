"""The reference networks. Called with no arguments, each is its paper's."""

from cortorch.models.layer4 import Layer4Network

__all__ = ["Layer4Network"]
