"""A change of unknowns that makes nearly dependent regressors orthogonal.

Powers of a factor far from 0, such as a year, are nearly parallel. The bounds work with the inverse
of the information matrix, and so lose twice as many digits to that as the values do.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..engines.base import Engine
from ..engines.determinant import DeterminantEngine
from ..engines.variance import PredictionEngine, TraceEngine
from ..information.dense import DenseInformation
from ..linalg.cholesky import SINGULAR, times
from .matrix import MatrixObjective

# Condition numbers of the factor of all candidates.
_HARMLESS = 1e4  # up to here, the bounds keep six digits as they are
_EXTENDED = 1e7  # from here, the change itself needs extended precision
_MOST = 1e13  # beyond this, the regressors' own rounding leaves under three digits
_STEP = 1e6  # a singular value this far below the one before is a dependence, and not a power


class CodedObjective(MatrixObjective):
    """`plain` with the same values, in the unknowns `phi` of ``theta = T phi``."""

    def __init__(self, plain: MatrixObjective, engine: Engine, T: Floats, extended: bool) -> None:
        self._plain, self._T = plain, T.astype(np.longdouble) if extended else T
        self._back = np.linalg.inv(T)
        Z = self.coded(plain.information.factors(np.arange(plain.count)))
        super().__init__(DenseInformation(Z), engine, self.coded(plain.prior), plain.efficiency)

    @property
    def plain(self) -> MatrixObjective:
        return self._plain

    def coded(self, factor: Floats) -> Floats:
        return times(factor, self._T).astype(float, copy=False)

    def decoded(self, factor: Floats) -> Floats:
        return factor @ self._back


def well_coded(objective: MatrixObjective) -> MatrixObjective:
    """`objective`, in better unknowns if it needs them and its criterion can follow the change."""
    if type(objective.information) is not DenseInformation:
        return objective
    typical = objective.cholesky_of(objective.information.average)
    condition = typical.condition(objective.scale)
    if not _HARMLESS < condition < _MOST:
        return objective
    levels = np.linalg.svd(typical.R / objective.scale, compute_uv=False)
    if condition >= SINGULAR and (levels[:-1] > _STEP * levels[1:]).any():
        return objective
    # Each regressor loses its projection on those before it, which leaves determinants alone.
    T = typical.inverse * typical.R.diagonal()
    np.fill_diagonal(T, 1.0)
    if (engine := _followed(objective.engine, T)) is None:
        return objective
    return CodedObjective(objective, engine, T, condition > _EXTENDED)


def _followed(engine: Engine, T: Floats) -> Engine | None:
    """The same criterion of the new unknowns.

    One that may be finite at a singular design gives None, since it must know which designs are.
    """
    if type(engine) is DeterminantEngine:
        return DeterminantEngine()
    if type(engine) is TraceEngine:
        whole = PredictionEngine(T)
        whole.needs_full_rank = True
        return whole
    if type(engine) is PredictionEngine and (own := PredictionEngine(engine.K @ T)).needs_full_rank:
        return own
    return None
