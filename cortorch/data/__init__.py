"""Stimulus generators, and readers of users' files."""

from cortorch.data.images import ImageSet, load_images
from cortorch.data.photos import read_image
from cortorch.data.skin import Skin
from cortorch.data.spike_trains import latency_code, poisson_spikes, rate_code, ring_inputs, synchronous_volleys
from cortorch.data.tables import read_overlaps

__all__ = ["ImageSet", "Skin", "latency_code", "load_images", "poisson_spikes", "rate_code", "read_image", "read_overlaps", "ring_inputs", "synchronous_volleys"]
