"""Measures on weights, rates and spikes, and the theory of pathway capacity."""

from cortorch.analysis.responses import OrientationTuning, field_centres, mean_squared_correlation, neighbour_distance, omnipotency, orientation_tuning, pair_correlations
from cortorch.analysis.ring import coincidence_histogram, map_error, ring_covariance, ring_selectivity, roughness, smooth_ring, weight_delay_correlation

__all__ = ["OrientationTuning", "coincidence_histogram", "field_centres", "map_error", "mean_squared_correlation", "neighbour_distance", "omnipotency", "orientation_tuning", "pair_correlations", "ring_covariance", "ring_selectivity", "roughness", "smooth_ring", "weight_delay_correlation"]
