"""Figures: data in, a Matplotlib Figure out."""

from cortorch.plot.layer4 import correlation_histogram, field_shuffling, field_trajectories, honeycomb, orientation_curves, receptive_fields
from cortorch.plot.spikes import matrices, raster

__all__ = ["correlation_histogram", "field_shuffling", "field_trajectories", "honeycomb", "matrices", "orientation_curves", "raster", "receptive_fields"]
