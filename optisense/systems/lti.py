"""Linear time-invariant systems given by their matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import integer, number, points_array, real_array, real_matrix
from .._types import Floats
from ..errors import InvalidInputError
from .statespace import StateSpaceSystem, dense


class LTISystem(StateSpaceSystem):
    """``E dx/dt = A x + B w`` or ``E x[k+1] = A x[k] + B w[k]``, read as ``y = C x + D w + v``.

    Args:
        A: The state matrix, dense or sparse; or a state-space object of python-control or SciPy,
            which then supplies whichever of `C`, `B` and `dt` are not given. It supplies `D` too,
            unless `C` or `B` is given.
        C: One row per candidate. None makes each state a candidate.
        B: Process noise has the covariance ``B B'``; the identity if None.
        E: An invertible mass matrix.
        dt: The sampling interval. None or 0 means continuous time.
        horizon: How long the sensors watch: a number of samples in discrete time, a duration in
            continuous time. None means for ever, which needs a stable system.
        positions: The candidates' coordinates, shaped ``(candidates, dim)``.
        D: The feedthrough, with a row per row of `C` and a column per column of `B`; None or 0 for
            none. Only `KalmanTrace` has process noise, so other criteria ignore it.

    Examples:
        One sensor sees both of two tanks in series, if it is in the second.

        >>> import optisense as osn
        >>> tanks = osn.LTISystem([[-1, 0], [1, -2]])
        >>> osn.select(tanks, 1).indices.tolist()
        [1]
    """

    def __init__(
        self,
        A: Any,
        C: Any = None,
        B: Any = None,
        E: Any = None,
        dt: float | None = None,
        horizon: float | None = None,
        positions: ArrayLike | None = None,
        D: Any = None,
    ) -> None:
        if all(hasattr(A, name) for name in ("A", "B", "C", "dt")):
            if C is None and B is None and D is None and np.any(getattr(A, "D", 0)):
                D = A.D
            C = A.C if C is None else C
            B = A.B if B is None and np.size(A.B) else B
            dt = A.dt if dt is None else dt
            A = A.A
        self.A = real_matrix(A, "A")
        states = self.A.shape[0]
        if self.A.shape != (states, states) or not states:
            raise InvalidInputError(f"A must be square, but has shape {self.A.shape}")
        self.C = _identity(self.A) if C is None else _fitting(C, "C", None, states)
        self.E = None if E is None else _fitting(E, "E", states, states)
        self.B = (
            None if B is None else _fitting(np.c_[B] if np.ndim(B) == 1 else B, "B", states, None)
        )
        # Both libraries write dt=True for discrete time with no stated interval.
        self.dt = (
            None
            if dt is None
            else number(int(dt) if isinstance(dt, bool) else dt, "dt", zero=True) or None
        )
        if horizon is not None and horizon != np.inf:
            self.horizon = (
                integer(horizon, "horizon (in samples)") if self.dt else number(horizon, "horizon")
            )
        if positions is not None:
            self.positions = points_array(positions, "positions", self.C.shape[0])
        if D is not None:
            self.D = _feedthrough(D, self.C.shape[0], states if self.B is None else self.B.shape[1])


def _feedthrough(value: Any, readings: int, inputs: int) -> Floats | None:
    """`D`, checked and dense; None if it is zero."""
    if not hasattr(value, "tocsr") and np.ndim(value) < 2:
        value = real_array(value, "D")
        if value.ndim == 0 and value == 0:
            return None
        value = value.reshape((-1, 1) if inputs == 1 else (1, -1))
    D = dense(real_matrix(value, "D"))
    if D.shape != (readings, inputs):
        raise InvalidInputError(
            f"D must be shaped ({readings}, {inputs}), with a row per row of C and a column per "
            f"column of B, but has shape {D.shape}"
        )
    return D if D.any() else None


def _identity(A: Any) -> Any:
    if isinstance(A, np.ndarray):
        return np.eye(len(A))
    from scipy import sparse

    return sparse.csr_array(sparse.identity(A.shape[0]))


def _fitting(value: Any, name: str, rows: int | None, columns: int | None) -> Any:
    matrix = real_matrix(value, name)
    if 0 in matrix.shape or any(
        want not in (None, got) for want, got in zip((rows, columns), matrix.shape)
    ):
        raise InvalidInputError(
            f"{name} must be shaped ({rows or 'n'}, {columns or 'n'}) to fit A, but has shape "
            f"{matrix.shape}"
        )
    return matrix
