"""The linx bound, with the scaling that makes it least.

At a subset, ``2 log det C_SS = log det(g C X C + I - X) - trace(X) log g`` for ``X = diag(x)`` and
any ``g > 0``. That is concave in `x` and convex in ``log g``. The complement gives the same bound.

See Anstreicher, "Efficient Solution of Maximum-Entropy Sampling Problems", Operations Research,
2020, and Chen, Fampa, Lambert and Lee, "Mixing Convex-Optimization Bounds for Maximum-Entropy
Sampling", Mathematical Programming, 2021.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Rows
from ..linalg.cholesky import lapack
from .subdeterminant import Envelope, Minors, round_off

_MAX_STEPS = 12
_SETTLED = 1e-7  # Newton's decrement in `log g`
_LONGEST_STEP = 3.0
_RANGE = 40.0  # of `log g` about its first guess


@dataclass(frozen=True, eq=False)
class Scaled:
    """``M = g C X C + I - X`` at some weights, through a triangular `W` with ``W'W = M^-1``."""

    weights: Floats
    log_scaling: float
    W: Floats
    inverse: Floats
    bend: float  # the second derivative of `log det M` in `log g`


class Linx(Envelope[Scaled]):
    """It costs the cube of all candidates, and holds for subsets of any size."""

    def __init__(self, minors: Minors, among: Rows, rows: Rows, size: int) -> None:
        super().__init__(minors, among, rows, size)
        self._C = minors.block(among)
        # The best scaling is near the inverse square of what the last sensor adds.
        pivots = lapack().dpstrf(self._C, tol=0.0)[0].diagonal() if len(among) else np.ones(1)
        last = abs(pivots[np.clip(size - 1, 0, len(pivots) - 1)])
        self._guess = self._log_scaling = -4 * float(np.log(max(last, 1e-50)))

    def at(self, weights: Floats) -> tuple[float, Scaled] | None:
        if not len(self.among):
            return None
        x, log_scaling, best = self.spread(weights), self._log_scaling, None
        product, room = (self._C * x) @ self._C, 1 - x
        for _ in range(_MAX_STEPS):
            M = np.exp(log_scaling) * product
            M.flat[:: len(x) + 1] += room
            L, failed = lapack().dpotrf(M, lower=1, clean=1)
            if failed:
                break
            value = float(np.log(L.diagonal()).sum() - x.sum() * log_scaling / 2)
            if best is not None and value >= best[0]:
                log_scaling = best[1].log_scaling + (log_scaling - best[1].log_scaling) / 4
                continue
            W = lapack().dtrtri(L, lower=1)[0]
            inverse = W.T @ W
            unseen = room @ inverse.diagonal()
            slope, bend = room.sum() - unseen, max(unseen - room @ inverse**2 @ room, 1e-12)
            best = value, Scaled(x, log_scaling, W, inverse, bend)
            if slope**2 <= _SETTLED * bend or abs(log_scaling - self._guess) > _RANGE:
                break
            log_scaling -= min(max(slope / bend, -_LONGEST_STEP), _LONGEST_STEP)
        if best is not None and abs(best[1].log_scaling - self._guess) <= _RANGE:
            self._log_scaling = best[1].log_scaling
        return best

    def derivatives(self, point: Scaled) -> tuple[Floats, Floats]:
        inverse, room = point.inverse, 1 - point.weights
        white = np.exp(point.log_scaling / 2) * (point.W @ self._C)
        seen, mixed, own = white.T @ white, (white.T @ point.W) ** 2, inverse**2
        gradient = seen.diagonal() - inverse.diagonal() - point.log_scaling
        # The scaling follows the weights, which adds a term of rank one.
        coupling = (mixed - own) @ room + inverse.diagonal() - 1
        hessian = seen**2 - mixed - mixed.T + own
        hessian += np.outer(coupling, coupling / max(point.bend, 1e-6))
        return gradient[self.places] / 2, hessian[self.places][:, self.places] / 2

    def plane(self, point: Scaled) -> tuple[float, Floats]:
        # For any regular `W`, log det M <= trace(W M W') - n - 2 log det W.
        W, error = point.W, round_off(len(self.among))
        lengths = np.linalg.norm(
            np.abs(W @ self._C) + error * (np.abs(W) @ np.abs(self._C)), axis=0
        )
        own = (W**2).sum(axis=0)
        slopes = (1 + error) * np.exp(point.log_scaling) * lengths**2 - own - point.log_scaling
        constant = (1 + error) * own.sum() - len(W) - 2 * np.log(W.diagonal()).sum()
        return float(constant) / 2, slopes / 2
