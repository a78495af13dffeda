"""The clock and the progress of the search that is running in this thread."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0  # a search that ends sooner shows nothing


class TimeIsUp(BaseException):
    """Unwinds a search as Ctrl-C does, past any handler of ordinary errors."""


class Watch:
    """What a search has reached, so that it can end at any moment.

    Attributes:
        best: The best feasible selection of `objective` so far.
        growing: The latest unfinished one.
        proof: The highest proven bound, and its name.
    """

    def __init__(self, objective: Any, seconds: float | None, shown: bool, unwinds: bool) -> None:
        self.objective, self._shown, self._unwinds = objective, shown, unwinds
        self._started = time.perf_counter()
        self.deadline = self._started + (math.inf if seconds is None else seconds)
        self.best: Any = None
        self.growing: Any = None
        self._bar: Any = None
        self.proof: tuple[float | None, str | None] = None, None

    def tick(self) -> None:
        now = time.perf_counter()
        if self._unwinds and now >= self.deadline:
            raise TimeIsUp
        if self._shown and now - self._started >= _QUIET_SECONDS:
            self._show(now - self._started)

    def _show(self, seconds: float) -> None:
        from tqdm import tqdm

        bar: Any = self._bar
        if bar is None:
            bar = self._bar = tqdm(bar_format="{desc}", file=sys.stderr, leave=False)
        facts = [f"Searching for {seconds:.0f} s"]
        if self.best is not None:
            facts.append(f"best {self.best.value:.6g}")
        elif self.growing is not None:
            facts.append(f"{len(self.growing.rows)} placed")
        if self.proof[0] is not None:
            facts.append(f"bound {self.proof[0]:.6g}")
        if (text := ", ".join(facts)) != bar.desc:
            bar.set_description_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)
_part: ContextVar[bool] = ContextVar("part", default=False)


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)
        watch.close()


@contextmanager
def part_of_a_larger_job() -> Iterator[None]:
    """Searches in here show no progress of their own, and Ctrl-C ends the whole job."""
    token = _part.set(True)
    try:
        yield
    finally:
        _part.reset(token)


def is_part() -> bool:
    return _part.get()


def checkpoint() -> None:
    """Show progress, and end the search here if its time is up."""
    if (watch := _watch.get()) is not None:
        watch.tick()


def out_of_time() -> bool:
    """For a loop that can stop in good order."""
    return (watch := _watch.get()) is not None and time.perf_counter() >= watch.deadline


def reached(selection: Any, feasible: bool = True) -> None:
    """Note a design, or an unfinished one, on the way."""
    if (watch := _watch.get()) is None or selection.objective is not watch.objective:
        return
    if not feasible:
        watch.growing = selection
    elif watch.best is None or selection.score < watch.best.score:
        watch.best = selection
    watch.tick()


def proved(objective: Any, bound: float, name: str) -> None:
    """Note a lower bound on the way."""
    watch = _watch.get()
    if watch is None or objective is not watch.objective:
        return
    if watch.proof[0] is None or bound > watch.proof[0]:
        watch.proof = bound, name
