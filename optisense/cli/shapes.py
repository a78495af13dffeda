"""Meshes that a study file can ask for by name."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import examples
from .._checks import check_memory, integer, number
from ..errors import InvalidInputError
from ..systems.pde.mesh import load_mesh, named_facets
from ..systems.pde.system import CELL_BYTES

if TYPE_CHECKING:
    import skfem

_MOST_CELLS = 10_000_000


def interval(size: float = 1.0, cells: int = 100) -> skfem.Mesh:
    import skfem

    return skfem.MeshLine(*_ticks(size, cells, 1))


def rectangle(size: ArrayLike = 1.0, cells: ArrayLike = 20) -> skfem.Mesh:
    import skfem

    return skfem.MeshTri.init_tensor(*_ticks(size, cells, 2))


def box(size: ArrayLike = 1.0, cells: ArrayLike = 8) -> skfem.Mesh:
    import skfem

    return skfem.MeshTet.init_tensor(*_ticks(size, cells, 3))


def disc(radius: float = 1.0, refinements: int = 4) -> skfem.Mesh:
    import skfem

    refinements = integer(refinements, "refinements", 0, 10)
    check_memory(CELL_BYTES * 4 ** (refinements + 1), f"refinements={refinements}")
    return skfem.MeshTri.init_circle(refinements).scaled([number(radius, "radius")] * 2)


def holed_square(resolution: int = 24) -> skfem.Mesh:
    return examples.holed_plate(resolution).mesh


def t_shape(resolution: int = 50) -> skfem.Mesh:
    return examples.t_plate(resolution).mesh


def with_boundaries(mesh: Any, tests: dict[str, Any]) -> skfem.Mesh:
    """The mesh with its names, and more: each for the outer facets whose centres pass a test."""
    mesh = load_mesh(mesh)
    added = {
        name: mesh.facets_satisfying(test, boundaries_only=True) for name, test in tests.items()
    }
    for name, facets in added.items():
        if not len(facets):
            raise InvalidInputError(
                f"no part of the boundary passes the test for {name!r}; widen it"
            )
    return mesh.with_boundaries(named_facets(mesh) | added)


def _ticks(size: ArrayLike, cells: ArrayLike, dim: int) -> list[np.ndarray]:
    def per_axis(value: ArrayLike, name: str) -> list[Any]:
        if np.shape(value) not in ((), (dim,)):
            raise InvalidInputError(f"{name} must be one number, or {dim}, one per axis")
        return np.broadcast_to(value, dim).tolist()

    counts = [integer(count, "cells") for count in per_axis(cells, "cells")]
    if math.prod(counts) > _MOST_CELLS:
        raise InvalidInputError(
            f"the mesh would have {math.prod(counts):,} cells, and the limit is {_MOST_CELLS:,}"
        )
    check_memory(CELL_BYTES * math.factorial(dim) * math.prod(counts), f"cells={cells!s}")
    return [
        np.linspace(0, number(side, "size"), count + 1)
        for side, count in zip(per_axis(size, "size"), counts)
    ]
