"""The error that a given filter gain leaves on a large sparse system.

A reduced model's gain is nearly the best one, so this error is the full model's Kalman trace to
second order. It comes from a Lyapunov equation of the full closed loop, with no projection.
"""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._types import Floats
from .adi import gramian_blocks
from .pencil import Pencil

# Shares of the noise's amplitude that the iteration has not followed yet.
_NEARLY = 1e-4  # from here it may end, once its last step has added nothing
_WHOLLY = 1e-7
_NOTHING = 1e-8  # of the error

Reader = Callable[[Floats], Floats]


def tracking_error(
    pencil: Pencil,
    B: Floats,
    gain: Floats,
    read: Reader,
    weigh: Callable[[Floats], float],
    predicted: bool,
) -> float:
    """The steady error of the filter that adds `gain` times the innovation to its estimate.

    It is infinite if the filter is unstable, and NaN if the iteration does not settle.

    Args:
        read: The readings of each column of states, which have unit noise.
        weigh: The sum of the weighted squares of some columns of states.
        predicted: In discrete time, whether the error is that before a reading.
    """
    feedback = pencil.apply(gain) if pencil.discrete else gain
    updated = pencil.discrete and not predicted
    starts = np.hstack([pencil.solve_mass(B), feedback])
    terms = [weigh(gain) if updated else 0.0]
    for Z, left in gramian_blocks(_Loop(pencil, feedback, read), starts):
        terms.append(weigh(Z - gain @ read(Z) if updated else Z))
        if left < _WHOLLY or (left < _NEARLY and terms[-1] < _NOTHING * sum(terms)):
            return sum(terms)
        if left > 1 / _WHOLLY:
            return np.inf
    return np.nan


class _Loop(Pencil):
    """The dynamics of the error, ``F - feedback C``, by low-rank updates of those of the plant."""

    def __init__(self, plant: Pencil, feedback: Floats, read: Reader) -> None:
        vars(self).update(vars(plant))
        self._plant, self._feedback, self._read = plant, feedback, read
        self._last: tuple[tuple[complex, complex], Any] | None = None

    def apply(self, X: Floats) -> Floats:
        return self._plant.apply(X) - self._feedback @ self._read(X)

    def project(self, V: Floats, B: Any = None) -> Floats:
        return self._plant.project(V) - V.T @ (self.H @ self._feedback) @ self._read(V)

    def factor(self, a: complex, e: complex) -> Any:
        if self._last is None or self._last[0] != (a, e):
            self._last = (a, e), self._factor(a, e)
        return self._last[1]

    def _factor(self, a: complex, e: complex) -> Any:
        lu = self._plant.factor(a, e)
        U = lu.solve(self.E @ self._feedback) * (a if a.imag else a.real)
        inverse = np.linalg.inv(np.eye(U.shape[1]) - self._read(U))

        def solve(X: Floats) -> Floats:
            Y = lu.solve(X)
            return Y + U @ (inverse @ self._read(Y))

        return SimpleNamespace(solve=solve)
