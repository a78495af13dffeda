"""A-optimality, and what it shares with the other criteria on the covariance ``P = M^-1``."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import frozen, one_of, real_array, semidefinite
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors
from ..linalg.root import MODERATE, Root, rows_of, squares, times, triangle, unit_plus_gram_roots
from ..systems.base import Probe
from .base import Criterion, KernelCriterion
from .goal import NEGLIGIBLE, GoalKernel
from .kernel import Cut, Kernel, Priced, curvature, whitened


@dataclass(frozen=True, eq=False, kw_only=True)
class AOptimality(KernelCriterion):
    """``trace M^-1``: the sum of the variances of the estimates, or of the predictions that matter.

    With either argument, the value is finite at a singular `M` that still determines what is asked for.

    Args:
        weight: `W` in ``trace(W M^-1)``: a positive semidefinite matrix, or its diagonal.
        predictions: A vector `c` for the variance ``c' M^-1 c`` of the one prediction ``c' theta``, or rows `K`
            for ``trace(K M^-1 K')``. ``"field"`` is the variance of the predicted readings, summed or integrated
            at each of the system's sites and averaged over them; `value` then needs ``bind(system)``.
    """

    weight: Any = None
    predictions: Any = None

    _goal = None  # `K`, once it is known

    def __post_init__(self) -> None:
        if self.weight is not None and self.predictions is not None:
            raise InvalidInputError("give either weight or predictions; rows K of predictions are the weight K'K")
        if isinstance(self.predictions, str):
            one_of(self.predictions, "predictions, if it is not an array,", ("field",))
        elif (given := getattr(self, name := self._argument)) is not None:
            if not (given := real_array(given, name, (1, 2))).any():
                raise InvalidInputError(f"{name} is empty or all zero, so every design would score 0")
            goal = rows_of(semidefinite(given, name, len(given))) if name == "weight" else np.atleast_2d(given)
            object.__setattr__(self, name, given)
            object.__setattr__(self, "_goal", frozen(goal))

    @property
    def _argument(self) -> str:
        return "predictions" if self.weight is None else "weight"

    def _key(self) -> tuple[Any, ...]:
        parts = sorted(vars(self).items())
        return tuple((name, (x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x) for name, x in parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AOptimality) and type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((type(self), self._argument))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        self._check_size(M.shape[0])
        return cvxpy.matrix_frac(np.eye(M.shape[0]) if (goal := self._known_goal()) is None else goal.T, M)

    def bind(self, system: Any) -> Criterion:
        """The criterion for this system's field, in terms of what the system estimates by default."""
        return self if self._goal is not None else self._on_field(system, system.estimates[0])

    def _bound(self, system: Any, estimate: str, size: int) -> Criterion:
        own = self._on_field(system, estimate)
        if own is self and self._goal is not None and system._reduction and self._goal.shape[1] == len(system.basis):
            own = self._with_goal(self._goal @ system.basis)  # it spoke of the full states
        return Criterion._bound(own, system, estimate, size)

    def _on_field(self, system: Any, estimate: str) -> AOptimality:
        field = isinstance(self.predictions, str)
        return self._with_goal(_field_rows(system._observe(estimate, Probe()))) if field else self

    def _with_goal(self, goal: np.ndarray) -> AOptimality:
        if not goal.any():
            raise InvalidInputError(
                f"the reduced model holds nothing that {self._argument} asks about; raise its order"
            )
        bound = copy.copy(self)
        object.__setattr__(bound, "_goal", goal)
        return bound

    def _check_size(self, size: int) -> None:
        if self._goal is not None and self._goal.shape[1] != size:
            raise InvalidInputError(
                f"{self._argument} is for {self._goal.shape[1]} unknowns, but there are {size}; "
                "give one entry or column for each unknown of the model"
            )

    def _known_goal(self) -> np.ndarray | None:
        if self._goal is None and self.predictions is not None:
            raise InvalidInputError(f"{self.name} depends on the model; call bind(system) on it first")
        return self._goal

    def _kernel(self) -> Kernel:
        return TraceKernel() if (goal := self._known_goal()) is None else PredictionKernel(goal)


def _field_rows(factors: np.ndarray | ProductFactors) -> np.ndarray:
    """Independent rows `K` for which ``K'K`` is the mean of the sites' noise-free information."""
    if isinstance(factors, ProductFactors):
        count, factors = len(factors.rows), triangle(factors.rows) @ factors.basis
    else:
        count = len(factors)
    R = triangle(factors.reshape(-1, factors.shape[-1])) / np.sqrt(count)
    if not (scale := np.linalg.norm(R, axis=0)).any():
        raise InvalidInputError("the field does not depend on the unknowns at any site, so every design would score 0")
    U, levels, _ = np.linalg.svd(R / np.where(scale > 0, scale, 1.0))
    return U[:, levels > NEGLIGIBLE * levels[0]].T @ R


def covariance_update(root: Root, Z: np.ndarray, spread: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """The covariances after adding each `Z[i]`, as factors `W[i]`; those of ``K theta`` if `spread` is ``K R^-1``.

    If the flag is set they are ``P - W[i]' W[i]``, with a thin `W[i]`. Otherwise they are ``W[i]' W[i]``,
    which costs more but cannot cancel.
    """
    Y, spread = times(Z, root.inverse), root.inverse if spread is None else spread
    if 2 * Y.shape[1] <= Y.shape[2]:
        sizes, gains = squares(Y), times(Y, spread.T)
        if Y.shape[1] == 1:
            W = gains / np.sqrt(1 + sizes)[:, None, None]
            if squares(W).max() < (1 - 1 / MODERATE) * np.vdot(spread, spread):  # enough is left to have digits
                return W, True
    if 2 * Y.shape[1] <= Y.shape[2] and sizes.max() < MODERATE:
        return np.linalg.solve(unit_plus_gram_roots(Y.transpose(0, 2, 1)).transpose(0, 2, 1), gains), True
    return times(np.linalg.inv(unit_plus_gram_roots(Y)).transpose(0, 2, 1), spread.T), False


class WeightedVarianceKernel(Kernel):
    """A criterion that is at least ``trace(K P K')`` for a suitable `K`, with equality at a given `M`."""

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        """``K R^-1``, whose sum of squares is ``trace(K P K')``."""
        return root.inverse

    def slope(self, root: Root) -> np.ndarray:
        half = self.spread(root) @ root.inverse.T
        return half.T @ half

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        spread = self.spread(root, dual)
        half = spread @ root.inverse.T
        return Cut.reciprocal(half.T @ half, float(np.vdot(spread, spread)))

    def screen(self, root: Root, information: Priced, rows: np.ndarray | None) -> np.ndarray:
        spread = self.spread(root)
        value, cut = float(np.vdot(spread, spread)), self.cut(root)
        prices = np.maximum(information.prices(cut.slope, rows), 0.0)
        if information.depth == 1 and root.condition(np.ones(root.size)) < 1e5:  # Sherman-Morrison: exact
            leverage = information.prices(root.inverse @ root.inverse.T, rows)
            return value * (1 - 1e-12) - prices / (1 + leverage * (1 - 1e-5))
        return cut.floor(value + prices)

    def variance_derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`derivatives` of ``trace(K P K')`` with `K` held fixed."""
        spread = self.spread(root)
        levels, axes = np.linalg.eigh(spread.T @ spread)
        X = whitened(Z, root.inverse @ axes)
        return X.diagonal(axis1=1, axis2=2) @ levels, curvature(X, np.add.outer(levels, levels))


class TraceKernel(WeightedVarianceKernel):
    def value(self, root: Root) -> float:
        return np.inf if root.singular else float(np.vdot(root.inverse, root.inverse))

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        W, subtract = covariance_update(root, Z, self.spread(root))
        return self.value(root) - squares(W) if subtract else squares(W)

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.variance_derivatives(root, Z)

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        spread = self.spread(root)
        return cvxpy.matrix_frac(spread.T / np.linalg.norm(spread), X), []


class PredictionKernel(GoalKernel, TraceKernel):
    """``trace(K P K')``."""

    def __init__(self, K: np.ndarray) -> None:
        self.K, self.needs_full_rank = K, len(K) >= K.shape[1] and not Root.of_matrix(K.T @ K).singular
        if len(K) > K.shape[1]:
            self.K = _field_rows(K[None])

    def goal(self, size: int) -> np.ndarray:
        return self.K

    def value(self, root: Root) -> float:
        return np.inf if (S := self.covariance_factor(root)) is None else float(np.vdot(S, S))

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        return self.K @ root.inverse

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        # A singular optimum has many slopes, and `dual` is the one that proves it. Any `H` gives the cut
        # trace(K X^-1 K') >= |H K'|^2 / trace(H X H'), with the nuclear norm.
        if dual is None or not len(H := rows_of(dual)) or not (reach := np.linalg.norm(H @ self.K.T, "nuc")):
            return super().cut(root)
        gain = reach / np.linalg.norm(H @ root.R.T) ** 2
        return Cut.reciprocal(gain**2 * H.T @ H, float(gain * reach))
