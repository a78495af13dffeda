"""The engine of a criterion written by a user, who may supply no more than its value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from ..linalg.batches import conditions
from ..linalg.cholesky import EPS, Cholesky, grams, packing
from .base import Engine
from .curvature import curvature, whitened
from .cuts import Cut

_STEP, _FINE_STEP = 1e-6, 3e-8
_CURVATURE_STEP, _BEND_STEP = 1e-4, 1e-2


def numerical_slope(
    values: Callable[[Floats], Floats], chol: Cholesky, step: float = _STEP
) -> tuple[Floats, float]:
    """Minus the gradient by central differences, with steps relative to `M` in every direction.

    For a convex function each subgradient lies between the one-sided differences, at a kink too.
    The second result bounds the error that this leaves, in the spectral norm of ``R G R'``.
    """
    R, size = chol.R, chol.size
    centre = values(chol.matrix[None])[0]
    slope, error = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        steps = R[a][None, :, None] * R[a:, None, :]
        steps = step * (steps + steps.transpose(0, 2, 1)) / 2
        up, down = values(chol.matrix + steps), values(chol.matrix - steps)
        slope[a, a:] = slope[a:, a] = (down - up) / (2 * step)
        disagreement = np.abs(up + down - 2 * centre)  # of the two one-sided differences
        error[a, a:] = error[a:, a] = (disagreement + 8 * EPS * abs(centre)) / (2 * step)
    return chol.inverse @ slope @ chol.inverse.T, float(error.sum(axis=1).max())


class GenericEngine(Engine):
    """Builds everything that the selectors need from whichever methods the criterion offers."""

    factored = threadsafe = False

    def __init__(
        self,
        name: str,
        value: Callable[[Floats], float],
        convex: bool,
        monotone: bool,
        gradient: Callable[[Floats], Floats] | None = None,
        values: Callable[[Floats], Floats] | None = None,
        expression: Callable[[Any], Any] | None = None,
    ) -> None:
        self.name, self.has_conic, self.monotone = name, expression is not None, bool(monotone)
        # Proofs add a ridge to singular matrices, and rely on it not raising the value.
        self.convex = bool(convex) and self.monotone
        self._one, self._batch = value, values
        self._gradient, self._expression = gradient, expression

    def _attempt(self, M: Floats) -> float:
        try:
            return float(self._one(M))
        except np.linalg.LinAlgError:
            return np.inf

    def _values(self, Ms: Floats) -> Floats:
        """The criterion of regular matrices, where it must be a number."""
        found = np.asarray(
            self._batch(Ms) if self._batch else [self._attempt(M) for M in Ms], dtype=float
        )
        if found.shape != (len(Ms),):
            raise InvalidInputError(
                f"{self.name}.values must return {len(Ms)} numbers, not {found.shape}"
            )
        if np.isnan(found).any():
            raise InvalidInputError(
                f"{self.name}.value returned NaN for a positive definite matrix"
            )
        return found

    def value(self, chol: Cholesky) -> float:
        scale = np.sqrt(chol.matrix.diagonal())
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        if not chol.singular and chol.condition(scale) < 1e7:
            return float(self._values(chol.matrix[None].copy())[0])
        # At a singular matrix the user's formula may return round-off. It is finite only if it has
        # a limit.
        with np.errstate(all="ignore"):
            far, near, there = (
                self._attempt(chol.matrix + np.diag(t * scale**2)) for t in (1e-9, 1e-12, 0)
            )
            start = self._attempt(chol.matrix + np.diag(1e-6 * scale**2))
        # There is a limit if the changes die away as the ridge shrinks.
        if not abs(near - far) <= 0.5 * abs(far - start) + 1e-12 * abs(start) < np.inf:
            return np.inf
        return there if abs(there - near) <= abs(near - far) + 1e-12 * abs(near) else near

    def values(self, R: Floats) -> Floats:
        Ms = grams(R)
        plain = conditions(R, np.sqrt(Ms.diagonal(axis1=1, axis2=2))) < 1e7
        values = np.empty(len(R))
        values[~plain] = super().values(R[~plain])
        if plain.any():
            values[plain] = self._values(Ms[plain])
        return values

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        return self._values(chol.matrix + grams(Z))

    def effort(self, depth: int, size: int) -> int:
        return (depth + size) * size + (0 if self._batch else 200)

    def slope(self, chol: Cholesky) -> Floats:
        if self._gradient is None:
            return numerical_slope(self._values, chol)[0]
        return self._checked_slope(chol.matrix.copy())

    def _checked_slope(self, M: Floats) -> Floats:
        assert self._gradient is not None
        gradient = np.asarray(self._gradient(M), dtype=float)
        if gradient.shape != M.shape or not np.isfinite(gradient).all():
            raise InvalidInputError(
                f"{self.name}.gradient must return a finite matrix shaped {M.shape}"
            )
        return -(gradient + gradient.T) / 2

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        value = float(self._values(chol.matrix[None].copy())[0])
        if self._gradient:
            G, error = self.slope(chol), 0.0
        else:
            G, error = self._surest_slope(chol)
        # Tilting and lowering the tangent by the slope's error keeps it below the criterion.
        level = float(np.vdot(G, chol.matrix)) - error * chol.size
        return Cut.linear(G + error * chol.inverse @ chol.inverse.T, value, level)

    def _surest_slope(self, chol: Cholesky) -> tuple[Floats, float]:
        """`numerical_slope`, with a finer step where that lessens its error."""
        G, error = numerical_slope(self._values, chol)
        fine, fine_error = numerical_slope(self._values, chol, _FINE_STEP)
        # A formula of few digits does not notice the finer step, and its slope then seems to be 0.
        size, change = (np.linalg.norm(chol.R @ X @ chol.R.T, 2) for X in (G, fine - G))
        trusted = fine_error < error and change <= min(error + fine_error, size / 2)
        return (fine, fine_error) if trusted else (G, error)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        G = self.slope(chol)
        levels, axes = np.linalg.eigh(chol.R @ G @ chol.R.T)
        X = whitened(Z, chol.inverse @ axes)
        sensitivity = X.diagonal(axis1=1, axis2=2) @ levels
        if self._gradient is not None and chol.size <= 12:
            return sensitivity, curvature(X, 1.0) @ self._hessian_factor(chol, axes.T @ chol.R)
        # Differences of differences cost too much. This form is exact for D and A, and a sound
        # metric else.
        form = np.add.outer(np.abs(levels), np.abs(levels)) / 2
        return sensitivity, curvature(X, self._bend(chol, axes.T @ chol.R, form) * form)

    def _bend(self, chol: Cholesky, R: Floats, form: Floats) -> float:
        """The multiple of ``sum(form * X**2)`` that the second derivative along ``R' X R`` is.

        It is measured along `M` and across it, since a criterion that is proportional to `M`, as
        that of a test between two models is, does not bend along `M` at all.
        """
        along = np.eye(chol.size)
        probes = np.array([along, (1 - along) / chol.size])
        steps = _BEND_STEP * R.T @ probes @ R
        found = self._values(chol.matrix + np.concatenate([steps, -steps, 0 * steps[:1]]))
        bends = (found[:2] + found[2:4] - 2 * found[4]).clip(0) / _BEND_STEP**2
        expected = (form * probes**2).sum(axis=(1, 2))
        return float((bends[expected > 0] / expected[expected > 0]).max(initial=0.0))

    def _hessian_factor(self, chol: Cholesky, R: Floats) -> Floats:
        """A factor of the Hessian in the packed entries of `X`, where ``M = R' X R``."""
        entries, counts = packing(chol.size)
        centre, columns = self._checked_slope(chol.matrix.copy()), []
        for entry, count in zip(entries, counts):
            step = np.outer(R[entry // chol.size], R[entry % chol.size]) * np.sqrt(count) / 2
            change = centre - self._checked_slope(chol.matrix + _CURVATURE_STEP * (step + step.T))
            columns.append((R @ change @ R.T).ravel()[entries] * np.sqrt(counts) / _CURVATURE_STEP)
        hessian = np.array(columns)
        levels, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return axes * np.sqrt(np.abs(levels))

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        assert self._expression is not None
        M = chol.R.T @ X @ chol.R
        return self._expression((M + M.T) / 2) / self._conic_unit(chol), []

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        return self._conic_unit(chol) * cost

    def _conic_unit(self, chol: Cholesky) -> float:
        return abs(float(np.vdot(self.slope(chol), chol.matrix))) or 1.0

    def ridge(self, scale: Floats) -> Floats:
        return 1e-5 * scale  # the user's formula sees the formed matrix, with half the digits
