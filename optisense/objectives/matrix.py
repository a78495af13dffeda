"""The criterion as a function of the chosen candidates."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..engines.base import Engine
from ..engines.cuts import Cut
from ..engines.determinant import DeterminantEngine
from ..information import Information
from ..linalg.cholesky import Cholesky

Score = tuple[bool, float]


class Objective:
    """``engine(prior' prior + sum_i w_i M_i)``, for candidates named by their rows."""

    def __init__(self, information: Information, engine: Engine, prior: np.ndarray) -> None:
        self.information, self.engine, self.prior = information, engine, prior
        self.size = information.size
        self.certifiable = engine.convex and information.additive  # whether cuts prove bounds

    def with_prior(self, prior: np.ndarray) -> Objective:
        """The same objective, on the same scale, with another prior."""
        other = Objective(self.information, self.engine, prior)
        other.scale, other._weakest = self.scale, self._weakest
        return other

    @cached_property
    def column_sizes(self) -> np.ndarray:
        """How strongly a typical candidate, with the prior, sees each unknown."""
        rows = np.vstack([self.information.average, self.prior])
        return np.sqrt(np.einsum("ij,ij->j", rows, rows))

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit in which each unknown's information is judged to be large or small."""
        return np.where(self.column_sizes > 0, self.column_sizes, self.column_sizes.max() or 1.0)

    def cholesky(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Cholesky:
        """The information of a design."""
        return self.cholesky_of(
            self.information.stack(rows, weights) if len(rows) else self.prior[:0]
        )

    def cholesky_of(self, factor: np.ndarray) -> Cholesky:
        """The information of the prior and the candidates stacked in `factor`."""
        return Cholesky.of_rows(
            np.vstack([self.prior, factor]) if len(self.prior) else factor, self.scale
        )

    @cached_property
    def _weakest(self) -> float:
        """About how weak a typical candidate's weakest direction is, in units of `scale`; 0 if it is unseen."""
        chol = self.cholesky_of(self.information.average)
        return 0.0 if chol.singular else 1 / chol.condition(self.scale)

    def ridge(self, engine: Engine) -> np.ndarray:
        """`engine`'s ridge, made smaller where the unknowns are so entangled that it would not be negligible."""
        entangled = engine.factored and engine.needs_full_rank and 0 < self._weakest < 1e-4
        return engine.ridge(self.scale) * (max(1e4 * self._weakest, 1e-5) if entangled else 1.0)

    def regular(self, chol: Cholesky, engine: Engine | None = None) -> Cholesky:
        """`chol`, with a negligible ridge if `engine` could not work with it otherwise."""
        engine = engine or self.engine
        usable = not chol.singular and (engine.factored or chol.condition(self.scale) < 1e6)
        return chol if usable else chol.with_ridge(self.ridge(engine))

    def guide(self, chol: Cholesky) -> Engine:
        """What a search should lower at `chol`: the criterion, or while that is infinite, the lack of rank."""
        blind = chol.singular and self.engine.needs_full_rank and self.engine.value(chol) == np.inf
        return DeterminantEngine() if blind else self.engine

    def score(self, chol: Cholesky) -> Score:
        """Orders designs by value, and those of infinite value by how near they are to a finite one."""
        value = self.engine.value(chol)
        if value < np.inf:
            return False, value
        guide = self.guide(chol)
        return True, guide.value(self.regular(chol, guide))

    def improves(self, new: Score, old: Score) -> bool:
        """Whether `new` is better than `old` by more than round-off."""
        if new[0] != old[0] or old[1] == np.inf:
            return new < old
        return new[1] < old[1] - (
            1e-6 * abs(old[1]) if old[0] else 1e-11 * self.engine.unit(old[1], self.size)
        )

    def gap(self, value: float, bound: float, cut: Cut, chol: Cholesky) -> float:
        """The distance from `value` down to `bound`, relative to the criterion's scale at `chol`."""
        unit = max(self.engine.unit(value, self.size), abs(float(np.vdot(cut.slope, chol.matrix))))
        return max(value - bound, 0.0) / (unit or 1.0) if np.isfinite(value - bound) else 1.0

    def prior_level(self, cut: Cut) -> float:
        """The prior's part of ``trace(slope M)``."""
        return float(np.vdot(self.prior @ cut.slope, self.prior))
