"""Kalman filters whose sensors are so precise that the Riccati equation loses its digits.

That equation finds the error as a small difference of large covariances. Newton's method on the
gain finds it as a sum of squares instead, which holds to second order in the gain's own error.
See Kleinman, "On an iterative technique for Riccati equation computations", and Hewer, "An
iterative technique for the computation of the steady state gains for the discrete optimal
regulator", both in IEEE Transactions on Automatic Control.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .batches import inverses
from .cholesky import rows_of, triangle
from .riccati import FilterModel
from .stiff import balancing

_MAX_STEPS = 120  # far from the solution, a step only halves the distance
_MAX_DOUBLINGS = 60
_SETTLED = 1e-12
_CLOSE = 1e-7  # a last step larger than this is worth another start


@dataclass(frozen=True, eq=False)
class FactoredFilter:
    """A steady state, with each covariance held as a factor `L` of ``L L'``.

    Attributes:
        frame: The model in coordinates `z` whose first axes the sensors read.
        axes: The user's states are ``axes @ z``. All that follows is in terms of `z`.
        weight: The rows whose Gram matrix is `W`. Turning `W` itself would blur its null space.
        update: What a reading leaves of the error; the identity in continuous time.
        loop: Carries the error after a reading forward.
        change: The relative change of the error in the last step of Newton's method.
    """

    frame: FilterModel
    axes: np.ndarray
    weight: np.ndarray
    before: np.ndarray
    after: np.ndarray
    update: np.ndarray
    loop: np.ndarray
    change: float

    def trace(self, predicted: bool) -> float:
        factor = self.before if predicted else self.after
        return float(np.square(self.weight @ factor).sum())

    def slope(self, predicted: bool) -> np.ndarray:
        """Minus the gradient of `trace` in the information matrix of the user's states."""
        weight = self.weight @ self.frame.A if predicted else self.weight
        adjoint = _lyapunov_factor(self.loop.T, weight.T, self.frame.discrete)
        factor = self.axes @ self.after @ (self.after.T @ adjoint)
        return factor @ factor.T


def factored_filter(model: FilterModel, R: np.ndarray) -> FactoredFilter | None:
    """The filter for the information ``R'R``, or None if no gain is found that makes it stable."""
    solutions = []
    with np.errstate(all="ignore"):
        for found in filter(None, _attempts(model, R[R.any(axis=1)])):
            solutions.append(found)
            if found.change < _CLOSE:
                break
    return min(solutions, key=lambda found: found.change, default=None)


def _attempts(model: FilterModel, R: np.ndarray) -> Iterator[FactoredFilter | None]:
    """Newton's method from several starts, in two sets of balanced units and then in the user's.

    Balancing undoes mixed units, but can stretch a chain of integrators out of all proportion.
    """
    for units in _joint_units(model, R), model.units, np.ones(len(model.A)):
        # On axes of their own, the tiny variances of what is read are not added to the large ones.
        _, strengths, turn = np.linalg.svd(R * units)
        strengths = strengths[strengths > 0]
        axes, back = units[:, None] * turn.T, turn / units
        A, B, W = back @ model.A @ axes, back @ model.B, axes.T @ model.W @ axes
        frame = FilterModel(A, B, W, model.discrete)
        C = np.eye(len(strengths), len(axes)) * strengths[:, None]
        weight = rows_of(model.W) @ axes
        yield from (_newton(frame, axes, weight, C, gain) for gain in _first_gains(frame, C))


def _joint_units(model: FilterModel, R: np.ndarray) -> np.ndarray:
    """Units that balance `A` along with the paths from the noise to the readings and the weight.

    `A` alone says nothing of the relative size of parts that it does not couple.
    """
    units = model.units
    A, driven = np.abs(model.A * units / units[:, None]), np.linalg.norm(model.B, axis=1) / units
    outputs = units * np.linalg.norm(R, axis=0), units * np.sqrt(model.W.diagonal().clip(0))
    read = np.sum([output / (output @ driven or np.inf) for output in outputs], axis=0)
    closed = np.block([[A, driven[:, None]], [A.max() ** 2 * read, 0.0]])
    scales = balancing(closed)[:-1]
    return units * scales / np.median(scales)


def _first_gains(model: FilterModel, C: np.ndarray) -> Iterator[np.ndarray]:
    """Gains that may make the filter stable: the Riccati equation's, then those of easier ones."""
    strengths, size = C.diagonal(), len(model.A)
    # An easier equation has a little noise on every state, and sensors of capped precision.
    stirred = np.hstack([model.B, 1e-3 * (np.linalg.norm(model.B) or 1.0) * np.eye(size)])
    easier = FilterModel(model.A, stirred, model.W, model.discrete)
    caps = model.slowest / (np.linalg.norm(model.B) or 1.0) * np.array([1e6, 1e3, 1.0])
    for source, cap in (model, np.inf), *((easier, cap) for cap in caps):
        shares = np.minimum(cap / strengths, 1.0)
        weaker = shares[:, None] * C
        covariance = source.covariances((weaker.T @ weaker)[None])[0]
        if np.isfinite(covariance).all() and covariance.diagonal().max() >= 0:
            yield _gain(rows_of(covariance).T, weaker, model.discrete) * shares


def _newton(
    model: FilterModel, axes: np.ndarray, weight: np.ndarray, C: np.ndarray, gain: np.ndarray
) -> FactoredFilter | None:
    """Find the error under `gain`, then the best gain for that error, until it stops falling."""
    A, B, unit = model.A, model.B, np.eye(len(model.A))
    best, previous = None, np.full(2, np.inf)
    for _ in range(_MAX_STEPS):
        update = unit - gain @ C if model.discrete else unit
        loop = update @ A if model.discrete else A - gain @ C
        # Joseph's form: process noise and reading noise each add a square, whatever the gain.
        after = _lyapunov_factor(loop, np.hstack([update @ B, gain]), model.discrete)
        if not np.isfinite(after).all():
            break
        before = np.hstack([A @ after, B]) if model.discrete else after
        errors = np.array([np.vdot(after, after), np.square(weight @ after).sum()])
        falls = (previous - errors) / np.maximum(errors, 1e-300)
        change = float(np.abs(falls).max())
        best = FactoredFilter(model, axes, weight, before, after, update, loop, change)
        if falls.max() < _SETTLED:  # in exact arithmetic the error never rises
            break
        gain, previous = _gain(before, C, model.discrete), errors
    return best


def _gain(before: np.ndarray, C: np.ndarray, discrete: bool) -> np.ndarray:
    """The Kalman gain for the covariance ``before before'`` and readings of unit noise."""
    seen, count = C @ before, len(C)
    if not discrete:
        return before @ seen.T
    # The array form of the update: Kailath, Sayed and Hassibi, "Linear Estimation", chapter 12.
    T = triangle(np.block([[seen.T, before.T], [np.eye(count), np.zeros(C.shape)]]))
    return np.linalg.solve(T[:count, :count], T[:count, count:]).T


def _lyapunov_factor(F: np.ndarray, N: np.ndarray, discrete: bool) -> np.ndarray:
    """A factor of ``X = F X F' + N N'`` or ``F X + X F' + N N' = 0``; NaN unless `F` is stable.

    This is the squared Smith iteration: each pass doubles the terms of ``sum_k F^k N N' F'^k``.
    """
    failed = np.full(F.shape, np.nan)
    if not np.isfinite(F).all():
        return failed
    if not discrete:  # a Cayley transform about the middle of the rates
        rates = np.abs(np.linalg.eigvals(F))
        shift = np.sqrt(rates.max() * max(rates.min(), 1e-16 * rates.max()))
        inverse = inverses((F - shift * np.eye(len(F)))[None])[0]
        F, N = np.eye(len(F)) + 2 * shift * inverse, np.sqrt(2 * shift) * inverse @ N
    for _ in range(_MAX_DOUBLINGS):
        N, F = triangle(np.hstack([N, F @ N]).T).T, F @ F
        if not 1e-20 < (left := np.abs(F).max()) < 1e100:
            return N if left < 1 else failed
    return failed
