"""A bound for A, E and MV without a prior, in which a sensor's worth in a direction saturates.

Let `phi` be concave and increasing with ``phi(0) = 0``, and ``psi(a) = min_x a / x + phi(x)``. For
any matrix `T` and any ``nu > 0``, with ``a_j`` the eigenvalues of ``T' K' K T / nu``,

    trace(K M^-1 K') >= nu (sum_j psi(a_j) - sum_S trace phi(T' M_i T)).

This is von Neumann's trace inequality followed by Rotfel'd's. E and MV are at least such a trace
for any `K` of unit norm, which for MV is diagonal. `T`, `nu` and `K` are tuned by L-BFGS.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..engines.minimax import DiagonalEngine, EigenvalueEngine
from ..engines.variance import TraceEngine, WeightedVarianceEngine
from ..linalg.cholesky import EPS, Cholesky, grams, times
from ..objectives import Objective, Selection
from ..objectives.matrix import MatrixObjective, MatrixSelection
from ..objectives.relaxation import Relaxation, Restriction, Tangent
from ..spaces import Subsets
from .base import Bound
from .directions import most_sensors

_POWER = 1.8  # the slope of `phi` is ``min(1, x^-_POWER)``; it must lie between 1 and 2
_SOFTNESS = 0.05  # of the maximum over the candidates, while tuning
_ROUNDS, _STEPS, _NEWCOMERS = 5, 50, 20
_FEWEST_ROWS = 200  # below which a search tree is the better proof
_MOST_SIZE, _THOROUGH_SIZE, _MOST_ENTRIES = 12, 40, 1 << 24
_MOST_CONDITION = 1e7  # of the design's factor, beyond which whitening keeps too few digits


class Saturation(Bound):
    """For fewer sensors than unknowns, each of which sees several directions."""

    def applies(self, objective: Objective, space: Subsets) -> bool:
        if not isinstance(objective, MatrixObjective) or not objective.certifiable:
            return False
        engine = objective.engine
        minimax = isinstance(engine, EigenvalueEngine | DiagonalEngine) and not engine.smooth
        return (
            (minimax or isinstance(engine, TraceEngine))
            and not objective.prior.any()
            and objective.information.depth > 1
            and _FEWEST_ROWS <= objective.count <= _MOST_ENTRIES // objective.size**2
        )

    def relaxations(self, best: Selection, space: Subsets, thorough: bool) -> Iterator[Relaxation]:
        assert isinstance(best, MatrixSelection)
        objective, sensors = best.objective, most_sensors(space)
        if (
            2 * sensors <= objective.size <= (_THOROUGH_SIZE if thorough else _MOST_SIZE)
            and best.chol.condition(objective.scale) < _MOST_CONDITION
        ):
            tangent = Dual(objective, best.chol, sensors).tuned(space)
            yield _Fixed(tangent, objective.relaxation(space.uniform()))


def _phi(x: Floats) -> tuple[Floats, Floats]:
    """Its values and slopes."""
    high = x.clip(1)
    slope = high**-_POWER
    return x.clip(0, 1) + (1 - high * slope) / (_POWER - 1), slope


def _psi(a: Floats) -> tuple[Floats, Floats]:
    """Its values and slopes. The least is at ``x = sqrt(a)``, or at ``a^(1 / (2 - _POWER))``."""
    a = a.clip(1e-300)
    ratio = np.where(a < 1, np.sqrt(a), a.clip(1) ** ((1 - _POWER) / (2 - _POWER)))  # a / x
    return ratio + np.where(a < 1, ratio, 1 + (1 - ratio) / (_POWER - 1)), ratio / a.clip(1e-14)


class Dual:
    """The bound as a function of one vector, which holds `T`, ``log nu`` and the shape of `K`.

    Its units are those in which the design `chol` has the information `I` and the value 1.
    """

    def __init__(self, objective: MatrixObjective, chol: Cholesky, sensors: int) -> None:
        engine, size = objective.engine, objective.size
        assert isinstance(engine, WeightedVarianceEngine)
        self._size, self._sensors, self._unit = size, sensors, engine.value(chol)
        factors = objective.information.factors(np.arange(objective.count))
        self._white = times(factors, chol.inverse)
        self._minimax = not isinstance(engine, TraceEngine)
        self._spread = (chol.inverse if self._minimax else engine.spread(chol)) / self._unit**0.5
        self._free = np.ones((size, size)) if isinstance(engine, EigenvalueEngine) else np.eye(size)
        shape = np.eye(size if self._minimax else 0).ravel()
        self.start = np.concatenate([np.eye(size).ravel(), [np.log(0.05)], shape])

    def _parts(self, x: Floats) -> tuple[Floats, float, Floats, float]:
        """`T`, `nu`, the matrix of unit norm that mixes the variances, and its norm before."""
        size, entries = self._size, self._size**2
        T, nu = x[:entries].reshape(size, size), float(np.exp(x[entries].clip(-50, 50)))
        if not self._minimax:
            return T, nu, np.eye(len(self._spread)), 1.0
        shape = x[entries + 1 :].reshape(size, size) * self._free
        norm = float(np.linalg.norm(shape))
        return T, nu, shape / norm, norm

    def tangent(self, x: Floats) -> Tangent:
        """The proof that any `x` gives."""
        T, nu, mixing, _ = self._parts(x)
        levels = np.linalg.eigvalsh(grams(times(self._white, T)))
        worth = _phi(levels + 8 * self._size * EPS * levels[:, -1:])[0].sum(axis=1)
        roots = np.linalg.svd(mixing @ self._spread @ T, compute_uv=False)
        constant = _psi((roots - 8 * self._size * EPS * roots[0]).clip(0) ** 2 / nu)[0].sum()
        scale = nu * self._unit
        return Tangent.linear((1 - 1e-6) * scale * constant, (1 + 1e-6) * scale * worth)

    def loss(self, x: Floats, matrices: Floats) -> tuple[float, Floats]:
        """Minus a smooth stand-in for the bound on the whitened `matrices`, and its gradient."""
        from scipy.special import logsumexp

        T, nu, mixing, norm = self._parts(x)
        turned = matrices @ T
        levels, axes = np.linalg.eigh(T.T @ turned)
        values, slopes = _phi(levels)
        scores = values.sum(axis=1) / _SOFTNESS
        most = logsumexp(scores)
        slopes *= self._sensors * np.exp(scores - most)[:, None]
        rise = (turned @ (axes * slopes[:, None]) @ axes.transpose(0, 2, 1)).sum(axis=0)

        goal = mixing @ self._spread @ T
        a, axes = np.linalg.eigh(goal.T @ goal / nu)
        values, slopes = _psi(a)
        bound = nu * (values.sum() - self._sensors * _SOFTNESS * most)
        in_goal = 2 * goal @ (axes * slopes) @ axes.T
        in_T = (mixing @ self._spread).T @ in_goal - 2 * nu * rise
        gradient = [in_T.ravel(), [bound - nu * slopes @ a]]
        if self._minimax:
            in_mixing = in_goal @ (self._spread @ T).T * self._free
            gradient.append((in_mixing - np.vdot(in_mixing, mixing) * mixing).ravel() / norm)
        return -bound, -np.concatenate(gradient)

    def tuned(self, space: Subsets) -> Tangent:
        """The best tangent that is met while the most sensitive candidates join a working set."""
        from scipy.optimize import minimize

        x, rows, tangents = self.start, NO_ROWS, [self.tangent(self.start)]
        # Neighbours are near copies, so the lower ranks are sampled.
        ranks = np.geomspace(1, max(len(self._white) // 3, 1), _NEWCOMERS).astype(int) - 1
        for _ in range(_ROUNDS):
            rows = np.union1d(rows, np.argsort(-tangents[-1].sensitivity(None))[ranks])
            matrices, options = grams(self._white[rows]), {"maxiter": _STEPS}
            x = minimize(self.loss, x, (matrices,), "L-BFGS-B", jac=True, options=options).x
            tangents.append(self.tangent(x))
        return min(tangents, key=lambda t: t.offset + space.best(t.sensitivity(None)).upper_bound)


class _Fixed(Relaxation):
    """One tangent, with nothing left to solve. The nodes of a tree get the `plain` relaxation."""

    name = "saturating sensitivities"
    max_rounds = 0

    def __init__(self, tangent: Tangent, plain: Relaxation) -> None:
        self._tangent, self._plain, self.size = tangent, plain, plain.size

    def first_tangent(self) -> Tangent:
        return self._tangent

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> Restriction:
        return self._plain.restricted(rows, weights, guess)

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> Restriction:
        return self._plain.at_node(taken, rows, weights)
