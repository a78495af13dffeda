"""Meshes from scikit-fem or from files, checked, and the names of their boundaries."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import real_array
from ...errors import InvalidInputError
from .domain import Domain
from .mesh_files import Archive, read_mesh_file
from .mesh_names import blocks_of, boundaries_of, fields_of, node_sets_of, subdomains_of
from .quadratic import QUADRATIC, linearised

if TYPE_CHECKING:
    import meshio
    import skfem

_CLASSES = {
    "line": "MeshLine1",
    "triangle": "MeshTri1",
    "quad": "MeshQuad1",
    "tetra": "MeshTet1",
    "hexahedron": "MeshHex1",
}
# The kind of cell, by the numbers of coordinates and of corners.
_KINDS = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra", (3, 8): "hexahedron"}
_SUPPORTED = "use lines, triangles, quadrilaterals, tetrahedra or hexahedra, all of one order"
_QUADRATIC_CLASSES = ("MeshTri2", "MeshQuad2", "MeshTet2", "MeshHex2")
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def load_mesh(mesh: skfem.Mesh | str | os.PathLike[str]) -> skfem.Mesh:
    """A scikit-fem mesh of linear cells, from such a mesh or from the path of a file."""
    return load_domain(mesh).mesh


def load_domain(mesh: Domain | skfem.Mesh | str | os.PathLike[str]) -> Domain:
    """A checked mesh of linear cells, with the fields of its file."""
    import meshio
    import skfem
    from skfem.io.meshio import to_meshio

    if isinstance(mesh, str | os.PathLike):
        data = read_mesh_file(Path(os.path.expanduser(mesh)))
        mesh = _restore(data) if isinstance(data, Archive) else data
    if type(mesh) in [getattr(skfem, name) for name in _QUADRATIC_CLASSES]:
        mesh = to_meshio(mesh)
    if isinstance(mesh, meshio.Mesh):
        mesh = _convert(mesh)
    domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
    _check_mesh(domain.mesh)
    return domain


def _check_mesh(mesh: skfem.Mesh) -> None:
    import skfem

    if not isinstance(mesh, skfem.Mesh):
        raise InvalidInputError(
            "mesh must be a scikit-fem mesh, such as skfem.MeshTri().refined(4), or the path of a "
            f"mesh file, not {type(mesh).__name__}"
        )
    if mesh.elem not in [getattr(skfem, name).elem for name in _CLASSES.values()]:
        raise InvalidInputError(
            f"the mesh is a {type(mesh).__name__}, which is unsupported; {_SUPPORTED}"
        )
    real_array(mesh.p.T, "the array of the mesh's nodes")
    if len(mesh.p) != mesh.elem.refdom.dim():
        raise InvalidInputError(
            f"the mesh has {mesh.elem.refdom.dim()}-D cells in {len(mesh.p)}-D space, and curves "
            "and surfaces are unsupported; give it one coordinate per dimension of its cells"
        )
    if not mesh.t.size or mesh.t.min() < 0 or mesh.t.max() >= mesh.p.shape[1]:
        raise InvalidInputError(
            f"the mesh needs cells, whose corners are among its {mesh.p.shape[1]} nodes"
        )
    _check_cells(mesh)


def _check_cells(mesh: skfem.Mesh) -> None:
    """Refuse cells that are flat or folded.

    They are judged by the Jacobian half-way from the centre to each corner.
    """
    element, corners = mesh.elem(), mesh.p[:, mesh.t]
    corners = (corners - corners[:, :1]).transpose(2, 0, 1)
    reference = element.doflocs.T
    at = (reference + reference.mean(axis=1, keepdims=True)) / 2
    slopes = np.array([element.lbasis(at, i)[1] for i in range(len(mesh.t))]).transpose(2, 0, 1)
    volumes = np.array([np.linalg.det(corners @ slope) for slope in np.unique(slopes, axis=0)])
    # Either orientation will do, but the determinant must keep its sign within a cell.
    least = 1e-12 * np.ptp(corners, axis=2).prod(axis=1)
    bad = np.flatnonzero(~((volumes > least).all(axis=0) | (volumes < -least).all(axis=0)))
    if bad.size:
        raise InvalidInputError(
            f"cell {bad[0]} of the mesh, with the nodes {mesh.t[:, bad[0]].tolist()}, is flat or "
            "folded; repair the mesh"
        )


def named_facets(mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    """The facets of each named boundary.

    A mesh with no names gets those of its bounding box's sides.
    """
    if mesh.boundaries:
        return {
            name: np.unique(np.asarray(facets))
            for name, facets in mesh.boundaries.items()
            if len(facets)
        }
    return _box_sides(mesh)


def _box_sides(mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    outer, sides = mesh.boundary_facets(), {}
    for names, x in zip(_SIDES, mesh.p[:, mesh.facets[:, outer]]):
        for name, end in zip(names, (x.min(), x.max())):
            sides[name] = outer[(np.abs(x - end) <= 1e-9 * np.ptp(x)).all(axis=0)]
    return {name: facets for name, facets in sides.items() if facets.size}


def _restore(saved: Archive) -> skfem.Mesh:
    """The mesh that scikit-fem saved in one of its own formats, which do not tell its class."""
    import skfem

    p = real_array(saved.p, "the array of the mesh's nodes", 2)
    t = _numbers_below(p.shape[1], saved.t, "cells")
    kind = _KINDS.get((len(p), len(t))) if t.ndim == 2 and t.size else None
    unsupported = InvalidInputError(f"the mesh file's kind of cell is unsupported; {_SUPPORTED}")
    if kind is None:
        raise unsupported
    # A quadratic mesh lists its other nodes, more than it has cells, after the corners.
    quadratic = p.shape[1] - (t.max() + 1) > t.shape[1]
    name = _CLASSES[kind].replace("1", "2") if quadratic else _CLASSES[kind]
    if quadratic and name not in _QUADRATIC_CLASSES:
        raise unsupported
    mesh = getattr(skfem, name)(p.copy(), t, validate=False)
    if quadratic and p.shape[1] != mesh.dofs.N:
        raise unsupported
    boundaries, subdomains = (
        {name: _numbers_below(count, members, repr(name)) for name, members in groups.items()}
        for count, groups in ((mesh.nfacets, saved.boundaries), (mesh.nelements, saved.subdomains))
    )
    return replace(mesh, _boundaries=boundaries or None, _subdomains=subdomains or None)


def _numbers_below(count: int, numbers: np.ndarray, name: str) -> np.ndarray:
    if numbers.dtype.kind not in "iuf" or not np.isin(numbers, np.arange(count)).all():
        rule = f"must be whole numbers from 0 to {count - 1}"
        raise InvalidInputError(f"the mesh file's {name} {rule}; repair the mesh")
    return numbers.astype(np.int32, order="C")


def _convert(data: meshio.Mesh) -> Domain:
    """The scikit-fem form of a meshio mesh, with the file's order of nodes."""
    import skfem
    from skfem.io.meshio import INV_HEX_MAPPING

    dim = max((block.dim for block in data.cells if len(block)), default=0)
    if not dim:
        raise InvalidInputError(
            "the mesh file has no cells; in Gmsh, put the domain in a physical group too"
        )
    counts = {i: len(data.cells[i]) for i in blocks_of(data, dim)}
    if all(data.cells[i].type in QUADRATIC for i in counts):
        for i in counts:
            _numbers_below(len(data.points), data.cells[i].data, "cells")
        data = linearised(data)
    blocks = {i: data.cells[i].data for i in blocks_of(data, dim)}
    kinds = sorted({data.cells[i].type for i in blocks})
    if kinds == ["quad", "triangle"]:
        quads = [i for i in blocks if data.cells[i].type == "quad"]
        blocks |= {i: _halves(data.points, blocks[i]) for i in quads}
        kinds = ["triangle"]
    if len(kinds) > 1 or kinds[0] not in _CLASSES:
        raise InvalidInputError(
            f"the mesh has cells of type {' and '.join(kinds)}, which is unsupported; "
            f"{_SUPPORTED}, and only one kind in 3-D"
        )
    cells = np.concatenate(list(blocks.values()))
    if _KINDS.get((dim, cells.shape[1])) != kinds[0]:
        raise InvalidInputError("the mesh file's cells lack corners; check that it is complete")
    # Gmsh 2 repeats a cell for each physical group that it belongs to.
    corners = np.sort(cells, axis=1)
    _, first, same = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    cells = cells[np.sort(first)]
    numbers = np.argsort(np.argsort(first))[same.ravel()]  # of each original cell, among these
    # For each block of the file, the cells that its own became, in order.
    ends = np.cumsum([len(part) for part in blocks.values()])
    became = dict(zip(blocks, np.split(numbers, ends)))
    if kinds == ["hexahedron"]:
        cells = cells[:, INV_HEX_MAPPING[:8]]
    points = real_array(data.points, "the array of the mesh's nodes", 2)
    cells = _numbers_below(len(points), cells, "cells")
    # Files give flat meshes three coordinates; those that do not vary are dropped.
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > 1e-12 * extent.max())
    points = points[:, axes]
    mesh = getattr(skfem, _CLASSES[kinds[0]])(points.T.copy(), cells.T.copy(), validate=False)
    subdomains: dict[str, np.ndarray] = {}
    for name, i, rows in subdomains_of(data, dim):
        members = became[i].reshape(len(data.cells[i]), -1)[rows]
        subdomains[name] = np.union1d(subdomains.get(name, members), members)
    boundaries = boundaries_of(data, mesh)
    if data.point_sets or data.info == "deck":
        # Sets are made for many purposes, so they do not displace the sides of the bounding box.
        boundaries = _box_sides(mesh) | node_sets_of(data, mesh) | boundaries
    mesh = replace(mesh, _boundaries=boundaries or None, _subdomains=subdomains or None)

    def origins(sizes: list[int]) -> np.ndarray:
        """For each cell, which one it came from, when the blocks had these sizes."""
        pieces = [len(part) // size for part, size in zip(blocks.values(), sizes)]
        return np.repeat(np.arange(sum(sizes)), np.repeat(pieces, sizes))[np.sort(first)]

    fields = fields_of(data, dim, origins([len(data.cells[i]) for i in blocks]), axes)
    return Domain(mesh, fields, origins(list(counts.values())), sum(counts.values()))


def _halves(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, cut along the diagonal that gives less total area."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    cuts = quads[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    a, b, c = np.moveaxis(points[cuts], 3, 0)
    first, second = np.linalg.norm(np.cross(b - a, c - a), axis=-1).sum(axis=-1).T
    # Of a concave quadrilateral, the wrong cut covers ground outside it, and so has more area.
    better = (second < first * (1 - 1e-9)).astype(int)
    return cuts[np.arange(len(quads)), better].reshape(-1, 3)
