"""What a design says and proves where its model is only an approximation of the user's.

Every bound is lowered by the methods' estimated errors.
A finished design is then scored again by a more exact route, which tests that estimate.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

from .._approximation import Approximation
from .._warning import warn
from ..design import Design
from ..information.blocks import BlockInformation
from ..information.readings import ReadingInformation
from ..objectives import Selection
from ..outcome import Outcome, annotated
from .full_filter import full_trace

if TYPE_CHECKING:
    from .problem import Problem

_CAVEAT = ", with high probability only, since it allows for an estimate of the error of "
_SAFETY = 2.0  # on the error at one design, which stands for the error at all others
_POOR = 0.05  # a stated error from which the status names it; such estimates err high
_NOTABLE = 0.01  # a relative error of the value that the user must hear of


def approximations(problem: Problem) -> list[Approximation]:
    """The methods between the user's model and the one that is scored, each at its worst."""
    whole = problem.offer.information
    found = [system.approximation for system in problem.model.scenario_systems]
    for part in whole.parts if isinstance(whole, BlockInformation) else [whole]:
        if isinstance(part, ReadingInformation):
            found += part.readings.approximations
    by_error = sorted(filter(None, found), key=lambda each: each.error)
    return list({each.method: each for each in by_error}.values())


def margin(methods: list[Approximation], selection: Selection, value: float) -> float:
    """How far these methods may have moved the `value` of a design of the size of `selection`."""
    error = sum(method.error for method in methods)
    return error * selection.error_scale(value) if 0 < error < math.inf else error


def certificate(proof: str | None, methods: list[Approximation]) -> str | None:
    """`proof`, with a caveat if it rests on estimates of some methods' errors."""
    if proof is None or not methods:
        return proof
    own = proof.partition(_CAVEAT)[0]  # another design may have passed its certificate on
    return own + _CAVEAT + _names(methods)


def remark(methods: list[Approximation]) -> str | None:
    """For the status, if the methods' errors are large."""
    if not (poor := [each for each in methods if each.error > _POOR]):
        return None
    error = sum(each.error for each in poor)
    extent = f"about {error:.0%}" if error < 1 else "any amount"
    return f"the value may be off by {extent}, because of {_names(poor)}"


def _names(methods: list[Approximation]) -> str:
    return " and ".join(each.method for each in methods)


def verified(design: Design) -> Design:
    """A finished design, with its bound and status corrected if a more exact route disagrees."""
    problem = design.problem
    if design.value == math.inf or not (methods := approximations(problem)):
        return design
    space, layout = problem.space, problem.space.layout_of(design)
    if (reference := problem.objective.reference(len(design.indices))) is not None:
        value: float | None = space.selection(reference, layout).value
    else:
        value = full_trace(problem, layout)
    if value is None:
        return design
    selection = space.selection(problem.objective, layout)
    error, scale = abs(value - design.value), selection.error_scale(design.value)
    excess = _SAFETY * error - margin(methods, selection, design.value)
    if excess <= 1e-9 * scale:
        return design
    status = design.status
    if design.outcome is Outcome.OPTIMAL:
        status = annotated(Outcome.FEASIBLE, design.reason)
    if error > _NOTABLE * scale:
        note = (
            f"a more exact calculation scores this design {value:.6g}, not {design.value:.6g}, "
            f"because of {_names(methods)}; trust the value and the layout only that far"
        )
        warn(note)
        status = annotated(status, note)
    if design.bound is None or not math.isfinite(excess):
        return dataclasses.replace(design, bound=None, efficiency=None, status=status)
    bound = design.bound - excess
    efficiency = problem.objective.efficiency(design.value, bound)
    return dataclasses.replace(design, bound=bound, efficiency=efficiency, status=status)
