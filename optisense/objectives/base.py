"""The seam between a criterion and the selectors, which never learn how its values are computed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Mask, Rows
from .relaxation import Relaxation, Tangent

if TYPE_CHECKING:
    from .matrix import MatrixObjective

# Whether the value is infinite; then the value, or else how far the design is from a finite one.
Score = tuple[bool, float]


class Objective(ABC):
    """The criterion of a problem, as a function of the chosen candidates. Lower is better.

    Candidates are numbered from 0 without gaps here. These numbers are called rows, to tell them
    from the user's indices.

    Attributes:
        count: The number of rows.
        monotone: Whether one more sensor never raises the value.
        additive: Whether what a sensor contributes is independent of the others.
        differentiable: Whether designs have sensitivities.
        convex: Whether the criterion is known to be convex in the weights.
        log_order: If the value is the log-determinant of a covariance, that matrix's order.
    """

    count: int
    monotone = True
    additive = True
    differentiable = False
    convex = False
    log_order: int | None = None
    relaxable = False  # whether `relaxation` gives one
    exact = True  # False if a search follows an approximation; a design's value is exact even so
    exact_steps = True  # False if `best_addition` may then miss the best
    large = False  # whether a search can afford only one start

    @property
    def repeatable(self) -> bool:
        """Whether a row that is listed `k` times scores as it does with the weight `k`."""
        return self.additive

    @abstractmethod
    def at(self, rows: Rows, weights: Floats | None = None) -> Selection:
        """The design with these rows, each of weight 1 unless `weights` are given."""

    @abstractmethod
    def efficiency(self, value: float, bound: float) -> float | None:
        """The share of the best possible performance that a design is proven to reach."""

    @abstractmethod
    def effort(self, added: int) -> int:
        """Roughly what it costs to score `added` more sensors, in matrix entries."""

    def entries(self, added: int) -> int:
        """Roughly how many numbers are held while `added` more sensors are scored."""
        return self.effort(added)

    def values(self, sets: Rows) -> Floats:
        """The value of each row of a two-dimensional array of rows."""
        return np.array([self.at(rows).value for rows in sets], dtype=float)

    def unit(self, value: float) -> float:
        """The change of the value that counts as 100% when gaps and tolerances are relative."""
        return self.log_order or abs(value)

    def improves(self, new: Score, old: Score) -> bool:
        """Whether `new` is better than `old` by more than round-off."""
        if new[0] != old[0] or old[1] == np.inf:
            return new < old
        round_off = 1e-6 * abs(old[1]) if old[0] else 1e-11 * self.unit(old[1])
        return new[1] < old[1] - round_off

    def gap(self, value: float, bound: float, tangent: Tangent) -> float:
        """The distance from `value` down to `bound`, relative to the scale at `tangent`."""
        if not np.isfinite(value - bound):
            return 1.0
        unit = max(self.unit(value), abs(tangent.level))
        return max(value - bound, 0.0) / (unit or 1.0)

    def fewest_finite(self) -> float:
        """Every design with fewer rows than this has an infinite value."""
        return 0

    def relaxation(self, spread: Floats) -> Relaxation | None:
        """The criterion for fractional weights, if it has any. `spread` are weights to start at."""
        return None

    def matrix_form(self) -> MatrixObjective | None:
        """The same objective on a dense information matrix, if it has one."""
        return None

    def reference(self, count: int) -> Objective | None:
        """The same objective by a more exact route, for checking a design of `count` rows.

        None if this one is exact already, or if the check would cost too much.
        """
        return None


class Selection(ABC):
    """Some chosen rows under an objective: their value, and what other rows would add."""

    def __init__(self, objective: Objective, rows: Rows) -> None:
        self.objective, self.rows = objective, rows

    @abstractmethod
    def compute_value(self) -> float:
        """The criterion, or infinity. `value` keeps the result."""

    @abstractmethod
    def information(self) -> Floats:
        """The matrix that a design reports."""

    @cached_property
    def value(self) -> float:
        """The criterion, or infinity."""
        return self.compute_value()

    @cached_property
    def score(self) -> Score:
        """Orders designs by value, and those of infinite value by how near they are to finite."""
        if self.value < np.inf:
            return False, self.value
        return True, self.shortfall()

    def shortfall(self) -> float:
        """How far a design of infinite value is from a finite one."""
        return np.inf

    def regularised_value(self) -> float:
        """A lower bound on the value, which is all but equal to it wherever that is finite."""
        return self.value

    def error_scale(self, value: float) -> float:
        """The change that a relative error of 1 in the model makes to a design of this `value`."""
        return self.objective.unit(value)

    def plus(self, row: int) -> Selection:
        """These rows and one more."""
        return self.objective.at(np.append(self.rows, row))

    def without(self, position: int) -> Selection:
        """These rows but for ``rows[position]``."""
        return self.objective.at(np.delete(self.rows, position))

    def replaced(self, position: int, row: int) -> Selection:
        """These rows, with `row` in place of ``rows[position]``."""
        rows = self.rows.copy()
        rows[position] = row
        return self.objective.at(rows)

    def estimates_after_adding(self, rows: Rows) -> Floats:
        """`values_after_adding` as a search sees them, exactly if the objective is `exact`."""
        return self.values_after_adding(rows)

    def values_after_adding(self, rows: Rows) -> Floats:
        """The exact value with each one of `rows` added."""
        return self.objective.values(self._joined(rows[:, None]))

    def bounds_after_adding(self, sets: Rows) -> Floats:
        """Tight lower bounds on the value with each row of a two-dimensional array added."""
        return self.objective.values(self._joined(sets))

    def best_addition(
        self, rows: Rows, below: float = np.inf, costs: Floats | None = None
    ) -> int | None:
        """The one of `rows` that lowers the value most, or None if none gets it down to `below`.

        With `costs` for all candidates, it is the one that gains most per unit of cost.
        It is the best of an approximation unless the objective has `exact_steps`.
        """
        if not len(rows):
            return None
        values = self.estimates_after_adding(rows)
        if costs is not None and self.value < np.inf:
            return int(rows[((values - self.value) / costs[rows]).argmin()])
        return int(rows[values.argmin()]) if values.min() <= below else None

    def likely_addition(self, rows: Rows, costs: Floats | None = None) -> int | None:
        """`best_addition`, or one that is all but as good if proving the best would be slow."""
        return self.best_addition(rows, costs=costs)

    def may_replace(self, position: int, pool: Rows) -> Mask | bool:
        """Which rows of `pool` are not ruled out as improvements on ``rows[position]``."""
        return True

    def sensitivity(self, rows: Rows | None = None, smoothing: float = 0.0) -> Floats:
        """Minus the derivative of the value in the weight of each of `rows`, or of all.

        Kinks are rounded off to the relative accuracy `smoothing`.
        """
        raise NotImplementedError("this objective is not differentiable")

    def promise(self, ridge: float | None = None) -> Floats:
        """A cheap measure of how much each candidate would help, even at an infinite value.

        `ridge` is information that is added in every direction first.
        """
        if self.objective.differentiable:
            return self.sensitivity(smoothing=0.05)
        return np.zeros(self.objective.count)

    def tangents(self, integral: bool) -> list[Tangent]:
        """Proven lower bounds on all designs, taken at this one. The last is its own tangent.

        If `integral`, they need hold only for whole sensors.
        """
        return []

    def lower_bound(self, least: Callable[[Tangent], float], integral: bool) -> float | None:
        """The best that the `tangents` prove, where `least` minimises one over the designs."""
        return max(map(least, self.tangents(integral)), default=None)

    def diagnosis(self) -> str:
        """The status, with the cause and the remedy, if the value is infinite."""
        return "singular: the criterion is infinite for this layout; use more or other sensors"

    def doubt(self) -> str | None:
        """Why a finite value cannot be trusted, if it cannot. Nothing is then proven."""
        return None

    def remark(self) -> str | None:
        """A hint for the status of a design of finite value."""
        return None

    def _joined(self, sets: Rows) -> Rows:
        return np.hstack([np.tile(self.rows, (len(sets), 1)), sets])
