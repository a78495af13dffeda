"""The boundaries, subdomains and fields that a mesh file names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InvalidInputError
from .domain import Field

if TYPE_CHECKING:
    import meshio
    import skfem

BOUNDARY, _SUBDOMAIN = "skfem:b:", "skfem:s:"
_Part = tuple[str, int, np.ndarray]


def boundaries_of(data: meshio.Mesh, mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    """The facets of `mesh` in each boundary of the file that it was made from."""
    from skfem.io.meshio import INV_HEX_MAPPING

    dim, groups = mesh.refdom.dim(), dict[str, list[list[int]]]()
    for name, i, rows in _groups(data, dim - 1):
        groups.setdefault(name, []).extend(data.cells[i].data[rows].tolist())
    for name, i, flags in _saved_by_cell(data, dim, BOUNDARY):
        block, pieces = data.cells[i], groups.setdefault(name, [])
        cells = block.data[:, INV_HEX_MAPPING[:8]] if block.type == "hexahedron" else block.data
        # Bit k marks side k, by the file's order of corners; `mesh` may have sorted them.
        for k, corners in enumerate(mesh.refdom.facets):
            pieces.extend(cells[(flags >> k) & 1 == 1][:, corners].tolist())
    found = _facet_numbers(mesh, groups) if groups else {}
    for name, marked in _saved_by_node(data, BOUNDARY):
        if name not in found:
            found[name] = _facets_between(mesh, marked)
    return found


def node_sets_of(data: meshio.Mesh, mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    """The facets between the nodes of each of the file's sets of nodes."""
    nodes = np.arange(mesh.p.shape[1])
    sets = data.point_sets.items()
    return {name: _facets_between(mesh, np.isin(nodes, members)) for name, members in sets}


def fields_of(data: meshio.Mesh, dim: int, rows: np.ndarray, axes: np.ndarray) -> dict[str, Field]:
    """The file's data on nodes and on cells; on nodes where both have one name.

    `rows` is the file's cell for each cell of the mesh. Vectors and tensors keep only the `axes`.
    """
    blocks = blocks_of(data, dim)
    stored = {
        name: (np.concatenate([arrays[i] for i in blocks])[rows], True)
        for name, arrays in data.cell_data.items()
        if all(i < len(arrays) and len(arrays[i]) == len(data.cells[i]) for i in blocks)
    }
    stored |= {name: (np.asarray(values), False) for name, values in data.point_data.items()}
    fields = {}
    for name, (values, on_cells) in stored.items():
        if name.startswith(("gmsh:", "skfem:")) or values.dtype.kind not in "biuf":
            continue
        table = values.reshape(len(values), -1).T.astype(float)
        if len(table) == 9:
            table = table.reshape(3, 3, -1)[np.ix_(axes, axes)]
        elif len(table) == 4 and dim == 2:
            table = table.reshape(2, 2, -1)
        elif len(table) == 3:
            table = table[axes]
        fields[name] = Field(table.ravel() if table.size == len(values) else table, on_cells)
    return fields


def subdomains_of(data: meshio.Mesh, dim: int) -> Iterator[_Part]:
    """Each subdomain's name, with a block of the file's cells and its rows in that block."""
    yield from _groups(data, dim)
    saved = list(_saved_by_cell(data, dim, _SUBDOMAIN))
    yield from ((name, i, flags != 0) for name, i, flags in saved)
    for name, marked in _saved_by_node(data, _SUBDOMAIN) if not saved else ():
        for i in blocks_of(data, dim):
            yield name, i, marked[data.cells[i].data].all(axis=1)


def blocks_of(data: meshio.Mesh, dim: int) -> list[int]:
    """The numbers of the blocks that hold cells of this dimension."""
    return [i for i, block in enumerate(data.cells) if block.dim == dim and len(block)]


def _groups(data: meshio.Mesh, dim: int) -> Iterator[_Part]:
    """The name, block and rows of the sets of cells. Unnamed Gmsh groups go by their number."""
    sets = {name: rows for name, rows in data.cell_sets.items() if not name.startswith("gmsh:")}
    physical = {name: tag for name, tag in data.field_data.items() if np.shape(tag) == (2,)}
    names = {int(tag[0]): name for name, tag in physical.items() if tag[1] == dim}
    tags = data.cell_data.get("gmsh:physical")
    for i in blocks_of(data, dim):
        for name, rows in sets.items():
            if i < len(rows) and rows[i] is not None and len(rows[i]):
                yield name, i, rows[i]
        if tags is not None:
            for tag in filter(None, np.unique(tags[i])):
                yield names.get(tag, str(tag)), i, tags[i] == tag


def _saved_by_cell(data: meshio.Mesh, dim: int, prefix: str) -> Iterator[_Part]:
    """The name, block and one whole number per cell, for what `skfem.Mesh.save` stored."""
    for key, arrays in data.cell_data.items():
        for i in blocks_of(data, dim) if key.startswith(prefix) else ():
            flags = np.ravel(arrays[i])
            if len(flags) != len(data.cells[i]) or not np.isin(flags, range(64)).all():
                raise InvalidInputError(f"the mesh file's data {key!r} is damaged; save it again")
            yield key.removeprefix(prefix), i, flags.astype(int)


def _saved_by_node(data: meshio.Mesh, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    """The name and a mask of the nodes, for what was saved with ``encode_point_data=True``."""
    for key, flags in data.point_data.items():
        if key.startswith(prefix):
            yield key.removeprefix(prefix), np.ravel(flags) != 0


def _facets_between(mesh: skfem.Mesh, marked: np.ndarray) -> np.ndarray:
    """The facets whose nodes are marked, less those that only cut a corner of the boundary."""
    facets = np.flatnonzero(marked[mesh.facets].all(axis=0))
    outer = np.intersect1d(facets, mesh.boundary_facets())
    on_the_outside = np.isin(mesh.facets[:, facets], mesh.facets[:, outer]).all()
    return outer if on_the_outside else facets


def _facet_numbers(mesh: skfem.Mesh, groups: dict[str, list[list[int]]]) -> dict[str, np.ndarray]:
    touched = [node for cells in groups.values() for cell in cells for node in cell]
    near = np.flatnonzero(np.isin(mesh.facets, touched).all(axis=0))
    number = dict(zip(map(frozenset, mesh.facets[:, near].T.tolist()), near))
    for name, cells in groups.items():
        for cell in cells:
            if frozenset(cell) not in number:
                raise InvalidInputError(
                    f"the boundary {name!r} has a piece with the nodes {cell} that is no side of "
                    "any cell; repair the mesh"
                )
    facets = {name: [number[frozenset(cell)] for cell in cells] for name, cells in groups.items()}
    return {name: np.unique(numbers).astype(int) for name, numbers in facets.items()}
