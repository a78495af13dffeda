"""The exact law of readings that no small basis holds, from a sweep of adjoint solves.

A search needs only each site's own covariance, and the rows of the chosen sites. So every site is
solved for once, and its own covariance is all that is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._types import Floats, Rows
from ...gaussian.directions import PriorTails
from ...gaussian.readings import GaussianReadings, Gram, Target, Weight, weighted
from .maps import ReadingMap
from .priors import Prior

_SITES = 32  # in a batch
_KEPT_ENTRIES = 30_000_000  # of the rows of the latest sites


class _SweptGram(Gram):
    """``Z inner Z'``, where `inner` multiplies columns by a symmetric matrix."""

    def __init__(self, Z: ReadingMap, inner: Callable[[Floats], Floats]) -> None:
        self._Z, self._inner = Z, inner
        self.count, self.depth = Z.count, Z.depth
        self._solved: dict[int, Floats] = {}

    def _columns(self, sites: Rows) -> Floats:
        """``Z'`` for some sites."""
        return self._Z.rows(sites).reshape(-1, self._Z.size).T

    def rows(self, sites: Rows) -> Floats:
        known, width = dict(self._solved), self.count * self.depth
        if len(new := np.setdiff1d(sites, list(known)).astype(np.intp)):
            found = self._Z.forward(self._inner(self._columns(new))).reshape(width, len(new), -1)
            known.update((site, found[:, i].T.copy()) for i, site in enumerate(new.tolist()))
        result = np.empty((len(sites), self.depth, width))
        for place, site in enumerate(sites.tolist()):
            result[place] = known[site] = known.pop(site)
        room = max(1, _KEPT_ENTRIES // (self.depth * width))
        self._solved = dict(list(known.items())[-room:])
        return result.reshape(-1, width)

    @cached_property
    def _diagonal(self) -> Floats:
        blocks = np.empty((self.count, self.depth, self.depth))
        for start in range(0, self.count, _SITES):
            sites = np.arange(start, min(start + _SITES, self.count))
            columns = self._columns(sites)
            left, right = (
                X.reshape(len(X), -1, self.depth) for X in (columns, self._inner(columns))
            )
            blocks[sites] = left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
        return (blocks + blocks.transpose(0, 2, 1)) / 2

    def diagonal(self) -> Floats:
        return self._diagonal


class SweptReadings(_SweptGram, GaussianReadings):
    """`sketch` is the same law with approximate `rows` and `diagonal`. It supplies the rest."""

    not_fingerprinted = ("_targets", "_Z", "_prior", "_inner", "_solved", "_diagonal")  # type: ignore[assignment]

    def __init__(self, sketch: GaussianReadings, Z: ReadingMap, prior: Prior) -> None:
        super().__init__(Z, prior.times)
        self._sketch, self._prior, self.n_unknowns = sketch, prior, sketch.n_unknowns

    def block(self, sites: Rows) -> Floats:
        return self._sketch.block(sites)

    def cross(self, sites: Rows) -> Floats:
        return self._sketch.cross(sites)

    def prior_variance(self) -> Floats:
        return self._sketch.prior_variance()

    def make_target(self, weight: Weight) -> Target:
        return _SweptTarget(self._sketch.target(weight), self._Z, self._prior, weight)

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        return self._sketch.sample(rng, sites, runs)


class _SweptTarget(_SweptGram, Target, PriorTails):
    def __init__(self, sketch: Target, Z: ReadingMap, prior: Prior, weight: Weight) -> None:
        super().__init__(Z, self._weighted_twice)
        self._sketch, self._prior, self._weight, self.total = sketch, prior, weight, sketch.total

    def _weighted_twice(self, X: Floats) -> Floats:
        """``P W P X``."""
        return self._prior.times(weighted(self._weight, self._prior.times(X).T).T)

    def block(self, sites: Rows) -> Floats:
        return self._sketch.block(sites)

    def spectrum(self) -> Floats | None:
        return self._sketch.spectrum()

    def prior_tails(self) -> Floats:
        assert isinstance(self._sketch, PriorTails)
        return self._sketch.prior_tails()
