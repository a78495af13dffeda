"""The curve and the rivals that a report computes to set a design against."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._setting import Setting
from ..design import Design
from ..errors import OptiSenseError
from ..estimation.posterior import is_gaussian
from ..linalg.threads import serial_blas
from ..problem import Problem
from ..selectors.base import Selector
from ..selectors.greedy import GradientGreedy, Greedy
from ..selectors.random import RandomSelector
from ..study.runs import Failure, solve
from .wording import TERMS, scale_of, size

_DRAWS = 11
_COUNTS = 8
# The work, as `Engine.effort` counts it, above which `GradientGreedy` stands in for `Greedy`.
_GREEDY_ENTRIES = 3e8
# On a Gaussian field, all readings times the chosen ones, above which no further search is run.
_FIELD_ENTRIES = 1e6
_LOADED = "The model is not stored with saved results, so {} cannot be computed."
_FREE = "These sensors were moved freely, with no list of candidate sites from which to compute {}."


@dataclass
class Curves:
    """Each method's values, and the lower bounds, by sensor count."""

    note: str  # where they come from, or why there are none
    series: dict[str, dict[int, float]] = field(default_factory=dict)
    bounds: dict[int, float] = field(default_factory=dict)


@dataclass
class Comparison:
    """What other methods came to, and where that comes from or why there is nothing."""

    note: str
    rows: list[tuple[str, Design | Failure]] = field(default_factory=list)


def relative_merit(value: float, design: Design, setting: Setting) -> float | None:
    """How many times as good `value` is as the design's own; None if that has no scale."""
    reference, scale = design.value, scale_of(design)
    if not (math.isfinite(reference) and scale.has_shares):
        return None
    if value == math.inf:
        return 0.0
    if scale.in_nats:
        return value / reference if reference < 0 else None
    if setting.log_order:
        # A logarithmic criterion compares geometric means. The cap keeps `exp` finite.
        return math.exp(min((reference - value) / setting.log_order, 700))
    return reference / value if value > 0 and reference > 0 else None


def curves(design: Design, setting: Setting) -> Curves:
    """Quick designs of up to twice this one's size."""
    problem, count = design.problem, size(design)
    if reason := TERMS[setting.kind].no_curve:
        return Curves(reason)
    if problem is None:
        return _saved_curve(design, setting)
    if problem.n_sensors is None and not problem.space.budgeted:
        return Curves(_FREE.format("this curve"))
    if _large_field(design):
        return _own_curve(design)
    most = min(max(2 * count, count + 5), problem.offer.capacity)
    # If nothing restricts the choice, each greedy design extends the one before.
    nested = not problem.space.restricted and setting.edges is None
    spread = np.linspace(1, most, _COUNTS).round().astype(int).tolist()
    counts = [most] if nested else sorted({*spread, max(count, 1)})
    selector: Selector = Greedy()
    if problem.objective.differentiable and not _affordable(problem, sum(counts)):
        selector = GradientGreedy()
    outcomes = {n: solve(_resized(problem, n), selector) for n in counts}
    values = {n: outcome.value for n, outcome in outcomes.items() if isinstance(outcome, Design)}
    failures = {n: outcome.cause for n, outcome in outcomes.items() if isinstance(outcome, Failure)}
    if not values:
        return Curves(f"The curve could not be computed: {failures[most]}.")
    if nested and isinstance(grown := outcomes[most], Design):
        values = dict(enumerate(grown.history, 1))
    note = (
        f"Computed for this report with {selector.name}, "
        f"a quick method that adds one {design.setting.device} at a time."
    )
    if failures:
        missing = ", ".join(map(str, failures))
        note += f" It found no layout for these counts: {missing} ({failures[min(failures)]})."
    return Curves(note, {selector.name: values})


def _large_field(design: Design) -> bool:
    """Whether even a greedy search would make the report slow."""
    if not is_gaussian(design.problem):
        return False
    information = design.problem.offer.information
    return information.count * size(design) * information.depth**2 > _FIELD_ENTRIES


def _own_curve(design: Design) -> Curves:
    """The values of ever more of the design's own sensors."""
    rows, objective = design.problem.runs_of(design), design.problem.objective
    weights = np.ones(len(rows)) if design.problem.offer.repeated else design.weights
    counts = np.unique(np.linspace(1, len(rows), _COUNTS).round().astype(int)).tolist()
    with serial_blas():
        values = {n: objective.at(rows[:n], weights[:n]).value for n in counts}
    note = (
        "The first sensors of this layout's table, since a search would take long on this field. "
        "A layout that is chosen for a smaller count may do better."
    )
    return Curves(note, {"part of this layout": values})


def _saved_curve(design: Design, setting: Setting) -> Curves:
    """The steps of a greedy search, if they are the smaller designs that it would have given."""
    nested = not (setting.constraints or design.grades) and setting.edges is None
    greedy = design.selector in ("Greedy", "GradientGreedy")
    if not (nested and greedy and len(design.history) == size(design)):
        return Curves(_LOADED.format("this curve"))
    values = dict(enumerate(design.history, 1))
    return Curves("From the steps of the saved search.", {design.selector: values})


def _at_rest(problem: Problem, design: Design) -> tuple[str, Design | Failure]:
    still = np.repeat(design.positions[:, None], 2, axis=1)
    return "Staying at the starting points", _evaluated(problem, still, design.weights)


def _even_spread(problem: Problem, design: Design) -> tuple[str, Design | Failure]:
    return "An even spread", _evaluated(problem, problem.candidates)


# The one plain rival of each kind of design that the quick selectors do not search.
_BASELINES = {"paths": _at_rest, "density": _even_spread}


def comparison(design: Design, setting: Setting) -> Comparison:
    """Quick rivals on the same problem."""
    problem = design.problem
    if problem is None:
        return Comparison(_LOADED.format("a comparison"))
    note = "The other rows were computed for this report, on the same problem."
    if baseline := _BASELINES.get(setting.kind):
        return Comparison(note, [baseline(problem, design)])
    if problem.n_sensors is None and not problem.space.budgeted:
        return Comparison(_FREE.format("a comparison"))
    selectors: list[Selector] = [Greedy(), GradientGreedy()]
    if _large_field(design):
        selectors, note = [], f"{note} Other searches are left out, since they would take long."
    elif not _affordable(problem, size(design)):
        selectors, note = selectors[1:], f"{note} Greedy is left out, since it would take long."
    rows = [
        (selector.name, solve(problem, selector))
        for selector in selectors
        if selector.name != design.selector and not selector.refusal(problem)
    ]
    draws = [solve(problem, RandomSelector(0))]
    if isinstance(draws[0], Design):
        draws += [solve(problem, RandomSelector(seed)) for seed in range(1, _DRAWS)]
    draws.sort(key=lambda outcome: getattr(outcome, "value", math.inf))
    return Comparison(note, [*rows, (f"Random (median of {_DRAWS})", draws[len(draws) // 2])])


def _affordable(problem: Problem, steps: int) -> bool:
    objective = problem.objective
    return steps * problem.offer.stages * objective.count * objective.effort(1) <= _GREEDY_ENTRIES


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
