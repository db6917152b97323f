"""Features of images from a trained front end, for programs that are not written in PyTorch."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cortorch.features.transformer import Layer4Transformer

__all__ = ["Layer4Transformer"]


def __getattr__(name: str) -> type:
    """The command's extractor lives here too, and should not wait for scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cortorch.features.transformer import Layer4Transformer

    return Layer4Transformer
