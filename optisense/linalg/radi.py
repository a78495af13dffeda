"""Brackets on a continuous Kalman filter's error with one more reading, for many candidates.

Start the larger filter at the steady state of the present one. Each shift then lowers its
covariance by a term of rank one, and leaves a residual ``l l'``: Benner, Bujanovic, Kuerschner and
Saak, "RADI: a low-rank ADI-type algorithm for large scale algebraic Riccati equations", Numerische
Mathematik. Every iterate lies above the steady state, and is the steady state of a plant that has
one more noise, which enters through `l`.

A bound from below follows from running the true filter on that plant, where it cannot be better
than the iterate. The further noise adds the state ``exp(A t) l`` to its error, less the filter's
response to the readings ``h(t) = C exp(A t) l``. The response to white noise has at most the
filter's own squared error `f`, so that to `h` has a norm of at most ``sqrt(f) int |h| dt``. By
Carlson's inequality, the square of that integral is at most ``pi ||h|| ||t h||``.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._types import Floats
from .._watch import checkpoint
from .batches import symmetric, transposed
from .cholesky import envelope, padded
from .riccati import FilterModel

_MAX_STEPS = 120  # a candidate that is slower than this keeps a wide bracket
_BLOCK_ENTRIES = 1 << 20
_DAMPED = 0.1  # the damping ratio below which real shifts make little progress
_CANCELLED = 1e-7  # a difference from 1 of this size has lost seven digits
_SETTLED = 1e-9


def suits(model: FilterModel) -> bool:
    """Whether `continuous_brackets` hold for this model, and soon narrow."""
    if model.discrete or not model.stable:
        return False
    return bool((-model.poles.real >= _DAMPED * np.abs(model.poles)).all())


def continuous_brackets(
    model: FilterModel,
    R: Floats,
    covariance: Floats,
    C: Floats,
    ceiling: float = np.inf,
    slack: float = 0.0,
    steps: int = _MAX_STEPS,
) -> tuple[Floats, Floats]:
    """Lower and upper bounds on the error with the readings `R` and each row of `C`.

    `covariance` is the steady state with `R` alone. A bracket narrows until it lies `slack` above
    `ceiling` or above another, or for so many `steps`.
    """
    M, present = R.T @ R, float(np.vdot(model.W, covariance))
    loop, tail = model.A - covariance @ M, _Tail(model, M + envelope(C))
    fastest = np.linalg.norm(C @ model.B, axis=1).max()  # where a precise sensor puts a pole
    shifts = list(islice(_shifts(np.linalg.eigvals(loop), fastest), steps))
    lower, upper = np.zeros(len(C)), np.full(len(C), present)
    size = max(1, _BLOCK_ENTRIES // ((len(R) + 1) * len(M)))
    for start in range(0, len(C), size):
        rows = np.arange(start, min(start + size, len(C)))
        iteration = _Iteration(loop, R, C[rows], covariance)
        for shift in shifts:
            checkpoint()
            falls, sound = iteration.advance(shift, model.W)
            errors = upper[rows] - np.where(sound, falls, 0.0)
            least = errors - tail.at_most(iteration.residuals, errors)
            upper[rows], lower[rows] = errors, np.where(sound, least.clip(min=0), lower[rows])
            ceiling = min(ceiling, errors.min())
            beaten = least > ceiling + slack
            going = sound & ~beaten & (errors - least > max(slack, _SETTLED * present))
            if not len(rows := rows[going]):
                break
            iteration.keep(going)
    return lower, upper


class _Iteration:
    """The residuals `l` of some candidates, and how far their gains are from the present ones."""

    def __init__(self, loop: Floats, R: Floats, C: Floats, covariance: Floats) -> None:
        self.loop, self.R, self.C = loop, R, C
        self.residuals = C @ covariance
        self.gains = np.zeros((len(C), len(R) + 1, len(loop)))
        self.gains[:, -1] = self.residuals

    def advance(self, shift: float, W: Floats) -> tuple[Floats, np.ndarray]:
        """Take a step. Gives the fall of each error, and whether it has kept its digits."""
        resolvent = np.linalg.inv(shift * np.eye(len(W)) - self.loop)
        read = np.empty(self.gains.shape)
        read[:, :-1], read[:, -1] = self.R @ resolvent, self.C @ resolvent
        # Woodbury's identity gives ``v = (shift - F)^-1 l`` for each candidate's own loop `F`.
        coupling = np.eye(len(self.R) + 1) + read @ transposed(self.gains)
        readings = np.linalg.solve(coupling, read @ self.residuals[:, :, None])
        v = (self.residuals - (transposed(readings) @ self.gains)[:, 0]) @ resolvent.T
        room = 1 - np.square(readings).sum(axis=(1, 2))
        step = v * (2 * shift / np.maximum(room, _CANCELLED))[:, None]
        self.residuals = self.residuals - step
        self.gains -= readings * step[:, None]
        return np.einsum("ij,ij->i", v @ W, step), room > _CANCELLED

    def keep(self, kept: np.ndarray) -> None:
        if not kept.all():
            self.C, self.residuals, self.gains = (
                self.C[kept],
                self.residuals[kept],
                self.gains[kept],
            )


class _Tail:
    """How much a further noise can add to the error of a filter whose information is below `M`."""

    def __init__(self, model: FilterModel, M: Floats) -> None:
        shift = model.shift(np.zeros(M.shape))

        def integral(weight: Floats) -> Floats:
            return symmetric(model.lyapunov(model.A, weight, shift, adjoint=True))

        read = integral(M)
        forms = integral(model.W), read, 2 * integral(integral(read))
        self._forms = np.hstack([padded(form) for form in forms])

    def at_most(self, residuals: Floats, errors: Floats) -> Floats:
        """For noises that enter through `residuals`, and filters with at most these `errors`."""
        products = (residuals @ self._forms).reshape(len(residuals), 3, -1)
        state, read, late = np.sqrt(np.abs(np.einsum("ikj,ij->ki", products, residuals)))
        return (state + np.sqrt(np.pi * np.abs(errors) * read * late)) ** 2


def _shifts(poles: np.ndarray, fastest: float) -> Iterator[float]:
    """Each shift is the size of the pole that those before it have damped least."""
    slowest, fastest = np.abs(poles).min(), max(np.abs(poles).max(), fastest)
    poles = np.append(poles, -np.geomspace(slowest, fastest, 40))
    left, shift = np.ones(len(poles)), float(np.sqrt(slowest * fastest))
    while True:
        yield shift
        # No candidate has just these poles, so none counts as damped altogether.
        left *= np.maximum(np.abs((poles + shift) / (poles - shift)), 0.01)
        shift = float(np.abs(poles[left.argmax()]))
