"""Mechanisms wired together and run through time, at any size and wiring."""

from cortorch.circuits.activity import Activity
from cortorch.circuits.column_network import ColumnNetwork, Cycles
from cortorch.circuits.episode import Episode
from cortorch.circuits.gamma_layer import GammaLayer
from cortorch.circuits.macrocolumn import Macrocolumn
from cortorch.circuits.network import Network
from cortorch.circuits.nir import to_nir
from cortorch.circuits.pathway_network import PathwayNetwork
from cortorch.circuits.poisson_drive import PoissonDrive
from cortorch.circuits.projection import Projection
from cortorch.circuits.record import Record
from cortorch.circuits.spiking_network import SpikingNetwork

__all__ = [
    "Activity",
    "ColumnNetwork",
    "Cycles",
    "Episode",
    "GammaLayer",
    "Macrocolumn",
    "Network",
    "PathwayNetwork",
    "PoissonDrive",
    "Projection",
    "Record",
    "SpikingNetwork",
    "to_nir",
]
