"""The objective that forms the information matrix `M` over the unknowns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Mask, Rows
from ..engines.base import Engine
from ..engines.determinant import DeterminantEngine
from ..information import Information
from ..linalg.cholesky import Cholesky, padded, times
from ..linalg.threads import blockwise
from . import addition
from .base import Objective, Score, Selection
from .matrix_relaxation import MatrixRelaxation, MatrixTangent
from .relaxation import Tangent
from .sieve import Sieve


class MatrixObjective(Objective):
    """``engine(prior' prior + sum_i w_i M_i)``, with `M` held as its Cholesky factor.

    Args:
        efficiency: The criterion's, as a function of the value and the bound.
    """

    differentiable = relaxable = True

    def __init__(
        self,
        information: Information,
        engine: Engine,
        prior: Floats,
        efficiency: Callable[[float, float], float | None],
    ) -> None:
        self.information, self.engine, self.prior = information, engine, prior
        self._efficiency = efficiency
        self.count, self.size = information.count, information.size
        self.monotone, self.convex = engine.monotone, engine.convex
        self.additive = information.additive
        self.certifiable = self.convex and self.additive  # whether cuts prove bounds
        self.log_order = engine.log_order(self.size)
        self.sieve = Sieve(information)
        self.large = engine.dear(self.size)
        engine.set_scale(self.scale)

    def at(self, rows: Rows, weights: Floats | None = None) -> MatrixSelection:
        return MatrixSelection(self, rows, self.cholesky(rows, weights))

    def efficiency(self, value: float, bound: float) -> float | None:
        return self._efficiency(value, bound)

    def effort(self, added: int) -> int:
        return self.engine.effort(added * self.information.depth, self.size)

    def entries(self, added: int) -> int:
        return (added * self.information.depth + self.size) * self.size

    def values(self, sets: Rows) -> Floats:
        if not sets.shape[1]:
            return np.full(len(sets), self.at(NO_ROWS).value)
        if not self.additive:  # only a single design is checked for noise that cancels
            return super().values(sets)
        return self.stacked_values(self.prior, self.information.joint, sets)

    def stacked_values(self, base: Floats, factors: Callable[[Rows], Floats], sets: Rows) -> Floats:
        """The exact value of `base` stacked on each of ``factors(sets)``, singular or not."""

        def work(block: slice) -> Floats:
            Z = factors(sets[block])
            stacks = np.concatenate([np.broadcast_to(base, (len(Z), *base.shape)), Z], axis=1)
            return self.engine.values_of_rows(stacks, self.scale)

        width = self.entries(sets.size // max(len(sets), 1))
        return blockwise(work, len(sets), width, parallel=False) if len(sets) else np.empty(0)

    def fewest_finite(self) -> float:
        if (
            self.monotone
            and self.engine.value(self.cholesky_of(self.information.average)) == np.inf
        ):
            return np.inf
        if not (self.engine.factored and self.engine.needs_full_rank):
            return 0
        return -(-(self.size - len(self.prior)) // self.information.depth)

    def relaxation(self, spread: Floats) -> MatrixRelaxation:
        return MatrixRelaxation(self, spread)

    def matrix_form(self) -> MatrixObjective:
        return self

    @property
    def plain(self) -> MatrixObjective:
        """This objective in the user's unknowns, which a `CodedObjective` has changed."""
        return self

    def coded(self, factor: Floats) -> Floats:
        """A factor about the user's unknowns, as one about this objective's."""
        return factor

    def decoded(self, factor: Floats) -> Floats:
        """The reverse of `coded`."""
        return factor

    def with_ridge(self) -> MatrixObjective:
        """The same objective, on the same scale, with a negligible ridge in its prior.

        More information only lowers the value, so a bound for the result holds for this one too.
        """
        ridge = np.diag(self.ridge(self.engine))
        other = copy.copy(self)
        other.prior = np.vstack([self.prior, ridge])
        return other

    def ridged(self, spread: Cholesky) -> tuple[MatrixObjective, Cholesky]:
        """This objective and `spread`, both with a ridge if designs near it may be singular."""
        if self.regular(spread) is spread and self.engine.needs_full_rank:
            return self, spread
        return self.with_ridge(), spread.with_ridge(self.ridge(self.engine))

    @cached_property
    def column_sizes(self) -> Floats:
        """How strongly a typical candidate, with the prior, sees each unknown."""
        rows = np.vstack([self.information.average, self.prior])
        return np.sqrt(np.einsum("ij,ij->j", rows, rows))

    @cached_property
    def scale(self) -> Floats:
        """The unit in which each unknown's information is judged to be large or small."""
        return np.where(self.column_sizes > 0, self.column_sizes, self.column_sizes.max() or 1.0)

    def cholesky(self, rows: Rows, weights: Floats | None = None) -> Cholesky:
        """The information of a design."""
        factor = self.information.stack(rows, weights) if len(rows) else self.prior[:0]
        return self.cholesky_of(factor)

    def cholesky_of(self, factor: Floats) -> Cholesky:
        """The information of the prior and the candidates stacked in `factor`."""
        rows = np.vstack([self.prior, factor]) if len(self.prior) else factor
        return Cholesky.of_rows(rows, self.scale)

    @cached_property
    def _weakest(self) -> float:
        """About how weak a typical candidate's weakest direction is, in units of `scale`."""
        typical = self.cholesky_of(self.information.average)
        return 0.0 if typical.singular else 1 / typical.condition(self.scale)

    @cached_property
    def rounding(self) -> float:
        """About what share of a bound is given up by rounding its tangent outwards.

        It is judged at a typical candidate, since one design may be far worse conditioned than the
        relaxation that bounds it.
        """
        if not self.certifiable or not 0 < self._weakest < 1e-5:
            return 0.0
        chol = self.cholesky_of(self.information.average)
        slope = self.engine.smoothed(chol, 0.05).slope(chol)
        margin = float((padded(slope) - slope).diagonal() @ chol.matrix.diagonal())
        return margin / max(float(np.vdot(chol.R @ slope, chol.R)), margin) if margin else 0.0

    def ridge(self, engine: Engine) -> Floats:
        """`engine`'s ridge, made smaller where it would not be negligible in some direction."""
        entangled = 0 < self._weakest < 1e-4 and engine.factored and engine.needs_full_rank
        return engine.ridge(self.scale) * (max(1e4 * self._weakest, 1e-5) if entangled else 1.0)

    def regular(self, chol: Cholesky, engine: Engine | None = None) -> Cholesky:
        """`chol`, with a negligible ridge if `engine` could not work with it otherwise."""
        engine = engine or self.engine
        usable = not chol.singular and (engine.factored or chol.condition(self.scale) < 1e6)
        return chol if usable else chol.with_ridge(self.ridge(engine))

    def guide(self, chol: Cholesky) -> Engine:
        """What a search should lower: the criterion, or while that is infinite the lack of rank."""
        blind = chol.singular and self.engine.needs_full_rank and self.engine.value(chol) == np.inf
        return DeterminantEngine() if blind else self.engine

    def score(self, chol: Cholesky) -> Score:
        """`Selection.score`, for any information."""
        return MatrixSelection(self, NO_ROWS, chol).score


class MatrixSelection(Selection):
    """Some rows, and the Cholesky factor of their information."""

    objective: MatrixObjective

    def __init__(self, objective: MatrixObjective, rows: Rows, chol: Cholesky) -> None:
        super().__init__(objective, rows)
        self.chol = chol
        self._exchange_limits: tuple[Rows, Floats, Floats] | None = None

    def compute_value(self) -> float:
        return self.objective.engine.value(self.chol)

    def information(self) -> Floats:
        R = self.objective.decoded(self.chol.R)
        return R.T @ R

    def shortfall(self) -> float:
        guide = self.objective.guide(self.chol)
        return guide.value(self.objective.regular(self.chol, guide))

    def regularised_value(self) -> float:
        objective = self.objective
        if not objective.monotone:
            return self.value
        return objective.engine.value(self.chol.with_ridge(objective.ridge(objective.engine)))

    def plus(self, row: int) -> MatrixSelection:
        added = self._innovations().factors(np.array([row]))[0]
        chol = Cholesky.of_rows(np.vstack([self.chol.R, added]), self.objective.scale)
        return MatrixSelection(self.objective, np.append(self.rows, row), chol)

    def values_after_adding(self, rows: Rows) -> Floats:
        objective, information = self.objective, self._innovations()
        if objective.regular(self.chol) is self.chol and len(rows):
            return addition.values_after_adding(objective.engine, information, self.chol, rows)
        return objective.stacked_values(self.chol.R, information.factors, rows)

    def bounds_after_adding(self, sets: Rows) -> Floats:
        objective = self.objective
        if not objective.monotone or (len(self.rows) and not objective.additive):
            return super().bounds_after_adding(sets)
        # A ridge, where one is needed, can only lower the values.
        joint = objective.information.joint(sets)
        return objective.engine.added(objective.regular(self.chol), joint)

    def best_addition(
        self, rows: Rows, below: float = np.inf, costs: Floats | None = None
    ) -> int | None:
        objective = self.objective
        if not objective.monotone and objective.regular(self.chol) is not self.chol:
            # A ridge may raise such a criterion, so it guides only while all values are infinite.
            row = super().best_addition(rows, below, costs)
            if row is None or self.plus(row).value < np.inf:
                return row
        return addition.best_addition(objective, self.rows, rows, self.chol, below, costs)

    def may_replace(self, position: int, pool: Rows) -> Mask | bool:
        # By convexity an exchange can help only if the newcomer is the more sensitive. That rules
        # out many once the sensors outnumber the unknowns, so that no single one matters much.
        objective = self.objective
        if len(self.rows) <= 2 * objective.size or not objective.certifiable or self.score[0]:
            return True
        if self._exchange_limits is None or self._exchange_limits[0] is not pool:
            # A skewed basis leaves sensitivities few digits, so they are rounded outwards.
            slope = objective.engine.slope(objective.regular(self.chol))
            raised, Z = padded(slope), objective.information.factors(self.rows)
            own = np.einsum("ijk,ijk->i", times(Z, 2 * slope - raised), Z)
            self._exchange_limits = pool, objective.information.sensitivity(raised, pool), own
        _, newcomers, own = self._exchange_limits
        return newcomers >= own[position] * (1 - 1e-4)

    def sensitivity(self, rows: Rows | None = None, smoothing: float = 0.0) -> Floats:
        engine, chol = self.objective.engine, self.objective.regular(self.chol)
        engine = engine.smoothed(chol, smoothing) if smoothing else engine
        return self.objective.information.sensitivity(engine.slope(chol), rows)

    def promise(self, ridge: float | None = None) -> Floats:
        chol = self.chol
        if ridge is not None:
            chol = chol.with_ridge(np.full(chol.size, np.sqrt(ridge)))
        guide = self.objective.guide(chol)
        chol = self.objective.regular(chol, guide)
        return self._innovations().sensitivity(guide.smoothed(chol, 0.05).slope(chol))

    def tangents(self, integral: bool) -> list[Tangent]:
        objective = self.objective
        if not objective.certifiable:
            return []
        chol = objective.regular(self.chol)
        return [MatrixTangent.of(objective, objective.engine.smoothed(chol, 0.05).cut(chol), chol)]

    def diagnosis(self) -> str:
        return self.objective.engine.diagnosis(self.chol)

    def doubt(self) -> str | None:
        return self.objective.engine.doubt(self.chol)

    def remark(self) -> str | None:
        objective = self.objective
        if not objective.monotone:
            return None
        return objective.engine.remark(self.chol, objective.cholesky(NO_ROWS))

    def _innovations(self) -> Information:
        """What each candidate adds to these rows, which differs only under correlated noise."""
        return self.objective.information.given(self.rows)
