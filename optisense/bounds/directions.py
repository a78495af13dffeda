"""The bound that counts directions: `q` readings cannot resolve more than `q` of them.

Whitened by the prior, a posterior variance is ``trace(Lambda R)``, where ``I - R`` has rank at most
`q` and no eigenvalue above 1. So for any multiplier ``mu >= 0``,

    trace(Lambda R) >= trace((Lambda - mu)+ R) + sum_j min(lambda_j, mu) - mu q.

The first term is a weighted A-criterion, which is relaxed in the usual way.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..objectives import Objective, Selection
from ..objectives.relaxation import Derivatives, Relaxation, Restriction, Tangent
from ..spaces import Subsets
from .base import Bound
from .directions_forms import Form, MatrixForm, form_of, supports

_FIRST_SHARE = 0.6  # of the level of the first direction that is left unresolved
_SOLVES, _THOROUGH_SOLVES = 3, 6
_WORTHWHILE = 0.01  # the share of the design's value that another multiplier must promise


class CountingDirections(Bound):
    """For a posterior variance and the discrete Kalman trace, with fewer readings than unknowns."""

    def applies(self, objective: Objective, space: Subsets) -> bool:
        return supports(objective)

    def relaxations(self, best: Selection, space: Subsets, thorough: bool) -> Iterator[Relaxation]:
        sensors = most_sensors(space)
        if (form := form_of(best.objective, sensors, thorough)) is None:
            return
        # The bound is concave in the multiplier, so its slope guides a bisection.
        low, share, high = 0.0, _FIRST_SHARE, 1.0
        for _ in range(_THOROUGH_SOLVES if thorough else _SOLVES):
            relaxation = CountingRelaxation(best.objective, space, form, share)
            yield relaxation
            slope = relaxation.slope()
            low, high = (share, high) if slope > 0 else (low, share)
            if abs(slope) * (high - low) < _WORTHWHILE * best.value:
                return
            # With precise sensors the best share is 1 itself.
            share = 1.0 if high == 1 and _FIRST_SHARE < low < 1 else (low + high) / 2


def most_sensors(space: Subsets) -> int:
    """No design has more rows."""
    if space.counted:
        return space.size
    return int(space.best(np.ones(len(space.upper))).upper_bound + 1e-6)


class CountingRelaxation(Relaxation):
    """The bound whose multiplier is this `share` of the first level that is left unresolved."""

    name = "counting directions"
    max_rounds = 12

    def __init__(self, objective: Objective, space: Subsets, form: Form, share: float) -> None:
        self._form, self._share = form, share
        self._objective, self._spread = objective, space.uniform()
        self._inner = _relaxation(form.minorant(share), self._spread)
        self.size, self.capacity = self._inner.size, self._inner.capacity
        self._latest: _Watched | None = None
        self._plain: Relaxation | None = None

    def first_tangent(self) -> Tangent:
        return self._inner.first_tangent()

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> Restriction:
        self._latest = _Watched(self._inner.restricted(rows, weights, guess), rows, weights)
        return self._latest

    def slope(self) -> float:
        """The derivative in the share, at the weights that were tried last."""
        if self._latest is None:
            return 0.0
        return self._form.slope(self._share, self._latest.rows, self._latest.weights)

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> Restriction:
        """This bound or the plain one, which catches up as the weights become whole."""
        self._plain = self._plain or _relaxation(self._objective, self._spread)
        options = [self._plain.at_node(taken, rows, weights)]
        if not isinstance(self._form, MatrixForm):
            options.append(self._inner.at_node(taken, rows, weights))
        elif (form := self._form.given(taken)).useful:
            inner = _relaxation(form.minorant(self._share), self._spread)
            options.append(inner.at_node(NO_ROWS, rows, weights))
        return max(options, key=lambda option: option.value(option.start))

    def tolerance(self, integral: bool) -> float:
        return 2e-3


def _relaxation(objective: Objective, spread: Floats) -> Relaxation:
    relaxation = objective.relaxation(spread)
    assert relaxation is not None
    return relaxation


class _Watched(Restriction[object]):
    """A restriction that remembers the last `weights` at which it was evaluated."""

    def __init__(self, inner: Restriction, rows: Rows, weights: Floats) -> None:
        self._inner, self.rows, self.weights = inner, rows, weights
        self.start, self.propped = inner.start, inner.propped

    def at(self, weights: Floats) -> object | None:
        self.weights = weights
        return self._inner.at(weights)

    def value(self, point: object) -> float:
        return self._inner.value(point)

    def unit(self, value: float) -> float:
        return self._inner.unit(value)

    def derivatives(self, point: object) -> Derivatives:
        return self._inner.derivatives(point)

    def tangent(self, point: object) -> Tangent:
        return self._inner.tangent(point)
