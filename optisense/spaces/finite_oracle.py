"""The linear oracle for a finite list of candidates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Rows
from ..engines.cuts import Cut
from ..information import Information
from .oracle import Atom, LinearOracle

if TYPE_CHECKING:
    from .finite import FiniteSpace


class FiniteOracle(LinearOracle):
    """An atom holds the rows and weights of one stage, filled in order of sensitivity."""

    def __init__(self, information: Information, space: FiniteSpace) -> None:
        self.information, self.space, self.blocks = information, space, space.blocks

    def best(
        self, cut: Cut, mixture: Sequence[Atom], block: int | None = None
    ) -> tuple[list[Atom], float]:
        if block is None or self.blocks == 1:
            vertex = self.space.best(self.information.sensitivity(cut.slope))
            return self._atoms(vertex.rows, vertex.weights), vertex.upper_bound
        rows = np.arange(block * self.space.width, (block + 1) * self.space.width)
        sensitivity = self.information.sensitivity(cut.slope, rows)
        places, weights = self.space.fill(block, sensitivity)
        return self._atoms(rows[places], weights), float(sensitivity[places] @ weights)

    def spread(self) -> list[Atom]:
        weights = self.space.inner()
        return self._atoms(np.flatnonzero(weights), weights[weights > 0])

    def tidy(self, atoms: list[Atom], shares: Floats, accuracy: float) -> tuple[list[Atom], Floats]:
        """The same design as one atom per block."""
        merged = []
        for block in range(self.blocks):
            members = [i for i, atom in enumerate(atoms) if atom.block == block]
            factor = np.vstack([np.sqrt(shares[i]) * atoms[i].factor for i in members])
            content = self.weights([atoms[i] for i in members], shares[members])
            merged.append(Atom.of(factor, block, content))
        return merged, np.ones(self.blocks)

    def weights(self, atoms: Sequence[Atom], shares: Floats) -> tuple[Rows, Floats]:
        """The rows and weights of a mixture."""
        rows = np.concatenate([atom.content[0] for atom in atoms])
        parts = np.concatenate([share * atom.content[1] for atom, share in zip(atoms, shares)])
        weights = np.asarray(np.bincount(rows - rows.min(), parts), dtype=float)
        return rows.min() + np.flatnonzero(weights), weights[weights > 0]

    def _atoms(self, rows: Rows, weights: Floats) -> list[Atom]:
        owners, atoms = rows // (self.information.count // self.blocks), []
        for block in np.unique(owners).tolist():
            content = rows[owners == block], weights[owners == block]
            atoms.append(Atom.of(self.information.stack(*content), block, content))
        return atoms
