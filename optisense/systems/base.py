"""The base class of all models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import one_of, points_array, real_array
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors

ESTIMATES = ("initial_state", "parameters", "state")


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a field's sites lie, for plots and exports.

    `axes` names the columns of `positions`, which holds every cell, masked ones too, shaped
    ``(*shape, dim)``. `backdrop`, shaped `shape`, is the picture behind the sensors, NaN where masked.
    """

    axes: tuple[str, ...]
    positions: np.ndarray
    backdrop: np.ndarray
    title: str


@dataclass(frozen=True, eq=False)
class Sites:
    """Places to measure: noise-free factors, the user's number for each, and its position.

    `n_numbers` is the length of the user's numbering, which exceeds ``len(indices)`` on a masked grid.
    """

    factors: np.ndarray | ProductFactors
    indices: np.ndarray
    positions: np.ndarray
    n_numbers: int


class System(ABC):
    """A model whose readings depend on some unknowns.

    A subclass implements `factors`, and may set `estimates` and `positions`.

    Attributes:
        estimates: What the model can estimate, among ``"initial_state"``, ``"parameters"`` and
            ``"state"``. The first is the default.
        positions: The sites' coordinates, shaped ``(n, dim)``, or None if the model has no geometry.
    """

    estimates: tuple[str, ...] = ("state",)
    positions: np.ndarray | None = None

    _grid: Grid | None = None

    @abstractmethod
    def factors(self, estimate: str) -> Any:
        """The derivatives `Z_i` of each site's readings with respect to the unknowns.

        Return an array shaped ``(sites, readings, unknowns)``, or ``(sites, unknowns)`` for one reading
        each. A sensor with noise variance `s` at site `i` then has the information ``Z_i' Z_i / s``.
        """

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return type(self).__name__

    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors:
        """`factors`, checked. Built-in systems override this to keep large ones in product form."""
        return factor_array(self.factors(estimate), f"{self.name}.factors")

    def _numbering(self, count: int) -> tuple[np.ndarray, int]:
        """The user's number for each of the `count` sites, and the length of that numbering."""
        return np.arange(count), count

    def _sites(self, estimate: str, points: np.ndarray | None = None) -> Sites:
        """The model's own sites, or those at `points`."""
        # A user's subclass of a built-in system may have replaced `factors`, and then that is what counts.
        compact = type(self).factors is CompactSystem.factors
        factors = self._compact_factors(estimate) if compact else System._compact_factors(self, estimate)
        count = len(factors.rows if isinstance(factors, ProductFactors) else factors)
        positions = np.empty((count, 0)) if self.positions is None else points_array(self.positions, "positions", count)
        if points is None:
            indices, n_numbers = self._numbering(count)
            return Sites(factors, indices, positions, n_numbers)
        rows = self._match(positions, points)
        if isinstance(factors, ProductFactors):
            factors = ProductFactors(factors.rows[rows], factors.basis, factors.modes)
        else:
            factors = factors[rows]
        return Sites(factors, np.arange(len(rows)), points, len(rows))

    def _match(self, positions: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sites at `points`. A model with no mesh cannot interpolate, so each point must be a site."""
        from scipy.spatial import KDTree

        if not positions.shape[1]:
            raise InvalidInputError(f"points= needs a geometry, and this {self.name} has no positions")
        if points.shape[1] != positions.shape[1]:
            raise InvalidInputError(
                f"points must be shaped (n, {positions.shape[1]}) for this {self.name}, not {points.shape}"
            )
        distance, rows = KDTree(positions).query(points)
        astray = np.flatnonzero(distance > 1e-6 * np.ptp(positions, axis=0).max())
        if astray.size:
            i = astray[0]
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is not a site of this {self.name}; "
                f"the nearest is at {positions[rows[i]].tolist()}"
            )
        return rows


class CompactSystem(System):
    """A built-in system that computes its factors in compact form and multiplies them out on request."""

    @abstractmethod
    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors: ...

    def factors(self, estimate: str) -> np.ndarray:
        """The factors `Z_i`, shaped ``(sites, readings, unknowns)``."""
        factors = self._compact_factors(one_of(estimate, "estimate", self.estimates))
        if isinstance(factors, ProductFactors):
            return (factors.rows @ factors.basis).transpose(1, 0, 2)
        return factors


def factor_array(value: Any, name: str) -> np.ndarray:
    """Factors from outside, checked and shaped ``(sites, readings, unknowns)``."""
    factors = real_array(value, name, (2, 3))
    if not factors.size:
        raise InvalidInputError(f"{name} is empty, with shape {factors.shape}; it needs a site and an unknown")
    return factors[:, None] if factors.ndim == 2 else factors
