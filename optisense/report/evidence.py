"""The curve and the comparison that a report sets a design against, where they have to be computed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._setting import Setting
from ..design import Design
from ..errors import OptiSenseError
from ..problem import Problem
from ..selectors.greedy import GradientGreedy, Greedy
from ..selectors.random import RandomSelector
from ..study.runs import Failure, solve
from .wording import size

_DRAWS = 11
_COUNTS = 8
_GREEDY_ENTRIES = 3e8  # the work, as `Engine.effort` counts it, above which `GradientGreedy` stands in for `Greedy`
_LOADED = "The model is not stored with saved results, so {} cannot be computed."
_FREE = "These sensors were moved freely, with no list of candidate sites from which to compute {}."


@dataclass
class Curves:
    """Values by sensor count for each method, the bounds by count, and where they come from or why there are none."""

    note: str
    series: dict[str, dict[int, float]] = field(default_factory=dict)
    bounds: dict[int, float] = field(default_factory=dict)


@dataclass
class Comparison:
    """What other methods came to, and where that comes from or why there is nothing."""

    note: str
    rows: list[tuple[str, Design | Failure]] = field(default_factory=list)


def accuracy(value: float, reference: float, setting: Setting) -> float | None:
    """How many times as accurate `value` is as `reference`, on the scale of the efficiency; None if it has none."""
    if not math.isfinite(reference):
        return None
    if value == math.inf:
        return 0.0
    if setting.log_order:
        return math.exp(min((reference - value) / setting.log_order, 700))
    return reference / value if value > 0 and reference > 0 else None


def curves(design: Design, setting: Setting) -> Curves:
    """Quick designs of up to twice this one's size."""
    problem, count = design.problem, size(design)
    if setting.kind == "density":
        return Curves(
            "A density gives each cell's share of the sensors, whatever their number, so it has no curve."
        )
    if setting.kind == "paths":
        return Curves(
            "Each number of vehicles needs its own search for paths. Run a study over n_sensors for a curve."
        )
    if problem is None:
        free = not (setting.constraints or design.grades) and setting.edges is None
        if (
            free
            and design.selector in ("Greedy", "GradientGreedy")
            and len(design.history) == count
        ):
            return Curves(
                "From the steps of the saved search.",
                {design.selector: dict(enumerate(design.history, 1))},
            )
        return Curves(_LOADED.format("this curve"))
    if problem.n_sensors is None and not problem.budgeted:
        return Curves(_FREE.format("this curve"))
    most = min(max(2 * count, count + 5), len(problem.candidates))
    nested = (
        not problem.restricted and setting.edges is None
    )  # then each greedy design extends the one before
    counts = (
        [most]
        if nested
        else sorted({*np.linspace(1, most, _COUNTS).round().astype(int).tolist(), max(count, 1)})
    )
    selector = Greedy() if _affordable(problem, sum(counts)) else GradientGreedy()
    outcomes = {n: solve(_resized(problem, n), selector) for n in counts}
    values = {n: outcome.value for n, outcome in outcomes.items() if isinstance(outcome, Design)}
    failures = {n: outcome.cause for n, outcome in outcomes.items() if isinstance(outcome, Failure)}
    if not values:
        return Curves(f"The curve could not be computed: {failures[most]}.")
    if nested and isinstance(grown := outcomes[most], Design):
        values = dict(enumerate(grown.history, 1))
    note = f"Computed for this report with {selector.name}, a quick method that adds one sensor at a time."
    if failures:
        note += f" It found no layout for these counts: {', '.join(map(str, failures))} ({failures[min(failures)]})."
    return Curves(note, {selector.name: values})


def comparison(design: Design, setting: Setting) -> Comparison:
    """Quick rivals on the same problem."""
    problem = design.problem
    if problem is None:
        return Comparison(_LOADED.format("a comparison"))
    note = "The other rows were computed for this report, on the same problem."
    if setting.kind == "paths":
        still = np.repeat(design.positions[:, None], 2, axis=1)
        return Comparison(
            note, [("Staying at the starting points", _evaluated(problem, still, design.weights))]
        )
    if setting.kind == "density":
        return Comparison(note, [("An even spread", _evaluated(problem, problem.candidates))])
    if problem.n_sensors is None and not problem.budgeted:
        return Comparison(_FREE.format("a comparison"))
    selectors: list[Any] = [Greedy(), GradientGreedy()]
    if not _affordable(problem, size(design)):
        selectors, note = selectors[1:], f"{note} Greedy is left out, since it would take long."
    rows = [
        (selector.name, solve(problem, selector))
        for selector in selectors
        if selector.name != design.selector
    ]
    draws = [solve(problem, RandomSelector(0))]
    if isinstance(draws[0], Design):
        draws += [solve(problem, RandomSelector(seed)) for seed in range(1, _DRAWS)]
    draws.sort(key=lambda outcome: getattr(outcome, "value", math.inf))
    return Comparison(note, [*rows, (f"Random (median of {_DRAWS})", draws[len(draws) // 2])])


def _affordable(problem: Problem, steps: int) -> bool:
    information, engine = problem.objective.information, problem.objective.engine
    work = information.count * engine.effort(information.depth, information.size)
    return steps * problem.offer.stages * work <= _GREEDY_ENTRIES


def _resized(problem: Problem, count: int) -> Problem | Failure:
    try:
        return problem.replace(n_sensors=count)
    except OptiSenseError as error:
        return Failure.of(error)


def _evaluated(problem: Problem, *layout: Any) -> Design | Failure:
    try:
        return problem.evaluate(*layout)
    except OptiSenseError as error:
        return Failure.of(error)
