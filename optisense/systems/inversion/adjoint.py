"""The exact law of a map's readings, with adjoint solves for each site that is asked about.

A design's value needs only the solves of its own sites.
A search also needs each site's own covariance, for which every site is solved for once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._sizes import SIZES
from ..._types import Floats, Rows
from ...gaussian.directions import PriorTails, tails_of
from ...gaussian.readings import GaussianReadings, Gram, Target, Weight, weighted
from ...gaussian.sites import semidefinite_factor
from .maps import ReadingMap
from .priors import PrecisionPrior, Prior

BATCH = 64
_SWEPT_SITES = 32  # in a batch
_KEPT_ENTRIES = 30_000_000  # of the latest sites' rows of a Gram matrix


def batches(count: int, size: int = BATCH) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class _LatestSites:
    """An array of this `shape` for each site, of which the `room` latest are kept."""

    def __init__(self, shape: tuple[int, ...], room: int) -> None:
        self._shape, self._room = shape, room
        self._kept: dict[int, Floats] = {}

    def of(self, sites: Rows, compute: Callable[[Rows], Floats]) -> Floats:
        known = dict(self._kept)  # a copy, since threads may share this
        new = np.setdiff1d(sites, list(known)).astype(np.intp)
        for part in batches(len(new)):
            known.update(zip(new[part].tolist(), map(np.copy, compute(new[part]))))
        result = np.empty((len(sites), *self._shape))
        for place, site in enumerate(sites.tolist()):
            result[place] = known[site] = known.pop(site)
        self._kept = dict(list(known.items())[-max(self._room, len(sites), 1) :])
        return result


class _AdjointGram(Gram):
    """``Z inner Z'``, where `inner` multiplies columns by a symmetric matrix."""

    def __init__(self, Z: ReadingMap, inner: Callable[[Floats], Floats]) -> None:
        self._Z, self._inner = Z, inner
        self.count, self.depth, width = Z.count, Z.depth, Z.count * Z.depth
        self._rows = _LatestSites((Z.depth, width), _KEPT_ENTRIES // (Z.depth * width))

    def _columns(self, sites: Rows) -> Floats:
        """``Z'`` for some sites."""
        return self._Z.rows(sites).reshape(-1, self._Z.size).T

    def _computed_rows(self, sites: Rows) -> Floats:
        found = self._Z.forward(self._inner(self._columns(sites)))
        return found.reshape(-1, len(sites), self.depth).transpose(1, 2, 0)

    def rows(self, sites: Rows) -> Floats:
        return self._rows.of(sites, self._computed_rows).reshape(-1, self.count * self.depth)

    @cached_property
    def _diagonal(self) -> Floats:
        blocks = np.empty((self.count, self.depth, self.depth))
        for part in batches(self.count, _SWEPT_SITES):
            columns = self._columns(np.arange(part.start, part.stop))
            left, right = (
                X.reshape(len(X), -1, self.depth) for X in (columns, self._inner(columns))
            )
            blocks[part] = left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
        return (blocks + blocks.transpose(0, 2, 1)) / 2

    def diagonal(self) -> Floats:
        return self._diagonal


class AdjointReadings(_AdjointGram, GaussianReadings):
    """The readings `Z` of a field with this `prior`.

    `sketch` is the same law in a few directions, if there is one. It bounds the prior's spectrum.
    """

    not_fingerprinted = (  # type: ignore[assignment]
        *("_targets", "_Z", "prior", "_inner", "_rows", "_solved", "_diagonal", "_reference"),
    )

    def __init__(self, Z: ReadingMap, prior: Prior, sketch: GaussianReadings | None = None) -> None:
        super().__init__(Z, prior.times)
        self.prior, self.sketch, self.n_unknowns = prior, sketch, Z.size
        self.approximations = Z.approximations
        room = SIZES.adjoint_entries // (8 * Z.depth * Z.size)
        self._solved = _LatestSites((2, Z.depth, Z.size), room)

    def _solve(self, sites: Rows) -> Floats:
        return np.array([[rows, self.prior.times(rows.T).T] for rows in self._Z.rows(sites)])

    def _map_and_cross(self, sites: Rows) -> Floats:
        """`Z` and ``Z P`` for some sites."""
        both = self._solved.of(sites, self._solve)
        return both.transpose(1, 0, 2, 3).reshape(2, -1, self.n_unknowns)

    def block(self, sites: Rows) -> Floats:
        rows, cross = self._map_and_cross(sites)
        block = rows @ cross.T
        return (block + block.T) / 2

    def cross(self, sites: Rows) -> Floats:
        return self._map_and_cross(sites)[1]

    def prior_variance(self) -> Floats:
        return self.prior.variance()

    def make_target(self, weight: Weight) -> AdjointTarget:
        return AdjointTarget(self, weight)

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        rows = self._Z.rows(sites).reshape(-1, self.n_unknowns)
        kept = np.sort(rng.permutation(self.n_unknowns)[: max(1000, 2**24 // runs)])
        fields, readings = np.empty((runs, len(kept))), np.empty((runs, len(rows)))
        for part in batches(runs):
            draws = self.prior.draw(rng, part.stop - part.start)
            fields[part], readings[part] = draws[kept].T, (rows @ draws).T
        return kept, fields, readings

    @cached_property
    def _reference(self) -> AdjointReadings:
        return AdjointReadings(self._Z.reference(), self.prior)

    def reference(self, count: int) -> AdjointReadings | None:
        work = count * self._reference._Z.solves * self.n_unknowns
        return self._reference if work <= SIZES.checked_work else None


class AdjointTarget(_AdjointGram, Target, PriorTails):
    def __init__(self, readings: AdjointReadings, weight: Weight) -> None:
        super().__init__(readings._Z, self._weighted_twice)
        self._readings, self._prior, self._weight = readings, readings.prior, weight
        self.total, self.round_off = self._prior.trace(weight), self._prior.round_off

    def _weighted_twice(self, X: Floats) -> Floats:
        """``P W P X``."""
        return self._prior.times(weighted(self._weight, self._prior.times(X).T).T)

    def block(self, sites: Rows) -> Floats:
        cross = self._readings.cross(sites)
        return weighted(self._weight, cross) @ cross.T

    def explained(self, sites: Rows, whitening: Floats) -> float:
        white = whitening @ self._readings.cross(sites)  # which keeps twice the digits of `block`
        return float(np.vdot(weighted(self._weight, white), white))

    def spectrum(self) -> Floats | None:
        sketch = self._readings.sketch
        return None if sketch is None else sketch.target(self._weight).spectrum()

    def prior_tails(self) -> Floats:
        return self._prior_tails

    @cached_property
    def _prior_tails(self) -> Floats:
        prior, weight = self._prior, self._weight
        largest, margin = _largest_level(prior, weight), 1e-9 * self.total
        tails = self.total - min(largest, self.total) * np.arange(prior.size + 1)
        flat = largest * prior.size <= 1.01 * self.total  # so those are all but exact
        if prior.size <= SIZES.prior_spectrum_unknowns and not flat:
            L = semidefinite_factor(prior.times(np.eye(prior.size)))
            tails = tails_of(np.linalg.eigvalsh(weighted(weight, L.T) @ L)[::-1])
        return (tails - margin).clip(0)


def _largest_level(prior: Prior, weight: Weight) -> float:
    """An upper bound on the eigenvalues of ``W P`` from Gershgorin's discs, or infinity."""
    if not isinstance(prior, PrecisionPrior):
        return np.inf
    units = prior.units  # in which the precision has a unit diagonal
    least = (2 - (1 + 1e-12) * units * (abs(prior.precision) @ units)).min()
    most = (units * weighted(abs(weight), units[None])).max()
    return float(most / least) if least > 0 else np.inf
