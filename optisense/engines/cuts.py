"""Proven lower bounds on a criterion, each from its tangent at one information matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._types import Floats, Rows
from ..linalg.blocks import block_diagonal
from ..linalg.cholesky import Cholesky, padded


class Screened(Protocol):
    """The part of the candidates' information that screening needs."""

    depth: int

    @property
    def count(self) -> int: ...
    def factors(self, rows: Rows) -> Floats: ...
    def sensitivity(self, G: Floats, rows: Rows | None = None) -> Floats: ...
    def logdet_upper_bounds(self, chol: Cholesky, rows: Rows | None) -> Floats | None: ...
    def own_logdets(self) -> Floats | None: ...


# Lower bounds that pass through `value` at ``t = level`` with slope -1. Each is convex in all three
# arguments together.
def _line(value: float, level: float, t: Any) -> Any:
    return value + level - t


def _hyperbola(value: float, level: float, t: Any) -> Any:
    return value * (value / np.maximum(t + (value - level), 1e-100 * value))


def _logarithm(value: float, level: float, t: Any) -> Any:
    return value - level * np.log(np.maximum(t, 1e-100) / level)


@dataclass(frozen=True)
class Cut:
    """A proven inequality ``criterion(X) >= lower_bound(trace(slope X))`` for all `X`.

    `lower_bound` decreases. `form` holds its shape, value and level, so that `mean` can average
    it without straightening it.
    """

    slope: Floats
    lower_bound: Callable[[Any], Any]
    form: tuple[Callable[..., Any], float, float] | None = None

    @classmethod
    def _shaped(cls, G: Floats, shape: Callable[..., Any], value: float, level: float) -> Cut:
        return cls(padded(G), partial(shape, value, level), (shape, value, level))

    @classmethod
    def linear(cls, G: Floats, value: float, level: float) -> Cut:
        """The tangent plane of a convex criterion at `M`, where ``level = trace(G M)``."""
        return cls._shaped(G, _line, value, level)

    @classmethod
    def reciprocal(cls, G: Floats, value: float, level: float | None = None) -> Cut:
        """The tangent of a concave ``1 / f``. If ``f(c M) = f(M) / c``, `level` equals `value`."""
        if value == 0:  # the least that a variance can be
            return cls.linear(np.zeros(G.shape), 0.0, 0.0)
        return cls._shaped(G, _hyperbola, value, value if level is None else level)

    @classmethod
    def logarithmic(cls, G: Floats, value: float, order: int) -> Cut:
        """The best tangent along the ray through `M`, where ``f(c M) = f(M) - order log c``."""
        return cls._shaped(G, _logarithm, value, order)

    @classmethod
    def mean(cls, cuts: Sequence[Cut], chols: Sequence[Cholesky], shares: Floats) -> Cut:
        """A cut for the weighted mean over diagonal blocks, from a cut at each block's factor.

        It holds by Jensen's inequality.
        """
        forms = []
        for cut, chol in zip(cuts, chols):
            level = float(np.vdot(cut.slope, chol.matrix))
            forms.append(cut.form or (_line, float(cut.lower_bound(level)), level))
        shapes, values, levels = zip(*forms)
        G = block_diagonal([share * cut.slope for share, cut in zip(shares, cuts)])
        shape = shapes[0] if len(set(shapes)) == 1 else _line
        return cls._shaped(G, shape, float(shares @ values), float(shares @ levels))

    def level_of(self, factor: Floats) -> float:
        """``trace(slope X)`` for ``X = factor' factor``."""
        return float(np.vdot(factor @ self.slope, factor))

    def after_adding(self, chol: Cholesky, information: Screened, rows: Rows | None) -> Floats:
        """Lower bounds on the criterion at ``M + M_i``."""
        level = np.vdot(self.slope, chol.matrix)
        return self.lower_bound(level + information.sensitivity(self.slope, rows))
