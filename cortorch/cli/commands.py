"""What the ``cortorch`` command does with its arguments."""

from __future__ import annotations

from collections.abc import Sequence

from cortorch._util import checks as check
from cortorch.cli.catalogue import REPRODUCE, TRAIN, USE, find
from cortorch.experiments import command
from cortorch.experiments.flags import Parser, parse
from cortorch.experiments.reproduction import reproduce


def _network(verb: str, args: Sequence[str]) -> None:
    targets = TRAIN if verb == "train" else REPRODUCE
    if not args or args[0].startswith("-"):
        raise check.fail(verb, f"name a network first: {', '.join(targets)}.")
    name = check.choice(verb, "network", args[0], targets)
    prog, kind = f"cortorch {verb} {name}", find(targets[name])
    if verb == "train":
        command.run_training(prog, name, kind, args[1:])
    else:
        command.run(prog, f"reproduce-{name}", kind, reproduce, args[1:])


def _dispatch(args: Sequence[str]) -> int:
    if args[0] == "analyze":
        kind, action = find("synchrony.study:Study"), find("synchrony.analyze:analyze")
        first = ["--recording"] if args[1:] and not args[1].startswith("-") else []
        command.run("cortorch analyze [RECORDING]", "analyze", kind, action, [*first, *args[1:]])
    elif args[0] == "inspect":
        from cortorch.cli.inspection import inspect  # which loads the readers

        inspect(args[1:])
    elif args[0] == "capacity":
        default, about = find("pathways.calculator:CapacityConfig")(), "How many signals can N neurons carry?"
        print(find("pathways.calculator:answer")(parse("cortorch capacity", args[1:], default, about)))
    elif args[0] in USE:
        describe, action = map(find, USE[args[0]])
        parser = Parser(f"cortorch {args[0]}", allow_abbrev=False)
        describe(parser)
        action(parser.parse_intermixed_args(args[1:]))
    elif args[0] == "benchmark":
        default, about = find("benchmark:BenchmarkConfig")(), "Check and time each back end on this machine."
        return int(not find("benchmark:benchmark")(parse("cortorch benchmark", args[1:], default, about)))
    else:
        commands = ("train", "reproduce", *USE, "analyze", "inspect", "capacity", "benchmark")
        _network(check.choice("usage", "command", args[0], commands), args[1:])
    return 0


def execute(args: Sequence[str]) -> int:
    return command.exit_status(lambda: _dispatch(args))
