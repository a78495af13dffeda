"""A primal-dual interior-point Newton method for the weights of a few candidates.

See Nocedal and Wright, "Numerical Optimization", chapter 19.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Floats
from .._watch import checkpoint
from ..linalg.cholesky import lapack
from ..objectives.relaxation import Derivatives, Restriction, Tangent
from ..spaces.finite import Polytope

_MAX_STEPS = 60


@dataclass(frozen=True)
class Subproblem:
    """Minimise `restriction` over `polytope` to a relative `accuracy`.

    `start` is strictly inside the bounds, and the restriction was made with its weights.
    """

    restriction: Restriction
    polytope: Polytope
    start: Floats
    accuracy: float


@dataclass(frozen=True)
class Solution:
    """The weights and slacks `x`, their `point`, and the tangent that shows how good they are."""

    x: Floats
    point: Any
    tangent: Tangent
    multipliers: Floats | None = None  # of the inequalities


def interior_point(task: Subproblem) -> Solution:
    """Minimise the restriction, and then each of its successors."""
    while True:
        x, point, smooth, multipliers = _minimum(task)
        successor = task.restriction.successor(point, task.accuracy)
        if successor is None:
            return Solution(x, point, smooth.tangent(point), multipliers)
        task = replace(task, restriction=successor)


def _minimum(task: Subproblem) -> tuple[Floats, Any, Restriction, Floats | None]:
    """Newton steps on the criterion plus ``-mu sum(log x + log(upper - x))``, as `mu` falls to 0.

    A criterion with kinks is smoothed, and the smoothing falls along with `mu`. The result is
    as in `Solution`, but with the smooth restriction in place of its tangent.
    """
    exact, accuracy = task.restriction, task.accuracy
    B, target, upper = task.polytope.matrix, task.polytope.target, task.polytope.upper
    x, point, slacks = task.start, exact.start, task.polytope.slacks
    unit = exact.unit(exact.value(point)) or 1.0
    tolerance, blur, room = accuracy * unit, min(0.3, 10 * accuracy), upper - x
    if room.min() <= 0 or unit == np.inf:  # the caps add up to the total, or nothing is finite
        return x, point, exact.smoothed(point, accuracy), None
    smooth = exact.smoothed(point, blur)
    value = smooth.value(point)
    # `low` and `high` are the multipliers of the bounds 0 and `upper`.
    multipliers, low, high, step, penalty, crawls = None, x, x, 0.5, 0.0, 0

    for count in range(_MAX_STEPS):
        checkpoint()
        derivatives = _with_slacks(smooth.derivatives(point), slacks)
        sensitivity, residual = derivatives.sensitivity, target - B @ x
        if multipliers is None:
            low, high = _first_multipliers(sensitivity, B, x, room, tolerance)
        else:
            # What a move to the best vertex would gain, to first order, bounds the gap.
            margins = sensitivity - multipliers @ B
            gap = np.maximum(margins, 0) @ room + np.maximum(-margins, 0) @ x
            gap += np.abs(multipliers) @ np.abs(residual)
            if (exact.smooth or blur <= accuracy) and gap <= tolerance:
                break
            wanted = blur
            if blur > accuracy and gap <= 3 * blur * unit:
                wanted = max(blur / 4, accuracy)
            elif count == 1:  # from a poor start, the steps would zigzag along a sharp kink
                wanted = max(blur, min(0.3, float(gap) / (30 * unit)))
            if not exact.smooth and wanted != blur:
                blur, smooth = wanted, exact.smoothed(point, wanted)
                value = smooth.value(point)
                derivatives = _with_slacks(smooth.derivatives(point), slacks)
        # The barrier falls fast after a full step, but not far below the accuracy in hand.
        shrink = min(max((1 - step) ** 2, 0.02), 0.7)
        least = 0.2 * (tolerance if exact.smooth else blur * unit)
        mu = max(shrink * float(low @ x + high @ room), least) / (2 * len(x))
        descent = derivatives.sensitivity + mu / x - mu / room
        dx, multipliers = _newton_step(derivatives, low / x + high / room, B, descent, residual)

        # Backtrack on the barrier function plus an exact penalty for the equations.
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
            trial = exact.at(trial_x[: len(x) - slacks])
            trial_value = np.inf if trial is None else smooth.value(trial)
            barrier = mu * np.log(trial_x * trial_room).sum()
            gain = merit - trial_value + barrier + step * infeasibility
            if trial is not None and gain >= 1e-3 * step * rate - 1e-13 * abs(merit):
                break
            step *= 0.4
        else:
            break  # round-off has taken over
        crawls = crawls + 1 if step < 1e-3 else 0
        d_low, d_high = (mu - low * dx) / x - low, (mu + high * dx) / room - high
        dual_step = _longest_step(np.concatenate([d_low / low, d_high / high]))
        x, room, point, value = trial_x, trial_room, trial, trial_value
        low, high, step = low + dual_step * d_low, high + dual_step * d_high, min(step, dual_step)
    of_limits = None if multipliers is None else multipliers[len(B) - slacks :]
    return x, point, smooth, of_limits


def _with_slacks(derivatives: Derivatives, slacks: int) -> Derivatives:
    """The criterion does not depend on the slacks."""
    if not slacks:
        return derivatives
    sensitivity, curvature, factored = derivatives
    padding = (0, slacks), (0, 0 if factored else slacks)
    return Derivatives(np.pad(sensitivity, (0, slacks)), np.pad(curvature, padding), factored)


def _first_multipliers(
    sensitivity: Floats, B: Floats, x: Floats, room: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Multipliers of the bounds that take up what a least-squares fit of the equations' leaves."""
    weight = x * room / (x + room)
    fitted = np.linalg.lstsq((B * weight) @ B.T, B @ (weight * sensitivity), rcond=None)[0]
    margins = sensitivity - fitted @ B
    mu = max(float(np.abs(margins) @ weight), tolerance) / (2 * len(x))
    return mu / x + np.maximum(-margins, 0), mu / room + np.maximum(margins, 0)


def _longest_step(relative: Floats) -> float:
    """The step, at most 1, that keeps positive quantities with these relative changes positive."""
    return 0.99 / max(0.99, -float(relative.min()))


def _newton_step(
    derivatives: Derivatives, diagonal: Floats, B: Floats, descent: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """Solve ``(Hessian + diag) dx + B' y = descent`` and ``B dx = residual``."""
    F = derivatives.curvature
    count, rank = F.shape
    if count <= max(2 * rank, 100):
        hessian = F @ F.T if derivatives.factored else F.copy()
        hessian.flat[:: count + 1] += diagonal + 1e-14 * hessian.diagonal()
        solved = _solve(hessian, np.vstack([B, descent]).T)
        y = _solve(B @ solved[:, :-1], B @ solved[:, -1] - residual)
        return solved[:, -1] - solved[:, :-1] @ y, y
    # The Hessian has low rank, so its factor joins the equations and only the diagonal is inverted.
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


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Solve with a matrix that is positive definite, unless constraints repeat one another."""
    if not len(matrix):
        return right
    _, solution, failed = lapack().dposv(matrix, right)
    if not failed:
        return solution
    scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    inverse = np.linalg.pinv(matrix / scale / scale[:, None], hermitian=True)
    return (inverse / scale / scale[:, None]) @ right
