"""Measures on weights, rates and spikes, and the theory of pathway capacity."""

from cortorch.analysis.pathways import Extrapolation, PathwayEstimate, estimate_pathways, extrapolate_slice, interference_scores, pathway_overlaps, worst_overlap
from cortorch.analysis.responses import OrientationTuning, field_centres, mean_squared_correlation, neighbour_distance, omnipotency, orientation_tuning, pair_correlations
from cortorch.analysis.ring import coincidence_histogram, map_error, ring_covariance, ring_selectivity, roughness, smooth_ring, weight_delay_correlation
from cortorch.analysis.theory import Capacity, DefiniteCode, ErrorRates, capacity, definite_code, error_rates, log10_overlap_tail, max_overlap, optimal_threshold, profile_overlap

__all__ = ["Capacity", "DefiniteCode", "ErrorRates", "Extrapolation", "OrientationTuning", "PathwayEstimate", "capacity", "coincidence_histogram", "definite_code", "error_rates", "estimate_pathways", "extrapolate_slice", "field_centres", "interference_scores", "log10_overlap_tail", "map_error", "max_overlap", "mean_squared_correlation", "neighbour_distance", "omnipotency", "optimal_threshold", "orientation_tuning", "pair_correlations", "pathway_overlaps", "profile_overlap", "ring_covariance", "ring_selectivity", "roughness", "smooth_ring", "weight_delay_correlation", "worst_overlap"]
