"""Readings of a field at its own sites, or of averages over them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from ..linalg.cholesky import lapack
from .covariance import Covariance
from .factored import FactoredGram
from .readings import GaussianReadings, Target, Weight, weighted

_BLOCK_ENTRIES = 1 << 21
_CACHED_COLUMNS = 2048
_FAITHFUL = 0.9  # the share of the variance in a sketch that guides a search well
_KEPT_ENTRIES = 1 << 25  # of the rows that a search asks for again and again


class SiteReadings(GaussianReadings):
    """Each candidate reads the field at one site, or a row of the sparse matrix `mixing` of it."""

    not_fingerprinted = ("_kept",)

    def __init__(self, covariance: Covariance, mixing: Any = None) -> None:
        self.covariance, self.mixing = covariance, None if mixing is None else mixing.tocsr()
        self.n_unknowns = covariance.count
        self.count = covariance.count if mixing is None else mixing.shape[0]
        self._kept: dict[int, Floats] = {}

    @cached_property
    def whole(self) -> Floats | None:
        """``Z P`` for all candidates, if there is room for it."""
        matrix = self.covariance.whole()
        return matrix if matrix is None or self.mixing is None else self.mixing @ matrix

    def read(self, fields: Floats, sites: Rows | None = None) -> Floats:
        """What some or all candidates read of each row of `fields`."""
        if self.mixing is None:
            return fields if sites is None else fields[:, sites]
        return ((self.mixing if sites is None else self.mixing[sites]) @ fields.T).T

    def cross(self, sites: Rows) -> Floats:
        if self.whole is not None:
            return self.whole[sites]
        room = _KEPT_ENTRIES // self.n_unknowns
        if len(sites) > room // 2 or not len(sites):
            return self._computed(sites)
        kept, wanted = self._kept, sites.tolist()
        if fresh := [site for site in wanted if site not in kept]:
            kept.update(zip(fresh, map(np.copy, self._computed(np.array(fresh)))))
        rows = [kept.pop(site, None) for site in dict.fromkeys(wanted)]
        for site in list(kept)[: max(len(kept) + len(rows) - room, 0)]:  # the least recently used
            del kept[site]
        kept.update(zip(dict.fromkeys(wanted), rows))  # type: ignore[arg-type]
        return np.array([kept[site] for site in wanted])

    def _computed(self, sites: Rows) -> Floats:
        if self.mixing is None:
            return self.covariance.block(sites, slice(None))
        mixing, rows = self.mixing[sites], np.zeros((len(sites), self.n_unknowns))
        for some in _in_blocks(np.unique(mixing.indices), self.n_unknowns):
            rows += mixing[:, some] @ self.covariance.block(some, slice(None))
        return rows

    def rows(self, sites: Rows) -> Floats:
        return self.read(self.cross(sites))

    def block(self, sites: Rows) -> Floats:
        if self.mixing is not None:
            mixing = self.mixing[sites]
            used = np.unique(mixing.indices)
            return mixing[:, used] @ (mixing[:, used] @ self.covariance.block(used, used)).T
        if self.whole is not None:
            return self.whole[sites[:, None], sites]
        return self.covariance.block(sites, sites)

    @cached_property
    def _diagonal(self) -> Floats:
        if self.mixing is None:
            return self.covariance.diagonal()
        if self.whole is not None:
            return np.asarray(self.mixing.multiply(self.whole).sum(axis=1)).ravel()
        groups = np.array_split(np.arange(self.count), -(-self.count // 32))
        return np.concatenate([self.block(sites).diagonal() for sites in groups])

    def diagonal(self) -> Floats:
        return self._diagonal[:, None, None]

    def prior_variance(self) -> Floats:
        return self.covariance.diagonal()

    def make_target(self, weight: Weight) -> Target:
        if self.whole is not None:
            return WholeTarget(self, self.whole, weight)
        if self.count * self.n_unknowns <= SIZES.whole_kernel_entries:  # the candidates are few
            return WholeTarget(self, self._computed(np.arange(self.count)), weight)
        return SketchedTarget(self, weight)

    def latent(self) -> tuple[Floats, Floats] | None:
        if (
            self.n_unknowns > SIZES.latent_field_sites
            or (matrix := self.covariance.whole()) is None
        ):
            return None
        lift = semidefinite_factor(matrix)
        return self.read(lift.T).T[:, None], lift

    def sample(
        self, rng: np.random.Generator, sites: Rows, runs: int
    ) -> tuple[Rows, Floats, Floats]:
        unknowns = np.arange(self.n_unknowns)
        if self.n_unknowns > SIZES.validated_sites:
            unknowns = np.sort(rng.choice(unknowns, SIZES.validated_sites, replace=False))
        cross, own = self.cross(sites)[:, unknowns], self.covariance.block(unknowns, unknowns)
        factor = semidefinite_factor(np.block([[own, cross.T], [cross, self.block(sites)]]))
        draws = rng.standard_normal((runs, factor.shape[1])) @ factor.T
        return unknowns, draws[:, : len(unknowns)], draws[:, len(unknowns) :]


class WholeTarget(Target):
    """`G`, from the matrix ``cross = Z P`` of all candidates."""

    def __init__(self, readings: SiteReadings, cross: Floats, weight: Weight) -> None:
        self._covariance, self._cross, self._weight = readings.covariance, cross, weight
        self.count = readings.count
        if np.ndim(weight) == 1:
            self.total = float(weight @ readings.prior_variance())
        else:
            matrix = self._covariance.block(np.arange(self._covariance.count), slice(None))
            self.total = float(weighted(weight, matrix).trace())
        self._kept: dict[int, Floats] = {}

    def rows(self, sites: Rows) -> Floats:
        if fresh := [site for site in sites.tolist() if site not in self._kept]:
            self._kept.update(
                zip(fresh, weighted(self._weight, self._cross[fresh]) @ self._cross.T)
            )
        return np.array([self._kept[site] for site in sites.tolist()]).reshape(-1, self.count)

    def block(self, sites: Rows) -> Floats:
        cross = self._cross[sites]
        return weighted(self._weight, cross) @ cross.T

    def explained(self, sites: Rows, whitening: Floats) -> float:
        white = whitening @ self._cross[sites]  # which keeps twice the digits of `block`
        return float(np.vdot(weighted(self._weight, white), white))

    def worth(self, chosen: Rows, coefficients: Floats, sites: Rows) -> Floats:
        known, found = self._cross[chosen], []
        for part in _in_blocks(sites, self._cross.shape[1]):
            residuals = self._cross[part] - coefficients[:, part].T @ known
            found.append(np.einsum("ij,ij->i", weighted(self._weight, residuals), residuals))
        return np.concatenate(found)[:, None, None]

    @cached_property
    def _diagonal(self) -> Floats:
        parts = np.array_split(self._cross, -(-self._cross.size // _BLOCK_ENTRIES))
        return np.concatenate([(weighted(self._weight, part) * part).sum(axis=1) for part in parts])

    def diagonal(self) -> Floats:
        return self._diagonal[:, None, None]

    @cached_property
    def _spectrum(self) -> Floats | None:
        if np.ndim(self._weight) > 1:
            return None
        return _Projection(self._covariance, self._weight).levels

    def spectrum(self) -> Floats | None:
        return self._spectrum


class SketchedTarget(FactoredGram, Target):
    """The search follows the leading directions of a projection of the field. `block` is exact."""

    sketched = True

    def __init__(self, readings: SiteReadings, weight: Floats) -> None:
        self._readings, self._weight = readings, weight
        self.total = float(weight @ readings.prior_variance())
        projection = _Projection(readings.covariance, weight)
        self._levels = projection.levels
        leading = projection.leading()
        super().__init__(np.ascontiguousarray(readings.read(leading.T).T)[:, None])
        self.faithful_sketch = bool(self._levels[: self.rank].sum() > _FAITHFUL * self.total)
        # A bracket costs one pass over the covariance of all candidates with all sites.
        self.bracketed = self.count * len(weight) <= SIZES.exact_step_entries
        self._leading = leading if self.bracketed else leading[:0].copy()

    def block(self, sites: Rows) -> Floats:
        cross = self._readings.cross(sites)
        cross *= np.sqrt(self._weight)
        return cross @ cross.T

    def explained(self, sites: Rows, whitening: Floats) -> float:
        cross, total = self._readings.cross(sites), 0.0
        for start in range(0, len(self._weight), _CACHED_COLUMNS):
            part = slice(start, start + _CACHED_COLUMNS)
            white = whitening @ cross[:, part]
            total += float(np.einsum("ij,ij->j", white, white) @ self._weight[part])
        return total

    def worth(self, chosen: Rows, coefficients: Floats, sites: Rows) -> Floats:
        known = self._readings.cross(chosen)
        residuals = (
            self._readings._computed(part) - coefficients[:, part].T @ known
            for part in _in_blocks(sites, len(self._weight))
        )
        return np.concatenate([residual**2 @ self._weight for residual in residuals])[:, None, None]

    def worth_bracket(self, chosen: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """The part in the leading directions is exact, and the triangle inequality bounds the rest.

        The first is nearly all for a smooth field.
        The second is tight for a rough one, where few sites lean on the chosen ones.
        """
        within, outside = self._split
        residuals = within - coefficients.T @ within[chosen]
        exact = np.einsum("ij,ij->i", residuals, residuals)
        change = outside[chosen] @ np.abs(coefficients)
        return exact + (outside - change).clip(0) ** 2, exact + (outside + change) ** 2

    @cached_property
    def _split(self) -> tuple[Floats, Floats]:
        """Each row of ``Z P W^(1/2)`` along the leading directions, and the length of its rest."""
        roots = np.sqrt(self._weight)
        axes = np.linalg.qr(roots[:, None] * self._leading)[0]
        within, lengths = np.empty((self.count, axes.shape[1])), np.empty(self.count)
        for part in _in_blocks(np.arange(self.count), len(roots)):
            rows = self._readings._computed(part)
            rows *= roots
            within[part], lengths[part] = rows @ axes, np.einsum("ij,ij->i", rows, rows)
        rests = (1 + 1e-13) * lengths - np.einsum("ij,ij->i", within, within)
        return within, np.sqrt(rests.clip(0))

    def spectrum(self) -> Floats:
        return self._levels


class _Projection:
    """The field's conditional mean given its values at some landmarks: Nystrom's approximation.

    Its covariance is nowhere above the field's, so nor are the eigenvalues of `W` times it.
    """

    def __init__(self, covariance: Covariance, weight: Floats) -> None:
        from scipy.linalg import solve_triangular

        self._covariance = covariance
        # Pivoting picks the landmarks from a sample that favours the weighted variance.
        share = weight * covariance.diagonal()
        sample = np.flatnonzero(share > 0)
        if len(sample) > SIZES.landmark_pool:
            keys = np.log(share[sample]) + np.random.default_rng(0).gumbel(size=len(sample))
            sample = sample[np.sort(np.argsort(-keys)[: SIZES.landmark_pool])]
        scale = np.sqrt(weight[sample])
        matrix = covariance.block(sample, sample) * scale * scale[:, None]
        # Pivots below this tolerance would amplify round-off in the Gram matrix below.
        L, order, rank, _ = lapack().dpstrf(matrix, tol=1e-8 * share.max(), lower=1)
        picked = order[: min(rank, SIZES.landmarks)] - 1
        self._landmarks = sample[picked]
        L = L[: len(picked), : len(picked)]
        self._whitening = solve_triangular(L, np.diag(scale[picked]), lower=True)

        gram, room = np.zeros(L.shape), len(picked) * covariance.count <= _KEPT_ENTRIES
        self._kept: dict[int, Floats] = {}  # for `leading`, by the first site of each part
        for part in self._parts():
            entries = covariance.block(self._landmarks, part)
            if room:
                self._kept[part.start] = entries
            entries = entries * np.sqrt(weight[part])
            gram += entries @ entries.T
        levels, axes = np.linalg.eigh(self._whitening @ gram @ self._whitening.T)
        round_off = 1e-15 * np.linalg.norm(gram) * np.linalg.norm(self._whitening) ** 2
        self._axes = axes[:, ::-1] * np.sqrt(levels[::-1].clip(0))
        self.levels = (levels[::-1] - round_off).clip(0)

    def _parts(self) -> list[slice]:
        step = _BLOCK_ENTRIES // max(len(self._landmarks), 1)
        return [slice(start, start + step) for start in range(0, self._covariance.count, step)]

    def leading(self) -> Floats:
        """How each site covaries with the leading principal components of the projection."""
        carry = self._whitening.T @ self._axes[:, : SIZES.sketch_directions]
        features = np.empty((self._covariance.count, carry.shape[1]))
        for part in self._parts():
            if (entries := self._kept.pop(part.start, None)) is None:
                entries = self._covariance.block(self._landmarks, part)
            features[part] = entries.T @ carry
        return features


def _in_blocks(sites: Rows, width: int) -> list[Rows]:
    """Parts of `sites` whose rows of this `width` fit in a block."""
    step = max(1, _BLOCK_ENTRIES // width)
    return np.split(sites, range(step, len(sites), step))


def semidefinite_factor(matrix: Floats) -> Floats:
    """`F` with ``F F' = matrix`` and as few columns as round-off allows, by pivoted Cholesky."""
    scale = np.sqrt(matrix.diagonal().clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    L, order, rank, _ = lapack().dpstrf(matrix / safe / safe[:, None], lower=1)
    factor = np.zeros((len(matrix), max(rank, 1)))
    factor[order - 1, :rank] = np.tril(L)[:, :rank]
    return factor * scale[:, None]
