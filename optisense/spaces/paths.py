"""Designs whose sensors move."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Rows
from ..design import Design
from ..errors import InvalidInputError
from ..objectives import Objective
from ..objectives.matrix import MatrixObjective, MatrixSelection
from ..sensors.candidates import Candidates
from .base import Layout, Space, checked_weights
from .constraints import Constraint
from .path_oracle import PathOracle

_MOST_VEHICLES = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class PathLayout(Layout):
    """Waypoints shaped ``(vehicles, times, dim)``. `details` are more attributes of a `Design`."""

    paths: Floats
    times: Floats
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: Floats, times: Floats, weights: Floats, **details: Any) -> PathLayout:
        return cls(np.arange(len(paths)), weights, paths=paths, times=times, details=details)


class Paths(Space):
    """Paths with weights that sum to 1, or `n_sensors` paths of equal weight."""

    kind, noun = "paths", "paths for mobile sensors"
    listed = False

    def __init__(
        self, offer: Candidates, n_sensors: int | None, constraints: Sequence[Constraint]
    ) -> None:
        super().__init__(offer, n_sensors, _MOST_VEHICLES)
        if constraints:
            raise InvalidInputError(
                f"{constraints[0]} does not apply to paths; "
                "use the starts and obstacles of MobileSensors"
            )

    def read(self, given: Any, weights: ArrayLike | None, stages: Any, grades: Any) -> PathLayout:
        times = None
        if isinstance(given, Design):
            still = np.repeat(given.positions[:, None], 2, axis=1)
            weights, times = given.weights, given.times
            given = still if times is None else given.trajectories
        paths, times = self.offer.motion.resampled(given, times)
        count = len(paths)
        weights = np.full(count, 1 / count) if weights is None else checked_weights(weights, count)
        layout = PathLayout.of(paths, times, weights)
        details = {"certificate": "nothing: the paths were only scored"}
        # A fleet of another size is scored as it is.
        if fault := self._fault(layout, self.n_sensors if count == self.n_sensors else None):
            details["status"] = f"infeasible: {fault}"
        return dataclasses.replace(layout, details=details)

    def layout_of(self, design: Design) -> PathLayout:
        assert design.trajectories is not None and design.times is not None
        return PathLayout.of(design.trajectories, design.times, design.weights)

    def fault(self, layout: Layout) -> str | None:
        return self._fault(cast(PathLayout, layout), self.n_sensors)

    def objection(self, layout: Layout) -> str | None:
        if self.offer.motion.verifies_dynamics:
            return None
        return "feasible: in the region; the vehicle's dynamics were not checked"

    def selection(self, objective: Objective, layout: Layout) -> MatrixSelection:
        assert isinstance(objective, MatrixObjective)
        chol = objective.cholesky_of(self.factor(self.offer, layout))
        return MatrixSelection(objective, layout.rows, chol)

    def factor(self, offer: Candidates, layout: Layout) -> Floats:
        layout = cast(PathLayout, layout)
        factors = [offer.motion.factor(path, layout.times) for path in layout.paths]
        return np.vstack([np.sqrt(weight) * Z for weight, Z in zip(layout.full_weights, factors)])

    def fields(self, layout: Layout) -> dict[str, Any]:
        layout = cast(PathLayout, layout)
        return {
            "indices": layout.rows,
            "positions": layout.paths[:, 0],
            "weights": layout.full_weights,
            "times": layout.times,
            "trajectories": layout.paths,
            **layout.details,
        }

    def oracle(self, objective: MatrixObjective) -> PathOracle:
        return PathOracle(objective, self.offer.motion)

    def values(self, objective: Objective, layouts: Rows, grades: Any) -> Floats:
        raise InvalidInputError(
            "paths have no indices; score their waypoints with problem.evaluate"
        )

    def _fault(self, layout: PathLayout, count: int | None) -> str | None:
        return self.offer.motion.violation(layout.paths, layout.times, layout.full_weights, count)
