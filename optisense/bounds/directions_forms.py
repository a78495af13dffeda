"""A posterior variance in its principal directions, in the matrix form and the covariance form."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..engines.affine import AffineEngine
from ..engines.kalman import KalmanEngine
from ..engines.variance import PredictionEngine, TraceEngine
from ..gaussian.directions import Directions, directions_of, order_of
from ..gaussian.factored import FactoredTarget
from ..information import information_of
from ..linalg.cholesky import rows_of, times, triangle
from ..objectives import Objective
from ..objectives.matrix import MatrixObjective
from ..objectives.reading_relaxation import ReadingRelaxation
from ..objectives.reading_variance import VarianceObjective
from ..objectives.readings import Presentation

_FEW_DIRECTIONS = 60  # up to which the matrix form has the quicker relaxation
_MOST_ORDER, _THOROUGH_ORDER = 2500, 6000  # of a dense eigenproblem
_MOST_ENTRIES = 1 << 25  # of the candidates' whitened factors
# Beyond these, whitening keeps too few digits: the prior's condition, and a reading over its noise.
_MOST_CONDITION, _MOST_SIGNAL = 1e6, 1e7
# What is given up for round-off: a share of the bound, and one of the prior's whole variance.
_RELATIVE_MARGIN, _ABSOLUTE_MARGIN = 1e-6, 1e-12


class Form(ABC):
    """The variance of `directions`, for designs of at most `sensors` rows."""

    def __init__(self, objective: Objective, directions: Directions, sensors: int) -> None:
        self.objective, self.directions, self.sensors = objective, directions, sensors
        self.readings = sensors * directions.loadings.shape[1]
        levels = directions.levels
        self.unresolved = float(levels[self.readings]) if self.readings < len(levels) else 0.0
        self.useful = self.unresolved > 100 * _ABSOLUTE_MARGIN * directions.total

    @abstractmethod
    def variance(self, weights: Floats, constant: float) -> Objective:
        """`constant` plus the posterior variances of the leading directions, with these weights."""

    def multiplier(self, share: float) -> float:
        """It is never below a level that is unknown."""
        least = 0.0 if self.directions.complete else float(self.directions.levels[-1])
        return max(share * self.unresolved, least)

    def minorant(self, share: float) -> Objective:
        """An objective that is nowhere above the true one, for a `share` between 0 and 1."""
        levels, total, mu = self.directions.levels, self.directions.total, self.multiplier(share)
        # One direction is kept even if all levels are equal, and `mu` then gives way a little.
        excess = levels[: max(int((levels > mu).sum()), 1)] - mu
        excess[0] = max(excess[0], _RELATIVE_MARGIN * mu)
        constant = (1 - _ABSOLUTE_MARGIN) * total - excess.sum() - mu * self.readings
        kept = 1 - _RELATIVE_MARGIN
        return self.variance(kept * excess, kept * constant)

    def slope(self, share: float, rows: Rows, weights: Floats) -> float:
        """The minorant's derivative in `share`: the directions resolved, less the readings."""
        above = max(int((self.directions.levels > self.multiplier(share)).sum()), 1)
        left = self.variance(np.ones(above), 0.0).at(rows, weights).value
        return self.unresolved * (above - left - self.readings)


class MatrixForm(Form):
    """The directions are complete, and their loadings are in units of the noise."""

    def variance(self, weights: Floats, constant: float) -> MatrixObjective:
        F = self.directions.loadings
        unit = np.eye(F.shape[2])
        goal = np.sqrt(weights)[:, None] * unit[: len(weights)]
        engine = AffineEngine(PredictionEngine(goal), 1.0, constant)
        information = information_of(F, np.ones(len(F)))
        return MatrixObjective(information, engine, unit, self.objective.efficiency)

    def given(self, taken: Rows) -> MatrixForm:
        """The same for the remaining sensors, with those of `taken` as a part of the prior."""
        levels, F = self.directions.levels, self.directions.loadings
        unseen = self.directions.total - float(levels.sum())
        goal, known = np.diag(np.sqrt(levels)), F[taken].reshape(-1, len(levels))
        directions = _conditioned(goal, F, known, unseen)
        return MatrixForm(self.objective, directions, self.sensors - len(taken))


class CovarianceForm(Form):
    """The readings keep their own covariance, and only the target changes."""

    objective: VarianceObjective

    def variance(self, weights: Floats, constant: float) -> VarianceObjective:
        F = np.ascontiguousarray(self.directions.loadings[:, :, : len(weights)])
        target = FactoredTarget(F, np.diag(weights), float(weights.sum()) + constant)
        shown = Presentation(self.objective.efficiency, self.objective.presentation.information)
        return VarianceObjective(self.objective.sensing, shown, target, self.sensors)


def supports(objective: Objective) -> bool:
    """Whether the objective is a posterior variance under independent noise, or is above one."""
    if isinstance(objective, VarianceObjective):
        return objective.relaxable and objective.additive
    if not isinstance(objective, MatrixObjective) or not objective.certifiable:
        return False
    if isinstance(objective.engine, KalmanEngine):
        return objective.engine.model.discrete
    return isinstance(objective.engine, TraceEngine) and len(objective.prior) >= objective.size


def form_of(objective: Objective, sensors: int, thorough: bool) -> Form | None:
    """The form for an objective that is supported, unless it is too dear or cannot help."""
    if isinstance(objective, VarianceObjective):
        form = _of_readings(objective, sensors, thorough)
    else:
        assert isinstance(objective, MatrixObjective)
        form = _of_matrix(objective, sensors)
    if isinstance(form, MatrixForm) and np.abs(form.directions.loadings).max() > _MOST_SIGNAL:
        return None
    return form if form and form.useful else None


def _of_readings(objective: VarianceObjective, sensors: int, thorough: bool) -> Form | None:
    readings, sensing = sensors * objective.depth, objective.sensing
    order = order_of(objective.target)
    if not readings < order <= (_THOROUGH_ORDER if thorough else _MOST_ORDER):
        return None
    # A working set with no room for a few designs at once is slow, and proves less than the tail.
    cramped = ReadingRelaxation(objective).capacity < 2 * sensors + 24
    if cramped and order > _FEW_DIRECTIONS and not thorough:
        return None
    found = directions_of(objective.target, 4 * readings + 40)
    if not found.complete or len(found.levels) > _FEW_DIRECTIONS:
        return CovarianceForm(objective, found, sensors)
    white = found.loadings[sensing.sites] / np.sqrt(sensing.noise)[:, :, None]
    return MatrixForm(objective, Directions(found.levels, white, found.total), sensors)


def _of_matrix(objective: MatrixObjective, sensors: int) -> Form | None:
    engine, information, size = objective.engine, objective.information, objective.size
    entries = objective.count * information.depth * size
    if sensors * information.depth >= size or entries > _MOST_ENTRIES:
        return None
    Z = information.factors(np.arange(objective.count))
    if isinstance(engine, KalmanEngine):
        # The filter predicts with a covariance of at least B B', which then acts as a prior.
        model, goal, unseen = engine.model, rows_of(engine.model.W), 0.0
        if not model.B.any():
            return None
        L = triangle(model.B.T).T if model.B.shape[1] > size else model.B
        if engine.predicted:  # one more step adds its noise to the error that it carries forward
            goal, unseen = goal @ model.A, float(np.square(goal @ L).sum())
        directions = _conditioned(goal @ L, times(Z, L), objective.prior @ L, unseen)
        return MatrixForm(objective, directions, sensors)
    assert isinstance(engine, TraceEngine)
    prior = objective.cholesky(NO_ROWS)
    units = np.linalg.norm(prior.R, axis=0)
    if not units.all() or not prior.condition(units) < _MOST_CONDITION:
        return None
    directions = Directions.of_goal(engine.spread(prior), times(Z, prior.inverse))
    return MatrixForm(objective, directions, sensors)


def _conditioned(goal: Floats, F: Floats, known: Floats, unseen: float) -> Directions:
    """`Directions.of_goal`, once ``known z`` has been read with unit noise."""
    L = np.linalg.inv(triangle(np.vstack([known, np.eye(F.shape[2])])))
    return Directions.of_goal(goal @ L, times(F, L), unseen)
