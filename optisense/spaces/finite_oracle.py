"""The hull of the designs on a finite list of candidates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..engines.cuts import Cut
from ..information import Information
from .finite import Feasible
from .oracle import Atom, LinearOracle


class FiniteOracle(LinearOracle):
    """An atom holds the rows and weights of one stage, filled in order of price."""

    def __init__(self, information: Information, space: Feasible) -> None:
        self.information, self.space, self.blocks = information, space, space.blocks

    def best(
        self, cut: Cut, mixture: Sequence[Atom], block: int | None = None
    ) -> tuple[list[Atom], float]:
        if block is None or self.blocks == 1:
            vertex = self.space.best(self.information.sensitivity(cut.slope))
            return self._atoms(vertex.rows, vertex.weights), vertex.upper_bound
        rows = np.arange(block * self.space.width, (block + 1) * self.space.width)
        vertex = self.space.stage(block).best(self.information.sensitivity(cut.slope, rows))
        return self._atoms(rows[vertex.rows], vertex.weights), vertex.upper_bound

    def spread(self) -> list[Atom]:
        weights = self.space.inner()
        return self._atoms(np.flatnonzero(weights), weights[weights > 0])

    def tidy(
        self, atoms: list[Atom], shares: np.ndarray, accuracy: float
    ) -> tuple[list[Atom], np.ndarray]:
        """The same design as one atom per block."""
        merged = []
        for block in range(self.blocks):
            members = [i for i, atom in enumerate(atoms) if atom.block == block]
            factor = np.vstack([np.sqrt(shares[i]) * atoms[i].factor for i in members])
            merged.append(
                Atom.of(factor, block, self.weights([atoms[i] for i in members], shares[members]))
            )
        return merged, np.ones(self.blocks)

    def weights(self, atoms: Sequence[Atom], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and weights of a mixture."""
        rows = np.concatenate([atom.content[0] for atom in atoms])
        first = rows.min()
        weights = np.bincount(
            rows - first, np.concatenate([s * atom.content[1] for atom, s in zip(atoms, shares)])
        )
        return first + np.flatnonzero(weights), weights[weights > 0]

    def _atoms(self, rows: np.ndarray, weights: np.ndarray) -> list[Atom]:
        owners = rows // (self.information.count // self.blocks)
        parts = {
            int(block): (rows[owners == block], weights[owners == block])
            for block in np.unique(owners)
        }
        return [
            Atom.of(self.information.stack(*part), block, part) for block, part in parts.items()
        ]
