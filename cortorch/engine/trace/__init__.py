"""From a neuron's step or a synapse's rule to a small graph, which each back end prints in its own language."""
