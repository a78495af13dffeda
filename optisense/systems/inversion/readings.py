"""The law of the readings of a large system, from its map `Z` and its prior `P`.

Both ways to it give directions `lift` that are orthonormal under ``P^-1``, and ``F = Z lift``. Few
candidates span their own directions. For many, those come from ``P Z'`` times random vectors: see
Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Review.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._checks import check_memory
from ..._sizes import SIZES
from ..._types import Floats, Rows
from ...gaussian.directions import PriorTails, tails_of
from ...gaussian.factored import FactoredReadings, FactoredTarget
from ...gaussian.readings import GaussianReadings, Weight, weighted
from ...gaussian.sites import semidefinite_factor
from .maps import ReadingMap
from .priors import PrecisionPrior, Prior
from .swept import SweptReadings

_BATCH = 64
_PROBES = 32
_SAFETY = 2.0  # on a variance that is estimated from `_PROBES` draws
_ROUND_OFF = 1e-11  # relative, of a variance


def batches(count: int, size: int = _BATCH) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class FieldReadings(FactoredReadings):
    """The readings ``F z`` of a field that is ``lift z`` plus a rest which they do not see."""

    def __init__(self, F: Floats, lift: Floats, Z: ReadingMap, prior: Prior) -> None:
        super().__init__(F, lift)
        self._Z, self._prior = Z, prior

    not_fingerprinted = ("_targets", "_Z", "_prior", "_solved")  # type: ignore[assignment]

    def prior_variance(self) -> Floats:
        return self._prior.variance()

    def _inner(self, weight: Weight) -> Floats:
        parts = [
            weighted(weight, self.lift.T[part]) @ self.lift for part in batches(self.rank, 128)
        ]
        inner = np.vstack(parts)
        return (inner + inner.T) / 2

    def make_target(self, weight: Weight) -> FactoredTarget:
        return FactoredTarget(self.F, self._inner(weight), self._prior.trace(weight))

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        rows = self._Z.rows(sites).reshape(-1, self.n_unknowns)
        kept = np.sort(rng.permutation(self.n_unknowns)[: max(1000, 2**24 // runs)])
        fields, readings = np.empty((runs, len(kept))), np.empty((runs, len(rows)))
        for part in batches(runs):
            draws = self._prior.draw(rng, part.stop - part.start)
            fields[part], readings[part] = draws[kept].T, (rows @ draws).T
        return kept, fields, readings


class TruncatedReadings(FieldReadings):
    """Readings that see more than `lift` holds. Chosen sites get adjoint solves of their own."""

    def __init__(self, F: Floats, lift: Floats, Z: ReadingMap, prior: Prior) -> None:
        super().__init__(F, lift, Z, prior)
        self._solved: dict[int, Floats] = {}

    def _exact(self, sites: Rows) -> Floats:
        """`Z` and ``Z P`` for some sites. The latest ones are kept."""
        known, shape = dict(self._solved), (self.depth, self.n_unknowns)
        new = np.setdiff1d(sites, list(known)).astype(np.intp)
        for part in batches(len(new)):
            for site, rows in zip(new[part].tolist(), self._Z.rows(new[part])):
                known[site] = np.stack([rows, self._prior.times(rows.T).T])
        result = np.empty((2, len(sites), *shape))
        for place, site in enumerate(sites.tolist()):
            result[:, place] = known[site] = known.pop(site)
        room = max(len(sites), SIZES.adjoint_entries // (8 * self.depth * self.n_unknowns))
        self._solved = dict(list(known.items())[-room:]) if room else {}
        return result.reshape(2, -1, self.n_unknowns)

    def block(self, sites: Rows) -> Floats:
        rows, cross = self._exact(sites)
        block = rows @ cross.T
        return (block + block.T) / 2

    def cross(self, sites: Rows) -> Floats:
        return self._exact(sites)[1]

    def make_target(self, weight: Weight) -> FactoredTarget:
        return _TruncatedTarget(self, weight, self._inner(weight), self._prior.trace(weight))


class _TruncatedTarget(FactoredTarget, PriorTails):
    def __init__(self, readings: FieldReadings, weight: Weight, inner: Floats, total: float):
        super().__init__(readings.F, inner, total)
        self._readings, self._weight = readings, weight

    def block(self, sites: Rows) -> Floats:
        cross = self._readings.cross(sites)
        return weighted(self._weight, cross) @ cross.T

    def prior_tails(self) -> Floats:
        return self._prior_tails

    @cached_property
    def _prior_tails(self) -> Floats:
        prior, weight = self._readings._prior, self._weight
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
    ones = np.ones(prior.size)
    least = (2 * prior.precision.diagonal() - (1 + 1e-12) * (abs(prior.precision) @ ones)).min()
    return float(weighted(abs(weight), ones[None]).max() / least) if least > 0 else np.inf


def readings_of_map(Z: ReadingMap, prior: Prior, noise: float | None) -> GaussianReadings:
    """The law of all readings. `noise` is the least variance that they will be given."""
    total = Z.count * Z.depth
    if total <= SIZES.adjoint_readings and total * Z.size <= SIZES.adjoint_entries:
        return _from_adjoints(Z, prior)
    check_memory(8 * total * 4 * _BATCH, "the candidates' readings", "give fewer points= or times=")
    most = min(max(SIZES.adjoint_entries // (total + 2 * Z.size), _BATCH), SIZES.basis_directions)
    affordable = max(SIZES.basis_work // (Z.solves * Z.size), 2 * _BATCH)
    sketch = sketched_readings(Z, prior, noise, min(most, affordable))
    sweepable = Z.sweepable and Z.count * Z.solves * Z.size <= SIZES.adjoint_sweep_work
    if sweepable and isinstance(sketch, TruncatedReadings):
        return SweptReadings(sketch, Z, prior)
    return sketch


def _from_adjoints(Z: ReadingMap, prior: Prior) -> FieldReadings:
    """One array holds in turn `Z`, ``Z P`` and the transposed `lift`."""
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dpstrf

    rows: Floats = np.empty((Z.count, Z.depth, Z.size))
    for part in batches(Z.count, int(np.clip(2**25 // (Z.depth * Z.size), 16, 128))):
        rows[part] = Z.rows(np.arange(part.start, part.stop))
    rows = rows.reshape(-1, Z.size)
    K = np.zeros((len(rows), len(rows)))
    for part in batches(len(rows)):
        cross = prior.times(rows[part].T)
        K[part.start :, part] = rows[part.start :] @ cross
        rows[part] = cross.T
    if not K.any():
        return FieldReadings(np.zeros((Z.count, Z.depth, 1)), np.zeros((Z.size, 1)), Z, prior)
    # Pivoted Cholesky stops at the readings that the earlier ones determine.
    root, pivots, rank, _ = dpstrf(K, tol=_ROUND_OFF * K.diagonal().max(), lower=True)
    root, pivots = np.tril(root[:, :rank]), pivots - 1
    for part in batches(Z.size, 4096):
        rows[:rank, part] = solve_triangular(root[:rank], rows[pivots[:rank], part], lower=True)
    lift = rows[:rank].copy() if 3 * rank < len(rows) else rows[:rank]
    return FieldReadings(root[np.argsort(pivots)].reshape(Z.count, Z.depth, rank), lift.T, Z, prior)


def sketched_readings(Z: ReadingMap, prior: Prior, noise: float | None, most: int) -> FieldReadings:
    """Up to `most` directions, added until no site reads more than 1% of `noise` outside them."""
    rng, most = np.random.default_rng(0), min(most, Z.size)
    # Draws from the prior, and what is read of their part outside the directions so far.
    draws = prior.draw(rng, _PROBES)
    rest = Z.forward(draws)
    neglected = _SAFETY * np.einsum("sdk,sdk->s", rest, rest) / _PROBES
    signal = neglected.max()
    allowed = signal * (1e-6 if noise is None else np.clip(noise / 100 / (signal or 1), 1e-9, 1e-4))
    lift, dual = np.zeros((2, most, Z.size))  # by rows, with lift = dual P
    blocks, rank = [], 0
    history: list[tuple[int, float]] = []
    while rank < most and neglected.max() > allowed and not _hopeless(history, allowed, most):
        mixtures = rng.standard_normal((Z.count, Z.depth, min(_BATCH, most - rank)))
        new, image = _orthonormal(Z.transposed(mixtures), prior, dual[:rank], lift[:rank])
        if not len(new):
            break
        dual[rank : rank + len(new)], lift[rank : rank + len(new)] = new, image
        rank += len(new)
        blocks.append(Z.forward(image.T))
        rest -= (blocks[-1].reshape(-1, len(new)) @ (new @ draws)).reshape(rest.shape)
        neglected = _SAFETY * np.einsum("sdk,sdk->s", rest, rest) / _PROBES
        history.append((rank, neglected.max()))
    del dual
    # Memory is claimed as it is written to, so the blocks and `F` are not both held in full.
    F, stop = np.zeros((max(rank, 1), Z.count, Z.depth)), rank
    while blocks:
        block = blocks.pop()
        F[stop - block.shape[2] : stop] = block.transpose(2, 0, 1)
        stop -= block.shape[2]
    kind = FieldReadings if neglected.max() <= allowed else TruncatedReadings
    readings = kind(F.transpose(1, 2, 0), lift[: len(F)].T, Z, prior)
    readings.neglected = neglected if rank < Z.size else None
    return readings


def _hopeless(history: list[tuple[int, float]], allowed: float, most: int) -> bool:
    """Whether the rest, by the power law of its last two sizes, stays far from negligible."""
    if len(history) < 2:
        return False
    (fewer, before), (rank, rest) = history[-2:]
    power = np.log(before / rest) / np.log(rank / fewer)
    return power * np.log(4 * most / rank) < np.log(rest / allowed)


def _orthonormal(X: Floats, prior: Prior, dual: Floats, lift: Floats) -> tuple[Floats, Floats]:
    """Rows that span what `X` adds to `dual` and are orthonormal under `P`, and `P` times them."""
    known = lift @ X
    X = X - dual.T @ known
    X -= dual.T @ (lift @ X)  # what round-off left
    image = prior.times(X)
    values, vectors = np.linalg.eigh(X.T @ image)
    kept = values > max(1e-9 * values[-1], 1e-18 * np.square(known).sum())
    turn = vectors[:, kept] / np.sqrt(values[kept])
    return (X @ turn).T, (image @ turn).T
