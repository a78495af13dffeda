"""The strategies that prove bounds where the plain relaxation is loose."""

from __future__ import annotations

from ..objectives import Objective
from ..spaces import Subsets
from .base import Bound
from .clipped import ClippedBound
from .directions import CountingDirections
from .saturation import Saturation
from .subdeterminant_bounds import COMPLEMENT, FACTORISATION, LINX

__all__ = ["Bound", "applicable"]

# In the order in which they are tried.
STRATEGIES: list[Bound] = [
    FACTORISATION,
    LINX,
    COMPLEMENT,
    ClippedBound(),
    CountingDirections(),
    Saturation(),
]


def applicable(objective: Objective, space: Subsets) -> list[Bound]:
    """The strategies that hold for this problem."""
    return [strategy for strategy in STRATEGIES if strategy.applies(objective, space)]
