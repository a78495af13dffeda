"""The questions that a selector asks, put in the user's indices and answered by the objective."""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import index_array
from .._types import Floats, Rows
from .._warning import warn
from ..design import Design
from ..errors import InvalidInputError
from ..outcome import INEXACT_STEPS
from ..spaces import Subsets

if TYPE_CHECKING:
    from .problem import Problem


def checked_layouts(layouts: ArrayLike) -> Rows:
    """A ``(k, p)`` array of indices."""
    try:
        array = np.asarray(layouts)
    except ValueError:
        raise InvalidInputError("layouts must all have the same number of sensors") from None
    if array.shape == (0,):
        array = array.reshape(0, 0)
    if array.ndim != 2:
        raise InvalidInputError(
            f"layouts must be shaped (k, p), with a layout in each row, but has shape "
            f"{array.shape}; write [indices] for one layout"
        )
    return index_array(array.ravel(), "layouts").reshape(array.shape)


class Additions:
    """The sites that may join `chosen`. A scanning sensor joins in every stage."""

    def __init__(self, problem: Problem, chosen: ArrayLike | Design, grade: str | None) -> None:
        space, offer = problem.space, problem.offer
        if not isinstance(space, Subsets):
            raise InvalidInputError(
                f"sensors can be added only to subsets, and this problem has {space.noun}; "
                "use problem.sensitivity"
            )
        if isinstance(chosen, Design):
            rows = space.runs_of(chosen)
        else:
            rows = offer.rows(chosen, grades=grade, name="chosen")
        self._offer, self._selection = offer, problem.objective.at(rows)
        # The rows of one site in this grade lie at these distances from its first.
        self._offsets = offer.rows(offer.indices[:1], grades=grade)
        allowed = space.allowed(rows)
        stages = [allowed[offset : offset + offer.n_sites] for offset in self._offsets]
        self._sites = np.flatnonzero(stages[0] if len(stages) == 1 else np.all(stages, axis=0))

    def values(self) -> Floats:
        selection, values = self._selection, np.full(self._offer.n_sites, np.inf)
        sets = self._sites[:, None] + self._offsets
        if len(self._offsets) == 1:
            values[self._sites] = selection.values_after_adding(sets[:, 0])
        else:
            kept = np.tile(selection.rows, (len(sets), 1))
            values[self._sites] = selection.objective.values(np.hstack([kept, sets]))
        return values

    def best(self, below: float) -> int | None:
        if not isinstance(below, numbers.Real) or math.isnan(below):
            raise InvalidInputError(f"below must be a number, but is {below!r}")
        if not len(self._sites):
            return None
        if not self._selection.objective.exact_steps:
            warn(INEXACT_STEPS)
        if len(self._offsets) == 1:
            row = self._selection.best_addition(self._sites + self._offsets[0], below)
            return None if row is None else int(self._offer.indices[row])
        values = self.values()[self._sites]
        if values.min() == np.inf:
            promise = self._selection.promise()[self._sites[:, None] + self._offsets]
            site = self._sites[promise.sum(axis=1).argmax()]
        else:
            site = self._sites[values.argmin()]
        return int(self._offer.indices[site]) if values.min() <= below else None


def sensitivity(problem: Problem, design: Design | ArrayLike) -> Floats:
    objective, offer = problem.objective, problem.offer
    if not objective.differentiable:
        raise InvalidInputError(
            f"{problem.criterion.name} has no derivative; use problem.values_after_adding"
        )
    if not objective.additive:
        raise InvalidInputError(
            "weights have no meaning with a noise_covariance, so there is no derivative; "
            "use problem.values_after_adding"
        )
    selection = problem.space.selection(objective, problem.space.read(design, None, None, None))
    if selection.value == np.inf:
        raise InvalidInputError(
            f"a design of infinite value has no derivative ({selection.diagnosis()})"
        )
    axes = [length for length in (offer.stages, len(offer.grades)) if length > 1]
    return selection.sensitivity().reshape(*axes, offer.n_sites)
