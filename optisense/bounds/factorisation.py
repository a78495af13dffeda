"""The augmented factorisation bound, on the chosen rows or on those that are left out.

With ``C - t I = F F'``, the eigenvalues of ``C_SS`` are `t` plus the `s` largest of
``F' diag(x) F``. The concave envelope of their logarithms keeps the leading ones and averages the
rest. Only blocks of `C` are needed, and never `F`.

See Nikolov, "Randomized Rounding for the Largest Simplex Problem", STOC, 2015, and Li, "The
Augmented Factorization Bound for Maximum-Entropy Sampling", IPCO, 2025.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._types import Floats, Rows
from .subdeterminant import EPS, Envelope, Minors, least_eigenvalue, round_off

_FEW = 130  # rows, up to which a node of the tree gets a shift of its own
_WORST_CONDITION = 1e10  # of correlations that are to be inverted
_BANDS = np.array([0, 1, 3, 9])  # of the averaged eigenvalues, which the Hessian takes together


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of ``F' diag(x) F``, largest first, of which `kept` are not averaged.

    Attributes:
        axes: Its leading eigenvectors are the columns of ``F' axes``.
        slopes: The envelope's derivative in each kept eigenvalue.
        rest: The same for all the others. It is the largest.
    """

    eigenvalues: Floats
    axes: Floats
    kept: int
    slopes: Floats
    rest: float
    size: int
    shift: float

    @classmethod
    def of(cls, A: Floats, weights: Floats, size: int, shift: float) -> Spectrum | None:
        """For ``A = F F'``, and subsets of `size` rows."""
        if not 0 < size <= len(A):
            return None
        roots = np.sqrt(weights)
        eigenvalues, vectors = np.linalg.eigh(A * roots * roots[:, None])
        eigenvalues, vectors = eigenvalues[::-1].clip(0), vectors[:, ::-1]
        means = np.cumsum(eigenvalues[::-1])[::-1][:size] / np.arange(size, 0, -1)
        kept = int((means >= eigenvalues[:size]).argmax())
        level = max(means[kept] + shift, EPS * eigenvalues[0])
        if not level > 0:
            return None
        clear = int((eigenvalues[: kept + _BANDS[-1]] > EPS * eigenvalues[0]).sum())
        axes = vectors[:, :clear] * roots[:, None] / np.sqrt(eigenvalues[:clear])
        kept = min(kept, clear)
        slopes = 1 / np.maximum(eigenvalues[:kept] + shift, level)
        return cls(eigenvalues, axes, kept, slopes, 1 / level, size, shift)

    @property
    def value(self) -> float:
        return -float(np.log(self.slopes).sum() + (self.size - self.kept) * np.log(self.rest))

    def gradient(self, diagonal: Floats, along: Floats) -> Floats:
        """For rows with this `diagonal` of `A`, and these components `along` the kept axes."""
        return self.rest * diagonal - along**2 @ (self.rest - self.slopes)

    def derivatives(self, A: Floats) -> tuple[Floats, Floats]:
        """By Daleckii and Krein's formula, with the eigenvalues of a band taken as equal."""
        kept, eigenvalues, components = self.kept, self.eigenvalues, A @ self.axes
        along = components[:, :kept]
        outside = A - along @ along.T
        lengths = self.rest * outside.diagonal()
        hessian = ((along * self.slopes) @ along.T) ** 2
        hessian += np.outer(lengths, lengths / (self.size - kept))
        edges = sorted({*np.minimum(kept + _BANDS, components.shape[1]).tolist(), len(A)})
        for first, last in pairwise(edges) if kept else ():
            band = outside
            if last < len(A):
                band = components[:, first:last] @ components[:, first:last].T
                outside = outside - band
            apart = eigenvalues[:kept] - eigenvalues[first:last].sum() / (last - first)
            turning = (self.rest - self.slopes) / np.maximum(apart, EPS * eigenvalues[:kept])
            hessian += ((along * (2 * turning)) @ along.T) * band
        return self.gradient(A.diagonal(), along), hessian

    def plane(self, diagonal: Floats, along: Floats) -> tuple[float, Floats]:
        """As in `Envelope.plane`. The axes are orthonormal only to round-off in the largest."""
        error = round_off(len(self.eigenvalues)) * self.rest
        total = self.slopes.sum() + (self.size - self.kept) * self.rest
        constant = self.value + self.shift * total - self.size
        constant += error * (self.kept * self.eigenvalues[0] + self.size * self.shift)
        return float(constant), self.gradient(diagonal, along) + error * np.abs(diagonal)


class Factorisation(Envelope[Spectrum]):
    """The bound on the chosen rows. It costs the cube of the working set alone."""

    def __init__(self, minors: Minors, among: Rows, rows: Rows, size: int) -> None:
        super().__init__(minors, among, rows, size)
        self._A, self._shift = minors.block(rows), minors.floor
        if 0 < len(rows) == len(among) <= _FEW:
            self._shift = max(self._shift, least_eigenvalue(self._A))
        self._A.flat[:: len(rows) + 1] -= self._shift

    def at(self, weights: Floats) -> tuple[float, Spectrum] | None:
        spectrum = Spectrum.of(self._A, weights, self.size, self._shift)
        return None if spectrum is None else (spectrum.value, spectrum)

    def derivatives(self, point: Spectrum) -> tuple[Floats, Floats]:
        return point.derivatives(self._A)

    def plane(self, point: Spectrum) -> tuple[float, Floats]:
        axes = point.axes[:, : point.kept]
        along = self.minors.combined(axes.T, self.rows).T
        along[self.rows] -= self._shift * axes
        return point.plane(self.minors.diagonal[self.among] - self._shift, along[self.among])


class ComplementFactorisation(Envelope[Spectrum]):
    """By Jacobi's identity, ``det C_SS`` is ``det C`` times the others' minor of ``C^-1``."""

    def __init__(self, minors: Minors, among: Rows, rows: Rows, size: int) -> None:
        super().__init__(minors, among, rows, size)
        self._A: Floats | None = None
        deviation = np.sqrt(minors.diagonal[among])
        units = np.outer(deviation, deviation)
        eigenvalues, vectors = np.linalg.eigh(minors.block(among) / units)
        if not len(among) or eigenvalues[0] * _WORST_CONDITION <= eigenvalues[-1]:
            return
        inverse = (vectors / eigenvalues) @ vectors.T / units
        self._shift = max(least_eigenvalue(inverse), 0.0)
        self._A = inverse - self._shift * np.eye(len(among))
        lost = len(among) * round_off(len(among)) * eigenvalues[-1] / eigenvalues[0]
        self._whole = float(np.log(eigenvalues * deviation**2).sum() + lost)

    def at(self, weights: Floats) -> tuple[float, Spectrum] | None:
        if self._A is None:
            return None
        left_out = len(self.among) - self.size
        spectrum = Spectrum.of(self._A, 1 - self.spread(weights), left_out, self._shift)
        return None if spectrum is None else (self._whole + spectrum.value, spectrum)

    def derivatives(self, point: Spectrum) -> tuple[Floats, Floats]:
        assert self._A is not None
        gradient, hessian = point.derivatives(self._A)
        return -gradient[self.places], hessian[self.places][:, self.places]

    def plane(self, point: Spectrum) -> tuple[float, Floats]:
        assert self._A is not None
        constant, slopes = point.plane(self._A.diagonal(), self._A @ point.axes[:, : point.kept])
        return self._whole + constant + float(slopes.sum()), -slopes
