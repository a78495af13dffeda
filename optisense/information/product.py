"""Observability Gramians of many candidates that share one state matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..linalg.gramian import Modes
from ..linalg.root import Root, padded
from ..linalg.threads import blockwise
from .base import Information, quadratic_forms, weighted_triangle

# Hadamard's bound is loose by about the modes' overlap; past this it prunes less than it costs.
_MAX_OVERLAP = 2.0


class ProductInformation(Information):
    """Factors ``Z_i = [c_i T_1; ...; c_i T_k]``. Only the rows `c_i` and the basis `T_j` are stored."""

    def __init__(self, rows: np.ndarray, basis: np.ndarray, modes: Modes | None) -> None:
        self.count = len(rows)
        self.depth, width, self.size = basis.shape
        self._rows = rows
        self._basis = np.ascontiguousarray(basis.transpose(1, 0, 2)).reshape(width, -1)
        self._modes = modes

    def factors(self, rows: np.ndarray) -> np.ndarray:
        return (self._rows.take(rows, axis=0) @ self._basis).reshape(len(rows), self.depth, self.size)

    def prices(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        carried = (self._basis.reshape(-1, self.size) @ G).reshape(self._basis.shape)
        return quadratic_forms(self._rows, padded(carried @ self._basis.T), rows)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return (weighted_triangle(self._rows, weights) @ self._basis).reshape(-1, self.size)

    def logdet_ceilings(self, root: Root, rows: np.ndarray | None) -> np.ndarray | None:
        """Hadamard's inequality in modal coordinates, where lightly damped Gramians are nearly diagonal."""
        if self._modes is None or self._modes.log_overlap < -_MAX_OVERLAP:
            return None
        return self._modal_logdets((np.abs(root.R @ self._modes.vectors) ** 2).sum(axis=0), rows) + 1e-7

    def own_logdets(self) -> np.ndarray | None:
        if self._modes is None or not np.isfinite(self._modes.log_overlap):
            return None
        return self._modal_logdets(np.finfo(float).tiny, None) + self._modes.log_overlap

    def _modal_logdets(self, present: np.ndarray | float, rows: np.ndarray | None) -> np.ndarray:
        modes, energies = self._modes, self._energies
        assert modes is not None

        def work(block: slice) -> np.ndarray:
            part = (energies[block] if rows is None else energies.take(rows[block], axis=0)) + present
            return np.log(part, out=part) @ modes.counts

        count = self.count if rows is None else len(rows)
        return blockwise(work, count, energies.shape[1]) - modes.log_volume

    @cached_property
    def _energies(self) -> np.ndarray:
        """``|c_i v_j|^2``: the diagonal of each Gramian in modal coordinates."""
        assert self._modes is not None
        real, imaginary = self._modes.vectors.real.copy(), self._modes.vectors.imag.copy()

        def work(block: slice) -> np.ndarray:
            return (self._rows[block] @ real) ** 2 + (self._rows[block] @ imaginary) ** 2

        return blockwise(work, self.count, self.size, shape=(real.shape[1],))
