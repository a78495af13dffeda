"""The linear oracle of the vertex-direction methods, which see a design as a mixture of atoms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._types import Floats
from ..engines.cuts import Cut
from ..linalg.cholesky import triangle


@dataclass(frozen=True, eq=False)
class Atom:
    """An extreme design of one block: a square `factor` of its information, and what it is."""

    factor: Floats
    block: int
    content: Any

    @classmethod
    def of(cls, rows: Floats, block: int, content: Any) -> Atom:
        return cls(triangle(rows), block, content)


class LinearOracle(ABC):
    """Finds the extreme design with the highest total sensitivity.

    A design gives each atom a share, and the shares sum to 1 in each of `blocks`.
    """

    blocks = 1
    finite = True  # whether the atoms are made of listed candidates

    @abstractmethod
    def best(
        self, cut: Cut, mixture: Sequence[Atom], block: int | None = None
    ) -> tuple[list[Atom], float]:
        """The most sensitive atom of every block, or of one, and a bound on their total."""

    @abstractmethod
    def spread(self) -> list[Atom]:
        """Atoms that, mixed evenly, see whatever can be seen."""

    @abstractmethod
    def tidy(self, atoms: list[Atom], shares: Floats, accuracy: float) -> tuple[list[Atom], Floats]:
        """About the same design, or a better one, with as few atoms as possible."""
