"""Measures on weights, rates and spikes, and the theory of pathway capacity."""

from cortorch.analysis.categories import Readout, category_readout
from cortorch.analysis.clusters import Clusters, ShuffleTest, cluster_consistency, cluster_tuning, match_probability
from cortorch.analysis.fields import differentiation, field_distance, field_overlap, field_sparseness, signal_coordination
from cortorch.analysis.pathways import Extrapolation, PathwayEstimate, estimate_pathways, extrapolate_slice, interference_scores, pathway_overlaps, worst_overlap
from cortorch.analysis.responses import OrientationTuning, field_centres, mean_squared_correlation, neighbour_distance, omnipotency, orientation_tuning, pair_correlations
from cortorch.analysis.ring import coincidence_histogram, map_error, ring_covariance, ring_selectivity, roughness, smooth_ring, weight_delay_correlation
from cortorch.analysis.synchrony import Synchrony, correlograms, jitter, synchrony_test
from cortorch.analysis.synchrony_model import Link, SynchronyModel, fit_synchrony_model, tuning_synchrony_link
from cortorch.analysis.theory import Capacity, DefiniteCode, ErrorRates, capacity, definite_code, error_rates, log10_overlap_tail, max_overlap, optimal_threshold, profile_overlap
from cortorch.analysis.tuning import reliability, sparseness, temporal_pca, trial_rates, tuning_correlation, tuning_curves, z_scores

__all__ = ["Capacity", "Clusters", "DefiniteCode", "ErrorRates", "Extrapolation", "Link", "OrientationTuning", "PathwayEstimate", "Readout", "ShuffleTest", "Synchrony", "SynchronyModel", "capacity", "category_readout", "cluster_consistency", "cluster_tuning", "coincidence_histogram", "correlograms", "definite_code", "differentiation", "error_rates", "estimate_pathways", "extrapolate_slice", "field_centres", "field_distance", "field_overlap", "field_sparseness", "fit_synchrony_model", "interference_scores", "jitter", "log10_overlap_tail", "map_error", "match_probability", "max_overlap", "mean_squared_correlation", "neighbour_distance", "omnipotency", "optimal_threshold", "orientation_tuning", "pair_correlations", "pathway_overlaps", "profile_overlap", "reliability", "ring_covariance", "ring_selectivity", "roughness", "signal_coordination", "smooth_ring", "sparseness", "synchrony_test", "temporal_pca", "trial_rates", "tuning_correlation", "tuning_curves", "tuning_synchrony_link", "weight_delay_correlation", "worst_overlap", "z_scores"]
