"""The Kalman trace for readings ``y = C x + D w + v``, which see the process noise `w` too.

The information `M` is about ``(x, w)``. It has the rows ``[c d]``, and so still adds over sensors.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._types import Floats
from ..linalg.batches import symmetric, transposed
from ..linalg.cholesky import Cholesky, grams, lapack, rows_of, triangle
from ..linalg.riccati import FilterModel
from ..linalg.stiff import decoupled
from .base import Engine
from .filtering import FilterEngine
from .kalman import KalmanEngine
from .rough import prefers_rough, rough_derivatives
from .steady import Filter


def feedthrough_engine(model: FilterModel, predicted: bool) -> Engine:
    """The engine for information about the state and the process noise of `model`."""
    if not model.discrete:
        return FeedthroughEngine(model)
    # In discrete time the noise of the coming step is one more state, which has no memory.
    states, inputs = model.B.shape
    A = np.pad(np.hstack([model.A, model.B]), ((0, inputs), (0, 0)))
    B = np.eye(states + inputs, inputs, -states)
    units = np.pad(model.units, (0, inputs), constant_values=1.0)
    return KalmanEngine(FilterModel(A, B, np.pad(model.W, (0, inputs)), True, units), predicted)


class Decorrelated:
    """A filter with feedthrough as a plain one, whose `engine` is to be given the factor `chol`.

    With ``J = (I + M_ww)^-1``, it has the dynamics ``A - B J M_wx``, the process noise ``B J B'``
    and the information ``M_xx - M_xw J M_wx``. See Anderson and Moore, "Optimal Filtering".

    Attributes:
        spread: A factor of `J`.
        regression: ``J M_wx``.
    """

    def __init__(self, model: FilterModel, R: Floats) -> None:
        states, inputs = model.B.shape
        # Eliminating w by QR keeps the digits that the difference of informations would cancel.
        T = triangle(np.vstack([np.roll(R, inputs, axis=1), np.eye(inputs, inputs + states)]))
        self.spread: Floats = lapack().dtrtri(T[:inputs, :inputs])[0]
        self.regression = self.spread @ T[:inputs, inputs:]
        A, B = model.A - model.B @ self.regression, model.B @ self.spread
        self.model = FilterModel(
            A, B, model.W, False, model.natural_units, model.parts and decoupled(A)
        )
        self.engine, self.chol = KalmanEngine(self.model, False), Cholesky(T[inputs:, inputs:])

    @cached_property
    def steady(self) -> Filter:
        return self.engine.filter(self.chol)

    @property
    def value(self) -> float:
        return self.steady.trace(False)

    @cached_property
    def gain(self) -> Floats:
        """`H`, for which readings ``R (x, w) + v`` have the Kalman gain ``H' R'``.

        Its rows for `w` are the transpose of the matrix through which `w` drives the error.
        """
        P = self.steady.after
        return np.vstack([P, self.spread @ self.model.B.T - self.regression @ P])


class FeedthroughEngine(FilterEngine):
    """The Kalman trace in continuous time, as a function of the information about ``(x, w)``."""

    _last: tuple[Cholesky, Decorrelated] | None = None

    def decorrelated(self, chol: Cholesky) -> Decorrelated:
        last = self._last
        if last is None or last[0] is not chol:
            self._last = last = chol, Decorrelated(self.model, chol.R)
        return last[1]

    def filter(self, chol: Cholesky) -> Filter:
        """The steady state, whose covariance and loop are those of the filter with feedthrough."""
        return self.decorrelated(chol).steady

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        values, direct = np.empty(len(Z)), Z[:, :, self.states :].any(axis=(1, 2))
        if not direct.all():  # these leave the decorrelated dynamics alone, so they share a batch
            plain = self.decorrelated(chol)
            rows = np.ascontiguousarray(Z[~direct, :, : self.states])
            values[~direct] = plain.engine.added(plain.chol, rows)
        values[direct] = [Decorrelated(self.model, np.vstack([chol.R, z])).value for z in Z[direct]]
        return values

    def effort(self, depth: int, size: int) -> int:
        return 10 * size**2 + 10_000  # candidates are solved for one by one

    def cuts_cheaply(self) -> bool:
        return True

    def slope(self, chol: Cholesky) -> Floats:
        plain = self.decorrelated(self._solvable(chol))
        return symmetric(plain.gain @ plain.steady.adjoint(False) @ plain.gain.T)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        plain, states = self.decorrelated(self._solvable(chol)), self.states
        adjoint, read = plain.steady.adjoint(False), Z @ plain.gain
        of_state = Z[:, :, :states] - Z[:, :, states:] @ plain.regression
        of_noise = Z[:, :, states:] @ plain.spread
        if prefers_rough(plain.steady, len(Z)):
            return rough_derivatives(plain.steady, adjoint, read, of_state, of_noise)
        # As without feedthrough, a weight changes the covariance by a Lyapunov equation.
        direct = grams(read)
        change = -plain.model.lyapunov(plain.steady.loop, direct, plain.steady.shift)
        on_state, on_noise = transposed(of_state) @ read, transposed(of_noise) @ read
        hessian = _products(on_noise @ adjoint, on_noise)  # from the change of J
        hessian -= _products(plain.chol.matrix @ change @ adjoint, change)
        hessian -= 2 * _products(change @ adjoint, on_state)
        levels, axes = np.linalg.eigh(2 * symmetric(hessian))
        kept = levels > 1e-14 * max(levels[-1], 0.0)
        return direct.reshape(len(Z), -1) @ adjoint.ravel(), axes[:, kept] * np.sqrt(levels[kept])

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        """``(x, w)' M (x, w) + w'w >= 2 x' Y (A x + B w)`` for all `x` and `w`.

        `Y` is the inverse covariance, in coordinates where the present one is `I`.
        """
        import cvxpy

        model, plain = self.model, self.decorrelated(self._solvable(chol))
        T, back = plain.steady.spread()
        size, inputs = T.shape[1], model.B.shape[1]
        # A basis of (x, w) in which the inequality's entries are of about unit size.
        own = np.eye(size, size + inputs) / np.sqrt(plain.model.shift(plain.chol.matrix).item())
        x = T @ own
        w = np.pad(plain.spread, ((0, 0), (size, 0))) - plain.regression @ x
        read, Y = chol.R @ np.vstack([x, w]), cvxpy.Variable((size, size), symmetric=True)
        block = read.T @ X @ read + w.T @ w - 2 * own.T @ Y @ (back @ (model.A @ x + model.B @ w))
        weight = rows_of(T.T @ model.W @ T / plain.value).T
        return cvxpy.matrix_frac(weight, Y), [block + block.T >> 0]

    def ridge(self, scale: Floats) -> Floats:
        natural = np.ones(len(scale))  # the process noise has unit intensity
        natural[: self.states] = np.sqrt(self.model.natural_information)
        return self._ridge(natural, scale)

    def diagnosis(self, chol: Cholesky) -> str:
        of_state = Cholesky(chol.R[: self.states, : self.states], True)
        return KalmanEngine(self.model, False).diagnosis(of_state)

    def doubt(self, chol: Cholesky) -> str | None:
        plain = self.decorrelated(chol)
        return plain.engine.doubt(plain.chol)


def _products(left: Floats, right: Floats) -> Floats:
    """``trace(left[i]' right[j])`` for all pairs."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
