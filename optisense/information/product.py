"""Observability Gramians of many candidates that share one state matrix."""

from __future__ import annotations

import copy
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from .._rows import top
from .._sizes import SIZES
from ..linalg.cholesky import Cholesky, padded, times, triangle
from ..linalg.gramian import Modes
from ..linalg.pick import PickMatrices
from ..linalg.threads import blockwise
from .base import Information, quadratic_forms, weighted_triangle

# Hadamard's bound is loose by about the modes' overlap; past this it prunes less than it costs.
_MAX_OVERLAP = 2.0
# Elimination on the modes' readings beats a Cholesky factor for so many modes and more a reading:
# in NumPy, and compiled.
_MODES_PER_READING, _MODES_COMPILED = 5, 2
_SAMPLE, _LEADERS = 16, 63
_MARGIN = 1e-4  # on a log det, for round-off


class ProductInformation(Information):
    """Factors ``Z_i = [c_i T_1; ...; c_i T_k]``.

    Only the rows `c_i` and the basis `T_j` are stored.
    """

    def __init__(self, rows: np.ndarray, basis: np.ndarray, modes: Modes | None) -> None:
        self.count = len(rows)
        if len(basis) > SIZES.untruncated_readings:
            basis = _shortened(rows, basis)
        self.depth, width, self.size = basis.shape
        self._rows = rows
        self._basis = np.ascontiguousarray(basis.transpose(1, 0, 2)).reshape(width, -1)
        self._modes = modes
        self._chosen: np.ndarray | None = None

    def factors(self, rows: np.ndarray) -> np.ndarray:
        if self._picks is None:
            flat = self._rows.take(rows, axis=0) @ self._basis
        else:
            states, gains = self._picks
            flat = self._basis.take(states[rows], axis=0)
            flat *= gains[rows, None]
        return flat.reshape(len(rows), self.depth, self.size)

    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        count = self.count if rows is None else len(rows)
        if (
            self.depth > SIZES.untruncated_readings
            and count <= len(self._basis)
            and self._picks is not None
        ):
            picked = np.arange(self.count) if rows is None else rows

            def work(block: slice) -> np.ndarray:
                Z = self.factors(picked[block])
                return np.einsum("ijk,ijk->i", times(Z, raised), Z)

            raised = padded(G)
            return blockwise(work, count, self.depth * self.size) if count else np.empty(0)
        # trace(G M_i) = c_i (sum_j T_j G T_j') c_i', so one matrix serves all candidates.
        carried = (self._basis.reshape(-1, self.size) @ G).reshape(self._basis.shape)
        return quadratic_forms(self._rows, padded(carried @ self._basis.T), rows)

    def total(self, weights: np.ndarray) -> np.ndarray:
        if self._picks is None:
            flat = weighted_triangle(self._rows, weights) @ self._basis
        else:
            states, gains = self._picks
            shares = np.bincount(states, weights * gains**2, len(self._basis))
            flat = np.sqrt(shares)[:, None] * self._basis
        stacked = flat.reshape(-1, self.size)
        if self.depth <= SIZES.untruncated_readings:
            return stacked
        return weighted_triangle(stacked, np.ones(len(stacked)))

    def fleeting(self, count: int) -> np.ndarray | None:
        """The modes that die soonest, whose readings are all much alike."""
        if (modes := self._modes) is None:
            return None
        order = np.argsort(modes.gains, kind="stable")
        order = order[: np.searchsorted(modes.counts[order].cumsum(), count) + 1]
        vectors = modes.vectors[:, order]
        return np.hstack([vectors.real, vectors.imag[:, modes.counts[order] == 2]])

    @cached_property
    def _picks(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The state that each candidate reads and its gain, if each reads one of many."""
        if self.size <= SIZES.untruncated_readings or np.count_nonzero(self._rows[0]) > 1:
            return None
        if np.count_nonzero(self._rows, axis=1).max() > 1:
            return None
        return np.abs(self._rows).argmax(axis=1), self._rows.sum(axis=1)

    def given(self, rows: np.ndarray) -> Information:
        """The same candidates. A few chosen `rows` are noted, for `_eliminated_bounds`."""
        modes, few = self._modes, 0 < 2 * len(rows) <= self.size
        if not few or modes is None or not -np.inf < modes.log_overlap < -_MAX_OVERLAP:
            return self
        if self.count < SIZES.uneliminated_candidates or self._rows.shape[1] != self.size:
            return self
        other = copy.copy(self)
        other._chosen, other._modal_gramians = rows, self._modal_gramians
        return other

    def logdet_upper_bounds(self, chol: Cholesky, rows: np.ndarray | None) -> np.ndarray | None:
        """Hadamard's inequality, ``det M <= prod_j M_jj``, in modal coordinates.

        Lightly damped Gramians are nearly diagonal there, so the bound is tight.
        """
        if self._modes is None or self._modes.log_overlap < -_MAX_OVERLAP:
            return None if self._chosen is None else self._eliminated_bounds(chol, rows)
        diagonal = (np.abs(chol.R @ self._modes.vectors) ** 2).sum(axis=0)
        return self._modal_logdets(diagonal, rows) + 1e-7  # a margin for round-off

    def _eliminated_bounds(self, chol: Cholesky, rows: np.ndarray | None) -> np.ndarray | None:
        """A tangent's bounds, and the determinant itself where they cannot rule a candidate out.

        Beside only a few sensors, candidates differ too much for tangents alone. The tangent is
        taken beside a typical candidate. It is all there is if `chol` is not the information of the
        chosen rows alone, or if their modal form has too few digits.
        """
        assert self._modes is not None and self._chosen is not None
        pool, chosen = np.arange(self.count) if rows is None else rows, self._chosen
        if len(pool) < SIZES.uneliminated_candidates:
            return None
        sample = self.factors(pool[:: len(pool) // _SAMPLE])
        stacked = np.vstack([chol.R, sample.reshape(-1, self.size) / np.sqrt(len(sample))])
        mean = Cholesky.of_rows(stacked, np.sqrt(np.einsum("ij,ij->j", stacked, stacked)))
        if mean.singular:
            return None
        slope = padded(mean.inverse @ mean.inverse.T)
        level = np.vdot(slope, chol.matrix) + self.sensitivity(slope, rows)
        bounds = mean.logdet + self.size * np.log(np.maximum(level, 1e-100) / self.size)
        bounds += _MARGIN
        fewest_modes = _MODES_COMPILED if self._modal_gramians.many else _MODES_PER_READING
        if len(chosen) >= self.size // fewest_modes:
            return bounds
        own = self.factors(chosen).reshape(-1, self.size)
        if not (np.abs(own.T @ own - chol.matrix) <= 1e-6 * np.abs(chol.matrix)).all():
            return bounds

        # The last is a row of zeros, which leaves the known determinant of `chol`.
        leaders = self._rows[pool[top(bounds, _LEADERS)]]
        found = self._eliminated(np.vstack([leaders, np.zeros(self.size)]))
        if abs(found[-1] - chol.logdet) < 1e-7:
            # Which candidates count as rivals affects only how tight the bounds are.
            rivals = np.flatnonzero(bounds >= found.max() - _MARGIN)
            bounds[rivals] = self._eliminated(self._rows.take(pool[rivals], axis=0)) + _MARGIN
        return bounds

    @cached_property
    def _modal_gramians(self) -> PickMatrices:
        assert self._modes is not None
        many = self.count * self.size**2 >= SIZES.uncompiled_entries
        return PickMatrices(self._modes.poles.astype(complex), self._modes.discrete, many)

    def _eliminated(self, added: np.ndarray) -> np.ndarray:
        """``log det M`` of the chosen rows with each row `c` of `added`."""
        modes = self._modes
        assert modes is not None and self._chosen is not None
        parts = np.ascontiguousarray(modes.vectors, dtype=complex).view(float)
        present = (self._rows[self._chosen] @ parts).view(complex)

        def work(block: slice) -> np.ndarray:
            return self._modal_gramians.logdets(present, (added[block] @ parts).view(complex))

        width = parts.shape[1] * (1 if self._modal_gramians.many else len(present) + 1)
        return blockwise(work, len(added), width, parallel=False) - modes.log_volume

    def own_logdets(self) -> np.ndarray | None:
        modes = self._modes
        if modes is None or not np.isfinite(modes.log_overlap) or self._rows.shape[1] > self.size:
            return None
        return self._modal_logdets(np.zeros(len(modes.counts)), None) + modes.log_overlap

    def _modal_logdets(self, present: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """``sum_j log(present_j + gain_j |c_i v_j|^2)`` over modes, in the user's coordinates."""
        assert self._modes is not None
        (energies, peaks), counts = self._energies, self._modes.counts
        present = np.clip(present / peaks, 1e-35, None)[:, None]
        # Logarithms are slow, so each is taken of a product of as many terms as cannot overflow.
        run = int(280 / max(35.0, np.log10(1 + present.max())))
        edges = sorted({*range(0, len(counts), run), int((counts == 1).sum()), len(counts)})

        def work(block: slice) -> np.ndarray:
            part = energies[:, block] if rows is None else energies.take(rows[block], axis=1)
            terms = (
                counts[a] * np.log((part[a:b] + present[a:b]).prod(axis=0))
                for a, b in pairwise(edges)
            )
            return reduce(np.add, terms)

        count = self.count if rows is None else len(rows)
        return blockwise(work, count, 6) + (counts @ np.log(peaks) - self._modes.log_volume)

    @cached_property
    def _energies(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of the modal Gramians, a row per mode over its peak, and the peaks."""
        assert self._modes is not None
        vectors = self._modes.vectors * np.sqrt(self._modes.gains)
        parts = np.vstack([vectors.real.T, vectors.imag.T])
        energies = np.empty((vectors.shape[1], self.count))

        def work(block: slice) -> np.ndarray:
            components = np.split(self._rows[block], self._rows.shape[1] // len(vectors), axis=1)
            squared = reduce(np.add, (np.square(parts @ component.T) for component in components))
            real, imaginary = squared[: len(energies)], squared[len(energies) :]
            # The result is written in place; `blockwise` only needs some row back.
            return np.add(real, imaginary, out=energies[:, block])[0]

        blockwise(work, self.count, self.size)
        peaks = np.maximum(energies.max(axis=1), 1e-200)
        energies /= peaks[:, None]
        return energies, peaks


def _shortened(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A basis of less depth with the same `M_i`, where each candidate sees few of the unknowns.

    Entries of the rows that no candidate combines may mix the `T_j` each in their own way. An
    orthogonal mixing then leaves no more of them than they have non-zero entries.
    """
    if 2 * np.count_nonzero(basis[0]) > basis[0].size:
        return basis
    from scipy.sparse.csgraph import connected_components

    read, seen = (rows != 0).astype(np.float32), basis.any(axis=0)
    labels = connected_components(read.T @ read, directed=False)[1]
    depth = int(np.bincount(labels, seen.sum(axis=1)).max())
    if not 0 < depth < len(basis):
        return basis
    short = np.zeros((depth, *seen.shape))
    for label in range(labels.max() + 1):
        i, j = np.nonzero(seen & (labels == label)[:, None])
        if len(i):
            short[: len(i), i, j] = triangle(basis[:, i, j])
    return short
