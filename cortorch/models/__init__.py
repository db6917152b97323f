"""The reference networks. Called with no arguments, each is its paper's."""

from cortorch.models.layer4 import Layer4Network
from cortorch.models.pathway_assembly import PathwayAssembly
from cortorch.models.synfire_ring import SynfireRing
from cortorch.models.visual_memory import Recall, VisualMemory

__all__ = ["Layer4Network", "PathwayAssembly", "Recall", "SynfireRing", "VisualMemory"]
