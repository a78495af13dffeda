"""An objective as a classical design of experiments: one row of regressors for each run."""

from __future__ import annotations

from dataclasses import dataclass

from .._types import Floats, Rows
from ..engines.rank_one import RankOne
from .base import Objective
from .matrix import MatrixObjective

_CONDITION = 1e5  # whitening by a factor of this condition number keeps eleven digits


@dataclass(frozen=True)
class Regressors:
    """The `criterion` of ``prior' prior + X' diag(runs) X``, in units where that is near `I`."""

    X: Floats
    prior: Floats
    criterion: RankOne

    def exchanges(self, design: Rows) -> tuple[float, Floats] | None:
        """`RankOne.exchanges` for the design with these rows of `X`."""
        chosen = self.X[design]
        M = chosen.T @ chosen
        if len(self.prior):
            M += self.prior.T @ self.prior
        return self.criterion.exchanges(M, self.X, design)


def regressors(objective: Objective, pool: Rows, near: Rows, most: int) -> Regressors | None:
    """The rows of `pool`, whitened by the design `near`.

    It is None unless the objective has this form, with at most `most` unknowns.
    """
    if not isinstance(objective, MatrixObjective):  # another's matrix form is costly to build
        return None
    if not objective.additive or objective.information.depth > 1 or objective.size > most:
        return None
    chol = objective.cholesky(near)
    if chol.singular or chol.condition(objective.scale) > _CONDITION:
        return None
    if (criterion := objective.engine.rank_one(chol)) is None:
        return None
    X = objective.information.factors(pool)[:, 0]
    return Regressors(X @ chol.inverse, objective.prior @ chol.inverse, criterion)
