"""The interface of the strategies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ..objectives import Objective, Selection
from ..objectives.relaxation import Relaxation
from ..spaces import Subsets


class Bound(ABC):
    """A family of convex functions of the weights, each at most the criterion at whole sensors.

    The searches minimise such a function just as they do the plain relaxation. So it keeps the
    constraints, rules out candidates, and serves at the nodes of the tree. Each of its tangents
    must be a proof, whether or not anything has converged.
    """

    @abstractmethod
    def applies(self, objective: Objective, space: Subsets) -> bool:
        """Whether the bound holds for this problem. It must be quick."""

    @abstractmethod
    def relaxations(self, best: Selection, space: Subsets, thorough: bool) -> Iterator[Relaxation]:
        """The members of the family that are worth solving, given the `best` design so far.

        Unless `thorough`, they are only those that cost about as much as the search did.
        """
