"""What each headline measure of our own reports means, and the papers that their figures cite."""

from __future__ import annotations

from typing import NamedTuple


class Paper(NamedTuple):
    short: str
    reference: str


GONG = Paper(
    "Gong 2008",
    "P. Gong (2008), Sensory Input Transformation in Layer 4 of Primary Somatosensory Cortex. Dissertation, University "
    "of North Carolina at Chapel Hill.",
)
JITSEV = Paper(
    "Jitsev and von der Malsburg 2009",
    "J. Jitsev and C. von der Malsburg (2009), Experience-driven formation of parts-based representations in a model "
    "of layered visual memory. arXiv:0905.2125.",
)
AKIMITSU = Paper(
    "Akimitsu, Okabe and Hirose",
    "T. Akimitsu, Y. Okabe and A. Hirose, Self-Organization of Clusters Having Locally Distributed Patterns for Highly "
    "Synchronized Inputs.",
)
SMYRNAKIS = Paper(
    "Smyrnakis and others",
    "I. Smyrnakis, M. Papadopouli, A. Pallagina and S. Smirnakis, Information Capacity of a Stochastically Responding "
    "Neuron Assembly.",
)
LIN = Paper(
    "Lin, Chen and Hung 2014",
    "C.-P. Lin, Y.-P. Chen and C. P. Hung (2014), Tuning and spontaneous spike time synchrony share a common structure "
    "in macaque inferior temporal cortex. Journal of Neurophysiology 112.",
)
STEVENS = Paper(
    "Stevens and others 2013",
    "J.-L. Stevens, J. Law, J. Antolík and J. Bednar (2013), the GCAL model. Journal of Neuroscience 33:15747.",
)

_SHEETS = {
    "omnipotency_alone": "The omnipotency of a macrocolumn without neighbours, which has learned for as long.",
    "omnipotency_of_all": "The same for a sum over all the macrocolumns that see part of the central one's patch.",
    "neighbour_correlation_across_borders": "The mean r between the rates of adjacent minicolumns of two macrocolumns.",
    "neighbour_correlation_within": "The same within the central macrocolumn.",
    "neighbour_distance_across_borders": "The mean distance between the field centres of adjacent minicolumns of two "
    "macrocolumns, in spacings of the thalamic units.",
    "neighbour_distance_within": "The same within the central macrocolumn.",
    "neighbour_step": "The mean difference between the orientations that adjacent units prefer, in degrees. It is 45 "
    "in a random map.",
    "map_selectivity": "The mean over units of one less the circular variance of their afferent drive by gratings.",
    "pinwheels": "How many points there are round which the preference goes through all orientations.",
    "column_spacing": "The distance after which the orientations repeat, in units, from the map's spectrum.",
    "pinwheel_density": "Pinwheels in a square whose side is that spacing. In many mammals it is near π.",
}
_LAYER_4 = {
    "omnipotency": "How well a weighted sum of the layer's rates tells apart two classes of stimuli that no weighted "
    "sum of its inputs can. It is a squared correlation from 0 to 1, averaged over random such tasks.",
    "omnipotency_untrained": "The same, of the network with its starting weights and with only its gains adapted.",
    "mean_squared_correlation": "The mean of r² between the rates of two units, over all pairs (aveC). Near 0, the "
    "units carry different information.",
    "mean_squared_correlation_untrained": "The same, with the starting weights and with only the gains adapted.",
    "neighbour_distance": "The mean distance between the field centres of adjacent minicolumns, in spacings of the "
    "thalamic units (aveD).",
    "orientation_selectivity": "One less the circular variance of a unit's answers to bars, averaged over units. It is "
    "0 without tuning, and 1 for a single orientation.",
    "field_differentiation": "The mean of (1 − cos φ) / 2 between two units' fields. It is 0 if all are alike, and 0.5 "
    "if they are unrelated.",
    "mean_rate": "The mean output of a unit on the test stimuli: in Hz for spiking neurons, and otherwise from 0 to 1.",
    "largest_gain": "The largest of the factors by which homeostasis scales the units' input.",
    "largest_omnipotency_gap": "The largest difference between our omnipotency and the thesis's, over its tables.",
}
_MEMORY = {
    "learning_error": "The share of the last training cycles whose winning identity unit stood for another person. "
    "Where it learned at once, the share of the training photos.",
    "trained_view_error": "The share of the training photos that are recalled as someone else, with learning off.",
    "half_hidden_error": "The same, when every second point of the face gives no input.",
    "replayed_parts": "The share of a person's parts that come back when only their identity unit is driven.",
    "integrator_agreement": "The share of faces on which another way to integrate the equations picks the same unit.",
    "winner_activity": "The winning units' mean activity at the end of a cycle, on the training photos.",
    "unknown_threshold": "The least confidence at which a face is given a name.",
    "unseen_error": "The share of the photos that were not learned from which are recalled as someone else.",
    "paper_protocol_error": "The same by the paper's protocol, in which the thresholds go on adapting during the test.",
    "nearest_neighbour_error": "The same for a baseline, which takes the training photo with the most similar code.",
    "nearest_imagined_error": "The same for a baseline that searches the averaged patterns which the memory was shown.",
    "unseen_named_rightly": "The share of the unseen photos that get the right name and pass the threshold.",
    "unseen_error_before_sleep": "The unseen error before the last phase, which evens out the units' thresholds.",
    "confidence_when_right": "The winners' activity in right recalls of unseen photos, over its usual level.",
    "confidence_when_wrong": "The same in wrong recalls.",
}
_RING = {
    "weight_delay_correlation": "Pearson's r between the input synapses' weights and delays. Near −1, only the short "
    "delays have kept their weight.",
    "selectivity": "(near − far) / (near + far), of the rates of neurons near to and far from the stimulus.",
    "selectivity_untrained": "The same before learning.",
    "roughness": "The share of a rate pattern's power that smoothing over 11 neighbours takes away.",
    "shortest_quartile_weight": "The mean weight of the quarter of synapses with the shortest delays, from 0 to 1.",
    "longest_quartile_weight": "The same for the quarter with the longest delays.",
    "latency_change": "How much later than before learning a neuron first answers a volley, in ms.",
    "lag1_covariance": "The covariance of adjacent neurons' rates over the patterns, as a share of their variance.",
    "map_error": "The mean distance from the centre of the activity to that of the stimulus, in neurons.",
    "criteria_met": "How many of the criteria in the table hold.",
    "criteria": "How many criteria there are.",
}
_PATHWAYS = {
    "miss_rate": "The share of trials in which a read-out unit stays silent under its own signal.",
    "interference_rate": "The share in which it is active under the signal of the pathway that overlaps its own most.",
    "spontaneous_rate": "The share in which it is active with no signal.",
    "pathways": "How many pathways there are.",
    "worst_overlap": "The most neurons that two pathways share.",
    "true_members": "The mean number of its pathway's neurons that a read-out unit has learned to count.",
    "false_members": "The mean number of other neurons that it counts.",
    "rates_within_limits": "How many simulated error rates lie within the binomial limits of the exact ones.",
    "rates_tested": "How many rates were compared.",
    "interfering_pairs": "How many pairs of pathways in the paper's example overlap too much.",
}
_FRONT_END = {
    "accuracy": "The share of the test images that a linear read-out of the trained layers' output classifies rightly.",
    "accuracy_untrained": "The same with the starting weights. Only the whitening and the gains are adapted.",
    "accuracy_random": "The same with random filters and a ReLU on the whitened patches.",
    "accuracy_kmeans": "The same with k-means on the whitened patches.",
    "accuracy_pixels": "The same on the pixels themselves.",
}
_SYNCHRONY = {
    "units": "How many units were read.",
    "units_tuned": "Those whose rate differs between the stimuli, at p < 0.01 by Kruskal and Wallis's test.",
    "decoding_accuracy": "The share of held-out single trials whose stimulus is named rightly, as a mean over stimuli.",
    "decoding_shuffled": "The same with shuffled stimuli, which is the level of chance.",
    "decoding_p": "The share of the shuffles that do as well.",
    "pairs_tested": "The pairs of units that were recorded together, and have enough spikes.",
    "pairs_significant": "Those that fire within a few ms of each other more often than all their jittered copies do.",
    "pairs_by_chance": "How many pairs would pass that test, at most, if none were synchronous.",
    "pairs_suspect": "The tested pairs that share a channel, or look like one unit that was sorted twice.",
    "median_sparseness": "Over units. It is 0 if a unit answers all stimuli alike, and 1 if it answers only one.",
    "median_reliability": "Over units, the correlation between the tuning in even and in odd repeats.",
    "tuning_link": "The correlation over pairs between how synchronous they are and how alike their tuning is.",
    "tuning_link_beyond_distance": "The same, with the effect of the distance between the units taken out.",
    "tuning_link_beyond_chance": "The same, with each pair's synchrony also taken relative to its chance level.",
    "tuning_link_significant": "The correlation of synchrony with tuning among the significant pairs alone (r_sig).",
    "clusters": "The number of clusters of tuning that fits best, by the Bayesian information criterion.",
    "tuning_consistency": "The correlation over pairs between how alike their tuning is in one set of stimuli and in "
    "the other. Where positions are known, the effect of distance is taken out.",
    "sparseness_consistency": "The correlation over units between their sparseness in the two sets of stimuli.",
    "readout_accuracy": "The share of held-out stimuli whose category a linear read-out of all units gets right.",
    "readout_shuffled": "The same with shuffled categories, which is the level of chance.",
}
DEFINITIONS = _LAYER_4 | _SHEETS | _MEMORY | _RING | _PATHWAYS | _FRONT_END | _SYNCHRONY
