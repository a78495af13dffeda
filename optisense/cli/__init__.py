"""The ``optisense`` command.

Each subcommand is a module whose ``add_parser(subparsers)`` sets the default ``run``, a function
from the parsed arguments to the exit status. It may also set ``reword``, which puts the library's
messages in its own terms.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import OptiSenseError
from . import demo, map, reconstruct, run, select
from .terminal import say, tolerate_any_locale

_COMMANDS = (map, reconstruct, select, run, demo)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(**{"allow_abbrev": False, **options})

    def error(self, message: str) -> NoReturn:
        say("error", f"{message} (see '{self.prog} --help')")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 1 for a failure, 2 for wrong usage."""
    tolerate_any_locale()
    parser = _Parser(
        prog="optisense",
        description="Fast, certified sensor placement.",
        epilog="'optisense COMMAND --help' explains each command.",
    )
    parser.add_argument("--version", action="version", version=f"optisense {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    reword, said = getattr(args, "reword", str), set()

    def warn(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("warning", reword(str(message)))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            status = args.run(args)
        sys.stdout.flush()
        return status
    except SystemExit as stop:  # wrong usage that only the command could tell
        return int(stop.code or 0)
    except BrokenPipeError:
        # Send what is left nowhere, or the flush at exit fails again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (OptiSenseError, OSError) as error:
        say("error", reword(str(error)))
    except MemoryError:
        say("error", "out of memory; use fewer snapshots, a coarser grid or a lower rank")
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 1
