"""The relaxed designs as mixtures of extreme ones, which is all that the vertex-direction methods see."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engines.cuts import Cut
from ..linalg.cholesky import triangle


@dataclass(frozen=True, eq=False)
class Atom:
    """An extreme design of one block: a square `factor` of its information, and what it consists of."""

    factor: np.ndarray
    block: int
    content: Any

    @classmethod
    def of(cls, rows: np.ndarray, block: int, content: Any) -> Atom:
        return cls(triangle(rows), block, content)


class LinearOracle(ABC):
    """A design gives each atom a share, and the shares sum to 1 in each of `blocks`."""

    blocks = 1
    finite = True  # whether the atoms are made of listed candidates

    @abstractmethod
    def best(
        self, cut: Cut, mixture: Sequence[Atom], block: int | None = None
    ) -> tuple[list[Atom], float]:
        """The dearest atoms of every block, or of one, and the highest total price in those blocks."""

    @abstractmethod
    def spread(self) -> list[Atom]:
        """Atoms that, mixed evenly, see whatever can be seen."""

    def tidy(
        self, atoms: list[Atom], shares: np.ndarray, accuracy: float
    ) -> tuple[list[Atom], np.ndarray]:
        """About the same design, or a better one, with as few atoms as possible."""
        return atoms, shares
