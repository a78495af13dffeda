"""A mesh with the data of its file, and that data's values at points of the mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._checks import frozen
from ...errors import InvalidInputError

if TYPE_CHECKING:
    import skfem
    from scipy.sparse import csr_array

    from .quadrature import Quadrature


class Field(NamedTuple):
    """Values for each cell or each node, along the last axis."""

    values: np.ndarray
    on_cells: bool


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh of linear cells, and the fields that its file holds.

    Attributes:
        parents: For each cell, the file's cell that it is or was cut from. None if that is itself.
        n_parents: How many cells the file has.
    """

    mesh: skfem.Mesh
    fields: dict[str, Field] = field(default_factory=dict)
    parents: np.ndarray | None = None
    n_parents: int = 0

    @property
    def lengths(self) -> set[int]:
        """The lengths that an array on this mesh can have."""
        return {self.mesh.p.shape[1], self.mesh.nelements, self.n_parents} - {0}

    @property
    def sizes(self) -> str:
        """The `lengths`, in words."""
        cells = self.n_parents or self.mesh.nelements
        return f"one value per cell ({cells}) or per node ({self.mesh.p.shape[1]})"

    def field_of(self, values: np.ndarray, name: str) -> Field:
        """An array with one of the `lengths`, as the field that it stands for."""
        count = len(values)
        if count == self.mesh.p.shape[1]:
            if count in (self.mesh.nelements, self.n_parents):
                raise InvalidInputError(
                    f"{name} has {count} values, and the mesh has as many cells as nodes; store "
                    "them in the mesh file as cell data or point data, and give the field's name"
                )
            return Field(values, False)
        return Field(values if count == self.mesh.nelements else values[self.parents], True)

    def cells_of(self, subdomain: str, name: str) -> np.ndarray:
        """The cells of a subdomain, which the coefficient `name` asks for."""
        known = self.mesh.subdomains or {}
        if subdomain not in known:
            listing = ", ".join(map(repr, sorted(known)))
            names = f"its subdomains are {listing}" if known else "it has none"
            raise InvalidInputError(
                f"{name}: the mesh has no subdomain named {subdomain!r}; {names}. Name others "
                "with mesh.with_subdomains"
            )
        return np.asarray(known[subdomain])

    def within(self, rule: Quadrature, facets: np.ndarray | None = None) -> Points:
        """The quadrature points of all cells, or of some facets."""
        cells = np.arange(self.mesh.nelements) if facets is None else self.mesh.f2t[0, facets]
        return Points(self, rule.x, partial(_read_within, self.mesh, rule, cells))

    def at_nodes(self, nodes: np.ndarray) -> Points:
        x = frozen(self.mesh.p[:, nodes])
        return Points(self, x, partial(_read_nodes, self.mesh, nodes))

    def near(self, x: np.ndarray) -> Points:
        """Nodes that are given by their coordinates."""
        return Points(self, x, partial(_read_nearest, self.mesh, x))


@dataclass(frozen=True, eq=False)
class Points:
    """Points `x` of a domain.

    `readers` makes the matrices that take values on nodes, and on cells, to the points. It is
    called only once a coefficient has such values.
    """

    domain: Domain
    x: np.ndarray
    readers: Callable[[], tuple[csr_array, csr_array]]

    @cached_property
    def _matrices(self) -> tuple[csr_array, csr_array]:
        return self.readers()

    def read(self, data: Field) -> np.ndarray:
        """A field at the points, which run along the last axis."""
        columns = data.values.reshape(-1, data.values.shape[-1]).T
        return (self._matrices[data.on_cells] @ columns).T.reshape(*data.values.shape[:-1], -1)

    def subset(self, rows: np.ndarray) -> Points:
        return Points(self.domain, frozen(self.x[:, rows]), partial(self._rows, rows))

    def _rows(self, rows: np.ndarray) -> tuple[csr_array, csr_array]:
        return self._matrices[0][rows], self._matrices[1][rows]


def _picking(columns: np.ndarray, size: int) -> csr_array:
    from scipy import sparse

    starts = np.arange(len(columns) + 1)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(columns), size))


def _read_within(
    mesh: skfem.Mesh, rule: Quadrature, cells: np.ndarray
) -> tuple[csr_array, csr_array]:
    shapes = rule.load(rule.shapes / rule.dx).T
    return shapes, _picking(np.repeat(cells, rule.dx.shape[1]), mesh.nelements)


def _read_nodes(mesh: skfem.Mesh, nodes: np.ndarray) -> tuple[csr_array, csr_array]:
    """A node takes the mean of the cells around it."""
    from scipy import sparse

    size, corners = mesh.p.shape[1], mesh.t.ravel()
    cells = np.tile(np.arange(mesh.nelements), len(mesh.t))
    shares = 1 / np.bincount(corners)[corners]
    means = sparse.csr_array((shares, (corners, cells)), (size, mesh.nelements))
    return _picking(nodes, size), means[nodes]


def _read_nearest(mesh: skfem.Mesh, x: np.ndarray) -> tuple[csr_array, csr_array]:
    from scipy.spatial import KDTree

    used = np.unique(mesh.t)
    if not np.array_equal(mesh.p[:, used], x):
        used = used[KDTree(mesh.p.T[used]).query(x.T)[1]]
    return _read_nodes(mesh, used)
