"""The reference networks. Called with no arguments, each is its paper's."""

from cortorch.models.gcal import GCAL
from cortorch.models.layer4 import Layer4Network
from cortorch.models.layer4_sheet import Layer4Sheet
from cortorch.models.pathway_assembly import PathwayAssembly
from cortorch.models.synfire_ring import SynfireRing
from cortorch.models.visual_memory import Recall, VisualMemory

__all__ = ["GCAL", "Layer4Network", "Layer4Sheet", "PathwayAssembly", "Recall", "SynfireRing", "VisualMemory"]
