"""Measures on weights, rates and spikes, and the theory of pathway capacity."""

from cortorch.analysis.responses import OrientationTuning, field_centres, mean_squared_correlation, neighbour_distance, omnipotency, orientation_tuning, pair_correlations

__all__ = ["OrientationTuning", "field_centres", "mean_squared_correlation", "neighbour_distance", "omnipotency", "orientation_tuning", "pair_correlations"]
