"""Brackets on a discrete Kalman filter's error with one more reading, for many candidates.

Start the larger filter at the steady state of the present one. Its predicted covariance then falls
by one term ``l l'`` a step, which costs a product with `A`: Morf, Sidhu and Kailath, "Some new
algorithms for recursive estimation in constant, linear, discrete-time systems", IEEE Transactions
on Automatic Control. Every iterate `P` lies above the steady state.

A bound from below needs an `X` with ``f(X) >= X + S``, where `f` is the Riccati map and `S` is
definite. Let ``f(P) = P - l l'`` and ``e = l' S^-1 l``, so that ``l l' <= e S``. As `f` is concave,
``Z = (P + e X) / (1 + e)`` has ``f(Z) >= Z``. As `f` is monotone, the steady state lies above every
such `Z`. So the steady error is at least the present one over ``1 + e``.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from .batches import symmetric
from .cholesky import envelope
from .compiled import compiled
from .riccati import FilterModel

_LANES = 32  # candidates that advance together, in the processor's vector registers
_MAX_STEPS = 400  # a candidate that is slower than this keeps a wide bracket
_SETTLED = 1e-9
_FLOOR_STEPS = 8
_CONDITION = 1e8  # of `S`, with unit diagonal


def error_brackets(
    model: FilterModel,
    R: Floats,
    before: Floats,
    C: Floats,
    predicted: bool,
    ceiling: float = np.inf,
    steps: int = _MAX_STEPS,
) -> tuple[Floats, Floats] | None:
    """Lower and upper bounds on the error with the readings `R` and each row of `C`.

    `before` is the predicted steady covariance with `R` alone. A bracket narrows until it lies
    above `ceiling` or above another, or for so many `steps`. None if no bound can be proven.
    """
    precision = np.linalg.inv(np.eye(len(R)) + R @ before @ R.T)
    gain = before @ R.T @ precision
    after = symmetric(before - gain @ R @ before)
    moved = model.A @ after
    root = _slack_root(model, R.T @ R + envelope(C), moved @ (C.T @ C) @ moved.T)
    if root is None:
        return None
    # In these coordinates `S` is the identity and `W` is diagonal.
    weights, turn = np.linalg.eigh(root.T @ model.W @ root)
    axes, back = root @ turn, turn.T @ np.linalg.inv(root)
    present = float(np.vdot(model.W, before if predicted else after))
    covariances = C @ (after @ back.T)
    seen = C @ axes
    variances = 1 + np.einsum("ij,ij->i", covariances, seen)
    # The likely winners go first, so that the others meet a low ceiling.
    order = np.argsort(-(covariances**2 @ weights) / variances)
    return compiled(_recursion)(
        np.vstack([back, R]) @ model.A @ axes,
        weights,
        back @ gain,
        precision,
        seen,
        covariances,
        C @ gain,
        variances,
        order,
        present,
        predicted,
        float(ceiling),
        steps,
    )


def _slack_root(model: FilterModel, M: Floats, typical: Floats) -> Floats | None:
    """A factor of an `S` that serves any information below `M`, and keeps `e` small.

    `X` is the mean of the first iterates from zero. One gives ``S = Q``, and more of them carry
    the noise to the states that it does not drive. `typical` is the shape of ``l l'``.
    """
    A, unit = model.A, np.eye(len(M))

    def advanced(X: Floats) -> Floats:
        return symmetric(A @ np.linalg.solve(unit + X @ M, X) @ A.T) + model.Q

    best, least = None, np.inf
    iterate: Floats = np.zeros(M.shape)
    total: Floats = np.zeros(M.shape)
    for count in range(1, _FLOOR_STEPS + 1):
        total, iterate = total + iterate, advanced(iterate)
        if count & (count - 1):  # powers of two are choice enough
            continue
        slack = advanced(total / count) - total / count
        if not (slack.diagonal() > 0).all():
            continue
        units = np.sqrt(slack.diagonal())
        levels, axes = np.linalg.eigh(slack / units / units[:, None])
        if levels[0] * _CONDITION < levels[-1]:
            continue
        back = axes / np.sqrt(levels) / units[:, None]
        if (size := np.vdot(back, typical @ back)) >= least:
            break
        best, least = 0.999 * units[:, None] * axes * np.sqrt(levels), size  # rounded down
    return best


def _recursion(
    forward: Floats,
    weights: Floats,
    first_gain: Floats,
    first_precision: Floats,
    C: Floats,
    covariances: Floats,
    overlaps: Floats,
    variances: Floats,
    order: np.ndarray,
    present: float,
    predicted: bool,
    ceiling: float,
    steps: int,
) -> tuple[Floats, Floats]:
    """Each lane follows one candidate, and takes the next when that one is decided.

    `forward` is `A` above ``R A``. A step lowers the filtered covariance by ``v v' / d`` and the
    gain by ``v w' / d``, and raises the innovations' precision by ``w w' / d``.
    """
    count, n = C.shape
    m = len(first_precision)
    lower, upper = np.zeros(count), np.full(count, present)
    gain, precision = np.zeros((n, m + 1, _LANES)), np.zeros((m + 1, m + 1, _LANES))
    c, v, u = np.zeros((n, _LANES)), np.zeros((n, _LANES)), np.zeros((n, _LANES))
    w, z = np.zeros((m + 1, _LANES)), np.zeros((m + 1, _LANES))
    moved, d, scale = np.zeros((n + m, _LANES)), np.ones(_LANES), np.ones(_LANES)
    error, excess = np.zeros(_LANES), np.zeros(_LANES)
    held, age = np.full(_LANES, -1), np.zeros(_LANES, np.int64)
    started = finished = 0
    while finished < count:
        for k in range(_LANES):
            if held[k] >= 0:
                continue
            if started == count:  # an idle lane changes nothing
                d[k] = 1.0
                for i in range(n):
                    v[i, k] = 0.0
                for j in range(m + 1):
                    w[j, k] = 0.0
                continue
            row = order[started]
            started += 1
            held[k], age[k], error[k], d[k] = row, 0, present, variances[row]
            for i in range(n):
                c[i, k], v[i, k], gain[i, m, k] = C[row, i], covariances[row, i], 0.0
                for j in range(m):
                    gain[i, j, k] = first_gain[i, j]
            for i in range(m):
                w[i, k], precision[i, m, k], precision[m, i, k] = overlaps[row, i], 0.0, 0.0
                for j in range(m):
                    precision[i, j, k] = first_precision[i, j]
            w[m, k], precision[m, m, k] = -1.0, 0.0

        for k in range(_LANES):
            scale[k], excess[k], z[m, k] = 1 / np.sqrt(d[k]), 0.0, 0.0
        for i in range(n):
            for k in range(_LANES):
                u[i, k] = v[i, k] * scale[k]
        for j in range(m + 1):
            for k in range(_LANES):
                w[j, k] *= scale[k]
        np.dot(forward, u, moved)
        fall = moved if predicted else u
        for i in range(n):
            weight = weights[i]
            for k in range(_LANES):
                error[k] -= weight * fall[i, k] * fall[i, k]
            for k in range(_LANES):
                excess[k] += moved[i, k] * moved[i, k]
            for k in range(_LANES):
                z[m, k] += c[i, k] * moved[i, k]
        for j in range(m):
            for k in range(_LANES):
                z[j, k] = moved[n + j, k]

        for i in range(n):
            for k in range(_LANES):
                v[i, k] = moved[i, k]
            for j in range(m + 1):
                for k in range(_LANES):
                    entry = gain[i, j, k] - u[i, k] * w[j, k]
                    gain[i, j, k] = entry
                    v[i, k] -= entry * z[j, k]
        for i in range(m + 1):
            for j in range(m + 1):
                for k in range(_LANES):
                    precision[i, j, k] += w[i, k] * w[j, k]
        for k in range(_LANES):
            d[k] = 1.0
        for i in range(m + 1):
            for k in range(_LANES):
                w[i, k] = 0.0
            for j in range(m + 1):
                for k in range(_LANES):
                    w[i, k] += precision[i, j, k] * z[j, k]
            for k in range(_LANES):
                d[k] -= w[i, k] * z[i, k]

        for k in range(_LANES):
            if held[k] < 0:
                continue
            age[k] += 1
            least = error[k] / (1 + excess[k])
            lower[held[k]] = least
            upper[held[k]] = error[k]
            ceiling = min(ceiling, error[k])
            beaten = least > ceiling + 1e-6 * present
            # In exact arithmetic `d` is positive.
            if beaten or age[k] >= steps or not (excess[k] > _SETTLED and d[k] > 0):
                held[k] = -1
                finished += 1
    return lower, upper
