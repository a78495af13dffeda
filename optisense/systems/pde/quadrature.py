"""Integrals over the cells or facets of a mesh, as sparse operators that are cheap to rebuild."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import frozen

if TYPE_CHECKING:
    import skfem
    from scipy.sparse import csc_array, csr_array


class Quadrature:
    """The shape functions at the quadrature points of all cells, or of some facets.

    Attributes:
        x: The points, shaped ``(dim, cells * points)``.
        dx: Their weights, shaped ``(cells, points, 1)``.
        shapes: The shape functions, shaped ``(cells, points, corners)``.
        gradients: Their gradients, with a first axis more.
    """

    def __init__(self, mesh: skfem.Mesh, facets: np.ndarray | None = None) -> None:
        import skfem

        # A bare copy at the origin keeps digits, and keeps scikit-fem's caches off the user's mesh.
        origin = mesh.p.min(axis=1, keepdims=True)
        bare = type(mesh)(mesh.p - origin, mesh.t, sort_t=False, validate=False)
        if facets is None:
            basis = skfem.CellBasis(bare, mesh.elem(), intorder=2)
        else:
            basis = skfem.FacetBasis(bare, mesh.elem(), intorder=2, facets=facets)
        self.size = mesh.p.shape[1]
        self.nodes = np.ascontiguousarray(basis.element_dofs.T)
        self.x = frozen(np.asarray(basis.global_coordinates()).reshape(len(origin), -1) + origin)
        self.dx = np.abs(basis.dx)[..., None]
        self.shapes = np.stack([np.asarray(field) for (field,) in basis.basis], axis=-1)
        self.gradients = np.stack([field.grad for (field,) in basis.basis], axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values at `x`, reshaped to multiply `shapes`."""
        return values.reshape(*values.shape[:-1], *self.dx.shape)

    def products(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Each cell's ``int test_i trial_j``, for arrays shaped like `shapes`."""
        return (test * self.dx).transpose(0, 2, 1) @ trial

    def matrix(self, products: np.ndarray) -> csr_array:
        """The sparse sum of the cells' `products`."""
        from scipy import sparse

        slots, columns, starts = self._pattern
        entries = np.bincount(slots, products.ravel())
        return sparse.csr_array((entries, columns, starts), (self.size, self.size))

    def load(self, test: np.ndarray) -> csc_array:
        """The sparse operator that takes a function's values at `x` to ``int test_i f``."""
        from scipy import sparse

        rows = np.broadcast_to(self.nodes[:, None], test.shape).ravel()
        starts = np.arange(0, test.size + 1, test.shape[2], dtype=rows.dtype)
        entries = (test * self.dx).ravel()
        return sparse.csc_array((entries, rows, starts), (self.size, self.x.shape[1]))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each local entry goes in the CSR matrix, and its columns and row starts."""
        nodes = self.nodes.astype(np.int64)
        flat_positions = (nodes[:, :, None] * self.size + nodes[:, None]).ravel()
        entries, slots = np.unique(flat_positions, return_inverse=True)
        starts = np.searchsorted(entries, np.arange(self.size + 1) * self.size)
        return slots, (entries % self.size).astype(np.int32), starts.astype(np.int32)
