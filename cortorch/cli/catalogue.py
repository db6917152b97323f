"""What the command can run, by name. Nothing is imported until it is chosen."""

from __future__ import annotations

import importlib
from typing import Any

# A network plugs in here: its module under cortorch.experiments, and the class in it.
TRAIN = {
    "layer4": "layer4.train:Layer4Experiment",
    "memory": "memory.train:MemoryExperiment",
    "ring": "ring.train:RingExperiment",
    "pathways": "pathways.train:PathwaysExperiment",
    "frontend": "frontend.train:FrontendExperiment",
    "sheet": "sheets.macrocolumns:SheetExperiment",
    "maps": "sheets.maps:MapsExperiment",
}
REPRODUCE = {
    "layer4": "layer4.reproduce:Layer4Reproduction",
    "memory": "memory.reproduce:MemoryReproduction",
    "ring": "ring.reproduce:RingReproduction",
    "pathways": "pathways.reproduce:PathwaysReproduction",
}
# A command that uses finished runs: what describes its arguments, and what it does with them.
USE = {
    "recognize": ("memory.use:describe_recognize", "memory.use:recognize"),
    "add-person": ("memory.use:describe_add_person", "memory.use:add_person"),
    "remove-person": ("memory.use:describe_remove_person", "memory.use:remove_person"),
    "extract": ("frontend.extract:describe", "frontend.extract:extract"),
    "compare": ("compare:describe", "compare:compare"),
}
ABOUT = {
    "layer4": "a macrocolumn of cortical layer 4 learns receptive fields from touches of the skin (Gong 2008)",
    "memory": "layers of winner-take-all columns learn faces from photos (Jitsev and von der Malsburg 2009)",
    "ring": "spiking neurons on a ring learn their delays' timing by STDP (Akimitsu, Okabe and Hirose)",
    "pathways": "a read-out learns overlapping pathways of unreliable neurons (Smyrnakis and others)",
    "frontend": "a layer-4 convolution, or a stack of them, learns image features without labels",
    "sheet": "many macrocolumns of layer 4 learn side by side, and inhibit each other across their borders",
    "maps": "a sheet of cortex grows an orientation map, from blobs or your photos (Stevens and others 2013)",
}


def find(target: str) -> Any:
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"cortorch.experiments.{module}"), name)
