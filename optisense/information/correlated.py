"""Candidates whose noise is correlated between sensors and white in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky, lapack
from ..linalg.gramian import ProductFactors
from .base import Information
from .dense import DenseInformation
from .product import ProductInformation

# The entries for two arrays of sites, broadcast.
Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A sensor whose noise the others explain up to this share has none of its own: the rest is
# round-off.
_EXPLAINED = 1e-12
_INDEFINITE = 1e-7
_CACHED_ENTRIES = 1 << 22


class CorrelatedInformation(Information):
    """``M(S) = sum_t Z_St' R_SS^-1 Z_St``, with row `t` of the factors of `S` in `Z_St`.

    Row `t` must be the same reading for all candidates. `stack`, `joint` and `given` are exact,
    whereas `factors`, `sensitivity` and `total` take each candidate on its own, and only guide a
    search.

    Args:
        factors: The noise-free factors, for one stage after another. Stages are independent.
        covariance: `R` between the sites of a stage.
        indices: The user's numbers for those sites.
    """

    additive = False

    def __init__(
        self, factors: np.ndarray | ProductFactors, covariance: Covariance, indices: np.ndarray
    ) -> None:
        self._product = factors if isinstance(factors, ProductFactors) else None
        signals = factors.rows[:, None] if isinstance(factors, ProductFactors) else factors
        self._covariance, self._indices, self._shape = covariance, indices, signals.shape[1:]
        self.count = len(signals)
        sites = np.arange(self.count) % len(indices)
        self.gain = covariance(sites, sites) ** -0.5
        self._signals = signals.reshape(self.count, -1) * self.gain[:, None]
        self._alone = self._independent(self._signals, compress=True)
        self.depth, self.size = self._alone.depth, self._alone.size
        self._columns: dict[int, np.ndarray] = {}

    def factors(self, rows: np.ndarray) -> np.ndarray:
        return self._alone.factors(rows)

    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return self._alone.sensitivity(G, rows)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return self._alone.total(weights)

    def stack(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is not None and (weights != 1).any():
            raise InvalidInputError(
                "weights have no meaning with a noise_covariance; leave them out"
            )
        if not len(rows):
            return np.empty((0, self.size))
        rows = np.sort(rows)
        correlation = self.correlation(rows[:, None], rows)
        kept, inverse = _whitening(correlation)
        white, rest = inverse @ self._signals[rows[kept]], np.setdiff1d(np.arange(len(rows)), kept)
        if len(rest):
            # The Schur complement of the kept sensors vanishes if the correlation is semidefinite.
            shares = inverse @ correlation[np.ix_(kept, rest)]
            left = np.abs(correlation[np.ix_(rest, rest)] - shares.T @ shares).max(axis=1)
            if left.max() > _INDEFINITE:
                raise InvalidInputError(
                    "noise_covariance is not positive semidefinite on the candidates "
                    f"{self._listing(rows)}; use a valid kernel, such as exp(-distance / length)"
                )
            exact = ~self._repeats(self._signals[rows[rest]] - shares.T @ white, rows)
            if exact.any():
                raise InvalidInputError(
                    f"noise_covariance is singular on the candidates {self._listing(rows)}: the "
                    f"noise of {self._listing(rows[rest[exact][:1]])} follows from the others' but "
                    "its signal does not, so the information would be infinite; give each sensor "
                    "some noise of its own with noise_variance="
                )
        return self._expanded(white).reshape(-1, self.size)

    def joint(self, sets: np.ndarray) -> np.ndarray:
        correlation = self.correlation(sets[:, :, None], sets[:, None, :])
        white = self._signals[sets]
        # Cholesky elimination in all subsets at once: sensor j is taken out of those after it.
        for j in range(sets.shape[1]):
            own = correlation[:, j, j, None]
            spread = np.sqrt(np.maximum(own, _EXPLAINED))
            shares = correlation[:, j + 1 :, j] * (own > _EXPLAINED) / spread
            white[:, j] /= spread
            white[:, j + 1 :] -= shares[:, :, None] * white[:, j, None]
            correlation[:, j + 1 :, j + 1 :] -= shares[:, :, None] * shares[:, None, :]
        return self._expanded(white.reshape(sets.size, -1)).reshape(len(sets), -1, self.size)

    def given(self, rows: np.ndarray) -> Information:
        return _Conditional(self, rows) if len(rows) else self._alone

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        width = len(self._indices)
        covariance = self._covariance(first % width, second % width)
        entries = covariance * self.gain[first] * self.gain[second]
        return entries if width == self.count else entries * (first // width == second // width)

    def _column(self, row: int) -> np.ndarray:
        """The correlation of one candidate with all.

        A search asks for the same few again and again.
        """
        if (column := self._columns.get(row)) is None:
            if len(self._columns) * self.count > _CACHED_ENTRIES:
                self._columns.clear()
            column = self._columns[row] = self.correlation(np.array([row]), np.arange(self.count))
        return column

    def _repeats(self, residuals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Which residual signals vanish beside those of `rows`, each unknown in its own units."""
        sizes = np.abs(self._expanded(self._signals[rows])).max(axis=(0, 1))
        return (np.abs(self._expanded(residuals)) <= 10 * _EXPLAINED**0.5 * sizes).all(axis=(1, 2))

    def _independent(self, signals: np.ndarray, compress: bool = False) -> Information:
        if self._product is None:
            return DenseInformation(signals.reshape(-1, *self._shape), compress)
        return ProductInformation(signals, self._product.basis, self._product.modes)

    def _expanded(self, signals: np.ndarray) -> np.ndarray:
        return self._independent(signals).factors(np.arange(len(signals)))

    def _listing(self, rows: np.ndarray) -> str:
        indices = self._indices[rows % len(self._indices)]
        return np.array2string(indices, separator=", ", threshold=12, formatter={"int": str})


class _Conditional(Information):
    """What is new in each candidate's reading given the chosen ones, over its new noise.

    A candidate with a new signal and no new noise looks very good here, and `stack` refuses a
    design that has it.
    """

    def __init__(self, whole: CorrelatedInformation, chosen: np.ndarray) -> None:
        kept, self._inverse = _whitening(whole.correlation(chosen[:, None], chosen))
        self._whole, self._chosen = whole, chosen[kept]
        self._columns = [whole._column(row) for row in self._chosen.tolist()]
        self._white = self._inverse @ whole._signals[self._chosen]
        self.count, self.size = whole.count, whole.size
        self.depth = whole._shape[0] if whole._product is None else whole.depth

    def _innovations(self, rows: np.ndarray | slice) -> np.ndarray:
        shares = self._inverse @ np.array([column[rows] for column in self._columns])
        own = 1 - np.einsum("ij,ij->j", shares, shares)  # the conditional variance of the noise
        residuals = self._whole._signals[rows] - shares.T @ self._white
        if len(explained := np.flatnonzero(own <= _EXPLAINED)):
            residuals[explained[self._whole._repeats(residuals[explained], self._chosen)]] = 0.0
        residuals /= np.sqrt(np.maximum(own, _EXPLAINED))[:, None]
        return residuals

    @cached_property
    def _all(self) -> Information:
        return self._whole._independent(self._innovations(slice(None)))

    def factors(self, rows: np.ndarray) -> np.ndarray:
        if "_all" in vars(self) or not len(rows):
            return self._all.factors(rows)
        return self._whole._expanded(self._innovations(rows))

    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return self._all.sensitivity(G, rows)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return self._all.total(weights)

    def logdet_upper_bounds(self, chol: Cholesky, rows: np.ndarray | None) -> np.ndarray | None:
        return self._all.logdet_upper_bounds(chol, rows)


def _whitening(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sensors that have noise of their own, and the matrix that makes theirs white.

    They are found by a pivoted Cholesky factorisation, whose pivots LAPACK numbers from 1.
    """
    factor, order, rank, _ = lapack().dpstrf(correlation, tol=_EXPLAINED, lower=1)
    return order[:rank] - 1, lapack().dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
