"""Figures: data in, a Matplotlib Figure out."""

from cortorch.plot.faces import landmarks_on_faces
from cortorch.plot.layer4 import (
    correlation_histogram,
    field_shuffling,
    field_trajectories,
    honeycomb,
    orientation_curves,
    receptive_fields,
)
from cortorch.plot.maps import map_animation, orientation_map
from cortorch.plot.spikes import matrices, raster, traces, weight_histograms, wiring
from cortorch.plot.synchrony import cluster_maps, pair_correlogram, tuning_against_synchrony
from cortorch.plot.units import unit_responses

__all__ = [
    "cluster_maps",
    "correlation_histogram",
    "field_shuffling",
    "field_trajectories",
    "honeycomb",
    "landmarks_on_faces",
    "map_animation",
    "matrices",
    "orientation_curves",
    "orientation_map",
    "pair_correlogram",
    "raster",
    "receptive_fields",
    "traces",
    "tuning_against_synchrony",
    "unit_responses",
    "weight_histograms",
    "wiring",
]
