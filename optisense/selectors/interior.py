"""A primal-dual interior-point Newton method for the weights of a few candidates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..engines.base import Engine
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky, grams, lapack, times
from ..spaces.finite import Polytope

_MAX_STEPS = 60


@dataclass(frozen=True)
class Restricted:
    """Minimise ``engine(base' base + sum_i x_i Z_i' Z_i)`` over `polytope`.

    `start` is strictly inside the bounds, `chol` is its information, and `accuracy` is relative.
    """

    engine: Engine
    base: np.ndarray
    Z: np.ndarray
    polytope: Polytope
    start: np.ndarray
    chol: Cholesky
    accuracy: float


@dataclass(frozen=True)
class Solution:
    """The weights and slacks, their information, the cut that shows how good they are, and the multipliers
    of the inequalities."""

    x: np.ndarray
    chol: Cholesky
    cut: Cut
    multipliers: np.ndarray | None = None


def information_map(task: Restricted) -> Callable[[np.ndarray], Cholesky | None]:
    """The information of given weights. It is summed in coordinates where that of the start is `I`."""
    size, count = task.chol.size, len(task.Z)
    matrices = grams(times(task.Z, task.chol.inverse)).reshape(count, -1)
    base = task.base @ task.chol.inverse
    constant = base.T @ base

    def cholesky_at(x: np.ndarray) -> Cholesky | None:
        R, failed = lapack().dpotrf(constant + (x[:count] @ matrices).reshape(size, size))
        return None if failed else Cholesky(R @ task.chol.R)

    return cholesky_at


def interior_point(task: Restricted) -> Solution:
    """Newton steps on the criterion plus ``-mu sum(log x + log(upper - x))``, while `mu` falls to zero.

    A criterion with kinks is smoothed, and the smoothing falls along with `mu`.
    """
    B, target, upper = task.polytope.matrix, task.polytope.target, task.polytope.upper
    x, chol, cholesky_at = task.start, task.chol, information_map(task)
    unit = task.engine.unit(task.engine.value(chol), chol.size) or 1.0
    tolerance, blur, room = task.accuracy * unit, min(0.3, 10 * task.accuracy), upper - x
    engine = task.engine.smoothed(chol, blur)
    if (
        room.min() <= 0 or unit == np.inf
    ):  # the caps add up to the total, or no weights give a finite value
        return Solution(x, chol, task.engine.smoothed(chol, task.accuracy).cut(chol))
    value, slacks = engine.value(chol), len(x) - len(task.Z)
    multipliers, low, high, step, penalty, crawls = None, x, x, 0.5, 0.0, 0

    def derivatives() -> tuple[np.ndarray, np.ndarray]:
        sensitivity, F = engine.derivatives(chol, task.Z)
        return (
            (np.pad(sensitivity, (0, slacks)), np.pad(F, ((0, slacks), (0, 0))))
            if slacks
            else (sensitivity, F)
        )

    for _ in range(_MAX_STEPS):
        sensitivity, F = derivatives()
        residual = target - B @ x
        if multipliers is None:
            weight = x * room / upper
            fitted = np.linalg.lstsq((B * weight) @ B.T, B @ (weight * sensitivity), rcond=None)[0]
            margins = sensitivity - fitted @ B
            mu = max(float(np.abs(margins) @ weight), tolerance) / (2 * len(x))
            low, high = mu / x + np.maximum(-margins, 0), mu / room + np.maximum(margins, 0)
        else:
            margins = sensitivity - multipliers @ B
            gap = np.maximum(margins, 0) @ room + np.maximum(-margins, 0) @ x
            gap += np.abs(multipliers) @ np.abs(residual)
            if task.engine.smooth or blur <= task.accuracy:
                if gap <= tolerance:
                    break
            elif gap <= 3 * blur * unit:
                blur = max(blur / 4, task.accuracy)
                engine = task.engine.smoothed(chol, blur)
                value = engine.value(chol)
                sensitivity, F = derivatives()
        shrink = min(max((1 - step) ** 2, 0.02), 0.7)
        mu = max(
            shrink * (low @ x + high @ room),
            0.2 * (tolerance if task.engine.smooth else blur * unit),
        ) / (2 * len(x))
        descent = sensitivity + mu / x - mu / room
        dx, multipliers = _newton_step(F, low / x + high / room, B, descent, residual)

        penalty = max(penalty, 2 * float(np.abs(multipliers).max(initial=0.0)))
        infeasibility = penalty * np.abs(residual).sum()
        merit, rate = value - mu * np.log(x * room).sum(), descent @ dx + infeasibility
        step = _longest_step(np.concatenate([dx / x, -dx / room]))
        if crawls > 8:
            break  # the criterion has a kink that it does not declare
        if step < 1e-10 or min(x.min(), room.min()) < 1e-50:
            break  # the polytope is empty, which the multipliers show
        for _ in range(30):
            trial_x, trial_room = x + step * dx, room - step * dx
            trial = cholesky_at(trial_x)
            trial_value = np.inf if trial is None else engine.value(trial)
            gain = (
                merit - trial_value + mu * np.log(trial_x * trial_room).sum() + step * infeasibility
            )
            if trial is not None and gain >= 1e-3 * step * rate - 1e-13 * abs(merit):
                break
            step *= 0.4
        else:
            break  # round-off has taken over
        crawls = crawls + 1 if step < 1e-3 else 0
        d_low, d_high = (mu - low * dx) / x - low, (mu + high * dx) / room - high
        dual_step = _longest_step(np.concatenate([d_low / low, d_high / high]))
        x, room, chol, value = trial_x, trial_room, trial, trial_value
        low, high, step = low + dual_step * d_low, high + dual_step * d_high, min(step, dual_step)
    return Solution(
        x, chol, engine.cut(chol), None if multipliers is None else multipliers[len(B) - slacks :]
    )


def _longest_step(relative: np.ndarray) -> float:
    """The step, at most 1, that keeps positive quantities with these relative changes positive."""
    return 0.99 / max(0.99, -float(relative.min()))


def _newton_step(
    F: np.ndarray, diagonal: np.ndarray, B: np.ndarray, descent: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``(F F' + diag) dx + B' y = descent`` and ``B dx = residual``."""
    count, rank = F.shape
    if count <= max(2 * rank, 100):
        hessian = F @ F.T
        hessian.flat[:: count + 1] += diagonal + 1e-14 * hessian.diagonal()
        solved = _solve(hessian, np.vstack([B, descent]).T)
        y = _solve(B @ solved[:, :-1], B @ solved[:, -1] - residual)
        return solved[:, -1] - solved[:, :-1] @ y, y
    # The Hessian has low rank, so its factor joins the constraints and only the diagonal is inverted.
    J = np.hstack([F, B.T])
    scaled = J / diagonal[:, None]
    schur = J.T @ scaled
    schur[range(rank), range(rank)] += 1.0
    wanted = np.append(np.zeros(rank), residual)
    y, dx = np.zeros(len(wanted)), descent / diagonal
    for _ in range(2):  # the second pass refines the first
        miss = dx @ J - wanted
        miss[:rank] -= y[:rank]
        change = _solve(schur, miss)
        y, dx = y + change, dx - scaled @ change
    return dx, y[rank:]


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a matrix that is positive definite, unless constraints repeat one another."""
    if not len(matrix):
        return right
    _, solution, failed = lapack().dposv(matrix, right)
    if not failed:
        return solution
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    inverse = np.linalg.pinv(matrix / scale / scale[:, None], hermitian=True)
    return (inverse / scale / scale[:, None]) @ right
