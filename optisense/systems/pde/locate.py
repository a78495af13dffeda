"""Which cell holds a point, and how the field is read there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._checks import check_dimension
from ...errors import InvalidInputError

if TYPE_CHECKING:
    import skfem
    from scipy.sparse import csr_array

_BLOCK = 1 << 15
_SLACK = 1e-7  # of a cell's size, so that points on the boundary count as inside
_NEWTON_STEPS = 12


class Locator:
    """Finds points in a mesh.

    Cells of like size share a KD-tree of their centres. A point is tried in ever more of its
    nearest cells until they are too far away to hold it, so the answer is exact on graded meshes
    too.
    """

    def __init__(self, mesh: skfem.Mesh) -> None:
        from scipy.spatial import KDTree

        self.nodes, self.cells, self.element = mesh.p.T, mesh.t.T, mesh.elem()
        corners = self.nodes[self.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        octave = np.floor(np.log2(radii.max() / radii))
        groups = [np.flatnonzero(octave == level) for level in np.unique(octave)]
        self.trees = [
            (cells, KDTree(centres[cells]), 1.001 * radii[cells].max()) for cells in groups
        ]

    def find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, or -1 if there is none, and the weights of that cell's corners."""
        check_dimension(points, self.nodes.shape[1], "mesh")
        found, weights = np.full(len(points), -1), np.zeros((len(points), self.cells.shape[1]))
        for start in range(0, len(points), _BLOCK):
            block = slice(start, start + _BLOCK)
            self._search(points[block], found[block], weights[block])
        return found, weights

    def interpolation(self, points: np.ndarray) -> csr_array:
        """The sparse ``(points, nodes)`` matrix that reads a nodal field at `points`."""
        from scipy import sparse

        found, weights = self.find(points)
        if (astray := np.flatnonzero(found < 0)).size:
            i = astray[0]
            nearest = self.nodes[np.linalg.norm(self.nodes - points[i], axis=1).argmin()]
            others = f" ({astray.size} of the {len(points)} points do)" if astray.size > 1 else ""
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} lies outside the mesh or in a hole{others}; "
                f"move or remove it: the nearest node is at {nearest.tolist()}"
            )
        starts = np.arange(len(points) + 1) * weights.shape[1]
        shape = (len(points), len(self.nodes))
        return sparse.csr_array((weights.ravel(), self.cells[found].ravel(), starts), shape)

    def _search(self, points: np.ndarray, found: np.ndarray, weights: np.ndarray) -> None:
        for cells, tree, reach in self.trees:
            active, tried = np.flatnonzero(found < 0), 0
            while active.size:
                count = 3 * tried + 1
                _, near = tree.query(
                    points[active], range(1, count + 1), distance_upper_bound=reach
                )
                # All ranks are tried again, since equally distant cells may change places between
                # queries.
                rows, ranks = np.nonzero(near < tree.n)
                who, cell = active[rows], cells[near[rows, ranks]]
                shapes, inside = self._shapes(points[who], cell)
                who, first = np.unique(who[inside], return_index=True)
                found[who], weights[who] = cell[inside][first], shapes[inside][first]
                # The tree answers `tree.n` once no further cell is within reach.
                active, tried = active[(found[active] < 0) & (near[:, -1] < tree.n)], count

    def _shapes(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shape functions of `cells` at `points`, and whether each point is inside.

        Newton's method inverts the map from the reference cell.
        """
        corners = (self.nodes[self.cells[cells]] - points[:, None]).transpose(0, 2, 1)
        size = np.abs(corners).max(axis=(1, 2), initial=0.0)
        local = np.tile(self.element.doflocs.mean(axis=0)[:, None], len(cells))
        for _ in range(_NEWTON_STEPS):
            values, slopes = zip(*(self.element.lbasis(local, i) for i in range(corners.shape[2])))
            shapes = np.array(values).T
            miss = corners @ shapes[..., None]
            settled = np.abs(miss).max(axis=(1, 2), initial=0.0) <= 1e-11 * size
            if settled.all():
                break
            jacobian = corners @ np.array(slopes).transpose(2, 0, 1)
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(len(local))
            local = np.clip(local - np.linalg.solve(jacobian, miss)[..., 0].T, -1e6, 1e6)
        inside = settled & (shapes >= -_SLACK).all(axis=1)
        # Round-off must not give a point on a fixed boundary a trace of its neighbours'
        # information.
        return np.where(np.abs(shapes) < 1e-12, 0.0, shapes), inside
