"""The systems of published examples, ready to use."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ._checks import check_memory, integer, number
from .sensors.mobile import Vehicle
from .systems.lti import LTISystem
from .systems.pde import AdvectionDiffusion, HeatPlate
from .systems.pde.system import CELL_BYTES

if TYPE_CHECKING:
    import skfem

__all__ = ["advection_1d", "fourth_order", "holed_plate", "moving_source", "t_plate", "unicycle"]

_HOLE_RADIUS = 0.2


def holed_plate(resolution: int = 24) -> HeatPlate:
    """A cooling unit square with a central hole of radius 0.2, and an unknown conductivity.

    The conductivity is ``theta[0] + theta[1] x[0] + theta[2] x[1]`` at ``theta = (0.1, 0.3, 0.3)``.
    The plate starts at 5, and its edges follow ``5 (1 - t)`` until ``t = 1``. This is Uciński's
    example for the E and MV criteria.

    Args:
        resolution: The number of cells along a side. The mesh has about ``resolution ** 2`` nodes.
    """
    mesh = _holed_square(_resolution(resolution, 6))
    return HeatPlate(mesh, _conductivity, theta=[0.1, 0.3, 0.3], initial=5.0, boundary=_cooling)


def t_plate(resolution: int = 50) -> HeatPlate:
    """A cooling T-shaped plate that a line source crosses, with three unknowns in its conductivity.

    The stem ``[0.3, 0.7] x [0, 0.5]`` carries the bar ``[0, 1] x [0.5, 1]``. The source is
    ``20 exp(-50 (x[0] - t)^2)`` and ``theta = (0.1, -0.05, 0.2)``; the rest is as in `holed_plate`.
    This is Uciński's example for scanning sensors.

    Args:
        resolution: The number of cells along the bar. The mesh has about ``0.7 * resolution ** 2``
            nodes, and twice as many triangles.
    """
    mesh = _t_shape(_resolution(resolution, 6))
    return HeatPlate(
        mesh,
        _conductivity,
        theta=[0.1, -0.05, 0.2],
        source=_line_source,
        initial=5.0,
        boundary=_cooling,
    )


def advection_1d(resolution: int = 100) -> AdvectionDiffusion:
    """Slow advection and uneven diffusion on ``[0, 1]``, with zero ends and one disturbance.

    The diffusivity is ``0.005 (g(x) + 1 + 3 sin(3 pi x) sin((x - 1)^2))``, where `g` is the normal
    density with mean 0.75 and deviation 1/8. The velocity is 0.01 and the reaction -0.003. The
    disturbance and the initial state are both ``sin(pi (1 - x)) exp(-7 (x - 1)^2)``, and the
    horizon is 6. This is Demetriou's Example 1, in which the good sensor has a noise variance of
    0.001.

    Args:
        resolution: The number of equal cells. The best position, 0.76, is a node for multiples of
            25.
    """
    import skfem

    cells = _resolution(resolution, 4, dim=1)
    mesh = skfem.MeshLine(np.arange(cells + 1) / cells)
    return AdvectionDiffusion(
        mesh,
        _uneven_diffusivity,
        velocity=0.01,
        reaction=-0.003,
        disturbance=_bump,
        initial=_bump,
        horizon=6.0,
    )


def fourth_order() -> LTISystem:
    """A continuous-time chain of four states, each a candidate and driven by unit white noise.

    This is Demetriou's Example 2, in which the good sensor has a noise variance of 0.001.
    """
    return LTISystem([[-4, 1, 0, 0], [1, -4, 2, 0], [0, 1, -4, 1], [0, 0, 1, -4]])


def _resolution(value: int, least: int, dim: int = 2) -> int:
    """The number of cells along a side, if a mesh of them fits in memory."""
    cells = integer(value, "resolution", least)
    check_memory(CELL_BYTES * math.factorial(dim) * cells**dim, f"resolution={cells}")
    return cells


def _uneven_diffusivity(x: np.ndarray) -> np.ndarray:
    mean, deviation = 0.75, 1 / 8
    bell = np.exp(-0.5 * ((x[0] - mean) / deviation) ** 2) / (deviation * math.sqrt(2 * math.pi))
    return 5e-3 * (bell + 1 + 3 * np.sin(3 * np.pi * x[0]) * np.sin((x[0] - 1) ** 2))


def _bump(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * (1 - x[0])) * np.exp(-7 * (x[0] - 1) ** 2)


def moving_source(resolution: int = 60) -> HeatPlate:
    """A unit square that a line source crosses, with three unknowns in its conductivity.

    The source and conductivity are those of `t_plate`, and the initial and boundary values are 0.
    This is the example of Tricaud et al. for mobile sensors.

    Args:
        resolution: The number of cells along a side. There are twice as many time steps, because a
            sensor that rides on the source needs more of them than one that stands still.
    """
    import skfem

    cells = _resolution(resolution, 4)
    # Three sensitivities for each node and time step.
    check_memory(8 * 3 * cells**2 * 2 * cells, f"resolution={cells}")
    axis = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(axis, axis)
    return HeatPlate(
        mesh, _conductivity, theta=[0.1, -0.05, 0.2], source=_line_source, n_steps=2 * resolution
    )


def unicycle(max_speed: float = 0.7, max_turn_rate: float = 6.0) -> Vehicle:
    """A vehicle that drives forwards along its heading, controlled by speed and rate of turn."""
    speed = number(max_speed, "max_speed", zero=True)
    turn = number(max_turn_rate, "max_turn_rate", zero=True)
    return Vehicle(
        _unicycle,
        control_bounds=[(0, speed), (-turn, turn)],
        state_bounds=[(-2 * np.pi, 2 * np.pi)],
    )


def _unicycle(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def _conductivity(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return theta[0] + theta[1] * x[0] + theta[2] * x[1]


def _cooling(t: float) -> float:
    return 5 * (1 - t)


def _line_source(x: np.ndarray, t: float) -> np.ndarray:
    return 20 * np.exp(-50 * (x[0] - t) ** 2)


def _t_shape(n: int) -> skfem.MeshTri:
    import skfem

    def axis(*marks: float) -> np.ndarray:
        parts = [
            np.linspace(a, b, math.ceil(n * (b - a) - 1e-9) + 1) for a, b in zip(marks, marks[1:])
        ]
        return np.unique(np.concatenate(parts))

    square = skfem.MeshTri.init_tensor(axis(0, 0.3, 0.7, 1), axis(0, 0.5, 1))
    x, y = square.p[:, square.t].mean(axis=1)
    return _triangles(square.p.T, square.t.T[(y > 0.5) | (np.abs(x - 0.5) < 0.2)])


def _holed_square(n: int) -> skfem.MeshTri:
    """Near-equilateral triangles, whose nodes share the problem's symmetry about the diagonal."""
    from scipy.spatial import Delaunay

    # Points are complex numbers about the centre, so a product with 1j is a quarter turn.
    side = np.arange(n) / n - 0.5
    edge = np.concatenate([(side - 0.5j) * 1j**turn for turn in range(4)])
    count = 4 * math.ceil(math.pi * _HOLE_RADIUS * n / 2)
    diagonal = np.exp(0.25j * np.pi)
    ring = _HOLE_RADIUS * diagonal * np.exp(2j * np.pi * np.arange(count) / count)
    i, j = np.mgrid[-2 * n : 2 * n + 1, -n : n + 1]
    lattice = ((i + j * np.exp(1j * np.pi / 3)) * diagonal / n).ravel()
    to_edge = 0.5 - np.maximum(abs(lattice.real), abs(lattice.imag))
    clearance = np.minimum(to_edge, abs(lattice) - _HOLE_RADIUS)
    nodes = np.concatenate([ring, edge, lattice[clearance > 0.6 / n]])
    fixed = len(ring) + len(edge)
    points = np.column_stack([nodes.real, nodes.imag]) + 0.5
    cells = Delaunay(points).simplices
    # A triangle with all its corners on the ring lies in the hole.
    cells = cells[(cells >= len(ring)).any(axis=1)]
    # Moving each inner node to the mean of its neighbours evens out the cells along the edges.
    corners = cells.ravel()
    for _ in range(3):
        centres = np.repeat(points[cells].mean(axis=1), 3, axis=0)
        means = np.column_stack(
            [np.bincount(corners, part) / np.bincount(corners) for part in centres.T]
        )
        points[fixed:] = means[fixed:]
    return _triangles(points, cells)


def _triangles(points: np.ndarray, cells: np.ndarray) -> skfem.MeshTri:
    """A mesh of the nodes that `cells` use."""
    import skfem

    used, corners = np.unique(cells.ravel(), return_inverse=True)
    return skfem.MeshTri(points[used].T.copy(), corners.reshape(-1, 3).T.copy())
