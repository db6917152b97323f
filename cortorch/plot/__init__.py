"""Figures: data in, a Matplotlib Figure out."""

from cortorch.plot.layer4 import correlation_histogram, field_shuffling, field_trajectories, honeycomb, orientation_curves, receptive_fields

__all__ = ["correlation_histogram", "field_shuffling", "field_trajectories", "honeycomb", "orientation_curves", "receptive_fields"]
