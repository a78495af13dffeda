"""Criteria that are the log-determinant of ``C_SS``, a principal block of one covariance `C`.

`Entropy` is one as it stands. With a prior and one reading per sensor, D and `InformationGain`
have ``C = I + K``, in units of the noise. `MutualInformation` is a sum of two.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from .._rows import NO_ROWS
from .._sizes import SIZES
from .._types import Floats, Rows
from ..engines.affine import AffineEngine
from ..engines.determinant import DeterminantEngine
from ..gaussian.factored import FactoredGram
from ..linalg.cholesky import lapack
from ..objectives import Objective
from ..objectives.combined import CombinedObjective
from ..objectives.matrix import MatrixObjective
from ..objectives.reading_volume import VolumeObjective
from ..objectives.readings import Sensing

EPS = float(np.finfo(float).eps)
_WORST_PRIOR = 1e6  # the condition number of a prior's factor, beyond which `K` has few digits
_BATCH_ENTRIES = 1 << 21

Point = TypeVar("Point")


def round_off(order: int) -> float:
    """A generous relative error for a product or a factorisation of this order."""
    return 8 * (min(order, 1000) + 8) * EPS


class Minors:
    """``known + log det C_SS``, for the covariance `C` of readings with their noise.

    The diagonal is raised by more than round-off can take away, which lowers no determinant.

    Attributes:
        floor: A number from 0 to the least eigenvalue of `C`.
    """

    def __init__(self, sensing: Sensing, relative: bool) -> None:
        self._gram, self._sites, noise = sensing.gram, sensing.sites, sensing.noise[:, 0]
        self.count, self.known = len(noise), 0.0
        self._gain = noise**-0.5 if relative else np.ones(self.count)
        self._noise = noise * self._gain**2
        signal = self._gram.diagonal()[self._sites, 0, 0].clip(0) * self._gain**2
        self.diagonal = np.maximum(signal + self._noise, 1e-150)
        self._explained = np.empty((0, self.count))
        self._whole: Floats | None = None
        self.floor, lift = float(self._noise.min()), round_off(self.count)
        if self.count <= SIZES.whole_subdeterminant_sites:
            C, deviation = self.block(np.arange(self.count)), np.sqrt(self.diagonal)
            # The correlations show a shortfall from semidefinite even in mixed units.
            least = least_eigenvalue(C / deviation / deviation[:, None])
            lift += max(-least, 0.0)
            self.floor = max(least_eigenvalue(C), least * self.diagonal.min(), 0.0)
        self._noise = self._noise + lift * self.diagonal
        self.diagonal = (1 + lift) * self.diagonal
        if self.count <= SIZES.whole_subdeterminant_sites:
            np.fill_diagonal(C, self.diagonal)
            self._whole = C

    def block(self, rows: Rows) -> Floats:
        """A new array of the covariance of these rows."""
        if self._whole is None:
            C = self._gram.block(self._sites[rows]) * np.outer(self._gain[rows], self._gain[rows])
            C.flat[:: len(rows) + 1] += self._noise[rows]
        else:
            C = self._whole[rows][:, rows]
        explained = self._explained[:, rows]
        return C - explained.T @ explained

    def combined(self, coefficients: Floats, rows: Rows) -> Floats:
        """``coefficients @ C[rows]``."""
        if self._whole is None:
            scaled, step = coefficients * self._gain[rows], 1 + _BATCH_ENTRIES // self._gram.count
            total = np.zeros((len(coefficients), self._gram.count))
            for start in range(0, len(rows), step):
                some = slice(start, start + step)
                total += scaled[:, some] @ self._gram.rows(self._sites[rows[some]])
            total = total[:, self._sites] * self._gain
            total[:, rows] += coefficients * self._noise[rows]
        else:
            total = coefficients @ self._whole[rows]
        return total - (coefficients @ self._explained[:, rows].T) @ self._explained

    def given(self, taken: Rows) -> Minors:
        """The same for the designs that hold `taken` too: Schur's complement of their block."""
        if not len(taken):
            return self
        other = copy.copy(self)
        L, failed = lapack().dpotrf(self.block(taken), lower=1, clean=1)
        if failed:  # by Fischer's inequality, they may count as independent of all else
            other.known += float(np.log(self.diagonal[taken]).sum())
            return other
        explained = lapack().dtrtrs(L, self.combined(np.eye(len(taken)), taken), lower=1)[0]
        other.known += 2 * float(np.log(L.diagonal()).sum())
        other._explained = np.vstack([self._explained, explained])
        left = self.diagonal - (explained**2).sum(axis=0)
        other.diagonal = np.maximum(left, EPS * self.diagonal)
        return other


def least_eigenvalue(C: Floats) -> float:
    """A lower bound on it, which allows for round-off."""
    spectrum = np.linalg.eigvalsh(C)
    return float(spectrum[0] - round_off(len(C)) * spectrum[-1])


class Envelope(ABC, Generic[Point]):
    """A concave function of the weights of `rows`, which is at least ``log det C_SS`` at subsets.

    Args:
        among: The rows, in rising order, from which subsets are drawn. They include `rows`.
        size: The number of rows in a subset.
    """

    def __init__(self, minors: Minors, among: Rows, rows: Rows, size: int) -> None:
        self.minors, self.among, self.rows, self.size = minors, among, rows, size
        self.places = np.searchsorted(among, rows)

    @abstractmethod
    def at(self, weights: Floats) -> tuple[float, Point] | None:
        """The value and what goes with it, or None if round-off leaves none."""

    @abstractmethod
    def derivatives(self, point: Point) -> tuple[Floats, Floats]:
        """The gradient, and about minus the Hessian."""

    @abstractmethod
    def plane(self, point: Point) -> tuple[float, Floats]:
        """`c`, and `d` over `among`, with ``log det C_SS <= c + sum(d[S])`` for every subset."""

    def spread(self, weights: Floats) -> Floats:
        """The weights of all of `among`."""
        spread = np.zeros(len(self.among))
        spread[self.places] = weights
        return spread


@dataclass(frozen=True)
class Term:
    """A criterion is a constant less the sum of its terms, each ``scale * log det C_SS``."""

    scale: float
    minors: Callable[[], Minors]


def terms_of(objective: Objective) -> tuple[float, list[Term]] | None:
    """The constant and the terms of an objective that has this form."""
    if isinstance(objective, VolumeObjective):
        if objective.depth > 1 or not objective.exact:
            return None
        minors = partial(Minors, objective.sensing, objective.relative)
        return objective.shift, [Term(objective.scale, minors)]
    if isinstance(objective, MatrixObjective):
        return _terms_of_matrix(objective)
    if not isinstance(objective, CombinedObjective) or objective.shares is None:
        return None
    constant, terms = objective.shift, []
    for share, part in zip(objective.shares, objective.parts):
        if share < 0 or (own := terms_of(part)) is None:
            return None
        constant += share * own[0]
        terms += [Term(share * term.scale, term.minors) for term in own[1]]
    return constant, terms


def _terms_of_matrix(objective: MatrixObjective) -> tuple[float, list[Term]] | None:
    """``det(R'R + Z'Z) = det(R'R) det(I + F F')``, where ``F = Z R^-1``."""
    engine, scale, information = objective.engine, 1.0, objective.information
    if isinstance(engine, AffineEngine):
        scale, engine = engine.factor, engine.inner
    if type(engine) is not DeterminantEngine or information.depth > 1 or not objective.additive:
        return None
    if len(objective.prior) < objective.size or (prior := objective.cholesky(NO_ROWS)).singular:
        return None
    condition = prior.condition(np.linalg.norm(prior.R, axis=0))
    if not condition < _WORST_PRIOR:
        return None

    def minors() -> Minors:
        rows = np.arange(objective.count)
        F = information.factors(rows)[:, 0] @ prior.inverse
        return Minors(Sensing(FactoredGram(F[:, None]), rows, np.ones((len(rows), 1))), True)

    lost = objective.size * EPS * condition**2  # in whitening by the prior
    return objective.engine.value(prior) - scale * lost, [Term(scale, minors)]
