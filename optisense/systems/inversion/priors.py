"""Gaussian priors on many unknowns, used through products with their covariance `P`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import check_memory
from ..._types import Floats
from ...errors import InvalidInputError
from ...gaussian.readings import Weight
from ...linalg.dissection import Dissection, Factors

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray


class ImproperPriorError(InvalidInputError):
    """A precision that leaves some direction with an infinite variance."""


class Prior(ABC):
    """A centred Gaussian law of `size` unknowns. `pattern` holds the entries of the usual `W`."""

    size: int
    pattern: sparray
    round_off = 1e-15  # the share of `variance` that may be round-off

    @abstractmethod
    def times(self, X: Floats) -> Floats:
        """``P X``."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Samples, as columns."""

    @abstractmethod
    def entries(self, pattern: sparray) -> csr_array:
        """`P` where the symmetric `pattern` has entries, and 0 elsewhere."""

    @abstractmethod
    def logdet(self) -> float:
        """``log det P``."""

    @cached_property
    def _near_diagonal(self) -> csr_array:
        return self.entries(self.pattern)

    def variance(self) -> Floats:
        """The diagonal of `P`."""
        return self._near_diagonal.diagonal()

    def trace(self, weight: Weight) -> float:
        """``trace(W P)``, with no sampling."""
        from scipy import sparse

        if np.ndim(weight) == 1:
            return float(weight @ self.variance())
        weight = sparse.csr_array(weight)
        usual = ((weight != 0) > (self.pattern != 0)).nnz == 0
        return float(weight.multiply(self._near_diagonal if usual else self.entries(weight)).sum())


def dissected(pattern: sparray) -> Dissection:
    """An order of elimination whose factors fit in memory."""
    dissection = Dissection(pattern)
    check_memory(8 * dissection.entries, "the prior's factorisation", "use fewer unknowns")
    return dissection


class PrecisionPrior(Prior):
    """The prior whose covariance is the inverse of a sparse matrix."""

    def __init__(self, precision: sparray, pattern: sparray) -> None:
        self.precision, self.pattern, self.size = precision, pattern, precision.shape[0]
        improper = ImproperPriorError(
            "prior is a singular precision, so some pattern has an infinite variance; "
            "add a positive multiple of the identity to it"
        )
        try:
            self._factors = self._factorised(pattern)
        except np.linalg.LinAlgError:
            raise improper from None
        # Round-off can hide a zero pivot. A step of inverse iteration, free of units, shows it.
        scale = 1 / self.units[:, None]
        probe = scale * self.draw(np.random.default_rng(0), 1)
        if not np.linalg.norm(scale * self.times(scale * probe)) < 1e14 * np.linalg.norm(probe):
            raise improper

    @property
    def units(self) -> Floats:
        """The deviation of each unknown given all others, which is a scale in its own unit."""
        return self.precision.diagonal() ** -0.5

    def _factorised(self, pattern: sparray) -> Factors:
        return Factors(self.precision, dissected(abs(self.precision) + abs(pattern)), definite=True)

    def times(self, X: Floats) -> Floats:
        if self.precision.nnz == self.size:  # independent unknowns
            return X / self.precision.diagonal()[:, None]
        return self._factors.solve(X)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self._factors.coloured(rng.standard_normal((self.size, count)))

    def entries(self, pattern: sparray) -> csr_array:
        factors = self._factors if pattern is self.pattern else self._factorised(pattern)
        return factors.selected_inverse(pattern)

    def logdet(self) -> float:
        return -self._factors.logdet
