"""Readings that depend on a moderate number of independent standard normal variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._types import Floats, Rows
from .readings import GaussianReadings, Gram, Target, Weight, readings_of, weighted


class FactoredGram(Gram):
    """``F inner F'``, with `F` shaped ``(count, depth, r)``. `inner` is `I` if it is None."""

    def __init__(self, F: Floats, inner: Floats | None = None) -> None:
        self.F, self.inner = F, inner
        self.count, self.depth, self.rank = F.shape

    def _left(self, F: Floats) -> Floats:
        flat = F.reshape(len(F) * self.depth, self.rank)
        return flat if self.inner is None else flat @ self.inner

    def rows(self, sites: Rows) -> Floats:
        return self._left(self.F[sites]) @ self.F.reshape(-1, self.rank).T

    def block(self, sites: Rows) -> Floats:
        F = self.F[sites]
        return self._left(F) @ F.reshape(len(F) * self.depth, self.rank).T

    @cached_property
    def _diagonal(self) -> Floats:
        step = max(1, 2**20 // (self.depth * self.rank))
        parts = (self.F[start : start + step] for start in range(0, self.count, step))
        return np.concatenate(
            [self._left(F).reshape(F.shape) @ F.transpose(0, 2, 1) for F in parts]
        )

    def diagonal(self) -> Floats:
        return self._diagonal


class FactoredTarget(FactoredGram, Target):
    """``G = F inner F'``, where ``inner = lift' W lift``. `total` counts the unseen part too."""

    inner: Floats

    def __init__(self, F: Floats, inner: Floats, total: float) -> None:
        super().__init__(F, inner)
        self.total, self.unseen = total, max(total - float(inner.trace()), 0.0)

    def explained(self, sites: Rows, whitening: Floats) -> float:
        white = whitening @ self.F[sites].reshape(-1, self.rank)  # twice the digits of `block`
        return float(np.vdot(white @ self.inner, white))

    def worth(self, chosen: Rows, coefficients: Floats, sites: Rows) -> Floats:
        known = self.F[chosen].reshape(-1, self.rank)
        explained = coefficients[:, readings_of(sites, self.depth)].T @ known
        residuals = self.F[sites] - explained.reshape(len(sites), self.depth, self.rank)
        return FactoredGram(residuals, self.inner).diagonal()

    @cached_property
    def _spectrum(self) -> Floats:
        return np.linalg.eigvalsh(self.inner)[::-1].clip(0)

    def spectrum(self) -> Floats:
        return self._spectrum


class FactoredReadings(FactoredGram, GaussianReadings):
    """The readings ``F z`` of the field ``lift z``, for a standard normal `z`."""

    def __init__(self, F: Floats, lift: Floats) -> None:
        super().__init__(F)
        self.lift, self.n_unknowns = lift, len(lift)

    def cross(self, sites: Rows) -> Floats:
        return self._left(self.F[sites]) @ self.lift.T

    def prior_variance(self) -> Floats:
        return np.einsum("ij,ij->i", self.lift, self.lift)

    def make_target(self, weight: Weight) -> FactoredTarget:
        inner = weighted(weight, self.lift.T) @ self.lift
        return FactoredTarget(self.F, (inner + inner.T) / 2, float(inner.trace()))

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        z = rng.standard_normal((runs, self.rank))
        return np.arange(self.n_unknowns), z @ self.lift.T, z @ self._left(self.F[sites]).T

    def latent(self) -> tuple[Floats, Floats]:
        return self.F, self.lift
