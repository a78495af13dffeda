"""The joint law of an unknown field and of what the candidates would read of it.

With the prior covariance `P` and the observation operator `Z`, the noise-free readings have the
covariance ``K = Z P Z'``. What they tell about the weighted variance ``trace(W P)`` is in
``G = Z P W P Z'``. Site `i` has the `depth` readings from ``i * depth`` on.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._approximation import Approximation
from .._types import Floats, Rows

Weight: TypeAlias = Any  # `W`: its diagonal, or a dense or sparse semidefinite matrix


class Gram(ABC):
    """A semidefinite matrix over the readings of `count` sites, such as `K` or `G`.

    Attributes:
        sketched: Whether `rows` and `diagonal`, which guide a search, only resemble those of the
            matrix. `block` is exact even so.
    """

    count: int
    depth: int = 1
    sketched = False

    @abstractmethod
    def rows(self, sites: Rows) -> Floats:
        """Those of some sites' readings, shaped ``(len(sites) * depth, count * depth)``."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """Each site's own block, shaped ``(count, depth, depth)``."""

    def block(self, sites: Rows) -> Floats:
        """The square block of some sites' readings."""
        return self.rows(sites)[:, readings_of(sites, self.depth)]


class MatrixGram(Gram):
    """A matrix that is in memory already."""

    def __init__(self, matrix: Floats, depth: int) -> None:
        self.matrix, self.depth, self.count = matrix, depth, len(matrix) // depth

    def rows(self, sites: Rows) -> Floats:
        return self.matrix[readings_of(sites, self.depth)]

    def diagonal(self) -> Floats:
        blocks = self.matrix.reshape(self.count, self.depth, self.count, self.depth)
        return np.moveaxis(blocks.diagonal(axis1=0, axis2=2), 2, 0)


class Target(Gram):
    """`G`, for one weight.

    Attributes:
        total: ``trace(W P)``, the weighted variance with no sensor.
        round_off: The share of `total` that may be round-off.
        unseen: A part of `total` that no candidate can see, and that `spectrum` leaves out.
        bracketed: Whether `worth_bracket` makes up for its being `sketched`.
        faithful_sketch: Whether it is `sketched`, but so well that a search needs no bracket.
    """

    total: float
    bracketed = faithful_sketch = False
    round_off = 1e-15
    unseen = 0.0

    def explained(self, sites: Rows, whitening: Floats) -> float:
        """``trace(whitening G_SS whitening')``: the variance that these sites' readings remove."""
        return float(np.vdot(whitening @ self.block(sites), whitening))

    def worth(self, chosen: Rows, coefficients: Floats, sites: Rows) -> Floats | None:
        """`Innovations.worth` of some sites as a sum of squares, or None if that is out of reach.

        It is slow, but exact even where `rows` are sketched or their differences lose their digits.

        Args:
            chosen: The sites whose readings are known.
            coefficients: The regressions of all readings on those: `Innovations.A`.
            sites: The sites whose innovations are wanted.
        """
        return None

    def worth_bracket(self, chosen: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each site's `worth` can be, if this target is `bracketed`."""
        raise NotImplementedError

    def spectrum(self) -> Floats | None:
        """Lower bounds on the eigenvalues of ``W P``, largest first, if they come cheaply."""
        return None


class GaussianReadings(Gram):
    """`K`, and how the readings covary with the `n_unknowns` values of the field.

    Attributes:
        neglected: None if `rows` and `diagonal` are exact. Otherwise they belong to a subspace of
            the whitened prior, and this bounds the trace of what each site reads outside it.
        approximations: The methods that keep these from being the exact readings of the model.
    """

    n_unknowns: int
    neglected: Floats | None = None
    approximations: tuple[Approximation, ...] = ()
    not_fingerprinted = ("_targets",)

    @abstractmethod
    def cross(self, sites: Rows) -> Floats:
        """``Z P`` for some sites, shaped ``(len(sites) * depth, n_unknowns)``."""

    @abstractmethod
    def prior_variance(self) -> Floats:
        """The diagonal of `P`."""

    @abstractmethod
    def make_target(self, weight: Weight) -> Target:
        """`G` for this weight. Call `target`, which keeps the result."""

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        """Draw from the prior, less its mean: all unknowns, or a spread of them if that is dear.

        Gives those unknowns' numbers, their values, and the noise-free readings of `sites`. The
        last two have a row for each run.
        """

    def latent(self) -> tuple[Floats, Floats] | None:
        """`F`, ``(count, depth, r)``, and `lift`, ``(n_unknowns, r)``, if `r` is small.

        The readings are ``F z`` for a standard normal `z`, and the field is ``lift z`` plus a part
        that no candidate sees.
        """
        return None

    def reference(self, count: int) -> GaussianReadings | None:
        """More exact readings, for checking a design of `count` sites.

        None if these are exact already, or if the check would cost too much.
        """
        return None

    @cached_property
    def _targets(self) -> dict[bytes, Target]:
        return {}

    def target(self, weight: Weight) -> Target:
        """`G` for this weight, made once for all problems on these candidates."""
        sparse = weight.tocsr() if hasattr(weight, "tocsr") else None
        parts = [weight] if sparse is None else [sparse.data, sparse.indices, sparse.indptr]
        key = hashlib.sha1(b"".join(np.asarray(part).tobytes() for part in parts)).digest()
        if key not in self._targets:
            self._targets[key] = self.make_target(weight)
        return self._targets[key]


def readings_of(sites: Rows, depth: int) -> Rows:
    """The numbers of these sites' readings."""
    return sites if depth == 1 else (sites[:, None] * depth + np.arange(depth)).ravel()


def weighted(weight: Weight, rows: Floats) -> Floats:
    """``rows @ W``."""
    return rows * weight if np.ndim(weight) == 1 else (weight @ rows.T).T
