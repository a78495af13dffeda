"""The statement of a problem, and the scoring of layouts against it."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import frozen, index_array, instance, integer, one_of, real_array
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.root import Root, rows_of
from ..linalg.threads import serial_blas
from ..sensors.base import Candidates, SensorModel
from ..sensors.points import PointSensors
from ..systems.base import ESTIMATES, System
from .feasible import Feasible
from .finite import FiniteHull
from .hull import Hull
from .objective import Objective
from .paths import PathHull

_SETTINGS = ("system", "sensors", "criterion", "n_sensors", "estimate", "prior", "constraints")
_OPTIMAL = 1e-9


class Problem:
    """Minimise ``criterion(prior + sum_i w_i M_i)`` over the feasible weights `w`.

    Args:
        system: The model.
        sensors: The candidates; `PointSensors()` by default.
        criterion: The score; `DOptimality()` by default.
        n_sensors: How many sensors to choose.
        estimate: ``"initial_state"``, ``"parameters"`` or ``"state"``. By default the criterion's choice,
            or else the system's.
        prior: Information that is there already: a matrix, its diagonal, or a multiple of the identity.
            Where the system is reduced, it is about the full states.
        constraints: Rules that every design must keep.
    """

    def __init__(
        self,
        system: System,
        sensors: SensorModel | None = None,
        criterion: Criterion | None = None,
        n_sensors: int | None = None,
        estimate: str | None = None,
        prior: Any = None,
        constraints: Iterable[Any] = (),
    ) -> None:
        self._shared: dict[tuple[str, float | None], Candidates] = {}
        self._set_up(system, sensors, criterion, n_sensors, estimate, prior, constraints)

    def _set_up(
        self, system: Any, sensors: Any, criterion: Any, n_sensors: Any, estimate: Any, prior: Any, constraints: Any
    ) -> None:
        sensors = PointSensors() if sensors is None else sensors
        criterion = DOptimality() if criterion is None else criterion
        self.system: System = instance(system, "system", System, "LTISystem(A, C) or PODROM(snapshots, rank)")
        self.sensors: SensorModel = instance(sensors, "sensors", SensorModel, "PointSensors()")
        self.criterion: Criterion = instance(criterion, "criterion", Criterion, "DOptimality()")
        self.constraints = tuple(constraints)
        if self.constraints:
            raise InvalidInputError(f"constraints holds {self.constraints[0]!r}, which is no known constraint")
        self._asked = {"estimate": estimate, "prior": prior}
        self.estimate = self._settle(estimate)
        with serial_blas():
            noise = float(np.nanmin(getattr(sensors, "noise_variance", 1.0))) if self.criterion._filters else None
            self._model = model = self.system._working_model(self.estimate, noise)
            key = self.estimate, None if model is self.system else noise
            if key not in self._shared:
                self._shared[key] = self.sensors._offer(model, self.estimate)
            self._candidates = self._shared[key]
            information = self._candidates.information
            most = self._candidates.width if self._candidates.kind == "subset" else None
            self.n_sensors = None if n_sensors is None else integer(n_sensors, "n_sensors", 1, most)
            self.prior = None if prior is None else model._prior(prior, information.size)
            known = np.empty((0, information.size)) if self.prior is None else rows_of(self.prior)
            self._objective = Objective(information, self.criterion.bind(model)._compile(), known)
            self._check_visible()

    def _check_visible(self) -> None:
        objective = self._objective
        if self.estimate != "parameters" or not objective.kernel.needs_full_rank or objective.column_sizes.all():
            return
        if objective.kernel.value(objective.root_of(objective.information.average)) == np.inf:
            unseen = ", ".join(f"theta[{i}]" for i in np.flatnonzero(objective.column_sizes == 0))
            raise InvalidInputError(
                f"no sensor can see {unseen}: no candidate's readings depend on it; remove it from theta, "
                "offer other candidates, or give a prior"
            )

    def _settle(self, estimate: str | None) -> str:
        needed = self.criterion.estimate
        chosen = one_of(estimate or needed or self.system.estimates[0], "estimate", ESTIMATES)
        if needed not in (None, chosen):
            raise InvalidInputError(f"{self.criterion.name} needs estimate={needed!r}, not {chosen!r}")
        if chosen not in self.system.estimates:
            offered = " or ".join(map(repr, self.system.estimates))
            raise InvalidInputError(f"this {self.system.name} supports estimate={offered}, not {chosen!r}")
        return chosen

    @property
    def candidates(self) -> np.ndarray:
        """The indices that a design may use."""
        return frozen(self._candidates.indices[: self._candidates.width])

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed, which reuses the candidates' information where it can."""
        for name in changes:
            one_of(name, "an argument of replace", _SETTINGS)
        settings = {name: getattr(self, name) for name in _SETTINGS} | self._asked | changes
        other = copy.copy(self)
        same = settings["system"] is self.system and settings["sensors"] is self.sensors
        other.__dict__ = {"_shared": self._shared if same else {}}
        other._set_up(**settings)
        return other

    def evaluate(self, indices: Any, weights: Any = None, stages: Any = None) -> Design:
        """Score a layout of any size. The bound refers to layouts of that size.

        Args:
            indices: The candidates, or a `Design`, which brings its weights and stages. For mobile sensors,
                waypoints shaped ``(vehicles, times, dim)`` at evenly spaced times, or a `Design`.
            weights: One per index. By default 1, or for a density an even spread over these cells.
            stages: For scanning sensors, the stage of each index. By default the layout stands still.
        """
        candidates = self._candidates
        if candidates.kind == "paths":
            return self._evaluate_paths(indices, weights)
        if isinstance(indices, Design):
            indices, weights, stages = indices.indices, indices.weights, indices.stages
        rows = self._rows(indices, stages)
        if weights is not None:
            weights = np.resize(_weights(weights, len(index_array(indices, "indices"))), len(rows))
        elif candidates.caps is not None:
            caps, stage = candidates.caps[rows], rows // candidates.width
            weights = caps / np.bincount(stage, caps)[stage]
        sized, count = self, -(-len(rows) // candidates.stages)
        if candidates.caps is None and count != self.n_sensors:
            sized = self.replace(n_sensors=max(count, 1))
        fault = sized._feasible.violation(rows, np.ones(len(rows)) if weights is None else weights)
        with serial_blas():
            return sized._design(rows, weights, certify=not fault, stopped=fault and f"infeasible: {fault}")

    def _evaluate_paths(self, layout: Any, weights: Any) -> Design:
        motion, times = self._candidates.motion, None
        if isinstance(layout, Design):
            still = np.repeat(layout.positions[:, None], 2, axis=1)
            layout, weights, times = (
                still if layout.times is None else layout.trajectories,
                layout.weights,
                layout.times,
            )
        paths, times = motion.resampled(layout, times)
        weights = np.full(len(paths), 1 / len(paths)) if weights is None else _weights(weights, len(paths))
        design = self._path_design(paths, times, weights, certificate="nothing: the paths were only scored")
        fault = motion.violation(design.trajectories, times, weights, None)
        return dataclasses.replace(design, status=f"infeasible: {fault}") if fault else design

    def __repr__(self) -> str:
        return (
            f"Problem({self.system.name}, {len(self.candidates)} candidates, {self.criterion.name}, "
            f"n_sensors={self.n_sensors}, estimate={self.estimate!r})"
        )

    @cached_property
    def _feasible(self) -> Feasible:
        candidates = self._candidates
        if candidates.caps is not None:
            return Feasible(candidates.caps, 1.0, candidates.stages, integral=False)
        if self.n_sensors is None:
            raise InvalidInputError(f"n_sensors is missing; give a whole number from 1 to {candidates.width}")
        return Feasible(np.ones(len(candidates.indices)), self.n_sensors, candidates.stages)

    @property
    def _hull(self) -> Hull:
        if self._candidates.kind == "paths":
            return PathHull(self._objective, self._candidates.motion)
        return FiniteHull(self._candidates.information, self._feasible)

    def _rows(self, indices: Any, stages: Any = None, name: str = "indices") -> np.ndarray:
        """The rows of the candidates that the user calls `indices`, in the given stages or in all."""
        return self._candidates.rows(indices, stages, name)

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
            stages=None if candidates.edges is None else rows // candidates.width,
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
        layout = {"indices": np.arange(len(paths)), "positions": paths[:, 0], "weights": weights}
        root = self._objective.root_of(np.vstack(factors))
        return self._with_bound(
            self._scored(root, history, times=times, trajectories=paths, **layout, **details), bound
        )

    def _scored(self, root: Root, history: Sequence[float], stopped: str | None = None, **layout: Any) -> Design:
        """The design with this layout and information, before any bound is known."""
        kernel = self._objective.kernel
        value = kernel.value(root)
        return Design(
            information=root.matrix,
            value=value,
            bound=None,
            efficiency=None,
            status=kernel.diagnosis(root) if value == np.inf else stopped or "feasible",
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
        if design.value == np.inf:
            return dataclasses.replace(design, bound=float(bound), efficiency=0.0)
        kernel, size = self._objective.kernel, self._objective.size
        bound = min(float(bound), design.value)
        proven = design.value - bound <= _OPTIMAL * kernel.unit(design.value, size)
        efficiency = kernel.efficiency(design.value, bound, size)
        return dataclasses.replace(
            design, bound=bound, efficiency=efficiency, status="optimal" if proven else design.status
        )

    def _violation(self, design: Design) -> str | None:
        """What makes `design` infeasible, if anything."""
        if self._candidates.kind == "paths":
            return self._candidates.motion.violation(design.trajectories, design.times, design.weights, self.n_sensors)
        return self._feasible.violation(self._rows(design.indices, design.stages), design.weights)


def _weights(given: Any, count: int) -> np.ndarray:
    weights = real_array(given, "weights", 1)
    if len(weights) != count or (weights < 0).any():
        raise InvalidInputError(f"weights must be {count} numbers from 0 up, one for each sensor, not {weights}")
    return weights
