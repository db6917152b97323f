"""Features of images from a trained front end, for programs that are not written in PyTorch."""

from cortorch.features.transformer import Layer4Transformer

__all__ = ["Layer4Transformer"]
