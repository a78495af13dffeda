"""Text for the terminal: messages, progress, and users' names made harmless."""

from __future__ import annotations

import argparse
import io
import re
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def tolerate_any_locale() -> None:
    """Write what the locale lacks as an escape, instead of failing."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def typed_text(argument: str) -> str:
    """An argument as it was typed, even if an ASCII locale could not decode it."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def printable(text: str) -> str:
    """One line, with escapes for the characters that a terminal would obey."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def show(lines: Iterable[str]) -> None:
    print("\n".join(map(printable, lines)))


def say(kind: str, message: object) -> None:
    print(f"optisense: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def add_progress(group: Any) -> None:
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="tell each step on standard error (default: only in a terminal)",
    )


class Progress:
    """Tells each step as it starts, with the time so far."""

    def __init__(self, asked: bool | None) -> None:
        self.shown = sys.stderr.isatty() if asked is None else asked
        self._start = time.perf_counter()

    def __call__(self, step: str) -> None:
        if self.shown:
            say(f"{time.perf_counter() - self._start:.1f} s", step)


def in_flags(flags: dict[str, str]) -> Callable[[str], str]:
    """A function that rewords a message's ``time_dim=`` as ``--time-dim``.

    It does so for the keywords in `flags`, and leaves quoted text as it is.
    """
    keyword = re.compile(rf"(?<![\w/.-])({'|'.join(flags)})=(True|False|None|(?=[-\w'\"]))?")
    pattern = re.compile(rf"{keyword.pattern}|(?<![\w=])'[^']*'")

    def flag(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        name = flags[found[1]]
        return {"": f"{name} ", "False": f"--no-{name[2:]}", "None": f"no {name}"}.get(
            found[2], name
        )

    return lambda message: pattern.sub(flag, message)
