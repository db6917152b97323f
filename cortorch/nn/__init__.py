"""Mechanisms. Each owns its state and its local rule, and can be used alone."""

from cortorch.nn.adex import AdEx
from cortorch.nn.anti_hebbian import AntiHebbianInhibition
from cortorch.nn.base import PlasticModule
from cortorch.nn.bidirectional import BidirectionalSynapse
from cortorch.nn.coding import RateToSpikes, SpikesToRates
from cortorch.nn.conductance_lif import ConductanceLIF
from cortorch.nn.delay_stdp import DelaySTDPSynapse
from cortorch.nn.fixed_inhibition import FixedInhibition
from cortorch.nn.gamma_column import GammaColumn
from cortorch.nn.hebbian import HebbianSynapse
from cortorch.nn.homeostatic_gain import HomeostaticGain
from cortorch.nn.homeostatic_threshold import HomeostaticThreshold
from cortorch.nn.izhikevich import Izhikevich
from cortorch.nn.lif import LIF
from cortorch.nn.neuron import Neuron
from cortorch.nn.pathway_readout import PathwayReadout
from cortorch.nn.rates import GapJunction, LeakyRate, LinearSynapse, NeighbourhoodMax
from cortorch.nn.sources import Modulator, PoissonSource
from cortorch.nn.spike_rules import AntiHebbianSynapse, RewardSynapse, ShortTermSynapse, StaticSynapse, TripletSynapse
from cortorch.nn.stochastic_population import StochasticPopulation
from cortorch.nn.synapse import Synapse
from cortorch.nn.textbook import BCMSynapse, OjaSynapse
from cortorch.nn.traces import Since, Trace
from cortorch.nn.two_compartment import TwoCompartmentNeuron
from cortorch.nn.two_compartment_spiking import TwoCompartmentSpiking
from cortorch.nn.whitening import Whitening
from cortorch.nn.wrappers import GammaWinner, Homeostatic

__all__ = [
    "LIF",
    "AdEx",
    "AntiHebbianInhibition",
    "AntiHebbianSynapse",
    "BCMSynapse",
    "BidirectionalSynapse",
    "ConductanceLIF",
    "DelaySTDPSynapse",
    "FixedInhibition",
    "GammaColumn",
    "GammaWinner",
    "GapJunction",
    "HebbianSynapse",
    "Homeostatic",
    "HomeostaticGain",
    "HomeostaticThreshold",
    "Izhikevich",
    "LeakyRate",
    "LinearSynapse",
    "Modulator",
    "NeighbourhoodMax",
    "Neuron",
    "OjaSynapse",
    "PathwayReadout",
    "PlasticModule",
    "PoissonSource",
    "RateToSpikes",
    "RewardSynapse",
    "ShortTermSynapse",
    "Since",
    "SpikesToRates",
    "StaticSynapse",
    "StochasticPopulation",
    "Synapse",
    "Trace",
    "TripletSynapse",
    "TwoCompartmentNeuron",
    "TwoCompartmentSpiking",
    "Whitening",
]
