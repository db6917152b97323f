"""What the ``cortorch`` command does with its arguments."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import io
import itertools
import sys
import typing
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import tyro

from cortorch._util import checks as check
from cortorch._util.files import first_free
from cortorch._util.memory_limit import is_out_of_memory
from cortorch.cli.catalogue import REPRODUCE, TRAIN, USE, find
from cortorch.experiments.config import read_config
from cortorch.experiments.folder import RunFolder, last_folder
from cortorch.experiments.ranks import RankLostError, is_first_rank
from cortorch.experiments.report import Report
from cortorch.experiments.reproduction import reproduce
from cortorch.experiments.training import StoppedError, train

_FOLDER_HELP = """\
--config FILE reads settings from TOML; flags win over it.

--out DIR is the run folder. The default is a new one under runs/.

--resume goes on with the run in that folder, and --overwrite replaces it."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise check.InputError(f"{message}. See --help.")


def _explain(flags: Sequence[str], default: Any) -> str:
    """One line on why `flags` do not parse, in place of tyro's several."""
    kinds = {name.replace("_", "-"): kind for name, kind in typing.get_type_hints(type(default)).items()}
    words = [word for flag in flags for word in (flag.split("=", 1) if flag.startswith("--") else [flag])]
    changes: dict[str, Any] = {}
    while words:
        word = words.pop(0)
        name = word.removeprefix("--").replace("_", "-")
        if not word.startswith("--"):
            return f"unexpected argument {word!r}. See --help."
        if kinds.get(name.removeprefix("no-")) is bool:
            continue
        if name not in kinds:
            options = [f"--{known}" for known in (*kinds, "config", "out", "resume", "overwrite")]
            return f"unknown option {word}. {check.suggest(word, options)}"
        if not words or words[0].startswith("--"):
            return f"{word} needs a value."
        if typing.get_origin(kinds[name]) is tuple:
            listed = list(itertools.takewhile(lambda word: not word.startswith("--"), words))
            del words[: len(listed)]
            try:
                changes[name.replace("-", "_")] = tuple(map(typing.get_args(kinds[name])[0], listed))
            except ValueError:
                return f"{word} takes a number for each layer, with spaces between them. Got {' '.join(listed)!r}."
            continue
        value, allowed = words.pop(0), typing.get_args(kinds[name])
        if allowed and value not in allowed:
            return f"unknown {word} {value!r}. {check.suggest(value, allowed)}"
        try:
            changes[name.replace("-", "_")] = value if allowed else kinds[name](value)
        except ValueError:
            return f"{word} must be {'a whole number' if kinds[name] is int else 'a number'}, got {value!r}."
    dataclasses.replace(default, **changes)  # raises the config's own complaint
    return f"cannot read the options {' '.join(flags)}. See --help."


def _parse(prog: str, flags: Sequence[str], default: Any, description: str) -> Any:
    """`default` with `flags` applied. Paths that exist become absolute, so that config.toml works from anywhere."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            config = tyro.cli(type(default), prog=prog, args=flags, default=default, description=description)
    except SystemExit as stop:
        if not stop.code:
            raise
        raise check.InputError(_explain(flags, default)) from None
    paths = {name: Path(value).expanduser() for name in getattr(config, "paths", ()) if (value := vars(config)[name])}
    return dataclasses.replace(config, **{name: str(path.resolve()) for name, path in paths.items() if path.exists()})


def _run(prog: str, name: str, kind: Any, action: Callable[..., Report | None], args: Sequence[str]) -> None:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--overwrite", action="store_true")
    options, flags = parser.parse_known_args(args)
    reuse = options.resume or options.overwrite
    folder = RunFolder((options.out or last_folder(name)).expanduser(), name, options.resume, options.overwrite)
    config = folder.stored_config(kind.Config())
    if options.config:
        config = read_config(options.config, config, name)
    config = _parse(prog, flags, config, f"{kind.__doc__}\n\n{_FOLDER_HELP}")
    with contextlib.ExitStack() as stack:
        if is_first_rank() and (options.out or reuse):
            stack.enter_context(folder.claimed())
        elif is_first_rank():
            new = first_free(Path("runs", name), lambda path: RunFolder(path, name).claimed())
            folder = RunFolder(stack.enter_context(new), name)
        report = action(kind, config, folder)
    if report:
        print(report.verdict, *(f"Note: {note}" for note in report.notes), sep="\n")
        for measure, value in report.headlines().items():
            print(f"  {measure:<32}{value}")
        print(f"Report: {(folder.path / 'report.html').resolve()}")


def _network(command: str, args: Sequence[str]) -> None:
    targets = TRAIN if command == "train" else REPRODUCE
    if not args or args[0].startswith("-"):
        raise check.fail(command, f"name a network first: {', '.join(targets)}.")
    name = check.choice(command, "network", args[0], targets)
    prog, kind = f"cortorch {command} {name}", find(targets[name])
    if command == "train":
        _run(prog, name, kind, train, args[1:])
    else:
        _run(prog, f"reproduce-{name}", kind, reproduce, args[1:])


def _dispatch(args: Sequence[str]) -> int:
    if args[0] == "analyze":
        kind, action = find("synchrony.study:Study"), find("synchrony.analyze:analyze")
        first = ["--recording"] if args[1:] and not args[1].startswith("-") else []
        _run("cortorch analyze [RECORDING]", "analyze", kind, action, [*first, *args[1:]])
    elif args[0] == "capacity":
        default, about = find("pathways.calculator:CapacityConfig")(), "How many signals can N neurons carry?"
        print(find("pathways.calculator:answer")(_parse("cortorch capacity", args[1:], default, about)))
    elif args[0] in USE:
        describe, action = map(find, USE[args[0]])
        parser = _Parser(f"cortorch {args[0]}", allow_abbrev=False)
        describe(parser)
        action(parser.parse_intermixed_args(args[1:]))
    elif args[0] == "benchmark":
        default, about = find("benchmark:BenchmarkConfig")(), "Check and time each back end on this machine."
        return int(not find("benchmark:benchmark")(_parse("cortorch benchmark", args[1:], default, about)))
    else:
        commands = ("train", "reproduce", *USE, "analyze", "capacity", "benchmark")
        _network(check.choice("usage", "command", args[0], commands), args[1:])
    return 0


def execute(args: Sequence[str]) -> int:
    """Run a command, and turn what goes wrong into one line and an exit status."""
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show must not end a run
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"cortorch: warning: {message}", file=sys.stderr)
            return _dispatch(args)
    except check.InputError as error:
        status, message = 2, f"error: {error}"
    except OSError as error:
        status, message = 2, f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
    except RankLostError as error:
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
