"""The search for the multiplier that makes the bound from clipped sensitivities tightest.

The multiplier is a whitening `W` for each term. The bound is a saddle point, linear in the weights
and convex along the paths ``W exp(H / 2)``, where its curvature is at most about 1. With 1 for the
curvature, the best `H` is explicit and leaves a quadratic program in the weights. So each step
solves that program and moves `W`, with momentum that is reset whenever it points uphill
(O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes", Found. Comput. Math.).
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..linalg.cholesky import times, triangle
from ..objectives import Objective
from ..objectives.matrix_relaxation import weighted_rows
from ..objectives.relaxation import Derivatives, Relaxation, Restriction, Tangent
from .clipped_terms import Term, clipped_factors, clipped_traces, overlaps

_MOMENTUM = 0.8
_FLATNESS = 30  # how much more than the quadratic model promises may still be gained
_ROUND_STEPS, _NODE_STEPS = 40, 3


def clipped_tangent(
    terms: Sequence[Term],
    whitenings: Sequence[Floats],
    taken: Rows = NO_ROWS,
    floors: Sequence[float] | None = None,
) -> Tangent:
    """The bound for any regular `whitenings`, on the designs that contain `taken`.

    A term's sensitivities below its floor are left unclipped, which saves time.
    """
    # A triangular whitening has a determinant that is known to full precision.
    lower = [triangle(W.T).T for W in whitenings]
    constant = 0.0
    for term, W in zip(terms, lower):
        logdet = -2 * np.log(np.abs(W.diagonal())).sum()
        known = clipped_traces(term.known(taken), W)[0] + term.rest[taken].sum()
        constant += term.shift - term.scale * (logdet - len(W) + known)
    sensitivity = partial(_sensitivity, terms, lower, floors or [0.0] * len(terms))
    return Tangent(operator.neg, -float(constant), sensitivity, 0.0)


def _sensitivity(
    terms: Sequence[Term], whitenings: Sequence[Floats], floors: Sequence[float], rows: Rows | None
) -> Floats:
    parts = [
        term.scale * (term.sensitivity(W, floor, rows) + term.rest[... if rows is None else rows])
        for term, W, floor in zip(terms, whitenings, floors)
    ]
    return np.sum(parts, axis=0)


class ClippedRelaxation(Relaxation):
    """A sum of `terms`. The working sets share `steps` steps. Each starts where the last ended."""

    name = "clipped sensitivities"

    def __init__(
        self,
        objective: Objective,
        terms: Sequence[Term],
        whitenings: Sequence[Floats],
        design: Rows,
        steps: int,
    ) -> None:
        self.objective, self.terms, self.whitenings = objective, terms, whitenings
        self.design, self.steps = design, steps
        self.size, self.max_rounds = 24, 8

    def first_tangent(self) -> Tangent:
        floors = [
            float(clipped_traces(term.information.factors(self.design), W).max())
            for term, W in zip(self.terms, self.whitenings)
        ]
        return clipped_tangent(self.terms, self.whitenings, floors=floors)

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> ClippedModel:
        return ClippedModel(_Task(self, NO_ROWS, rows, weights, root=True), self.whitenings)

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> ClippedModel:
        return ClippedModel(_Task(self, taken, rows, weights, root=False), self.whitenings)

    def tolerance(self, integral: bool) -> float:
        return 5e-4


class _Task:
    """What the successive models of one working set share."""

    def __init__(
        self, relaxation: ClippedRelaxation, taken: Rows, rows: Rows, weights: Floats, root: bool
    ) -> None:
        self.relaxation, self.taken, self.rows, self.weights = relaxation, taken, rows, weights
        self.root, self.steps = root, min(relaxation.steps, _ROUND_STEPS) if root else _NODE_STEPS
        self.known = [term.known(taken) for term in relaxation.terms]
        self.factors = [term.information.factors(rows) for term in relaxation.terms]


@dataclass(frozen=True, eq=False)
class _Point:
    weights: Floats
    value: float


class ClippedModel(Restriction[_Point]):
    """The quadratic model of the bound near some `whitenings`, reached at these `velocities`."""

    def __init__(
        self,
        task: _Task,
        whitenings: Sequence[Floats],
        velocities: Sequence[Floats] = (),
        step: int = 1,
    ) -> None:
        self.task, self.terms, self.whitenings = task, task.relaxation.terms, whitenings
        self.velocities, self.step = velocities, step
        count = len(task.rows)
        self._constant, self._linear, self._hessian = 0.0, np.zeros(count), np.zeros((count, count))
        self._parts = []
        for term, W, known, Z in zip(self.terms, whitenings, task.known, task.factors):
            (own,), (base,) = clipped_factors(known, W)
            traces, B = clipped_factors(Z, W)
            lack = np.eye(len(W)) - base.T @ base
            filled = np.einsum("ijk,ijk->i", times(B, lack), B)
            logdet = own + term.rest[task.taken].sum() - 2 * np.linalg.slogdet(W)[1] - len(W)
            self._constant += term.shift - term.scale * float(logdet - np.vdot(lack, lack) / 2)
            self._linear += term.scale * (traces + term.rest[task.rows] + filled)
            self._hessian += term.scale * overlaps(B)
            self._parts.append((traces, lack, B))
        self.start = self.at(task.weights)

    def at(self, weights: Floats) -> _Point:
        change = (self._hessian @ weights / 2 - self._linear) @ weights
        return _Point(weights, self._constant + float(change))

    def value(self, point: _Point) -> float:
        return point.value

    def unit(self, value: float) -> float:
        return self.task.relaxation.objective.unit(value)

    def derivatives(self, point: _Point) -> Derivatives:
        sensitivity = self._linear - self._hessian @ point.weights
        return Derivatives(sensitivity, self._hessian, factored=False)

    def _descents(self, point: _Point) -> list[Floats]:
        """``I - sum_i w_i min(X_i, I)`` for each term, which is zero at its best whitening."""
        stacks = [(lack, weighted_rows(B, point.weights)) for _, lack, B in self._parts]
        return [lack - rows.T @ rows for lack, rows in stacks]

    def _inner(self, first: Sequence[Floats], second: Sequence[Floats]) -> float:
        return sum(term.scale * np.vdot(a, b) for term, a, b in zip(self.terms, first, second))

    def successor(self, point: _Point, accuracy: float) -> ClippedModel | None:
        descents = self._descents(point)
        remaining = _FLATNESS * self._inner(descents, descents) / 2
        if self.step >= self.task.steps or remaining <= accuracy * self.unit(point.value):
            return None
        velocities = moves = descents
        if self._inner(descents, self.velocities) > 0:
            velocities = [d + _MOMENTUM * v for d, v in zip(descents, self.velocities)]
            moves = [d + _MOMENTUM * v for d, v in zip(descents, velocities)]
        whitenings = list(map(_moved, self.whitenings, moves))
        return ClippedModel(self.task, whitenings, velocities, self.step + 1)

    def tangent(self, point: _Point) -> Tangent:
        whitenings = list(map(_moved, self.whitenings, self._descents(point)))
        if self.task.root:
            self.task.relaxation.whitenings = whitenings
            self.task.relaxation.steps -= self.step
        heavy = point.weights >= 0.05 * point.weights.max()
        floors = [0.95 * float(traces[heavy].min()) for traces, _, _ in self._parts]
        return clipped_tangent(self.terms, whitenings, self.task.taken, floors)


def _moved(W: Floats, H: Floats) -> Floats:
    """``W exp(H / 2)``, with the step cut to where the model can be trusted."""
    levels, axes = np.linalg.eigh(H)
    return W @ ((axes * np.exp(levels.clip(-1.5, 1.5) / 2)) @ axes.T)
