"""From a layout to a design: its value, its status, and what a bound proves about it."""

from __future__ import annotations

import copy
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._warning import warn
from ..design import Design
from ..errors import InvalidInputError
from ..objectives import Selection
from ..outcome import Outcome, annotated
from ..spaces import Layout
from .accuracy import approximations, certificate, margin, remark
from .diagnosis import diagnosis, with_weak_bound
from .resolution import resolved_selection

if TYPE_CHECKING:
    from .problem import Problem

_OPTIMAL = 1e-9  # a relative gap that counts as none
_REFUTED = 1e-6  # a bound that passes a value by more than this share is not round-off
_BEST_OF_MODEL = "it is the best design of an approximate model, whose error is all the gap"


def scored(
    problem: Problem,
    layout: Layout,
    history: Iterable[float],
    stopped: str | None,
    solver: str | None,
) -> tuple[Design, Selection]:
    """The design of `layout` before any bound is known, and the selection that it was scored by."""
    selection = problem.space.selection(problem.objective, layout)
    selection = resolved_selection(problem, selection, layout)
    if selection.value == math.inf:
        status = annotated(diagnosis(problem, selection), problem.model.status_remark)
    elif doubt := selection.doubt():
        warn(doubt)
        unproven = f"nothing is proven, as {doubt}"
        status = annotated(stopped or Outcome.FEASIBLE, unproven, problem.model.status_remark)
    else:
        status = annotated(stopped or Outcome.FEASIBLE, *_remarks(problem, selection))
    design = Design(
        information=selection.information(),
        value=selection.value,
        bound=None,
        efficiency=None,
        history=tuple(map(float, history)),
        criterion=problem.criterion.name,
        solver=solver,
        reduction=copy.copy(problem.model.reduction_record),
        problem=problem,
        **{"status": status, **problem.space.fields(layout)},
    )
    return design, selection


def raises_bound(design: Design, bound: float | None) -> bool:
    """Whether `bound` says more than the one that `design` has."""
    if bound is None or not math.isfinite(bound) or design.outcome is Outcome.INFEASIBLE:
        return False
    return design.bound is None or bound > design.bound


def bounded(design: Design, bound: float | None, selection: Selection, proof: str | None) -> Design:
    """`design` with this bound and what follows from it."""
    if bound is None or not raises_bound(design, bound):
        return design
    if design.value == math.inf:
        return dataclasses.replace(design, bound=float(bound), efficiency=0.0)
    if selection.doubt():
        return design
    problem = design.problem
    unit = problem.objective.unit(design.value)
    if bound > design.value + _REFUTED * unit:
        warn(
            f"a bound of {bound:.9g} was dropped, since a design scores {design.value:.9g}; "
            f"{problem.criterion.name} is not convex as declared, its gradient or the selector's "
            "own bound is wrong, or round-off has spoilt the proof, which better scaled unknowns "
            "would prevent"
        )
        return design
    bound, methods = min(float(bound), design.value), approximations(problem)
    closed = design.value - bound <= _OPTIMAL * unit
    bound -= margin(methods, selection, bound)
    if not raises_bound(design, bound):
        return design
    if problem.space.listed:  # paths have a certificate of their own
        design = dataclasses.replace(design, certificate=certificate(proof, methods))
    if design.value - bound <= _OPTIMAL * unit:
        status = annotated(Outcome.OPTIMAL, *_remarks(problem, selection))
        return dataclasses.replace(design, bound=bound, efficiency=1.0, status=status)
    status = design.status
    if closed:
        status = annotated(Outcome.FEASIBLE, _BEST_OF_MODEL, *_remarks(problem, selection))
    efficiency = problem.objective.efficiency(design.value, bound)
    status = with_weak_bound(status, problem, selection, efficiency)
    return dataclasses.replace(design, bound=bound, efficiency=efficiency, status=status)


def checked_bound(bound: float | None) -> float | None:
    if bound is not None and (not isinstance(bound, numbers.Real) or math.isnan(bound)):
        raise InvalidInputError(f"bound must be a number or None, but is {bound!r}")
    return bound


def _remarks(problem: Problem, selection: Selection) -> list[str | None]:
    about_model = problem.model.status_remark or remark(approximations(problem))
    return [selection.remark() if len(selection.rows) else None, about_model]
