"""How a system's sites are numbered, located and matched to points."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._checks import check_dimension, point_rows
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors
from .observation import ObservationOperator


class SiteMatching(ABC):
    """The part of `System` that needs only its `positions`."""

    positions: Floats | None

    @property
    @abstractmethod
    def name(self) -> str:
        """The label in messages."""

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        """The user's number for each of the `count` sites, and the length of that numbering.

        :meta private:
        """
        return np.arange(count), count

    def site_positions(self, count: int | None = None) -> Floats:
        """`positions`, checked, with no columns if there is no geometry.

        :meta private:
        """
        if self.positions is None:
            return np.empty((count or 0, 0))
        return point_rows(self.positions, "positions", count)

    def pick_sites(self, observation: ObservationOperator, values: Any) -> Any:
        """What `observation` reads of an array, or of product factors, with an entry per site.

        :meta private:
        """
        if isinstance(values, ProductFactors):
            return dataclasses.replace(values, rows=self.pick_sites(observation, values.rows))
        if (points := observation.points) is not None:
            values = values[self.matching_sites(self.site_positions(len(values)), points)]
        return observation.mixed(values)

    def matching_sites(self, positions: Floats, points: Floats) -> Rows:
        """The sites at `points`, for a model that cannot be read between them.

        :meta private:
        """
        from scipy.spatial import KDTree

        self._check_dimension(positions, points)
        distance, rows = KDTree(positions).query(points)
        astray = np.flatnonzero(distance > 1e-6 * np.ptp(positions, axis=0).max())
        if astray.size:
            i = astray[0]
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is not a site of this {self.name}; "
                f"the nearest is at {positions[rows[i]].tolist()}"
            )
        return rows

    def _check_dimension(self, positions: Floats, points: Floats) -> None:
        if not (dim := positions.shape[1]):
            raise InvalidInputError(
                f"points= needs a geometry, and this {self.name} has no positions"
            )
        check_dimension(points, dim, self.name)
