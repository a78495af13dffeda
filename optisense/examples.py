"""The systems of published examples, ready to use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._checks import integer
from .systems.pde import HeatPlate

__all__ = ["holed_plate", "t_plate"]

_HOLE_RADIUS = 0.2


def holed_plate(resolution: int = 24) -> HeatPlate:
    """A cooling unit square with a central hole of radius 0.2, and three unknowns in its conductivity.

    The conductivity is ``theta[0] + theta[1] x[0] + theta[2] x[1]`` at ``theta = (0.1, 0.3, 0.3)``. The plate starts
    at 5, and its edges follow ``5 (1 - t)`` until ``t = 1``. This is Uciński's example for the E and MV criteria.

    Args:
        resolution: The number of cells along a side. The mesh has about ``resolution ** 2`` nodes.
    """
    mesh = _holed_square(integer(resolution, "resolution", 6))
    return HeatPlate(mesh, _conductivity, theta=[0.1, 0.3, 0.3], initial=5.0, boundary=_cooling)


def t_plate(resolution: int = 50) -> HeatPlate:
    """A cooling T-shaped plate that a line source crosses, with three unknowns in its conductivity.

    The stem ``[0.3, 0.7] x [0, 0.5]`` carries the bar ``[0, 1] x [0.5, 1]``. The source is
    ``20 exp(-50 (x[0] - t)^2)`` and ``theta = (0.1, -0.05, 0.2)``; the rest is as in `holed_plate`. This is
    Uciński's example for scanning sensors.

    Args:
        resolution: The number of cells along the bar. The mesh has about ``0.7 * resolution ** 2`` nodes, and
            twice as many triangles.
    """
    mesh = _t_shape(integer(resolution, "resolution", 6))
    return HeatPlate(mesh, _conductivity, theta=[0.1, -0.05, 0.2], source=_line_source, initial=5.0, boundary=_cooling)


def _conductivity(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return theta[0] + theta[1] * x[0] + theta[2] * x[1]


def _cooling(t: float) -> float:
    return 5 * (1 - t)


def _line_source(x: np.ndarray, t: float) -> np.ndarray:
    return 20 * np.exp(-50 * (x[0] - t) ** 2)


def _t_shape(n: int) -> Any:
    import skfem

    def axis(*marks: float) -> np.ndarray:
        parts = [np.linspace(a, b, math.ceil(n * (b - a) - 1e-9) + 1) for a, b in zip(marks, marks[1:])]
        return np.unique(np.concatenate(parts))

    square = skfem.MeshTri.init_tensor(axis(0, 0.3, 0.7, 1), axis(0, 0.5, 1))
    x, y = square.p[:, square.t].mean(axis=1)
    return _triangles(square.p.T, square.t.T[(y > 0.5) | (np.abs(x - 0.5) < 0.2)])


def _holed_square(n: int) -> Any:
    """Near-equilateral triangles, whose nodes share the problem's symmetry about the diagonal."""
    from scipy.spatial import Delaunay

    side = np.arange(n) / n - 0.5
    edge = np.concatenate([(side - 0.5j) * 1j**turn for turn in range(4)])
    count = 4 * math.ceil(math.pi * _HOLE_RADIUS * n / 2)
    diagonal = np.exp(0.25j * np.pi)
    ring = _HOLE_RADIUS * diagonal * np.exp(2j * np.pi * np.arange(count) / count)
    i, j = np.mgrid[-2 * n : 2 * n + 1, -n : n + 1]
    lattice = ((i + j * np.exp(1j * np.pi / 3)) * diagonal / n).ravel()
    clearance = np.minimum(0.5 - np.maximum(abs(lattice.real), abs(lattice.imag)), abs(lattice) - _HOLE_RADIUS)
    nodes, fixed = np.concatenate([ring, edge, lattice[clearance > 0.6 / n]]), len(ring) + len(edge)
    points = np.column_stack([nodes.real, nodes.imag]) + 0.5
    cells = Delaunay(points).simplices
    cells = cells[(cells >= len(ring)).any(axis=1)]
    # Moving each inner node to the mean of its neighbours evens out the cells along the edges.
    corners = cells.ravel()
    for _ in range(3):
        centres = np.repeat(points[cells].mean(axis=1), 3, axis=0)
        means = np.column_stack([np.bincount(corners, part) / np.bincount(corners) for part in centres.T])
        points[fixed:] = means[fixed:]
    return _triangles(points, cells)


def _triangles(points: np.ndarray, cells: np.ndarray) -> Any:
    """A mesh of the nodes that `cells` use."""
    import skfem

    used, corners = np.unique(cells.ravel(), return_inverse=True)
    return skfem.MeshTri(points[used].T.copy(), corners.reshape(-1, 3).T.copy())
