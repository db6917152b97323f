"""The ``cortorch`` command. Its help needs no heavy library, so all else is in `cortorch._commands`."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from typing import Any

import cortorch
from cortorch._waiting import wait_politely

# A network plugs in here: its module under cortorch.experiments, and the class in it.
_TRAIN = {
    "layer4": "layer4.train:Layer4Experiment",
    "memory": "memory.train:MemoryExperiment",
    "ring": "ring.train:RingExperiment",
    "pathways": "pathways.train:PathwaysExperiment",
    "frontend": "frontend.train:FrontendExperiment",
}
_REPRODUCE = {
    "layer4": "layer4.reproduce:Layer4Reproduction",
    "memory": "memory.reproduce:MemoryReproduction",
    "ring": "ring.reproduce:RingReproduction",
    "pathways": "pathways.reproduce:PathwaysReproduction",
}
# A command that uses a trained run: what describes its arguments, and what it does with them.
_USE = {
    "recognize": ("memory.use:describe_recognize", "memory.use:recognize"),
    "add-person": ("memory.use:describe_add_person", "memory.use:add_person"),
    "extract": ("frontend.extract:describe", "frontend.extract:extract"),
}
_USAGE = f"""\
usage: cortorch COMMAND ... [--help]

  train {{{",".join(_TRAIN)}}}
                        train a network by its local rules and write a report
  reproduce {{{",".join(_REPRODUCE)}}}
                        a paper's tables and figures, beside ours
  recognize RUN PHOTOS  name the faces in photos, with a trained memory
  add-person RUN NAME PHOTOS
                        teach a trained memory one more person
  extract RUN IMAGES    the features of images, from a trained front end
  analyze RECORDING     tuning and synchrony in a recording, or in a run of the ring
  capacity              how many signals can N stochastic neurons carry?
  benchmark             check and time each back end on this machine
"""
_ABOUT = {
    "layer4": "a macrocolumn of cortical layer 4 learns receptive fields from touches of the skin (Gong 2008)",
    "memory": "layers of winner-take-all columns learn faces from photos (Jitsev and von der Malsburg 2009)",
    "ring": "spiking neurons on a ring learn their delays' timing by STDP (Akimitsu, Okabe and Hirose)",
    "pathways": "a read-out learns overlapping pathways of unreliable neurons (Smyrnakis and others)",
    "frontend": "a layer-4 convolution, or a stack of them, learns image features without labels",
}


def _experiment(target: str) -> Any:
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"cortorch.experiments.{module}"), name)


def _networks_help(command: str) -> str:
    names = _TRAIN if command == "train" else _REPRODUCE
    listed = "".join(f"  {name:<10}{_ABOUT[name]}\n" for name in names)
    return (
        f"usage: cortorch {command} NETWORK [flags]\n\n{listed}\n`cortorch {command} NETWORK --help` lists its flags."
    )


def main(args: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for a user's mistake, 128 + N after signal N."""
    args = sys.argv[1:] if args is None else args
    if not args or args[0] in ("-h", "--help"):
        print(_USAGE)
    elif args[0] == "--version":
        print(f"cortorch {cortorch.__version__}")
    elif args[0] in ("train", "reproduce") and args[1:] and args[1] in ("-h", "--help"):
        print(_networks_help(args[0]))
    else:
        wait_politely()  # a run is long, and others may come to the machine while it lasts
        try:
            from cortorch._commands import execute
        except KeyboardInterrupt:
            return 130
        return execute(args)
    return 0
