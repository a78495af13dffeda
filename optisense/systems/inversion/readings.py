"""The law of the readings of a large system, from its map `Z` and its prior `P`.

Both ways to it give directions `lift` that are orthonormal under ``P^-1``, and ``F = Z lift``. Few
candidates span their own directions. For many, those come from ``P Z'`` times random vectors: see
Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Review.
"""

from __future__ import annotations

import numpy as np

from ..._approximation import Approximation
from ..._checks import check_memory
from ..._sizes import SIZES
from ..._types import Floats, Rows
from ...gaussian.directions import PriorTails
from ...gaussian.factored import FactoredReadings, FactoredTarget
from ...gaussian.readings import GaussianReadings, Weight, weighted
from .adjoint import BATCH, AdjointReadings, AdjointTarget, batches
from .maps import ReadingMap
from .priors import Prior
from .samples import allowed_loss, error_of_loss

_PROBES = 32
_SAFETY = 2.0  # on a variance that is estimated from `_PROBES` draws
_BASIS = "the randomised basis"


class FieldReadings(FactoredReadings):
    """The readings ``F z`` of a field that is ``lift z`` plus a rest which they do not see."""

    not_fingerprinted = ("_targets", "_exact")  # type: ignore[assignment]

    def __init__(self, F: Floats, lift: Floats, Z: ReadingMap, prior: Prior) -> None:
        super().__init__(F, lift)
        self._exact, self.approximations = AdjointReadings(Z, prior), Z.approximations

    def prior_variance(self) -> Floats:
        return self._exact.prior_variance()

    def _inner(self, weight: Weight) -> Floats:
        parts = [
            weighted(weight, self.lift.T[part]) @ self.lift for part in batches(self.rank, 128)
        ]
        inner = np.vstack(parts)
        return (inner + inner.T) / 2

    def make_target(self, weight: Weight) -> FactoredTarget:
        target = FactoredTarget(self.F, self._inner(weight), self._exact.prior.trace(weight))
        target.round_off = self._exact.prior.round_off
        return target

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        return self._exact.sample(rng, sites, runs)

    def reference(self, count: int) -> GaussianReadings | None:
        return self._exact.reference(count)


class TruncatedReadings(FieldReadings):
    """Readings that see more than `lift` holds. Chosen sites get adjoint solves of their own."""

    sketched = True

    def block(self, sites: Rows) -> Floats:
        return self._exact.block(sites)

    def cross(self, sites: Rows) -> Floats:
        return self._exact.cross(sites)

    def make_target(self, weight: Weight) -> FactoredTarget:
        return _TruncatedTarget(self.F, self._inner(weight), self._exact.make_target(weight))


class _TruncatedTarget(FactoredTarget, PriorTails):
    def __init__(self, F: Floats, inner: Floats, exact: AdjointTarget) -> None:
        super().__init__(F, inner, exact.total)
        self._exact, self.round_off = exact, exact.round_off

    def block(self, sites: Rows) -> Floats:
        return self._exact.block(sites)

    def explained(self, sites: Rows, whitening: Floats) -> float:
        return self._exact.explained(sites, whitening)

    def prior_tails(self) -> Floats:
        return self._exact.prior_tails()


def readings_of_map(Z: ReadingMap, prior: Prior, noise: Floats) -> GaussianReadings:
    """The law of all readings. `noise` is the least variance that each site will be given."""
    total = Z.count * Z.depth
    if total <= SIZES.adjoint_readings and total * Z.size <= SIZES.adjoint_entries:
        return _from_adjoints(Z, prior, noise)
    check_memory(8 * total * 4 * BATCH, "the candidates' readings", "give fewer points= or times=")
    most = min(max(SIZES.adjoint_entries // (total + 2 * Z.size), BATCH), SIZES.basis_directions)
    affordable = max(SIZES.basis_work // (Z.solves * Z.size), 2 * BATCH)
    sketch = sketched_readings(Z, prior, noise, min(most, affordable))
    sweepable = Z.sweepable and Z.count * Z.solves * Z.size <= SIZES.adjoint_sweep_work
    if sweepable and isinstance(sketch, TruncatedReadings):
        return AdjointReadings(Z, prior, sketch)
    return sketch


def _from_adjoints(Z: ReadingMap, prior: Prior, noise: Floats) -> FieldReadings:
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
    # What is left of each must be far below both its site's signal and its noise, or round-off.
    signals = K.diagonal().reshape(Z.count, Z.depth).max(axis=1)
    negligible = np.clip(1e-7 * noise, 1e-14 * signals, 1e-11 * signals)
    scale = np.repeat(np.sqrt(np.where(signals > 0, negligible, 1.0)), Z.depth)
    K /= scale
    K /= scale[:, None]
    root, pivots, rank, _ = dpstrf(K, tol=1.0, lower=True)
    pivots -= 1
    root = np.tril(root[:, :rank]) * scale[pivots, None]
    for part in batches(Z.size, 4096):
        rows[:rank, part] = solve_triangular(root[:rank], rows[pivots[:rank], part], lower=True)
    lift = rows[:rank].copy() if 3 * rank < len(rows) else rows[:rank]
    return FieldReadings(root[np.argsort(pivots)].reshape(Z.count, Z.depth, rank), lift.T, Z, prior)


def sketched_readings(Z: ReadingMap, prior: Prior, noise: Floats, most: int) -> FieldReadings:
    """Up to `most` directions, added until no site reads more than its allowed loss outside."""
    rng, most = np.random.default_rng(0), min(most, Z.size)
    # Draws from the prior, and what is read of their part outside the directions so far.
    draws = prior.draw(rng, _PROBES)
    rest = Z.forward(draws)
    signals = np.einsum("sdk,sdk->s", rest, rest) / _PROBES / noise
    allowed = noise * allowed_loss(signals)
    neglected = _SAFETY * signals * noise
    lift, dual = np.zeros((2, most, Z.size))  # by rows, with lift = dual P
    blocks, rank = [], 0
    history: list[tuple[int, float]] = []
    while rank < most and (neglected > allowed).any() and not _hopeless(history, most):
        mixtures = rng.standard_normal((Z.count, Z.depth, min(BATCH, most - rank)))
        mixtures /= np.sqrt(allowed)[:, None, None]
        new, image = _orthonormal(Z.transposed(mixtures), prior, dual[:rank], lift[:rank])
        if not len(new):
            break
        dual[rank : rank + len(new)], lift[rank : rank + len(new)] = new, image
        rank += len(new)
        blocks.append(Z.forward(image.T))
        rest -= (blocks[-1].reshape(-1, len(new)) @ (new @ draws)).reshape(rest.shape)
        neglected = _SAFETY * np.einsum("sdk,sdk->s", rest, rest) / _PROBES
        history.append((rank, (neglected / allowed).max()))
    del dual
    # Memory is claimed as it is written to, so the blocks and `F` are not both held in full.
    F, stop = np.zeros((max(rank, 1), Z.count, Z.depth)), rank
    while blocks:
        block = blocks.pop()
        F[stop - block.shape[2] : stop] = block.transpose(2, 0, 1)
        stop -= block.shape[2]
    complete = bool((neglected <= allowed).all())
    kind = FieldReadings if complete else TruncatedReadings
    readings = kind(F.transpose(1, 2, 0), lift[: len(F)].T, Z, prior)
    if rank < Z.size:
        # Values from a truncated basis are exact, and its bounds allow for what it neglects.
        error = error_of_loss(neglected / noise, signals) if complete else 0.0
        readings.neglected = neglected
        readings.approximations += (Approximation(_BASIS, error),)
    return readings


def _hopeless(history: list[tuple[int, float]], most: int) -> bool:
    """Whether the rest, by the power law of its last two sizes, stays far above what is allowed.

    `history` lists the ranks so far, each with the worst site's rest over its allowed loss.
    """
    if len(history) < 2:
        return False
    (fewer, before), (rank, excess) = history[-2:]
    power = np.log(before / excess) / np.log(rank / fewer)
    return power * np.log(4 * most / rank) < np.log(excess)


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
