"""The statement of a problem."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._checks import frozen, index_array, instance, integer, one_of, real_array
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..design import Design
from ..engines.blocks import BlockEngine
from ..errors import InvalidInputError
from ..information.blocks import BlockInformation
from ..linalg.blocks import block_diagonal
from ..linalg.cholesky import Cholesky, rows_of
from ..linalg.threads import serial_blas
from ..objectives.matrix import Objective
from ..sensors.base import Candidates, SensorModel
from ..sensors.points import PointSensors
from ..spaces.constraints import as_constraints, check_constraints
from ..systems.base import ESTIMATES, System
from .diagnosis import diagnosis
from .resolution import resolved
from .scoring import Scoring

_SETTINGS = ("system", "sensors", "criterion", "n_sensors", "estimate", "prior", "constraints")


class Problem(Scoring):
    """Minimise ``criterion(prior + sum_i w_i M_i)`` over the feasible weights `w`.

    Args:
        system: The model.
        sensors: The candidates; `PointSensors()` by default.
        criterion: The score; `DOptimality()` by default.
        n_sensors: How many sensors to choose.
        estimate: ``"initial_state"``, ``"parameters"`` or ``"state"``. By default the criterion's choice,
            or else the system's.
        prior: Information that is there already: a matrix, its diagonal, or a multiple of the identity.
            Where the system is reduced, it is about the full states. With `Scenarios`, it holds for each.
        constraints: Rules that every design must keep: `Budget`, `Require`, `Exclude`, `MinDistance` and
            `RegionLimit`. With a `Budget`, ``n_sensors=None`` lets the prices decide the count.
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
        self._shared: dict[tuple[str, float | None], list[Candidates]] = {}
        self._set_up(system, sensors, criterion, n_sensors, estimate, prior, constraints)

    def _set_up(
        self,
        system: Any,
        sensors: Any,
        criterion: Any,
        n_sensors: Any,
        estimate: Any,
        prior: Any,
        constraints: Any,
    ) -> None:
        sensors = PointSensors() if sensors is None else sensors
        criterion = DOptimality() if criterion is None else criterion
        self.system: System = instance(
            system, "system", System, "LTISystem(A, C) or PODROM(snapshots, rank)"
        )
        self.sensors: SensorModel = instance(sensors, "sensors", SensorModel, "PointSensors()")
        self.criterion: Criterion = instance(criterion, "criterion", Criterion, "DOptimality()")
        self.constraints = as_constraints(constraints)
        self.asked = {"estimate": estimate, "prior": prior}
        self.estimate = self._settle(estimate)
        with serial_blas():
            noise = (
                float(np.nanmin(getattr(sensors, "noise_variance", 1.0)))
                if self.criterion.scores_filter
                else None
            )
            self.model = model = self.system.working_model(self.estimate, noise)
            key = self.estimate, None if model is self.system else noise
            if key not in self._shared:
                self._shared[key] = model.scenario_offers(
                    lambda member: self.sensors.make_offer(member, self.estimate)
                )
            parts = [offer.information for offer in self._shared[key]]
            self.offer = self._shared[key][0]
            if len(parts) > 1:
                self.offer = dataclasses.replace(self.offer, information=BlockInformation(parts))
            most = {"subset": self.offer.n_sites, "paths": 10_000}.get(self.offer.kind)
            self.n_sensors = None if n_sensors is None else integer(n_sensors, "n_sensors", 1, most)
            self._set_objective(prior, [part.size for part in parts])
            self._check_visible()
        check_constraints(self.constraints, self.offer)

    def _set_objective(self, prior: Any, sizes: list[int]) -> None:
        """Give each scenario, with its number of unknowns in `sizes`, the prior and the criterion."""
        members = list(zip(self.model.scenario_systems, sizes))
        priors = (
            []
            if prior is None
            else [member.prior_information(prior, size) for member, size in members]
        )
        self.prior = frozen(block_diagonal(priors)) if priors else None
        known = (
            block_diagonal([rows_of(own) for own in priors])
            if priors
            else np.empty((0, sum(sizes)))
        )
        engines = [
            self.criterion.bound_to(member, self.estimate, size).make_engine()
            for member, size in members
        ]
        engine = (
            engines[0]
            if len(engines) == 1
            else BlockEngine(engines, sizes, self.model.scenario_shares)
        )
        self.objective = Objective(self.offer.information, engine, known)
        engine.set_scale(self.objective.scale)

    def _check_visible(self) -> None:
        objective, count = self.objective, len(self.model.scenario_systems)
        unseen = np.flatnonzero(
            (objective.column_sizes == 0) & objective.engine.needed(objective.size)
        )
        if self.estimate != "parameters" or not unseen.size:
            return
        if objective.engine.value(objective.cholesky_of(objective.information.average)) == np.inf:
            scenarios, numbers = np.divmod(unseen, objective.size // count)
            names = ", ".join(f"theta[{i}]" for i in numbers[scenarios == scenarios[0]])
            where = f" in scenario {scenarios[0]}" if count > 1 else ""
            raise InvalidInputError(
                f"no sensor can see {names}{where}: no candidate's readings depend on it; remove it from theta, "
                "offer other candidates, or give a prior"
            )

    def _settle(self, estimate: str | None) -> str:
        needed = self.criterion.estimate
        chosen = one_of(estimate or needed or self.system.estimates[0], "estimate", ESTIMATES)
        if needed not in (None, chosen):
            raise InvalidInputError(
                f"{self.criterion.name} needs estimate={needed!r}, not {chosen!r}"
            )
        if chosen not in self.system.estimates:
            offered = " or ".join(map(repr, self.system.estimates))
            raise InvalidInputError(
                f"this {self.system.name} supports estimate={offered}, not {chosen!r}"
            )
        return chosen

    @property
    def candidates(self) -> np.ndarray:
        """The indices that a design may use."""
        return frozen(self.offer.indices[: self.offer.n_sites])

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed, which reuses the candidates' information where it can."""
        for name in changes:
            one_of(name, "an argument of replace", _SETTINGS)
        settings = {name: getattr(self, name) for name in _SETTINGS} | self.asked | changes
        other = copy.copy(self)
        same = settings["system"] is self.system and settings["sensors"] is self.sensors
        other.__dict__ = {"_shared": self._shared if same else {}}
        other._set_up(**settings)
        return other

    def evaluate(
        self, indices: Any, weights: Any = None, stages: Any = None, grades: Any = None
    ) -> Design:
        """Score a layout of any size. The bound refers to layouts of that size.

        Args:
            indices: The candidates, or a `Design`, which brings its weights and stages. For mobile sensors,
                waypoints shaped ``(vehicles, times, dim)`` at evenly spaced times, or a `Design`.
            weights: One per index. By default 1, or for a density an even spread over these cells.
            stages: For scanning sensors, the stage of each index. By default the layout stands still.
            grades: For sensors that come in grades, the name of each one's, or one name for all.
        """
        candidates = self.offer
        if candidates.kind == "paths":
            return self._evaluate_paths(indices, weights)
        if isinstance(indices, Design):
            indices, weights, stages, grades = (
                indices.indices,
                indices.weights,
                indices.stages,
                indices.grades,
            )
        rows = candidates.rows(indices, stages, grades)
        if weights is not None:
            weights = np.resize(_weights(weights, len(index_array(indices, "indices"))), len(rows))
        elif candidates.caps is not None:
            caps, stage = candidates.caps[rows], rows // candidates.width
            weights = caps / np.bincount(stage, caps)[stage]
        sized, count = self, -(-len(rows) // candidates.stages)
        if candidates.caps is None and count != self.n_sensors and not self.budgeted:
            sized = self.replace(n_sensors=max(count, 1))
        fault = sized.space.violation(rows, np.ones(len(rows)) if weights is None else weights)
        with serial_blas():
            return sized.design(
                rows, weights, certify=not fault, stopped=fault and f"infeasible: {fault}"
            )

    def _evaluate_paths(self, layout: Any, weights: Any) -> Design:
        motion, times = self.offer.motion, None
        if isinstance(layout, Design):
            still = np.repeat(layout.positions[:, None], 2, axis=1)
            layout, weights, times = (
                still if layout.times is None else layout.trajectories,
                layout.weights,
                layout.times,
            )
        paths, times = motion.resampled(layout, times)
        weights = (
            np.full(len(paths), 1 / len(paths))
            if weights is None
            else _weights(weights, len(paths))
        )
        design = self.path_design(
            paths, times, weights, certificate="nothing: the paths were only scored"
        )
        fault = motion.violation(
            paths, times, weights, self.n_sensors if len(paths) == self.n_sensors else None
        )
        if not (fault or motion.verifies_dynamics) and design.value < np.inf:
            return dataclasses.replace(
                design, status="feasible: in the region; the vehicle's dynamics were not checked"
            )
        return dataclasses.replace(design, status=f"infeasible: {fault}") if fault else design

    def _scored(
        self, chol: Cholesky, history: Sequence[float], stopped: str | None = None, **layout: Any
    ) -> Design:
        """A design whose finite value rests on the jitter of differences is scored as singular."""
        design = super()._scored(chol, history, stopped, **layout)
        if design.value == np.inf:
            return design

        def factor(candidates: Candidates) -> np.ndarray:
            if candidates.motion is None:
                return candidates.information.stack(self.rows_of(design), design.weights)
            paths = zip(layout["trajectories"], design.weights)
            return np.vstack(
                [np.sqrt(weight) * candidates.motion.factor(X, design.times) for X, weight in paths]
            )

        sure = resolved(self, chol, factor) if len(design.indices) else chol
        if sure is chol or self.objective.engine.value(sure) < np.inf:
            return design
        return dataclasses.replace(
            design, information=sure.matrix, value=np.inf, status=diagnosis(self, sure)
        )

    def __repr__(self) -> str:
        return (
            f"Problem({self.system.name}, {len(self.candidates)} candidates, {self.criterion.name}, "
            f"n_sensors={self.n_sensors}, estimate={self.estimate!r})"
        )


def _weights(given: Any, count: int) -> np.ndarray:
    weights = real_array(given, "weights", 1)
    if len(weights) != count or (weights < 0).any():
        raise InvalidInputError(
            f"weights must be {count} numbers from 0 up, one for each sensor, not {weights}"
        )
    return weights
