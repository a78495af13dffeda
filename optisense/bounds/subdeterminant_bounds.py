"""The strategies that bound subdeterminants by an envelope, and what each is allowed to cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Mask, Rows
from ..objectives import Objective, Selection
from ..objectives.relaxation import Derivatives, Relaxation, Restriction, Tangent
from ..spaces import Subsets
from .base import Bound
from .factorisation import ComplementFactorisation, Factorisation
from .linx import Linx
from .subdeterminant import Envelope, terms_of

_ACCURACY = 2e-3  # in the log-determinant
_THOROUGH_WHOLE = 400  # candidates, up to which a tree affords Newton steps on all of them
_QUICK_WHOLE = 200  # candidates, up to which `Auto` affords Newton steps on all of them
_QUICK_ROWS, _MOST_ROWS = 300, 1200  # in a working set
_QUICK_ENTRIES = 4_000_000  # of the covariance, in one tangent


@dataclass(frozen=True)
class SubdeterminantBound(Bound):
    """One envelope, for every term of the criterion.

    Attributes:
        whole: Whether the envelope works on all candidates at once.
        counted: Whether it needs all designs to have the same number of sensors.
        least_share: The share of the candidates to be chosen, below which others beat it.
    """

    name: str
    envelope: type[Envelope]
    whole: bool
    counted: bool = True
    least_share: float = 0.0

    def applies(self, objective: Objective, space: Subsets) -> bool:
        if space.upper.max() > 1 or (self.counted and not space.counted):
            return False
        return (
            not (self.whole and objective.count > _THOROUGH_WHOLE)
            and terms_of(objective) is not None
        )

    def relaxations(self, best: Selection, space: Subsets, thorough: bool) -> Iterator[Relaxation]:
        objective = best.objective
        if space.counted and space.size < self.least_share * np.count_nonzero(space.upper):
            return
        capacity = max(_MOST_ROWS, 3 * space.size)
        if not thorough:
            capacity = min(_QUICK_ROWS, _QUICK_ENTRIES // objective.count)
            if objective.count > (_QUICK_WHOLE if self.whole else np.inf):
                return
            if min(2 * space.size + 24, objective.count) > capacity:
                return
        relaxation = SubdeterminantRelaxation(self, best, space)
        relaxation.capacity, relaxation.max_rounds = capacity, 40 if thorough else 12
        yield relaxation


FACTORISATION = SubdeterminantBound("the factorisation bound", Factorisation, whole=False)
LINX = SubdeterminantBound("the linx bound", Linx, whole=True, counted=False, least_share=0.1)
COMPLEMENT = SubdeterminantBound(
    "the factorisation bound on the complement", ComplementFactorisation, True, least_share=0.4
)


class SubdeterminantRelaxation(Relaxation):
    """The criterion with an envelope in place of each log-determinant."""

    def __init__(self, bound: SubdeterminantBound, best: Selection, space: Subsets) -> None:
        self.objective, self.name, self.envelope = best.objective, bound.name, bound.envelope
        form = terms_of(self.objective)
        assert form is not None
        self.constant, self.scales = form[0], [term.scale for term in form[1]]
        self.minors = [term.minors() for term in form[1]]
        self._best, self._space, self._whole = best, space, bound.whole
        self._offered, self.barred = np.flatnonzero(space.upper), np.flatnonzero(space.upper == 0)
        self.size = self.objective.count if bound.whole else 40 + space.size

    def first_tangent(self) -> Tangent:
        rows = self._best.rows
        weights: Floats = np.ones(len(rows))
        if self._whole:
            rows, weights = self._offered, self._space.uniform()[self._offered]
        restriction = self.restricted(rows, weights, guess=True)
        return restriction.tangent(restriction.start)

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> SubdeterminantRestriction:
        return self._among(self._offered, self._space.fixed, rows, weights)

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> SubdeterminantRestriction:
        # Striking out the candidates that a node has lost makes its bound far tighter. That pays
        # where the tree has so few that it always offers all the others as `rows`.
        few = len(self._offered) <= 60 + 2 * self._space.size
        return self._among(rows if few else self._offered, taken, rows, weights)

    def _among(
        self, offered: Rows, taken: Rows, rows: Rows, weights: Floats
    ) -> SubdeterminantRestriction:
        free = np.zeros(self.objective.count, dtype=bool)
        free[offered] = True
        free[taken] = False
        among, left = np.flatnonzero(free), self._space.size - len(taken)
        envelopes = [
            self.envelope(minors.given(taken), among, rows[free[rows]], left)
            for minors in self.minors
        ]
        return SubdeterminantRestriction(self, envelopes, taken, free[rows], weights)

    def tolerance(self, integral: bool) -> float:
        unit = self.objective.unit(self._best.value) or 1.0
        return min(1e-4, _ACCURACY * sum(self.scales) / unit)


@dataclass(frozen=True, eq=False)
class _Point:
    value: float
    parts: list[Any]  # one point of each envelope, or none if the value is infinite


class SubdeterminantRestriction(Restriction[_Point]):
    """The envelopes are given `taken`, so only the weights that are `free` of those matter."""

    def __init__(
        self,
        relaxation: SubdeterminantRelaxation,
        envelopes: list[Envelope],
        taken: Rows,
        free: Mask,
        weights: Floats,
    ) -> None:
        self._objective, self._taken, self._free = relaxation.objective, taken, free
        self._barred = relaxation.barred
        self._terms = list(zip(relaxation.scales, envelopes))
        known = sum(scale * envelope.minors.known for scale, envelope in self._terms)
        self._constant = relaxation.constant - known
        self.start = self.at(weights) or _Point(np.inf, [])

    def at(self, weights: Floats) -> _Point | None:
        value, parts = self._constant, []
        for scale, envelope in self._terms:
            if (found := envelope.at(weights[self._free].clip(0, 1))) is None:
                return None
            value -= scale * found[0]
            parts.append(found[1])
        return _Point(value, parts)

    def value(self, point: _Point) -> float:
        return point.value

    def unit(self, value: float) -> float:
        return self._objective.unit(value) if value < np.inf else np.inf

    def derivatives(self, point: _Point) -> Derivatives:
        free = self._free
        sensitivity, hessian = np.zeros(len(free)), np.zeros((len(free), len(free)))
        block = np.s_[:, :] if free.all() else np.ix_(free, free)
        for (scale, envelope), part in zip(self._terms, point.parts):
            gradient, curvature = envelope.derivatives(part)
            sensitivity[free] += scale * gradient
            hessian[block] += scale * curvature
        return Derivatives(sensitivity, hessian, factored=False)

    def tangent(self, point: _Point) -> Tangent:
        alone = sum(scale * np.log(envelope.minors.diagonal) for scale, envelope in self._terms)
        alone = np.asarray(alone)
        alone[self._taken] = 0.0
        if not point.parts:  # Hadamard's inequality
            return Tangent.linear(self._constant, alone)
        among = self._terms[0][1].among
        intercept, slopes = 0.0, np.zeros(len(among))
        for (scale, envelope), part in zip(self._terms, point.parts):
            own, gradient = envelope.plane(part)
            intercept, slopes = intercept + scale * own, slopes + scale * gradient
        # A design with a row that was struck out gets no more than Hadamard's inequality gives.
        beyond = max(alone.clip(0).sum() - intercept - slopes.clip(max=0).sum(), 0.0)
        sensitivity = np.full(len(alone), beyond)
        sensitivity[among], sensitivity[self._taken] = slopes, 0.0
        sensitivity[self._barred] = slopes.min(initial=0.0)
        return Tangent.linear(self._constant - intercept, sensitivity)
