"""From a command line to a finished run folder, for our commands and for users' scripts alike."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cortorch._util import checks as check
from cortorch._util.files import first_free
from cortorch._util.memory_limit import is_out_of_memory
from cortorch.experiments import flags, sweep
from cortorch.experiments.config import read_config
from cortorch.experiments.folder import SWEEP, RunFolder, last_folder
from cortorch.experiments.ranks import RankLostError, is_first_rank
from cortorch.experiments.report import Report, print_report
from cortorch.experiments.training import Experiment, StoppedError, train

Action = Callable[[Any, Any, RunFolder], Report | None]

_FOLDER_HELP = """\
--config FILE reads settings from TOML; flags win over it.

--out DIR is the run folder. The default is a new one under runs/.

--resume goes on with the run in that folder, and --overwrite replaces it."""
_SWEEP_HELP = """\
--seeds N runs so many seeds, and --sweep NAME=A,B,C each of those values of a setting. Each run gets a folder under
--out. --index K runs only the one with that number, counted from 0."""


def _parser() -> flags.Parser:
    parser = flags.Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--overwrite", action="store_true")
    return parser


def folder_for(name: str, out: Path | None, resume: bool, overwrite: bool) -> RunFolder:
    return RunFolder((out or last_folder(name)).expanduser(), name, resume, overwrite)


@contextmanager
def claimed(folder: RunFolder, is_named: bool) -> Iterator[RunFolder]:
    """This folder if the user has named it or asks to go on with it, and otherwise a new one under runs/."""
    with ExitStack() as stack:
        if is_first_rank() and (is_named or folder.resume or folder.overwrite):
            stack.enter_context(folder.claimed())
        elif is_first_rank():
            new = first_free(Path("runs", folder.name), lambda path: RunFolder(path, folder.name).claimed())
            folder = RunFolder(stack.enter_context(new), folder.name)
        yield folder


def _act(kind: Any, action: Action, config: Any, folder: RunFolder, options: argparse.Namespace) -> Path:
    with claimed(folder, options.out is not None) as folder:
        report = action(kind, config, folder)
    if report:
        print_report(report, folder.path)
    return folder.path


def run(prog: str, name: str, kind: Any, action: Action, args: Sequence[str]) -> None:
    """A command that fills a run folder, and has no sweeps."""
    options, rest = _parser().parse_known_args(args)
    folder = folder_for(name, options.out, options.resume, options.overwrite)
    config = folder.stored_config(kind.Config())
    if options.config:
        config = read_config(options.config, config, name)
    _act(kind, action, flags.parse(prog, rest, config, f"{kind.__doc__}\n\n{_FOLDER_HELP}"), folder, options)


def run_training(prog: str, name: str, kind: type[Experiment], args: Sequence[str]) -> Path | None:
    """One run or a sweep. It returns the folder of a single run that was given no --out."""
    parser = _parser()
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--sweep", action="extend", nargs="+", default=[])
    parser.add_argument("--index", type=int)
    options, rest = parser.parse_known_args(args)
    folder = folder_for(name, options.out, options.resume, options.overwrite)
    plan = sweep.Sweep(folder.stored_config(kind.Config()), {})
    if folder.resume and (folder.path / SWEEP).exists():
        plan = plan.with_file(folder.path / SWEEP, name)
    earlier = plan
    if options.config:
        plan = plan.with_file(options.config, name)
    config = flags.parse(prog, rest, plan.base, f"{kind.__doc__ or ''}\n\n{_FOLDER_HELP}\n\n{_SWEEP_HELP}")
    plan = plan._replace(base=config).with_flags(options.sweep, options.seeds, rest)
    plan = plan.added_to(earlier) if earlier.values else plan
    if options.index is not None and not (plan.values and options.out):
        raise check.InputError("--index picks a run of a sweep. Give --seeds or --sweep, and --out.")
    if not plan.values:
        path = _act(kind, train, plan.base, folder, options)
        return None if options.out else path
    sweep.run(plan, kind, folder, is_named=options.out is not None, index=options.index)
    return None


def exit_status(command: Callable[[], int | None]) -> int:
    """Run a command, and turn what goes wrong into one line and an exit status."""
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show must not end a run
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"cortorch: warning: {message}", file=sys.stderr)
            return command() or 0
    except check.InputError as error:
        status, message = 2, f"error: {error}"
    except OSError as error:
        status, message = 2, f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
    except (RankLostError, sweep.RunsFailedError) as error:
        status, message = 1, f"error: {error}"
    except StoppedError as error:
        status, message = error.status, f"stopped: {error}"
    except KeyboardInterrupt:
        status, message = 130, "stopped. --resume goes on from what was saved."
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        status, message = 2, "error: out of memory. Choose a smaller network or batch."
    print(f"cortorch: {message}", file=sys.stderr)
    return status
