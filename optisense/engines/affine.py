"""Another engine's value, scaled and shifted."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from .._types import Floats, Rows
from ..linalg.cholesky import Cholesky
from ..linalg.sums import Sums
from .base import Engine
from .cuts import Cut, Screened


class AffineEngine(Engine):
    """``shift + factor * inner``, for a smooth, convex engine and a positive `factor`."""

    def __init__(self, inner: Engine, factor: float, shift: float) -> None:
        self.inner, self.factor, self.shift = inner, factor, shift
        self.needs_full_rank = inner.needs_full_rank
        self.sieve_from = inner.sieve_from

    def _mapped(self, values: Any) -> Any:
        return self.shift + self.factor * values

    def set_scale(self, scale: Floats) -> None:
        self.scale = scale
        self.inner.set_scale(scale)

    def value(self, chol: Cholesky) -> float:
        return self._mapped(self.inner.value(chol))

    def values(self, R: Floats) -> Floats:
        return self._mapped(self.inner.values(R))

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        return self._mapped(self.inner.added(chol, Z))

    def screen(self, chol: Cholesky, information: Screened, rows: Rows | None) -> Floats:
        return self._mapped(self.inner.screen(chol, information, rows))

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        return self._mapped(self.inner.sieve_bounds(sums, (ceiling - self.shift) / self.factor))

    def slope(self, chol: Cholesky) -> Floats:
        return self.factor * self.inner.slope(chol)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        sensitivity, F = self.inner.derivatives(chol, Z)
        return self.factor * sensitivity, np.sqrt(self.factor) * F

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        cut = self.inner.cut(chol, dual)
        bound = partial(self._bound, cut)
        return dataclasses.replace(cut, slope=self.factor * cut.slope, lower_bound=bound, form=None)

    def _bound(self, cut: Cut, level: Any) -> Any:
        return self._mapped(cut.lower_bound(level / self.factor))

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        return self.inner.conic(X, chol)

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        return self._mapped(self.inner.restored(cost, chol))

    def ridge(self, scale: Floats) -> Floats:
        return self.inner.ridge(scale)

    def remark(self, chol: Cholesky, unaided: Cholesky) -> str | None:
        return self.inner.remark(chol, unaided)
