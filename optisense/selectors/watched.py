"""Searches that show their progress, keep to a time limit, and survive Ctrl-C."""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np

from .._watch import TimeIsUp, Watch, is_part, watching
from ..design import Design
from ..problem import Problem
from .base import subsets_of
from .greedy import gradient_greedy

INTERRUPTED = "stopped: interrupted; this is the best design so far"
_TIMED_OUT = "stopped: the time ran out, and this is the best design so far; raise time_limit"


def watched(
    problem: Problem, search: Callable[[], Design], seconds: float | None, progress: bool | None
) -> Design:
    """The design of `search`, or if that is cut short the best one that it reached."""
    if progress is None:
        interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        progress = interactive and not is_part()
    subsets = problem.space.integral  # the others have loops that stop in good order
    watch = Watch(problem.objective, seconds, progress, unwinds=subsets)
    try:
        with watching(watch):
            return search()
    except TimeIsUp:
        stopped = _TIMED_OUT
    except KeyboardInterrupt:
        if is_part() or not subsets:
            raise
        stopped = INTERRUPTED
    if watch.best is not None and watch.best.value < np.inf:
        rows = watch.best.rows
    else:  # the quickest steps finish what the exact ones began
        begun = None if watch.growing is None else watch.growing.rows
        rows = gradient_greedy(problem.objective, subsets_of(problem), start=begun)[0]
    return problem.with_bound(problem.design(np.sort(rows), stopped=stopped), *watch.proof)
