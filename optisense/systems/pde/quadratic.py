"""Quadratic cells, cut into linear ones at their own nodes, so that every node keeps its number.

A node is known by its span: the corners of the edge, face or cell in whose middle it lies.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from .mesh_names import BOUNDARY

if TYPE_CHECKING:
    import meshio

# The linear kind, and the spans of the nodes in VTK's order, as the digits of their corners.
_QUAD = "quad", "0 1 2 3 01 12 23 03 0123"
_HEXAHEDRON = (
    "hexahedron",
    "0 1 2 3 4 5 6 7 01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
)
QUADRATIC = {
    "line3": ("line", "0 1 01"),
    "triangle6": ("triangle", "0 1 2 01 12 02"),
    "tetra10": ("tetra", "0 1 2 3 01 12 02 03 13 23"),
    "quad8": _QUAD,
    "quad9": _QUAD,
    "hexahedron20": _HEXAHEDRON,
    "hexahedron27": _HEXAHEDRON,
}
# What is left of a simplex once its corners are cut off.
_CORES = {
    "triangle": [[3, 4, 5]],
    "tetra": [[6, 8, 4, 5], [6, 8, 5, 9], [6, 8, 9, 7], [6, 8, 7, 4]],
}


def linearised(data: meshio.Mesh) -> meshio.Mesh:
    """The mesh with its quadratic cells cut up, and its sets and data handed on to the pieces."""
    import meshio

    centres = _Centres(len(data.points))
    blocks, pieces = [], []
    for block in data.cells:
        if block.type not in QUADRATIC:
            blocks.append(block)
            pieces.append(1)
            continue
        kind, spans, children = _pattern(block.type)
        cells = centres.completed(block.data, spans)[:, children]
        blocks.append(meshio.CellBlock(kind, cells.reshape(-1, children.shape[1])))
        pieces.append(len(children))
    if centres.rules:
        warn(
            f"the mesh's quadratic cells have no centre nodes, so {len(centres.rules)} are added "
            f"after the file's {len(data.points)}; PointSensors(system.positions"
            f"[:{len(data.points)}]) keeps to the file's own"
        )
    cell_data = {
        key: [
            _side_flags(np.ravel(values).astype(int), block.type)
            if key.startswith(BOUNDARY) and block.type in QUADRATIC
            else np.repeat(values, count, axis=0)
            for values, block, count in zip(arrays, data.cells, pieces)
        ]
        for key, arrays in data.cell_data.items()
    }
    cell_sets = {
        key: [
            None if rows is None else (n * np.asarray(rows, int)[:, None] + np.arange(n)).ravel()
            for rows, n in zip(members, pieces)
        ]
        for key, members in data.cell_sets.items()
        if not key.startswith("gmsh:")
    }
    point_data = {key: centres.extended(values) for key, values in data.point_data.items()}
    point_sets = {key: centres.joined(nodes) for key, nodes in data.point_sets.items()}
    points = centres.extended(data.points)
    fine = meshio.Mesh(points, blocks, point_data, cell_data, data.field_data, point_sets)
    fine.cell_sets, fine.info = cell_sets, data.info
    return fine


def _pattern(quadratic: str) -> tuple[str, list[set[int]], np.ndarray]:
    """The linear kind, each node's span, and the nodes of each linear cell."""
    kind, text = QUADRATIC[quadratic]
    spans = [set(map(int, digits)) for digits in text.split()]
    corners = range(sum(len(span) == 1 for span in spans))
    # The piece at corner i has its corner j on the least span that holds both, which comes first.
    children = [
        [next(k for k, span in enumerate(spans) if {i, j} <= span) for j in corners]
        for i in corners
    ]
    return kind, spans, np.array(children + _CORES.get(kind, []))


def _side_flags(flags: np.ndarray, quadratic: str) -> np.ndarray:
    """scikit-fem's bits for the sides of cells, handed on to the sides of their pieces."""
    from skfem import refdom
    from skfem.io.meshio import INV_HEX_MAPPING

    kind, spans, children = _pattern(quadratic)
    shapes = {"line": "Line", "triangle": "Tri", "quad": "Quad", "tetra": "Tet"}
    sides = np.array(getattr(refdom, f"Ref{shapes.get(kind, 'Hex')}").facets)
    if kind == "hexahedron":
        sides = np.array(INV_HEX_MAPPING)[sides]
    whole = [set(side) for side in sides.tolist()]
    handed = np.zeros((len(flags), len(children)), int)
    for i, child in enumerate(children):
        for k, side in enumerate(sides):
            if (span := set().union(*(spans[node] for node in child[side]))) in whole:
                handed[:, i] |= (flags >> whole.index(span) & 1) << k
    return handed.ravel()


class _Centres:
    """The centres of faces and cells that serendipity elements lack, as new nodes."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.numbers: dict[frozenset[int], int] = {}
        self.rules: list[tuple[np.ndarray, np.ndarray]] = []  # the nodes around, and their weights

    def completed(self, cells: np.ndarray, spans: list[set[int]]) -> np.ndarray:
        columns = []
        for span in spans[cells.shape[1] :]:
            around = [k for k, other in enumerate(spans) if len(other) <= 2 and other <= span]
            # The serendipity shape functions, at the centre of a face or of a hexahedron.
            weights = np.array([-0.25 if len(spans[k]) == 1 else 2 / len(span) for k in around])
            columns.append([self._number(nodes, weights) for nodes in cells[:, around]])
        return np.column_stack([cells, *columns]).astype(int)

    def _number(self, nodes: np.ndarray, weights: np.ndarray) -> int:
        if (key := frozenset(nodes.tolist())) not in self.numbers:
            self.numbers[key] = self.size + len(self.rules)
            self.rules.append((nodes, weights))
        return self.numbers[key]

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Values at the file's nodes, followed by those at the centres."""
        added = [np.tensordot(weights, values[nodes], 1) for nodes, weights in self.rules]
        return np.concatenate([values, added]) if added else values

    def joined(self, nodes: np.ndarray) -> np.ndarray:
        """A set of nodes, and the centres that it surrounds."""
        members = set(np.ravel(nodes).tolist())
        return np.array([*members, *(n for key, n in self.numbers.items() if key <= members)], int)
