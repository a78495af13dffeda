"""The covariance of a field between its sites."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows


class Covariance(ABC):
    """A positive semidefinite matrix over `count` sites, which gives any block on request."""

    count: int

    @abstractmethod
    def block(self, first: Rows, second: Rows | slice) -> Floats:
        """A new array of the entries between two lists of sites; quickest if `first` is short."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """The variances."""

    def whole(self) -> Floats | None:
        """The matrix itself, not to be changed, or None if it is too large to form."""
        if self.count > SIZES.whole_kernel_sites:
            return None
        return self.block(np.arange(self.count), slice(None))


class MatrixCovariance(Covariance):
    """A matrix that is in memory already."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.count = matrix, len(matrix)

    def block(self, first: Rows, second: Rows | slice) -> Floats:
        if isinstance(second, slice):
            return self.matrix[first, second]
        return self.matrix[first[:, None], second]

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def whole(self) -> Floats:
        return self.matrix
