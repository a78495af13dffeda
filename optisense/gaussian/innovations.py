"""What is left of each site's readings once those of some chosen sensors are known.

Let `y` be the chosen readings, with the covariance `S`, and ``u = S^-1 y``. The innovation of a
reading is what remains after its regression on `y`. Everything here is a product of `u` and
innovations: under `K` it is their covariance, and under `G` it is their worth to the target.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from .readings import Gram, readings_of

# Noise of at least this share of a reading's variance keeps `S` regular. It only guides a search.
JITTER = 1e-13
_MOST_UPDATES = 40  # after which round-off is cleared by starting afresh


@dataclass(frozen=True, eq=False)
class Innovations:
    """The state after `m` chosen readings, for all `n` readings.

    Attributes:
        sites: The chosen sites, and `noise` the variances of their readings.
        Q: ``S^-1``, the covariance of `u`.
        A: The coefficients of the regressions, shaped ``(m, n)``.
        spread: The covariance of each site's innovations, shaped ``(count, depth, depth)``.
        worth: The same under `G`. It is None without a `G`, like the next two.
        T: The product of `u` with itself under `G`.
        B: The product of `u` with the innovations under `G`, shaped ``(m, n)``.
    """

    K: Gram
    G: Gram | None
    sites: Rows
    noise: Floats
    Q: Floats
    A: Floats
    spread: Floats
    worth: Floats | None = None
    T: Floats | None = None
    B: Floats | None = None
    updates: int = 0

    @classmethod
    def of(cls, K: Gram, G: Gram | None, sites: Rows, noise: Floats) -> Innovations:
        """The state from a Cholesky factor, in about ``n m^2`` operations."""
        depth, size = K.depth, K.count * K.depth
        if not len(sites):
            small, wide = np.empty((0, 0)), np.empty((0, size))
            if G is None:
                return cls(K, G, sites, noise, small, wide, K.diagonal())
            return cls(K, G, sites, noise, small, wide, K.diagonal(), G.diagonal(), small, wide)
        own, rows = readings_of(sites, depth), K.rows(sites)
        whitening = inverse_factor(rows[:, own], noise.ravel())
        white = whitening @ rows
        Q, A = whitening.T @ whitening, whitening.T @ white
        spread = K.diagonal() - _products(white, white, depth)
        if G is None:
            return cls(K, G, sites, noise, Q, A, spread)
        rows = G.rows(sites)
        H = rows - rows[:, own] @ A  # the product of `y` with the innovations
        worth = G.diagonal() - _symmetric(_products(A, rows + H, depth))
        return cls(K, G, sites, noise, Q, A, spread, worth, Q @ rows[:, own] @ Q, Q @ H)

    def _afresh(self, sites: Rows, noise: Floats) -> Innovations | None:
        if self.A.size * len(self.A) < SIZES.fresh_innovation_work or self.updates >= _MOST_UPDATES:
            return Innovations.of(self.K, self.G, sites, noise)
        return None

    def added(self, site: int, noise: Floats) -> Innovations:
        """The state with one more sensor, in about ``n m depth`` operations."""
        sites, noises = np.append(self.sites, site), np.vstack([self.noise, noise])
        if fresh := self._afresh(sites, noises):
            return fresh
        depth, A = self.K.depth, self.A
        own, known = readings_of(sites[-1:], depth), readings_of(self.sites, depth)
        coefficients, rows = A[:, own], self.K.rows(sites[-1:])
        shared = rows[:, known]
        covariance = rows - shared @ A  # of the newcomer's innovation with all readings
        whitening = inverse_factor(covariance[:, own], noise + JITTER * rows[:, own].diagonal())
        inverse = whitening.T @ whitening
        new = inverse @ covariance
        spread = self.spread - _symmetric(_products(new, covariance, depth))
        # The new `u` is this matrix times the old `u` and the newcomer's innovation.
        change = np.eye(len(A) + depth)
        change[:, len(A) :] = np.vstack([-coefficients, np.eye(depth)]) @ inverse
        Q = np.pad(self.Q, (0, depth)) + change[:, len(A) :] @ np.c_[-coefficients.T, np.eye(depth)]
        stacked = _updated([A, new], -coefficients, new)
        if self.G is None:
            return Innovations(
                self.K, None, sites, noises, Q, stacked, spread, updates=self.updates + 1
            )
        assert self.B is not None and self.T is not None and self.worth is not None
        rows = self.G.rows(sites[-1:])
        product = rows - rows[:, known] @ A - shared @ self.B  # of its innovation with the others
        left = product - product[:, own] @ new
        worth = self.worth - _symmetric(_products(new, product + left, depth))
        link = self.B[:, own]
        T = change @ np.block([[self.T, link], [link.T, product[:, own]]]) @ change.T
        last = inverse @ left
        B = _updated([self.B, last], -np.c_[link, coefficients], np.vstack([new, last]))
        return Innovations(
            self.K, self.G, sites, noises, Q, stacked, spread, worth, T, B, self.updates + 1
        )

    def blocks_without(self, position: int) -> tuple[Floats, Floats | None]:
        """`spread` and `worth` if one sensor left, in about ``n depth^2`` operations."""
        depth = self.K.depth
        own = slice(position * depth, (position + 1) * depth)
        back = np.linalg.inv(self.Q[own, own]) @ self.A[own]  # each innovation regains `back' u`
        spread = self.spread + _products(back, self.A[own], depth)
        if self.worth is None or self.B is None or self.T is None:
            return spread, None
        gained = 2 * self.B[own] + self.T[own, own] @ back
        return spread, self.worth + _symmetric(_products(back, gained, depth))

    def removed(self, position: int) -> Innovations:
        """The state without one sensor."""
        sites, noise = np.delete(self.sites, position), np.delete(self.noise, position, axis=0)
        if fresh := self._afresh(sites, noise):
            return fresh
        own = readings_of(np.array([position]), self.K.depth)
        inverse = np.linalg.inv(self.Q[np.ix_(own, own)])
        # The new `u` is this matrix times the old one.
        change = np.eye(len(self.A))
        change[:, own] = -self.Q[:, own] @ inverse
        change = np.delete(change, own, axis=0)
        before, after = slice(own[0]), slice(own[-1] + 1, None)
        A = _updated([self.A[before], self.A[after]], change[:, own], self.A[own])
        spread, worth = self.blocks_without(position)
        T = B = None
        if self.T is not None and self.B is not None:
            T = change @ self.T @ change.T
            mixes = np.c_[change[:, own], change @ self.T[:, own] @ inverse]
            lost = np.vstack([self.B[own], self.A[own]])
            B = _updated([self.B[before], self.B[after]], mixes, lost)
        Q = change @ self.Q @ change.T
        return Innovations(
            self.K, self.G, sites, noise, Q, A, spread, worth, T, B, self.updates + 1
        )


def inverse_factor(covariance: Floats, noise: Floats) -> Floats:
    """The inverse Cholesky factor of ``covariance + diag(noise)``, with jitter if it needs any."""
    from scipy.linalg import lapack

    variances = np.abs(covariance.diagonal())
    variances = np.where(variances > 0, variances, variances.max() or 1.0)
    jitter = JITTER
    while True:
        matrix = covariance + np.diag(np.maximum(noise, jitter * variances))
        L, failed = lapack.dpotrf(matrix, lower=1)
        if not failed:
            return lapack.dtrtri(L, lower=1)[0]
        if (jitter := 100 * jitter) > 1e6:
            raise np.linalg.LinAlgError("the covariance of the readings is not semidefinite")


def _updated(parts: list[Floats], left: Floats, right: Floats) -> Floats:
    """`parts` stacked, with ``left @ right`` added to the first rows, and no wide temporary."""
    from scipy.linalg.blas import dgemm

    stacked = np.ascontiguousarray(np.concatenate(parts))
    if len(left):
        dgemm(1.0, right.T, left.T, beta=1.0, c=stacked[: len(left)].T, overwrite_c=1)
    return stacked


def _products(left: Floats, right: Floats, depth: int) -> Floats:
    """``left[:, own]' right[:, own]`` for the columns of each site."""
    if depth == 1:
        return np.einsum("ij,ij->j", left, right)[:, None, None]
    left, right = (X.reshape(len(X), -1, depth) for X in (left, right))
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


def _symmetric(blocks: Floats) -> Floats:
    return blocks if blocks.shape[1] == 1 else (blocks + blocks.transpose(0, 2, 1)) / 2
