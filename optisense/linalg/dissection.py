"""Sparse factors by nested dissection, for wide batches of solves and for entries of an inverse.

SciPy's SuperLU gives no entries of the inverse, and solves a batch hardly faster than its columns
one by one. Here every step is a product of dense blocks.

See George, "Nested dissection of a regular finite element mesh", SIAM Journal on Numerical
Analysis; and Lin et al., "SelInv: an algorithm for selected inversion of a sparse symmetric
matrix", ACM Transactions on Mathematical Software.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_LEAF = 96


@dataclass(frozen=True, eq=False)
class Front:
    """Unknowns that are eliminated together, and the later ones that they are coupled to."""

    own: slice
    border: Rows
    children: list[tuple[int, Rows]]  # each one's number, and where its border is in this front

    @property
    def width(self) -> int:
        return self.own.stop - self.own.start

    def places(self, unknowns: Rows) -> Rows:
        later = self.width + np.searchsorted(self.border, unknowns)
        return np.where(unknowns < self.own.stop, unknowns - self.own.start, later)


class Dissection:
    """An order of elimination, for all matrices whose entries lie within those of `pattern`."""

    def __init__(self, pattern: sparray) -> None:
        from scipy import sparse

        graph = sparse.csr_array(pattern, dtype=float, copy=True)
        graph.data[:] = 1.0
        graph = sparse.csr_array(graph + graph.T)
        parts: list[tuple[Rows, list[int]]] = []
        _dissect(graph, np.arange(graph.shape[0]), parts)
        self.order = np.concatenate([nodes for nodes, _ in parts])
        self.rank = np.argsort(self.order)
        graph = self.permuted(graph)
        self.fronts: list[Front] = []
        stop = 0
        for nodes, children in parts:
            start, stop = stop, stop + len(nodes)
            borders = [self.fronts[child].border for child in children]
            neighbours = graph.indices[graph.indptr[start] : graph.indptr[stop]]
            coupled = np.unique(np.concatenate([neighbours, *borders])).astype(np.intp)
            front = Front(slice(start, stop), coupled[coupled >= stop], [])
            front.children.extend(zip(children, map(front.places, borders)))
            self.fronts.append(front)
        self.entries = sum(f.width * (f.width + 2 * len(f.border)) for f in self.fronts)

    def permuted(self, matrix: sparray) -> csr_array:
        from scipy import sparse

        return sparse.csr_array(matrix)[self.order][:, self.order]

    def rows(self, matrix: sparray) -> Iterator[tuple[Rows, Rows, Floats]]:
        """For each front, the places and values of the entries in its own rows."""
        matrix = self.permuted(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        for front in self.fronts:
            span = slice(matrix.indptr[front.own.start], matrix.indptr[front.own.stop])
            kept = span.start + np.flatnonzero(matrix.indices[span] >= front.own.start)
            yield (
                rows[kept] - front.own.start,
                front.places(matrix.indices[kept]),
                matrix.data[kept],
            )


def _dissect(graph: csr_array, nodes: Rows, parts: list[tuple[Rows, list[int]]]) -> int:
    """Append the parts of `nodes`, each after its children, and give the number of the last."""
    side = _sides(graph) if len(nodes) > _LEAF else np.zeros(len(nodes))
    children = []
    for half in (np.flatnonzero(side < 0), np.flatnonzero(side > 0)):
        if len(half) > _LEAF:
            children.append(_dissect(graph[half][:, half], nodes[half], parts))
        elif len(half):
            parts.append((nodes[half], []))
            children.append(len(parts) - 1)
    parts.append((nodes[side == 0], children))
    return len(parts) - 1


def _sides(graph: csr_array) -> np.ndarray:
    """Negative and positive for two parts, and 0 for the nodes that separate them."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

    size = graph.shape[0]
    reached = breadth_first_order(graph, 0, return_predecessors=False)
    if len(reached) < size:
        labels = connected_components(graph)[1]
        cut = np.abs(np.cumsum(np.bincount(labels))[:-1] - size / 2).argmin()
        return np.where(labels <= cut, -1, 1)
    # All nodes at one distance from a remote node separate the nearer ones from the farther.
    levels = dijkstra(graph, indices=reached[-1], unweighted=True).astype(int)
    counts = np.bincount(levels)
    if len(counts) < 3:
        return np.zeros(size)
    nearer = np.cumsum(counts) - counts
    balance = (nearer * (size - nearer - counts))[1:-1]
    return levels - 1 - (counts[1:-1] / balance).argmin()


class Factors:
    """The block LU factors of a matrix, with no pivoting between fronts.

    That is stable if the matrix's symmetric part is definite. With `definite`, the matrix is taken
    to be symmetric, and a `LinAlgError` says that it is not positive definite.
    """

    def __init__(self, matrix: sparray, dissection: Dissection, definite: bool = False) -> None:
        self.dissection, self.logdet = dissection, 0.0
        # For each front [[D, U], [L, *]], the blocks D^-1, L D^-1 and D^-1 U.
        self.blocks: list[tuple[Floats, Floats, Floats]] = []
        updates: dict[int, Floats] = {}
        entries = zip(dissection.fronts, dissection.rows(matrix), dissection.rows(matrix.T))
        for number, (front, (i, j, upper), (k, m, lower)) in enumerate(entries):
            width = front.width
            F = np.zeros((width + len(front.border),) * 2)
            F[i, j], F[m, k] = upper, lower
            for child, places in front.children:
                F[places[:, None], places] += updates.pop(child)
            inverse = self._inverse(F[:width, :width], definite)
            right = inverse @ F[:width, width:]
            left = right.T if definite else F[width:, :width] @ inverse
            updates[number] = F[width:, width:] - F[width:, :width] @ right
            self.blocks.append((inverse, left, right))

    def _inverse(self, block: Floats, definite: bool) -> Floats:
        from scipy.linalg.lapack import dtrtri

        if not definite or not len(block):
            return np.linalg.inv(block)
        root = np.linalg.cholesky(block)
        self.logdet += 2 * float(np.log(root.diagonal()).sum())
        inverse = dtrtri(root, lower=True)[0]
        return inverse.T @ inverse

    def solve(self, X: Floats, trans: str = "N") -> Floats:
        """The inverse times the columns of `X`, or for ``trans="T"`` its transpose."""
        blocks = self.blocks if trans == "N" else [(D.T, U.T, L.T) for D, L, U in self.blocks]
        X = np.ascontiguousarray(X[self.dissection.order], dtype=float)
        for front, (inverse, left, _) in zip(self.dissection.fronts, blocks):
            own = X[front.own]
            X[front.border] -= left @ own
            own[:] = inverse @ own
        return self._substituted(X, blocks)

    def _substituted(self, X: Floats, blocks: list[tuple[Floats, Floats, Floats]]) -> Floats:
        for front, (_, _, right) in zip(self.dissection.fronts[::-1], blocks[::-1]):
            X[front.own] -= right @ X.take(front.border, axis=0)
        return X.take(self.dissection.rank, axis=0)

    def coloured(self, white: Floats) -> Floats:
        """From standard normal columns, draws whose precision is this definite matrix."""
        pairs = zip(self.dissection.fronts, self.blocks)
        X = np.vstack([np.linalg.cholesky(D) @ white[front.own] for front, (D, _, _) in pairs])
        return self._substituted(X, self.blocks)

    def selected_inverse(self, pattern: sparray) -> csr_array:
        """The entries of a definite matrix's inverse where the symmetric `pattern` has any."""
        blocks = [(inverse[None], right[None]) for inverse, _, right in self.blocks]
        return _takahashi(self.dissection, blocks, pattern)[0]


def selected_inverse_series(
    matrix: sparray, change: sparray, dissection: Dissection, pattern: sparray, terms: int
) -> list[csr_array]:
    """The first `terms` Taylor coefficients in `s` of ``(matrix + s change)^-1``, on `pattern`.

    Both matrices are symmetric, and the first is positive definite.
    The elimination is that of `Factors`, with a power series in the place of each dense block.
    """
    blocks: list[tuple[Floats, Floats]] = []
    updates: dict[int, Floats] = {}
    entries = zip(dissection.fronts, dissection.rows(matrix), dissection.rows(change))
    for number, (front, *coefficients) in enumerate(entries):
        width, size = front.width, front.width + len(front.border)
        F = np.zeros((terms, size, size))
        for term, (i, j, values) in zip(F, coefficients):
            term[i, j] = term[j, i] = values
        for child, places in front.children:
            F[:, places[:, None], places] += updates.pop(child)
        inverse = _series_inverse(F[:, :width, :width])
        right = _series_product(inverse, F[:, :width, width:])
        updates[number] = F[:, width:, width:] - _series_product(F[:, width:, :width], right)
        blocks.append((inverse, right))
    return _takahashi(dissection, blocks, pattern)


def _series_product(left: Floats, right: Floats) -> Floats:
    """The product of two power series of matrices, whose terms lie along the first axis."""
    product = left[0] @ right
    for power in range(1, len(left)):
        product[power:] += left[power] @ right[:-power]
    return product


def _series_inverse(series: Floats) -> Floats:
    inverse = np.empty(series.shape)
    inverse[0] = np.linalg.inv(series[0])
    for power in range(1, len(series)):
        inverse[power] = -inverse[0] @ (series[power:0:-1] @ inverse[:power]).sum(axis=0)
    return inverse


def _takahashi(
    dissection: Dissection, blocks: list[tuple[Floats, Floats]], pattern: sparray
) -> list[csr_array]:
    """Each term of an inverse on `pattern`, from each front's series of ``D^-1`` and ``D^-1 U``.

    Takahashi's equations give a front's part of the inverse from that on its border.
    """
    from scipy import sparse

    fronts, wanted, terms = dissection.fronts, list(dissection.rows(pattern)), len(blocks[0][0])
    borders, found = {len(fronts) - 1: np.empty((terms, 0, 0))}, []
    for number in reversed(range(len(fronts))):
        front, (inverse, right) = fronts[number], blocks[number]
        width, size, outer = front.width, front.width + len(front.border), borders.pop(number)
        S = np.empty((terms, size, size))
        across = -_series_product(right, outer)
        S[:, width:, width:], S[:, :width, width:], S[:, width:, :width] = outer, across, across.mT
        S[:, :width, :width] = inverse - _series_product(across, right.mT)
        borders.update((child, S[:, at[:, None], at]) for child, at in front.children)
        i, j, _ = wanted[number]
        nodes = np.concatenate([dissection.order[front.own], dissection.order[front.border]])
        # Entries within the front come twice, once from each side of the diagonal.
        found.append(((S[:, i, j] * np.where(j < width, 0.5, 1.0)).T, nodes[i], nodes[j]))
    values, rows, columns = map(np.concatenate, zip(*found))
    halves = [sparse.csr_array((term, (rows, columns)), pattern.shape) for term in values.T]
    return [half + half.T for half in halves]
