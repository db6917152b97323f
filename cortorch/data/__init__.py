"""Stimulus generators, and readers of users' files."""

from cortorch.data.images import ImageSet, load_images
from cortorch.data.photos import read_image
from cortorch.data.skin import Skin

__all__ = ["ImageSet", "Skin", "load_images", "read_image"]
