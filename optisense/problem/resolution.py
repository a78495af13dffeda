"""The part of a design's information that its digits, or numerical differences, resolve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky, triangle
from ..objectives import Selection
from ..objectives.matrix import MatrixObjective, MatrixSelection
from ..sensors.candidates import Candidates
from ..spaces import Layout
from ..systems.jitter import STRETCHES, doubtful, ties
from ..systems.precision import dependences
from ..systems.regression import Regression

if TYPE_CHECKING:
    from .problem import Problem

Factor = Callable[[Candidates], Floats]  # of one design's information, on any candidates


def resolved_selection(problem: Problem, selection: Selection, layout: Layout) -> Selection:
    """`selection`, or a singular one if its finite value rests on rounding or on jitter."""
    if not isinstance(selection, MatrixSelection) or selection.value == np.inf:
        return selection
    if not len(layout.rows):
        return selection
    objective, factor = selection.objective, partial(problem.space.factor, layout=layout)
    if isinstance(problem.model, Regression):
        chol = _beyond_rounding(problem, selection, factor, problem.model.regressor_errors)
    else:
        chol = resolved(problem, objective, selection.chol, factor)
    if chol is selection.chol:
        return selection
    sure = MatrixSelection(objective, selection.rows, chol)
    return sure if sure.value == np.inf else selection


def _beyond_rounding(
    problem: Problem, selection: MatrixSelection, factor: Factor, errors: Floats
) -> Cholesky:
    """A design's factor, made singular where only the regressors' `errors` separate unknowns."""
    objective, chol = selection.objective, selection.chol
    plain = objective.plain
    if len(errors) != objective.size:  # sensors of the user's own may add unknowns
        return chol
    if plain is objective and errors.max() * chol.condition(objective.scale) < 1e-2:
        return chol
    rows = np.vstack([plain.prior, factor(problem.offer)])
    if (T := dependences(rows, errors)) is None:
        return chol
    return Cholesky(triangle(objective.coded(rows @ T)), singular=True)


def resolved(
    problem: Problem, objective: MatrixObjective, chol: Cholesky, factor: Factor
) -> Cholesky:
    """`chol`, which `factor` gave, made singular where only jitter separates parameters."""
    if problem.estimate != "parameters":
        return chol
    members = problem.model.scenario_systems
    R, size = chol.R, chol.size // len(members)
    for i, member in enumerate(members):
        span, error = slice(i * size, (i + 1) * size), member.difference_error
        if error is None or not doubtful(R[:, span], error):
            continue
        prior = objective.prior[:, span]
        T = ties(R[:, span], (np.vstack([prior, factor(offer)]) for offer in _replicas(problem, i)))
        if T is not None:
            R = R.copy()
            R[:, span] = R[:, span] @ T
    return chol if R is chol.R else Cholesky.of_rows(R, objective.scale)


def _replicas(problem: Problem, scenario: int) -> Iterator[Candidates]:
    """A scenario's candidates, from differences with other steps. Each is computed once."""
    for stretch in STRETCHES:
        key = f"replica of scenario {scenario}", stretch
        if key not in problem._shared:
            replica, offers = problem.model.scenario_systems[scenario].replica(stretch), []
            with suppress(InvalidInputError):  # differences that do not settle show nothing
                offers.append(problem.sensors.make_offer(replica, "parameters"))
            problem._shared[key] = offers
        yield from problem._shared[key]
