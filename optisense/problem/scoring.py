"""The side of a problem that selectors use: its feasible set, and the making of designs."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._warning import warn
from ..criteria.base import Criterion
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..sensors.base import Candidates
from ..spaces.constrained import ConstrainedSubsets
from ..spaces.constraints import Budget, Constraint, open_caps
from ..spaces.finite import Feasible
from ..spaces.finite_oracle import FiniteOracle
from ..spaces.oracle import LinearOracle
from ..spaces.path_oracle import PathOracle
from ..systems.base import System
from .diagnosis import diagnosis

_OPTIMAL = 1e-9
_UNPROVEN = "nothing is proven"


class Scoring:
    """The private half of `Problem`, which sets these attributes."""

    criterion: Criterion
    constraints: tuple[Constraint, ...]
    n_sensors: int | None
    model: System
    offer: Candidates
    objective: Objective

    @property
    def restricted(self) -> bool:
        """Whether there are rules beyond the count."""
        return bool(self.constraints) or len(self.offer.grades) > 1

    @property
    def budgeted(self) -> bool:
        """Whether a budget decides the count."""
        return self.n_sensors is None and any(
            isinstance(constraint, Budget) for constraint in self.constraints
        )

    @cached_property
    def space(self) -> Feasible:
        candidates = self.offer
        if candidates.caps is not None:
            return Feasible(
                open_caps(self.constraints, candidates), 1.0, candidates.stages, integral=False
            )
        if self.n_sensors is None and not (self.budgeted and candidates.stages == 1):
            other = ", or a Budget" if candidates.stages == 1 else ""
            raise InvalidInputError(
                f"n_sensors is missing; give a whole number from 1 to {candidates.n_sites}{other}"
            )
        if self.n_sensors is None or self.restricted:
            return ConstrainedSubsets(candidates, self.n_sensors, self.constraints)
        return Feasible(np.ones(len(candidates.indices)), self.n_sensors, candidates.stages)

    @property
    def oracle(self) -> LinearOracle:
        if self.offer.kind == "paths":
            return PathOracle(self.objective, self.offer.motion)
        return FiniteOracle(self.offer.information, self.space)

    def rows_of(self, design: Design) -> np.ndarray:
        """The rows of a design's candidates."""
        return self.offer.rows(design.indices, design.stages, design.grades)

    def design(
        self,
        rows: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        bound: float | None = None,
        certify: bool = True,
        history: Sequence[float] = (),
        stopped: str | None = None,
        solver: str | None = None,
    ) -> Design:
        """Score a design. Without a `bound`, `certify` takes one from the criterion's tangent there."""
        candidates, chol = self.offer, self.objective.cholesky(rows, weights)
        design = self._scored(
            chol,
            history,
            stopped,
            indices=candidates.indices[rows],
            positions=candidates.positions[rows],
            weights=np.ones(len(rows)) if weights is None else weights,
            solver=solver,
            names=tuple(candidates.names[i] for i in candidates.indices[rows])
            if candidates.names
            else None,
            stages=None if candidates.edges is None else rows // candidates.width,
            grades=tuple(
                candidates.grades[g] for g in rows % candidates.width // candidates.n_sites
            )
            if candidates.grades
            else None,
            price=float(np.bincount(rows // candidates.width, candidates.price[rows], 1).max())
            if candidates.caps is None
            else None,
        )
        tangent = bound is None and certify and design.value < np.inf
        return self.with_bound(design, self._tangent_bound(chol) if tangent else bound)

    def path_design(
        self,
        paths: np.ndarray,
        times: np.ndarray,
        weights: np.ndarray,
        bound: float | None = None,
        history: Sequence[float] = (),
        **details: Any,
    ) -> Design:
        """Score a design of mobile sensors."""
        factors = [
            np.sqrt(weight) * self.offer.motion.factor(X, times)
            for X, weight in zip(paths, weights)
        ]
        layout: dict[str, Any] = {
            "indices": np.arange(len(paths)),
            "positions": paths[:, 0],
            "weights": weights,
        }
        chol = self.objective.cholesky_of(np.vstack(factors))
        return self.with_bound(
            self._scored(chol, history, times=times, trajectories=paths, **layout, **details), bound
        )

    def _scored(
        self, chol: Cholesky, history: Sequence[float], stopped: str | None = None, **layout: Any
    ) -> Design:
        """The design with this layout and information, before any bound is known."""
        objective = self.objective
        value = objective.engine.value(chol)
        status, notes = stopped or "feasible", [self.model.status_remark]
        if value == np.inf:
            status = diagnosis(self, chol)
        elif doubt := objective.engine.doubt(chol):
            warn(doubt)
            notes.insert(0, f"{_UNPROVEN}, as {doubt}")
        elif len(layout["indices"]):
            notes.insert(0, objective.engine.remark(chol, objective.cholesky(np.empty(0, int))))
        for note in filter(None, notes):
            status += f"{'.' if ':' in status else ':'} {note}"
        return Design(
            information=chol.matrix,
            value=value,
            bound=None,
            efficiency=None,
            status=status,
            history=tuple(map(float, history)),
            criterion=self.criterion.name,
            reduction=copy.copy(self.model.reduction_record),
            problem=self,
            **layout,
        )

    def _tangent_bound(self, chol: Cholesky) -> float | None:
        objective = self.objective
        if not objective.certifiable:
            return None
        chol = objective.regular(chol)
        cut = objective.engine.smoothed(chol, 0.05).cut(chol)
        upper_bound = self.space.best(objective.information.sensitivity(cut.slope)).upper_bound
        return float(cut.lower_bound(objective.prior_level(cut) + upper_bound))

    def with_bound(self, design: Design, bound: float | None) -> Design:
        """`design` with this bound and what follows from it."""
        if (
            bound is None
            or not np.isfinite(bound)
            or (design.bound is not None and bound <= design.bound)
        ):
            return design
        if _UNPROVEN in design.status:
            return design
        if design.value == np.inf:
            return dataclasses.replace(design, bound=float(bound), efficiency=0.0)
        engine, size = self.objective.engine, self.objective.size
        if bound > design.value + 1e-6 * engine.unit(design.value, size):
            warn(
                f"a bound of {bound:.9g} was dropped, since a design scores {design.value:.9g}; "
                f"{self.criterion.name} is not convex as declared, its gradient is wrong, or round-off "
                "has spoilt the proof, which better scaled unknowns would prevent"
            )
            return design
        bound = min(float(bound), design.value)
        proven = design.value - bound <= _OPTIMAL * engine.unit(design.value, size)
        efficiency = 1.0 if proven else engine.efficiency(design.value, bound, size)
        status = design.status
        if proven:
            status = (
                status.replace("feasible", "optimal", 1)
                if status.startswith("feasible")
                else "optimal"
            )
            if self.model.status_remark and self.model.status_remark not in status:
                status += f": {self.model.status_remark}"
        return dataclasses.replace(design, bound=bound, efficiency=efficiency, status=status)

    def violation(self, design: Design) -> str | None:
        """What makes `design` infeasible, if anything."""
        if self.offer.kind == "paths":
            return self.offer.motion.violation(
                design.trajectories, design.times, design.weights, self.n_sensors
            )
        return self.space.violation(self.rows_of(design), design.weights)
