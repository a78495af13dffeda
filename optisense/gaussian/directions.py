"""The principal directions of a weighted prior, and what the candidates read of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..linalg.cholesky import times
from .factored import FactoredTarget
from .readings import Target
from .sites import WholeTarget


@dataclass(frozen=True, eq=False)
class Directions:
    """Independent standard normal variables, of which the `j`-th has the weight ``levels[j]``.

    Attributes:
        levels: The leading eigenvalues of ``W P``, largest first.
        loadings: How the readings covary with the variables, shaped ``(count, depth, r)``.
        total: ``trace(W P)``.
        complete: Whether the readings depend on nothing else. If they do, no direction that is
            left out has a level above the last.
    """

    levels: Floats
    loadings: Floats
    total: float
    complete: bool = True

    @classmethod
    def of_goal(cls, goal: Floats, F: Floats, unseen: float = 0.0) -> Directions:
        """For the variance of ``goal z`` plus `unseen`, under the readings ``F z``."""
        _, roots, axes = np.linalg.svd(goal, full_matrices=len(goal) < goal.shape[1])
        levels = np.pad(roots**2, (0, len(axes) - len(roots)))
        return cls(levels, times(F, axes.T), float(levels.sum()) + unseen)


class PriorTails(ABC):
    """A target that knows about the spectrum of the whole prior, beyond the search's subspace."""

    @abstractmethod
    def prior_tails(self) -> Floats:
        """Entry `q` is at most the sum of all eigenvalues of ``W P`` but the `q` largest."""


def tails_of(levels: Floats) -> Floats:
    """The sums of all `levels` but the first 0, 1, 2 and so on, down to the empty sum."""
    return np.append(np.cumsum(levels[::-1])[::-1], 0.0)


def order_of(target: Target) -> float:
    """The order of the eigenproblem behind `directions_of`, or infinity if there is none."""
    if isinstance(target, FactoredTarget):
        return target.rank
    if isinstance(target, WholeTarget) and np.ndim(target._weight) == 1:
        return int(np.count_nonzero(target._weight))
    return np.inf


def directions_of(target: Target, wanted: int) -> Directions:
    """At least the `wanted` leading directions of a target of finite order, if it has so many."""
    from scipy.linalg import eigh

    if isinstance(target, FactoredTarget):
        levels, axes = np.linalg.eigh(target.inner)
        return Directions(levels[::-1].clip(0), times(target.F, axes[:, ::-1]), target.total)
    assert isinstance(target, WholeTarget)
    sites = np.flatnonzero(target._weight)
    roots = np.sqrt(target._weight[sites])
    matrix = target._covariance.block(sites, sites) * roots * roots[:, None]
    # A dense solver, since an iterative one could miss an eigenvalue and so spoil a proof.
    levels, axes = eigh(matrix, subset_by_index=(max(len(sites) - wanted, 0), len(sites) - 1))
    clear = np.flatnonzero(levels > 1e-9 * levels[-1])[::-1]
    scores = np.zeros((target._cross.shape[1], len(clear)))
    scores[sites] = roots[:, None] * axes[:, clear] / np.sqrt(levels[clear])
    return Directions(levels[clear], (target._cross @ scores)[:, None], target.total, False)
