"""The interface of an engine, which computes a criterion for the selectors.

An engine works on Cholesky factors and in batches, and gives curvature and proven lower bounds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._types import Floats, Mask, Rows
from ..linalg.batches import choleskys_of_rows
from ..linalg.cholesky import Cholesky
from ..linalg.sums import Sums
from .cuts import Cut, Screened
from .rank_one import RankOne


class Engine(ABC):
    """The numerical engine of a criterion. All but `value` need a regular Cholesky factor."""

    convex = True  # `cut` may be called
    monotone = True  # more information never raises the value
    smooth = True  # otherwise optimise `smoothed` instead
    needs_full_rank = True  # the value is infinite at every singular matrix
    factored = True  # it works on the Cholesky factor, and keeps digits that forming M loses
    threadsafe = True  # `added` may run on several threads at once
    has_conic = True  # `conic` may be called
    sieve_from = np.inf  # the entries of all sums at hand from which to call `sieve_bounds`
    scale: Floats | None = None  # the units in which the rank of a singular matrix is judged

    @abstractmethod
    def value(self, chol: Cholesky) -> float:
        """The criterion, or infinity."""

    @abstractmethod
    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        """The criterion at ``M + Z[i]' Z[i]`` for a batch."""

    @abstractmethod
    def slope(self, chol: Cholesky) -> Floats:
        """Minus the gradient."""

    @abstractmethod
    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        """The sensitivities of a batch of candidates, and `F` with the Hessian ``F F'``.

        The sensitivity is minus the gradient. Both derivatives are taken in the weights.
        """

    @abstractmethod
    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        """A CVXPY objective and constraints that minimise the criterion of ``R' X R``.

        They are scaled for use near ``X = I``.
        """

    def values(self, R: Floats) -> Floats:
        """The criterion for a batch of regular Cholesky factors."""
        return np.array([self.value(Cholesky(factor)) for factor in R], dtype=float)

    def values_of_rows(self, stacks: Floats, scale: Floats) -> Floats:
        """The criterion at each ``stacks[i]' stacks[i]``, whose rank is judged on this `scale`."""
        R, regular = choleskys_of_rows(stacks, scale)
        values = np.full(len(R), np.inf)
        if regular.any():
            values[regular] = self.values(R[regular])
        if not (self.needs_full_rank and self.factored):
            values[~regular] = [self.value(Cholesky(factor, True)) for factor in R[~regular]]
        return values

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        """The criterion itself as a CVXPY expression, from the objective that `conic` gave."""
        return self.value(chol) * cost

    def set_scale(self, scale: Floats) -> None:
        """Tell the engine how strongly the candidates see each unknown."""
        self.scale = scale

    def needed(self, size: int) -> Mask:
        """Which unknowns the criterion asks about."""
        return np.ones(size, dtype=bool)

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        """A lower bound that is tight at `chol`. At a kink, `dual` says which slope to prefer."""
        G = self.slope(chol)
        return Cut.linear(G, self.value(chol), float(np.vdot(G, chol.matrix)))

    def screen(self, chol: Cholesky, information: Screened, rows: Rows | None) -> Floats:
        """Cheap lower bounds on `added`."""
        return self.cut(chol).after_adding(chol, information, rows)

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        """Lower bounds on the criterion at `sums`, which tell nearly all above `ceiling` apart."""
        raise NotImplementedError

    def shortlist(
        self, chol: Cholesky, information: Screened, rows: Rows, ceiling: float
    ) -> Rows | None:
        """Those of `rows` that may give the lowest `added`, if that is at most `ceiling`.

        `chol` may be singular. None if the engine has no quick proof; otherwise `value` is finite.
        """
        return None

    def thinned(self, chol: Cholesky, information: Screened, rows: Rows, ceiling: float) -> Rows:
        """The same by a proof that is slower than a few cuts, for when those leave many `rows`."""
        return rows

    def singles(self, information: Screened) -> Floats | None:
        """The criterion of each candidate on its own, where a closed form gives it."""
        return None

    def rank_one(self, chol: Cholesky) -> RankOne | None:
        """The criterion of ``R' X R`` as one of `X`, if single readings have closed forms in it."""
        return None

    def smoothed(self, chol: Cholesky, accuracy: float) -> Engine:
        """A smooth stand-in of this relative accuracy near `chol`. Its cuts hold here too."""
        return self

    def ridge(self, scale: Floats) -> Floats:
        """The diagonal of the Cholesky factor of a ridge, which makes a singular matrix regular.

        The ridge is small enough to neglect. It is a multiple of the identity, which ranks singular
        matrices by rank and then by the product of their non-zero eigenvalues, unless the units in
        `scale` differ too much for double precision.
        """
        return np.maximum(1e-7 * scale.min(), 1e-10 * scale)

    def revealing(self, chol: Cholesky, information: Screened, rows: Rows) -> Rows:
        """Those of `rows` that supply most of what keeps the value at `chol` from being finite."""
        return rows

    def spares_ridge(self) -> bool:
        """Whether `added` and `screen` are better called on a singular factor than with a ridge."""
        return False

    def effort(self, depth: int, size: int) -> int:
        """Roughly what `added` costs per candidate, in matrix entries."""
        return depth * size

    def dear(self, size: int) -> bool:
        """Whether each candidate takes many milliseconds."""
        return False

    def cuts_cheaply(self) -> bool:
        """Whether a `value` and the `cut` there cost little more than a candidate of `added`."""
        return False

    def diagnosis(self, chol: Cholesky) -> str:
        """The status of a design whose value is infinite."""
        rank = min(np.linalg.matrix_rank(chol.matrix, hermitian=True), chol.size - chol.singular)
        return (
            f"singular: the information matrix has numerical rank {rank} of {chol.size}; "
            "use more sensors, a prior or a reduced model"
        )

    def doubt(self, chol: Cholesky) -> str | None:
        """Why the value at `chol` cannot be trusted, if it cannot. Nothing is then proven."""
        return None

    def remark(self, chol: Cholesky, unaided: Cholesky) -> str | None:
        """A hint for the status of the design at `chol`. `unaided` holds the prior alone."""
        if unaided.singular:
            return None
        before, after = self.value(unaided), self.value(chol)
        if not before - after < 1e-3 * self.unit(before, chol.size):
            return None
        return (
            "the sensors remove under 0.1% of the prior's uncertainty; "
            "check noise_variance and the prior, which is an inverse covariance"
        )

    def log_order(self, size: int) -> int | None:
        """If the value is the log-determinant of a covariance, that matrix's order."""
        return None

    def unit(self, value: float, size: int) -> float:
        """The change of the value that counts as 100% when gaps and tolerances are relative."""
        return self.log_order(size) or abs(value)
