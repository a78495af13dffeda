"""What a design remembers of its problem once it is saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._checks import frozen

_MOST_SITES = 20_000
DUAL = "dual "  # starts the name of a system whose sensors stand for actuators


@dataclass(frozen=True, eq=False)
class Setting:
    """The facts that tables, maps and reports need beside the design itself.

    Attributes:
        system: The system's name.
        kind: ``"subset"``, ``"density"`` or ``"paths"``.
        n_sensors: The count that was asked for, if any.
        n_candidates: The number of sites.
        estimate: What the design is to estimate.
        log_order: If the value is the log-determinant of a covariance, that matrix's order.
        constraints: The constraints' names.
        axes: The names of the columns of the positions, where the input gave any.
        edges: The times that divide a scanning design's stages.
        sites: The candidates' positions in single precision, or a sample of them, to draw behind
            the sensors.
    """

    system: str = ""
    kind: str = "subset"
    n_sensors: int | None = None
    n_candidates: int | None = None
    estimate: str = ""
    log_order: int | None = None
    constraints: tuple[str, ...] = ()
    axes: tuple[str, ...] | None = None
    edges: np.ndarray | None = None
    sites: np.ndarray | None = None

    @property
    def actuators(self) -> bool:
        """Whether the design is one of `select_actuators`."""
        return self.system.startswith(DUAL)

    @property
    def device(self) -> str:
        """The word for what is placed."""
        return "actuator" if self.actuators else "sensor"

    @classmethod
    def of(cls, problem: Any) -> Setting:
        candidates, grid = problem.offer, problem.system.site_grid
        sites = candidates.positions[: candidates.n_sites]
        if len(sites) > _MOST_SITES:
            sites = sites[
                np.sort(np.random.default_rng(0).choice(len(sites), _MOST_SITES, replace=False))
            ]
        return cls(
            system=problem.system.name,
            kind=candidates.kind,
            n_sensors=problem.n_sensors,
            n_candidates=candidates.n_sites,
            estimate=problem.estimate,
            log_order=problem.objective.log_order,
            constraints=tuple(map(repr, problem.constraints)),
            axes=tuple(map(str, grid.axes))
            if grid is not None and len(grid.axes) == sites.shape[1]
            else None,
            edges=candidates.edges,
            sites=frozen(sites.astype(np.float32)),
        )
