"""What all linear time-invariant systems share: their Gramians, and the check that those exist."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import format_pole, semidefinite
from ..errors import InvalidInputError
from ..linalg import gramian
from ..linalg.gramian import ProductFactors
from ..linalg.riccati import FilterModel
from ..linalg.root import EPS
from .base import CompactSystem

MAX_DENSE_STATES = 2000


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


class StateSpaceSystem(CompactSystem):
    """``E dx/dt = A x + B w`` or ``E x[k+1] = A x[k] + B w[k]``, with ``y = C x + v``.

    Subclasses set the attributes, already checked. `dt` is None in continuous time.
    """

    estimates: tuple[str, ...] = ("initial_state", "state")

    A: Any
    C: Any
    B: Any = None
    E: Any = None
    dt: float | None = None
    horizon: float | None = None

    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors:
        self._check_size()
        return dense(self.C)[:, None] if estimate == "state" else self._gramians

    def _filter_model(self, weight: Any = None) -> FilterModel:
        self._check_size()
        A = self._solve_mass(self.A)
        B = self._solve_mass(np.eye(len(A)) if self.B is None else self.B)
        return FilterModel(A, B, dense(self._error_weight(weight)), self.dt is not None)

    def _error_weight(self, weight: Any) -> Any:
        """The matrix `W` with which a state error `e` counts as ``e' W e``."""
        return semidefinite(1.0 if weight is None else weight, "weight", self.A.shape[0])

    def _check_size(self) -> None:
        if self.A.shape[0] > MAX_DENSE_STATES:
            raise InvalidInputError(
                f"the system has {self.A.shape[0]} states, and information matrices are dense, so the limit "
                f"is {MAX_DENSE_STATES}; use a reduced model"
            )

    def _solve_mass(self, matrix: Any) -> np.ndarray:
        """``E^-1 matrix``, dense."""
        if self.E is None:
            return dense(matrix)
        E = dense(self.E)
        rows = np.abs(E).max(axis=1, keepdims=True)
        scaled = E / np.where(rows > 0, rows, 1.0)
        columns = np.abs(scaled).max(axis=0)
        rank = np.linalg.matrix_rank(scaled / np.where(columns > 0, columns, 1.0))
        if rank < len(E):
            raise InvalidInputError(
                f"E is singular (rank {rank} of {len(E)}), and descriptor systems are unsupported; "
                "eliminate the algebraic equations first"
            )
        return np.linalg.solve(scaled, dense(matrix) / rows)

    @cached_property
    def _gramians(self) -> np.ndarray | ProductFactors:
        from scipy.linalg import matrix_balance

        # Balancing is an exact change of units that makes the result independent of the user's.
        A, (units, _) = matrix_balance(self._solve_mass(self.A), permute=False, separate=True)
        C, discrete, modes = dense(self.C), self.dt is not None, None
        few = len(C) < len(A)
        rows = C * units if few else np.diag(units)
        if self.horizon is None:
            poles, vectors = np.linalg.eig(A)
            self._check_stable(poles, float(np.linalg.norm(A, 1)))
            basis = gramian.infinite_horizon(A, poles, rows, discrete)
            modes = None if few else gramian.modes(poles, vectors, units, discrete)
        elif discrete:
            basis = gramian.finite_steps(A, int(self.horizon), rows)
        else:
            basis = gramian.finite_time(A, self.horizon, rows)
        basis = basis / units
        return basis.transpose(1, 0, 2) if few else ProductFactors(C, basis, modes)

    def _check_stable(self, poles: np.ndarray, norm: float) -> None:
        discrete = self.dt is not None
        growth = np.abs(poles) - 1 if discrete else poles.real
        if growth.max() < -16 * EPS * max(norm, float(discrete)):
            return
        rule = "inside the unit circle" if discrete else "in the open left half-plane"
        message = (
            f"no infinite-horizon Gramian exists: the eigenvalue {format_pole(poles[growth.argmax()])} of A "
            f"is not {rule}; give a finite horizon="
        )
        if not discrete and np.abs(poles).max() < 1 - 1e-12:
            message += ". A would be stable in discrete time: was dt= forgotten?"
        raise InvalidInputError(message)
