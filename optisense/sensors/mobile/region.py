"""Where a vehicle may be: the system's domain, less the obstacles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import number, real_array
from ..._types import Floats, Mask, Rows
from ...errors import InvalidInputError
from ...systems.base import System

_TOUCH = 1e-9
_SAMPLES = (np.arange(8) + 0.5) / 8


class Region:
    """Tests points and straight moves: exactly for meshes, polygons and balls, else by samples."""

    not_fingerprinted = (
        "_system",
    )  # left out of a run's fingerprint, since the walls hold its shape

    def __init__(self, system: System, obstacles: tuple[Any, ...]) -> None:
        sites, mesh = system.site_positions(), system.exact_mesh()
        self.low, self.high, self.dim = sites.min(axis=0), sites.max(axis=0), sites.shape[1]
        self.extent = float((self.high - self.low).max())
        self._system = system
        self._balls: list[tuple[Floats, float]] = []
        self._polygons: list[Floats] = []
        self._functions: list[Callable[[Floats], Any]] = []
        for i, obstacle in enumerate(obstacles):
            self._add(obstacle, f"obstacles[{i}]")
        self._sampled = bool(self._functions) or mesh is None
        walls = [self._edges(polygon) for polygon in self._polygons] + (
            [] if mesh is None else [self._facets(mesh)]
        )
        self._walls = np.concatenate([np.empty((0, self.dim, self.dim)), *walls])

    def _add(self, obstacle: Any, name: str) -> None:
        if callable(obstacle):
            self._functions.append(obstacle)
        elif isinstance(obstacle, dict) and set(obstacle) == {"center", "radius"}:
            centre = np.atleast_1d(real_array(obstacle["center"], f"{name}['center']", (0, 1)))
            if len(centre) != self.dim:
                raise InvalidInputError(
                    f"{name}['center'] must have {self.dim} coordinates, not {len(centre)}"
                )
            self._balls.append((centre, number(obstacle["radius"], f"{name}['radius']")))
        elif (
            self.dim == 2
            and np.ndim(obstacle) == 2
            and np.shape(obstacle)[1] == 2
            and len(obstacle) > 2
        ):
            self._polygons.append(real_array(obstacle, name))
        else:
            raise InvalidInputError(
                f"{name} must be {{'center': ..., 'radius': ...}}, "
                "the corners of a polygon in 2-D, or a function "
                "of x that is True inside the obstacle"
            )

    def _edges(self, polygon: Floats) -> Floats:
        """A polygon's edges, cut short so that a search by distance finds few of them."""
        pieces = []
        for start, end in zip(polygon, np.roll(polygon, -1, axis=0)):
            points = np.linspace(
                start, end, 2 + min(int(50 * np.linalg.norm(end - start) / self.extent), 5000)
            )
            pieces.append(np.stack([points[:-1], points[1:]], axis=1))
        return np.concatenate(pieces)

    def _facets(self, mesh: Any) -> Floats:
        """The boundary as simplices, less those on the bounding box, which no move can cross."""
        corners = mesh.p.T[mesh.facets[:, mesh.boundary_facets()].T]
        if corners.shape[1] > self.dim:
            # Four triangles cover a quadrilateral whatever the order of its corners.
            corners = np.concatenate([np.delete(corners, k, axis=1) for k in range(4)])
        slack = _TOUCH * self.extent
        outer = (corners.max(axis=1) <= self.low + slack) | (
            corners.min(axis=1) >= self.high - slack
        )
        return corners[~outer.any(axis=1)]

    def holds(self, points: Floats) -> Mask:
        """Which points are admissible."""
        slack = _TOUCH * self.extent
        inside = ((points >= self.low - slack) & (points <= self.high + slack)).all(axis=1)
        if inside.any():
            inside[inside] = self._system.readable_points(points[inside])
        return inside & ~self.obstructs(points)

    def obstructs(self, points: Floats) -> Mask:
        """Which points lie in an obstacle."""
        inside = np.zeros(len(points), dtype=bool)
        for centre, radius in self._balls:
            inside |= np.linalg.norm(points - centre, axis=1) < radius
        for polygon in self._polygons:
            inside |= _in_polygon(points, polygon)
        for function in self._functions:
            blocked = np.asarray(function(points.T))
            if blocked.dtype != bool or blocked.shape != inside.shape:
                raise InvalidInputError(
                    "an obstacle function must return True or False for each point, given x "
                    f"shaped (dim, n); it returned {blocked.dtype} shaped {blocked.shape}"
                )
            inside |= blocked
        return inside

    def passes(self, starts: Floats, ends: Floats) -> Mask:
        """Which straight moves between admissible points stay admissible all the way."""
        moves, clear = ends - starts, np.ones(len(starts), dtype=bool)
        for centre, radius in self._balls:
            along = np.einsum("ij,ij->i", centre - starts, moves) / np.maximum(
                (moves**2).sum(axis=1), 1e-300
            )
            clear &= (
                np.linalg.norm(starts + along.clip(0, 1)[:, None] * moves - centre, axis=1)
                >= radius
            )
        if self._sampled:
            for share in _SAMPLES:
                clear &= self.holds(starts + share * moves)
        if len(self._walls) and len(starts):
            move, wall = self._near_walls(starts, moves)
            clear[move[_crosses(starts[move], moves[move], self._walls[wall])]] = False
            # A move that crosses no wall is on one side throughout, as its middle shows.
            near = np.unique(move)
            clear[near] &= self.holds(starts[near] + moves[near] / 2)
        return clear

    def admits(self, path: Floats) -> bool:
        """Whether a polyline stays admissible."""
        return bool(self.holds(path).all() and self.passes(path[:-1], path[1:]).all())

    def _near_walls(self, starts: Floats, moves: Floats) -> tuple[Rows, Rows]:
        from scipy.spatial import KDTree

        centres = self._walls.mean(axis=1)
        reach = (
            np.linalg.norm(self._walls - centres[:, None], axis=2).max()
            + np.linalg.norm(moves, axis=1).max() / 2
        )
        pairs = KDTree(starts + moves / 2).sparse_distance_matrix(
            KDTree(centres), 1.01 * reach, output_type="ndarray"
        )
        return pairs["i"], pairs["j"]


def _crosses(starts: Floats, moves: Floats, walls: Floats) -> Mask:
    """Whether each move meets its wall between its own ends. Sliding along is no crossing."""
    system = np.concatenate([moves[:, None], walls[:, :1] - walls[:, 1:]], axis=1).transpose(
        0, 2, 1
    )
    askew = np.abs(np.linalg.det(system)) > _TOUCH * np.linalg.norm(system, axis=1).prod(axis=1)
    shares = np.linalg.solve(system[askew], (walls[askew, 0] - starts[askew])[..., None])[..., 0]
    on_wall = (shares[:, 1:] >= -_TOUCH).all(axis=1) & (shares[:, 1:].sum(axis=1) <= 1 + _TOUCH)
    askew[askew] = on_wall & (np.abs(shares[:, 0] - 0.5) < 0.5 - _TOUCH)
    return askew


def _in_polygon(points: Floats, polygon: Floats) -> Mask:
    """The even-odd rule."""
    x, y, inside = points[:, 0], points[:, 1], np.zeros(len(points), dtype=bool)
    for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, -1, axis=0)):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside
