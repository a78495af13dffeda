"""D and A in closed form, for candidates that each give one reading."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Rows
from ..linalg.cholesky import lapack

_LEAST_RATIO = 1e-6  # an exchange that leaves less of the determinant has lost its digits


@dataclass(frozen=True)
class RankOne:
    """``offset + trace(K M^-1 K')`` with `goal` as `K`, or without one ``offset - log det M``."""

    goal: Floats | None = None
    offset: float = 0.0

    def exchanges(self, M: Floats, X: Floats, design: Rows) -> tuple[float, Floats] | None:
        """The value at `M`, and at ``[i, j]`` that with ``X[j]`` in place of ``X[design[i]]``.

        It is None if `M` is singular. The formulas are those of Fedorov, Theory of Optimal
        Experiments, Academic Press: Woodbury's identity for a change of rank two.
        """
        R, failed = lapack().dpotrf(M)
        if failed or R.diagonal().min() < 1e-5 * R.diagonal().max():
            return None
        inverse = lapack().dtrtri(R)[0]
        Y = X @ inverse
        leverage, cross = np.einsum("ij,ij->i", Y, Y), Y[design] @ Y.T
        joining, leaving = 1 + leverage, 1 - leverage[design, None]
        ratio = leaving * joining + cross * cross  # of the new determinant to the old
        singular = ratio < _LEAST_RATIO
        ratio[singular] = 1.0
        if self.goal is None:
            value = self.offset - 2 * np.log(R.diagonal()).sum()
            values = value - np.log(ratio)
        else:
            spread = self.goal @ inverse
            Z = Y @ spread.T
            gain = np.einsum("ij,ij->i", Z, Z)
            fall = leaving * gain - gain[design, None] * joining + 2 * cross * (Z[design] @ Z.T)
            value = self.offset + np.vdot(spread, spread)
            values = value - fall / ratio
        values[singular] = np.inf
        return float(value), values
