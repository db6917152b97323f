"""The ``cortorch`` command. Its help needs no heavy library, so all else is in `cortorch.cli.commands`."""

from __future__ import annotations

import atexit
import gc
import sys
from collections.abc import Sequence

import cortorch
from cortorch._util.waiting import share_cores
from cortorch.cli.catalogue import ABOUT, REPRODUCE, TRAIN

_USAGE = f"""\
usage: cortorch COMMAND ... [--help]

  train {{{",".join(TRAIN)}}}
                        train a network by its local rules and write a report
  reproduce {{{",".join(REPRODUCE)}}}
                        a paper's tables and figures, beside ours
  compare RUN...        a table and curves of runs and sweeps, with the spread over seeds
  recognize RUN PHOTOS  name the faces in photos, with a trained memory
  add-person RUN NAME PHOTOS
                        teach a trained memory a person, or more photos of one
  remove-person RUN NAME
                        make it forget one
  extract RUN IMAGES    the features of images, from a trained front end
  analyze RECORDING     tuning and synchrony in a recording, or in a run of the ring
  inspect FILE          what would be read from a recording or an image set, and what left out
  capacity              how many signals can N stochastic neurons carry?
  benchmark             check and time each back end on this machine
"""


def _networks_help(command: str) -> str:
    names = TRAIN if command == "train" else REPRODUCE
    listed = "".join(f"  {name:<10}{ABOUT[name]}\n" for name in names)
    return (
        f"usage: cortorch {command} NETWORK [flags]\n\n{listed}\n`cortorch {command} NETWORK --help` lists its flags."
    )


def _spare_the_collector() -> None:
    """The libraries make a million objects that live to the end. Searching those for garbage would take seconds."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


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
        if "torch" not in sys.modules:
            share_cores()  # a run is long, and others may come to the machine while it lasts
            _spare_the_collector()
        try:
            from cortorch.cli.commands import execute
        except KeyboardInterrupt:
            return 130
        return execute(args)
    return 0
