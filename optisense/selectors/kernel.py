"""The compiled part of `CompiledTree`: a depth-first search over boxes of whole numbers of runs.

A node is three rows of numbers: the fewest runs at each candidate, the most, and weights to start
from. `Xt` holds the candidates as columns. The criterion is ``trace(K M^-1 K')``, or ``-log det M``
if `K` has no rows. Plain loops keep the time to compile short.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._types import Floats
from ..linalg.compiled import compiled

_RIDGE = 1e-8  # it steers the weights past singular matrices, and has no part in a proof
_ROUNDS, _CHECKS, _STEPS = 4, 40, 6  # factorisations a node, checks a round, exchanges a check
_ACCURACY = 0.3  # of a node's bound, as a share of its distance from the cutoff

_kernel = partial(compiled, reorder=True)


@_kernel
def _product(A: Floats, B: Floats) -> Floats:
    C = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            entry = A[i, k]
            if entry != 0:
                for j in range(B.shape[1]):
                    C[i, j] += entry * B[k, j]
    return C


@_kernel
def _column_squares(A: Floats) -> Floats:
    sums = np.zeros(A.shape[1])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            sums[j] += A[i, j] * A[i, j]
    return sums


@_kernel
def _inverse_factor(Xt: Floats, weights: Floats) -> Floats:
    """The lower triangular `W` with ``W'W = M^-1``, by Cholesky's method."""
    n = len(Xt)
    L, W = np.zeros((n, n)), np.zeros((n, n))
    for i in range(n):
        for j in range(i + 1):
            entry = 0.0
            for k in range(len(weights)):
                entry += weights[k] * Xt[i, k] * Xt[j, k]
            for k in range(j):
                entry -= L[i, k] * L[j, k]
            L[i, j] = entry / L[j, j] if j < i else math.sqrt(max(entry, 0.0) + _RIDGE)
        W[i, i] = 1 / L[i, i]
        for k in range(i):
            for j in range(k + 1):
                W[i, j] -= L[i, k] * W[k, j] * W[i, i]
    return W


@_kernel
def _tangent(Xt: Floats, K: Floats, weights: Floats) -> tuple[float, Floats, Floats, Floats]:
    """The value, ``P = M^-1``, and the leverages and sensitivities of the candidates.

    The value and the sensitivities come from one matrix, `W` or `H`. So `_bound` holds however
    inexact that is.
    """
    n, W = len(Xt), _inverse_factor(Xt, weights)
    P, value = np.zeros((n, n)), 0.0
    for k in range(n):
        for i in range(k + 1):
            for j in range(k + 1):
                P[i, j] += W[k, i] * W[k, j]
    leverage = _column_squares(_product(W, Xt))
    if not len(K):
        for i in range(n):
            value += 2 * math.log(W[i, i])
        return value, P, leverage, leverage
    H = _product(K, P)
    for i in range(len(K)):
        for j in range(n):
            value += H[i, j] * K[i, j]
    return value, P, leverage, _column_squares(_product(H, Xt))


@_kernel
def _bound(K: Floats, value: float, level: float) -> float:
    """The least value of a design whose sensitivities sum to at most `level`.

    For D it is the inequality of the means, and for A that of Cauchy and Schwarz.
    """
    n = K.shape[1]
    return value * value / level if len(K) else value - n * math.log(level / n)


@_kernel
def _level(sensitivity: Floats, box: Floats, left: int) -> tuple[float, float, float]:
    """The largest sum of sensitivities with `left` runs to place, its last run, and the next."""
    leading, level = np.zeros(left + 1), 0.0
    for i in range(len(sensitivity)):
        level += box[0, i] * sensitivity[i]
        for _ in range(int(box[1, i] - box[0, i])):
            if sensitivity[i] <= leading[left]:
                break
            place = left
            while place and leading[place - 1] < sensitivity[i]:
                leading[place] = leading[place - 1]
                place -= 1
            leading[place] = sensitivity[i]
    for place in range(left):
        level += leading[place]
    return level, leading[max(left - 1, 0)], leading[left]


@_kernel
def _apply(A: Floats, x: Floats, out: Floats) -> None:
    """``out = A' x``."""
    for j in range(A.shape[1]):
        out[j] = 0.0
    for i in range(A.shape[0]):
        entry = x[i]
        for j in range(A.shape[1]):
            out[j] += entry * A[i, j]


@_kernel
def _exchange(
    Xt: Floats, Q: Floats, box: Floats, P: Floats, leverage: Floats, sensitivity: Floats
) -> float:
    """Move weight between pairs of candidates a few times, and return the fall of the value.

    `Q` is ``K'K``. For D it is empty, and `sensitivity` is the same array as `leverage`.
    The step lengths are those of Harman, Filova and Richtarik, A Randomized Exchange Algorithm for
    Computing Optimal Approximate Designs of Experiments, JASA.
    """
    (n, m), fall = Xt.shape, 0.0
    x, u, z, cross, mixed = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(m), np.zeros(m)
    for _ in range(_STEPS):
        row, most, giver, step = -1, 0.0, -1, 0.0
        for i in range(m):
            if sensitivity[i] > most and box[2, i] < box[1, i] - 1e-12:
                row, most = i, sensitivity[i]
        if row < 0:
            break
        for giving in range(2):
            for i in range(n):
                x[i] = Xt[i, row]
            _apply(P, x, u)
            _apply(Xt, u, cross)
            if len(Q):
                _apply(Q, u, x)
                _apply(P, x, z)
                _apply(Xt, z, mixed)
            if not giving:
                giver, step = _partner(row, len(Q) > 0, box, leverage, sensitivity, cross, mixed)
            ratio = 1 + step * cross[row]
            if giver < 0 or ratio < 1e-9:
                return fall
            share, own = step / ratio, mixed[row]  # Sherman and Morrison's update follows
            box[2, row] += step
            fall += share * own if len(Q) else math.log(ratio)
            for i in range(m):
                leverage[i] -= share * cross[i] * cross[i]
            if len(Q):
                for i in range(m):
                    sensitivity[i] += share * cross[i] * (share * cross[i] * own - 2 * mixed[i])
            for i in range(n):
                for j in range(n):
                    P[i, j] -= share * u[i] * u[j]
            row, step = giver, -step
    return fall


@_kernel
def _partner(
    row: int, trace: bool, box: Floats, d: Floats, sensitivity: Floats, cross: Floats, mixed: Floats
) -> tuple[int, float]:
    """The candidate that best gives weight to `row`, and how much. `d` are the leverages."""
    giver, length, most = -1, 0.0, 0.0
    for i in range(len(d)):
        slope = sensitivity[row] - sensitivity[i]
        if box[2, i] <= box[0, i] or slope <= 0:
            continue
        bend = area = d[row] * d[i] - cross[i] * cross[i]
        if trace:
            bend = d[row] * sensitivity[i] + d[i] * sensitivity[row] - 2 * cross[i] * mixed[i]
        bend = max(bend, 1e-14 * slope)
        limit = min(box[2, i] - box[0, i], box[1, row] - box[2, row])
        step = min(slope / (2 * bend), limit)
        gain = step * (slope - step * bend)
        if gain > most:
            if trace:
                square = bend * bend - slope * (slope * area - bend * (d[row] - d[i]))
                step = min(slope / (bend + math.sqrt(max(square, 0.0))), limit)
            giver, length, most = i, step, gain
    return giver, length


@_kernel
def _repair(box: Floats, runs: float) -> None:
    """Bring the weights into the box, and their sum to `runs`. Few new ones become positive."""
    for everywhere in range(2):
        lacking, room, spaces = runs, 0.0, np.zeros(box.shape[1])
        for i in range(box.shape[1]):
            box[2, i] = min(max(box[2, i], box[0, i]), box[1, i])
            lacking -= box[2, i]
        for i in range(box.shape[1]):
            if abs(lacking) > 1e-9 and (everywhere or box[2, i] > box[0, i]):
                spaces[i] = box[1, i] - box[2, i] if lacking > 0 else box[2, i] - box[0, i]
                room += spaces[i]
        for i in range(box.shape[1] if room > 0 else 0):
            box[2, i] += spaces[i] * lacking / max(room, abs(lacking))


@_kernel
def solve_node(
    Xt: Floats, K: Floats, Q: Floats, box: Floats, runs: int, left: int, cutoff: float
) -> tuple[float, Floats]:
    """A bound on the designs in `box`, and leverages. `left` runs are not placed yet.

    The box shrinks, but keeps every design that is below `cutoff`.
    """
    _repair(box, float(runs))
    settled = False
    for attempt in range(_ROUNDS + 1):
        value, P, leverage, sensitivity = _tangent(Xt, K, box[2])
        level, inside, outside = _level(sensitivity, box, left)
        bound = _bound(K, value, level)
        if bound >= cutoff or attempt == _ROUNDS or (settled and value < cutoff):
            break
        for _ in range(_CHECKS):
            value -= _exchange(Xt, Q, box, P, leverage, sensitivity)
            estimate = _bound(K, value, _level(sensitivity, box, left)[0])
            settled = value - estimate < _ACCURACY * (cutoff - value)
            if settled or not estimate < cutoff:
                break
    if not bound < cutoff:
        return (bound if bound >= cutoff else -np.inf), leverage
    # Fixing by duals: each run against the linear program's choice uses up some of this slack.
    n = K.shape[1]
    slack = level - (value * value / cutoff if len(K) else n * math.exp((value - cutoff) / n))
    slack = max(slack, 0.0) + 1e-12 * level
    for i in range(box.shape[1]):
        if sensitivity[i] < inside:
            box[1, i] = min(box[1, i], box[0, i] + np.floor(slack / (inside - sensitivity[i])))
        elif sensitivity[i] > outside:
            box[0, i] = max(box[0, i], box[1, i] - np.floor(slack / (sensitivity[i] - outside)))
    return bound, leverage


@_kernel
def _branch(box: Floats, leverage: Floats) -> int:
    """The candidate whose fraction of a run would be missed most, or -1 if all are decided."""
    row, most = -1, -np.inf
    for i in range(box.shape[1]):
        if box[0, i] < box[1, i]:
            fraction = box[2, i] - min(np.floor(box[2, i]), box[1, i] - 1)
            score = fraction * leverage[i] * (1.0 if fraction < 0.999 else 1e-3)
            if row < 0 or score > most:
                row, most = i, score
    return row


@_kernel
def dive(
    Xt: Floats, K: Floats, Q: Floats, stack: Floats, bounds: Floats, runs: int, cutoff: float,
    budget: int,
) -> tuple[int, int, bool]:  # fmt: skip
    """Search below ``stack[0]``, for at most `budget` nodes or until the stack is full.

    Returns how many nodes are open, how many were solved, and whether the node just above the
    open ones is a single design that may be below `cutoff`.
    """
    size, solved, rows = 1, 0, np.zeros(Xt.shape[1], np.int64)
    while 0 < size < len(stack) and solved < budget:
        size, solved = size - 1, solved + 1
        node, count, left, room = stack[size], 0, runs, 0
        for i in range(Xt.shape[1]):
            left, room = left - int(node[0, i]), room + int(node[1, i] - node[0, i])
            if node[1, i] > 0:
                rows[count] = i
                count += 1
        if not 0 <= left <= room:
            continue
        part, box = np.zeros((len(Xt), count)), np.zeros((3, count))
        for k in range(len(Xt)):
            for i in range(count):
                part[k, i] = Xt[k, rows[i]]
        for i in range(count):
            box[0, i] = node[1 if left == room else 0, rows[i]]
            box[1, i] = node[0 if left == 0 else 1, rows[i]]
            box[2, i] = node[2, rows[i]]
        single = left == 0 or left == room
        bound, leverage = solve_node(part, K, Q, box, runs, 0 if single else left, cutoff)
        if bound >= cutoff:
            continue
        for k in range(3):
            for i in range(count):
                node[k, rows[i]] = box[k, i]
        if single:
            return size, solved, True
        bounds[size] = bounds[size + 1] = max(bounds[size], bound)
        size += 1
        j = _branch(box, leverage)
        if j >= 0:
            for k in range(3):
                for i in range(Xt.shape[1]):
                    stack[size, k, i] = node[k, i]
            split = min(max(np.floor(box[2, j]), box[0, j]), box[1, j] - 1)
            node[1, rows[j]], stack[size, 0, rows[j]] = split, split + 1
            size += 1
    return size, solved, False
