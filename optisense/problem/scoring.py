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
from ..linalg.root import Root
from ..sensors.base import Candidates
from ..systems.base import System
from .constrained import Constrained
from .constraints import Budget, Constraint, open_caps
from .diagnosis import diagnosis
from .feasible import Feasible
from .finite import FiniteHull
from .hull import Hull
from .objective import Objective
from .paths import PathHull

_OPTIMAL = 1e-9
_UNPROVEN = "nothing is proven"


class Scoring:
    """The private half of `Problem`, which sets these attributes."""

    criterion: Criterion
    constraints: tuple[Constraint, ...]
    n_sensors: int | None
    _model: System
    _candidates: Candidates
    _objective: Objective

    @property
    def _restricted(self) -> bool:
        """Whether there are rules beyond the count."""
        return bool(self.constraints) or len(self._candidates.grades) > 1

    @property
    def _budgeted(self) -> bool:
        """Whether a budget decides the count."""
        return self.n_sensors is None and any(isinstance(constraint, Budget) for constraint in self.constraints)

    @cached_property
    def _feasible(self) -> Feasible:
        candidates = self._candidates
        if candidates.caps is not None:
            return Feasible(open_caps(self.constraints, candidates), 1.0, candidates.stages, integral=False)
        if self.n_sensors is None and not (self._budgeted and candidates.stages == 1):
            other = ", or a Budget" if candidates.stages == 1 else ""
            raise InvalidInputError(f"n_sensors is missing; give a whole number from 1 to {candidates.n_sites}{other}")
        if self.n_sensors is None or self._restricted:
            return Constrained(candidates, self.n_sensors, self.constraints)
        return Feasible(np.ones(len(candidates.indices)), self.n_sensors, candidates.stages)

    @property
    def _hull(self) -> Hull:
        if self._candidates.kind == "paths":
            return PathHull(self._objective, self._candidates.motion)
        return FiniteHull(self._candidates.information, self._feasible)

    def _rows_of(self, design: Design) -> np.ndarray:
        """The rows of a design's candidates."""
        return self._candidates.rows(design.indices, design.stages, design.grades)

    def _design(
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
        candidates, root = self._candidates, self._objective.root(rows, weights)
        design = self._scored(
            root,
            history,
            stopped,
            indices=candidates.indices[rows],
            positions=candidates.positions[rows],
            weights=np.ones(len(rows)) if weights is None else weights,
            solver=solver,
            names=tuple(candidates.names[i] for i in candidates.indices[rows]) if candidates.names else None,
            stages=None if candidates.edges is None else rows // candidates.width,
            grades=tuple(candidates.grades[g] for g in rows % candidates.width // candidates.n_sites)
            if candidates.grades
            else None,
            price=float(np.bincount(rows // candidates.width, candidates.price[rows], 1).max())
            if candidates.caps is None
            else None,
        )
        tangent = bound is None and certify and design.value < np.inf
        return self._with_bound(design, self._tangent_bound(root) if tangent else bound)

    def _path_design(
        self,
        paths: np.ndarray,
        times: np.ndarray,
        weights: np.ndarray,
        bound: float | None = None,
        history: Sequence[float] = (),
        **details: Any,
    ) -> Design:
        """Score a design of mobile sensors."""
        factors = [np.sqrt(weight) * self._candidates.motion.factor(X, times) for X, weight in zip(paths, weights)]
        layout: dict[str, Any] = {"indices": np.arange(len(paths)), "positions": paths[:, 0], "weights": weights}
        root = self._objective.root_of(np.vstack(factors))
        return self._with_bound(
            self._scored(root, history, times=times, trajectories=paths, **layout, **details), bound
        )

    def _scored(self, root: Root, history: Sequence[float], stopped: str | None = None, **layout: Any) -> Design:
        """The design with this layout and information, before any bound is known."""
        objective = self._objective
        value = objective.kernel.value(root)
        status, notes = stopped or "feasible", [self._model._remark]
        if value == np.inf:
            status = diagnosis(self, root)
        elif doubt := objective.kernel.doubt(root):
            warn(doubt)
            notes.insert(0, f"{_UNPROVEN}, as {doubt}")
        elif len(layout["indices"]):
            notes.insert(0, objective.kernel.remark(root, objective.root(np.empty(0, int))))
        for note in filter(None, notes):
            status += f"{'.' if ':' in status else ':'} {note}"
        return Design(
            information=root.matrix,
            value=value,
            bound=None,
            efficiency=None,
            status=status,
            history=tuple(map(float, history)),
            criterion=self.criterion.name,
            reduction=copy.copy(self._model._reduction),
            problem=self,
            **layout,
        )

    def _tangent_bound(self, root: Root) -> float | None:
        objective = self._objective
        if not objective.certifiable:
            return None
        root = objective.regular(root)
        cut = objective.kernel.smoothed(root, 0.05).cut(root)
        ceiling = self._feasible.best(objective.information.prices(cut.slope)).ceiling
        return float(cut.floor(objective.prior_price(cut) + ceiling))

    def _with_bound(self, design: Design, bound: float | None) -> Design:
        """`design` with this bound and what follows from it."""
        if bound is None or not np.isfinite(bound) or (design.bound is not None and bound <= design.bound):
            return design
        if _UNPROVEN in design.status:
            return design
        if design.value == np.inf:
            return dataclasses.replace(design, bound=float(bound), efficiency=0.0)
        kernel, size = self._objective.kernel, self._objective.size
        if bound > design.value + 1e-6 * kernel.unit(design.value, size):
            warn(
                f"a bound of {bound:.9g} was dropped, since a design scores {design.value:.9g}; "
                f"{self.criterion.name} is not convex as declared, its gradient is wrong, or round-off "
                "has spoilt the proof, which better scaled unknowns would prevent"
            )
            return design
        bound = min(float(bound), design.value)
        proven = design.value - bound <= _OPTIMAL * kernel.unit(design.value, size)
        efficiency = 1.0 if proven else kernel.efficiency(design.value, bound, size)
        status = design.status
        if proven:
            status = status.replace("feasible", "optimal", 1) if status.startswith("feasible") else "optimal"
            if self._model._remark and self._model._remark not in status:
                status += f": {self._model._remark}"
        return dataclasses.replace(design, bound=bound, efficiency=efficiency, status=status)

    def _violation(self, design: Design) -> str | None:
        """What makes `design` infeasible, if anything."""
        if self._candidates.kind == "paths":
            return self._candidates.motion.violation(design.trajectories, design.times, design.weights, self.n_sensors)
        return self._feasible.violation(self._rows_of(design), design.weights)
