"""Meshes from scikit-fem or from files, checked, and the names of their boundaries."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import real_array
from ...errors import InvalidInputError

_CLASSES = {
    "line": "MeshLine1",
    "triangle": "MeshTri1",
    "quad": "MeshQuad1",
    "tetra": "MeshTet1",
    "hexahedron": "MeshHex1",
}
_SUPPORTED = "use linear lines, triangles, quadrilaterals, tetrahedra or hexahedra"
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def load_mesh(mesh: Any) -> Any:
    """A scikit-fem mesh of linear cells, from such a mesh or from the path of a file."""
    import skfem

    if isinstance(mesh, str | os.PathLike):
        mesh = _convert(_read(Path(mesh)))
    if not isinstance(mesh, skfem.Mesh):
        raise InvalidInputError(
            "mesh must be a scikit-fem mesh, such as skfem.MeshTri().refined(4), or the path of a mesh file, "
            f"not {type(mesh).__name__}"
        )
    if mesh.elem not in [getattr(skfem, name).elem for name in _CLASSES.values()]:
        raise InvalidInputError(f"the mesh is a {type(mesh).__name__}, which is unsupported; {_SUPPORTED}")
    real_array(mesh.p.T, "the array of the mesh's nodes")
    if len(mesh.p) != mesh.elem.refdom.dim():
        raise InvalidInputError(
            f"the mesh has {mesh.elem.refdom.dim()}-D cells in {len(mesh.p)}-D space, and curves and surfaces "
            "are unsupported; give it one coordinate per dimension of its cells"
        )
    if not mesh.t.size or mesh.t.min() < 0 or mesh.t.max() >= mesh.p.shape[1]:
        raise InvalidInputError(f"the mesh needs cells, whose corners are among its {mesh.p.shape[1]} nodes")
    _check_cells(mesh)
    return mesh


def _check_cells(mesh: Any) -> None:
    """Refuse cells that are flat or folded, judged by the Jacobian half-way from the centre to each corner."""
    element, corners = mesh.elem(), mesh.p[:, mesh.t]
    corners = (corners - corners[:, :1]).transpose(2, 0, 1)
    reference = element.doflocs.T
    at = (reference + reference.mean(axis=1, keepdims=True)) / 2
    slopes = np.array([element.lbasis(at, i)[1] for i in range(len(mesh.t))]).transpose(2, 0, 1)
    volumes = np.array([np.linalg.det(corners @ slope) for slope in np.unique(slopes, axis=0)])
    least = 1e-12 * np.ptp(corners, axis=2).prod(axis=1)
    bad = np.flatnonzero(~((volumes > least).all(axis=0) | (volumes < -least).all(axis=0)))
    if bad.size:
        raise InvalidInputError(
            f"cell {bad[0]} of the mesh, with the nodes {mesh.t[:, bad[0]].tolist()}, is flat or folded; "
            "repair the mesh"
        )


def named_facets(mesh: Any) -> dict[str, np.ndarray]:
    """The facets of each named boundary. A mesh with no names gets those of its bounding box's sides."""
    if mesh.boundaries:
        return {name: np.unique(np.asarray(facets)) for name, facets in mesh.boundaries.items() if len(facets)}
    outer, sides = mesh.boundary_facets(), {}
    for names, x in zip(_SIDES, mesh.p[:, mesh.facets[:, outer]]):
        for name, end in zip(names, (x.min(), x.max())):
            sides[name] = outer[(np.abs(x - end) <= 1e-9 * np.ptp(x)).all(axis=0)]
    return {name: facets for name, facets in sides.items() if facets.size}


def _parse(path: Path) -> Any:
    """`meshio.read`, which also takes a Gmsh text file as an editor may have saved it."""
    import meshio

    with path.open("rb") as file:
        head = file.read(256)
    encoding = "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    words = head.decode(encoding, "replace").split()
    if words[:1] != ["$MeshFormat"]:
        return meshio.read(path)
    if words[2:3] != ["0"]:
        return meshio.read(path, "gmsh")
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, path.name)
        with path.open(encoding=encoding) as lines, clean.open("w", encoding="utf-8", newline="") as file:
            file.writelines(f"{text}\n" for line in lines if (text := line.strip()))
        return meshio.read(clean, "gmsh")


def _read(path: Path) -> Any:
    if not path.is_file():
        raise InvalidInputError(f"there is no mesh file at {path}")
    if not path.stat().st_size:
        raise InvalidInputError(f"the mesh file {path} is empty")
    printed = io.StringIO()
    try:
        # When no reader accepts a file, meshio prints the reason and exits the interpreter.
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            data = _parse(path)
    except (Exception, SystemExit) as error:
        reason = "no reader accepts it" if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        if isinstance(error, UnicodeDecodeError):
            reason = "its text is not UTF-8; save it in that encoding"
    else:
        if "not closed by" not in (reason := printed.getvalue()):
            return data
    raise InvalidInputError(
        f"{path} cannot be read as a mesh ({' '.join(reason.split())[:200]}); check that it is complete and in "
        "a format that meshio reads, such as Gmsh's .msh or .vtu"
    )


def _convert(data: Any) -> Any:
    """The scikit-fem form of a meshio mesh, with the file's order of nodes."""
    import skfem
    from skfem.io.meshio import INV_HEX_MAPPING

    dim = max((block.dim for block in data.cells if len(block)), default=0)
    if not dim:
        raise InvalidInputError("the mesh file has no cells; in Gmsh, put the domain in a physical group too")
    blocks = [(block.type, block.data) for block in data.cells if block.dim == dim and len(block)]
    kinds = sorted({kind for kind, _ in blocks})
    if kinds == ["quad", "triangle"]:
        blocks = [(kind, _halves(data.points, cells) if kind == "quad" else cells) for kind, cells in blocks]
        kinds = ["triangle"]
    if len(kinds) > 1 or kinds[0] not in _CLASSES:
        raise InvalidInputError(
            f"the mesh has cells of type {' and '.join(kinds)}, which is unsupported; {_SUPPORTED}, "
            "and only one kind in 3-D"
        )
    cells = np.concatenate([cells for _, cells in blocks])
    # Gmsh 2 repeats a cell for each physical group that it belongs to.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    if kinds == ["hexahedron"]:
        cells = cells[:, INV_HEX_MAPPING[:8]]
    points = real_array(data.points, "the array of the mesh's nodes", 2)
    extent = np.ptp(points, axis=0)
    points = points[:, extent > 1e-12 * extent.max()]
    mesh = getattr(skfem, _CLASSES[kinds[0]])(points.T.copy(), cells.T.copy(), validate=False)
    groups = _groups(data, dim - 1)
    return mesh.with_boundaries(_facet_numbers(mesh, groups)) if groups else mesh


def _halves(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, cut along the diagonal that leaves the smaller total area."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    cuts = quads[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    a, b, c = np.moveaxis(points[cuts], 3, 0)
    first, second = np.linalg.norm(np.cross(b - a, c - a), axis=-1).sum(axis=-1).T
    return cuts[np.arange(len(quads)), (second < first * (1 - 1e-9)).astype(int)].reshape(-1, 3)


def _groups(data: Any, dim: int) -> dict[str, list[list[int]]]:
    """The nodes of each `dim`-dimensional cell in the file's groups. Unnamed Gmsh groups go by their number."""
    sets = {name: rows for name, rows in data.cell_sets.items() if not name.startswith("gmsh:")}
    names = {int(tag[0]): name for name, tag in data.field_data.items() if np.shape(tag) == (2,) and tag[1] == dim}
    tags = data.cell_data.get("gmsh:physical")
    groups: dict[str, list[list[int]]] = {}
    for i, block in enumerate(data.cells):
        if block.dim != dim:
            continue
        members = [(name, rows[i]) for name, rows in sets.items() if rows[i] is not None and len(rows[i])]
        if tags is not None:
            members += [(names.get(tag, str(tag)), tags[i] == tag) for tag in np.unique(tags[i]) if tag]
        for name, rows in members:
            groups.setdefault(name, []).extend(block.data[rows].tolist())
    return groups


def _facet_numbers(mesh: Any, groups: dict[str, list[list[int]]]) -> dict[str, np.ndarray]:
    touched = [node for cells in groups.values() for cell in cells for node in cell]
    near = np.flatnonzero(np.isin(mesh.facets, touched).all(axis=0))
    number = dict(zip(map(frozenset, mesh.facets[:, near].T.tolist()), near))
    for name, cells in groups.items():
        for cell in cells:
            if frozenset(cell) not in number:
                raise InvalidInputError(
                    f"the boundary {name!r} has a piece with the nodes {cell} that is no side of any cell; "
                    "repair the mesh"
                )
    return {name: np.unique([number[frozenset(cell)] for cell in cells]) for name, cells in groups.items()}
