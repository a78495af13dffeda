"""The base class of all criteria."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_array, semidefinite
from .._inheritance import fits, withdraw
from .._naming import label
from ..engines.base import Engine
from ..engines.generic import GenericEngine, numerical_slope
from ..errors import InvalidInputError
from ..linalg.batches import choleskys_of
from ..linalg.cholesky import Cholesky
from ..objectives import Objective
from ..objectives.coding import well_coded
from ..systems.base import System
from ..systems.regression import Regression
from .forms import matrix_objective
from .question import Question

_OPTIONAL = ("convex", "gradient", "values", "expression")


class Criterion(ABC):
    """A score of the information matrix `M`. Lower is better.

    A subclass needs only `value`. Setting `convex` unlocks bounds, `gradient` and `values` make it
    faster, and `expression` lets `SDP` run.

    Attributes:
        convex: Whether `value` is convex in `M`. Bounds are wrong if this is claimed falsely.
        monotone: Whether more information never raises the value. If it can, set this to False.
            Searches then skip no candidate and may leave a budget unspent, and only enumeration
            gives a bound.
        estimate: What `M` must be about, or None for the system's default.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> class Trace(osn.Criterion):
        ...     def value(self, M):
        ...         return -np.trace(M)
        >>> osn.select(osn.Regression([[1, 0], [0, 2], [3, 0]]), 2, criterion=Trace()).indices
        array([1, 2])
    """

    convex: bool = False
    monotone: bool = True
    estimate: str | None = None

    scores_filter = False  # it scores a Kalman filter, so only the states that noise reaches matter
    # Whether it can work on the covariance of the readings: "never", "if large" or "always".
    on_readings = "never"
    _declared: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass that replaces `value` inherits none of the claims about the old one.
        cls._declared = frozenset(
            name
            for name in _OPTIONAL
            if fits(cls, name, "value") and getattr(cls, name) is not getattr(Criterion, name)
        )
        withdraw(cls, "value", Criterion, "make_engine", "values", "efficiency_of")
        withdraw(cls, "value", Criterion, "make_objective", "on_readings")

    @abstractmethod
    def value(self, M: np.ndarray) -> float:
        """The score of a symmetric positive semidefinite matrix."""

    def gradient(self, M: np.ndarray) -> np.ndarray:
        """The symmetric matrix of derivatives of `value`; central differences unless overridden."""
        return -numerical_slope(self.values, regular_cholesky(M))[0]

    def values(self, Ms: np.ndarray) -> np.ndarray:
        """`value` for a batch shaped ``(n, m, m)``."""
        return np.array([self.value(M) for M in Ms], dtype=float)

    def expression(self, M: Any) -> Any:
        """`value` as a convex CVXPY expression of the CVXPY matrix `M`."""
        raise NotImplementedError(f"{self.name} has no CVXPY expression")

    def efficiency_of(self, value: float, bound: float, size: int) -> float | None:
        """The proven share of the best performance, from 0 to 1, with `size` unknowns.

        By default it is ``bound / value``, which suits a variance, and None for a negative value.
        """
        if value == bound:
            return 1.0
        return max(bound, 0.0) / value if value > 0 else None

    def bind(self, system: Any) -> Criterion:
        """The criterion for this system. Override it if `value` depends on the model."""
        return self

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return label(self)

    def declares(self, option: str) -> bool:
        """Whether `convex`, `gradient`, `values` or `expression` is given for this `value`.

        :meta private:
        """
        return (option in vars(self) or option in self._declared) and bool(getattr(self, option))

    def bound_to(self, system: System, estimate: str, size: int) -> Criterion:
        """`bind`, for a problem about `estimate` with `size` unknowns.

        :meta private:
        """
        self._check_size(size)
        return self.bind(system)

    def make_engine(self) -> Engine:
        """The criterion on Cholesky factors.

        :meta private:
        """
        methods = {name: getattr(self, name) for name in _OPTIONAL[1:] if self.declares(name)}
        return GenericEngine(
            self.name, self.value, self.declares("convex"), self.monotone, **methods
        )

    def make_objective(self, question: Question) -> Objective:
        """The criterion as a function of the chosen candidates.

        :meta private:
        """
        bound = [
            self.bound_to(member.system, question.estimate, member.information.size)
            for member in question.members
        ]
        efficiency = partial(checked_efficiency, bound[0], min(question.sizes))
        objective = matrix_objective(question, [own.make_engine() for own in bound], efficiency)
        return well_coded(objective) if isinstance(question.model, Regression) else objective

    def _check_size(self, size: int) -> None:  # noqa: B027
        """Refuse a number of unknowns that the criterion's arguments do not fit."""


class EngineCriterion(Criterion):
    """A built-in criterion, whose public methods are views of its engine."""

    convex = True

    @abstractmethod
    def _engine(self) -> Engine: ...

    def value(self, M: np.ndarray) -> float:
        """The score of a positive semidefinite matrix; infinite if it holds too little."""
        chol = Cholesky.of_matrix(semidefinite(M, "M"))
        self._check_size(chol.size)
        return self._engine().value(chol)

    def values(self, Ms: ArrayLike) -> np.ndarray:
        """`value` for a batch shaped ``(n, m, m)``, computed together."""
        if not np.size(Ms):
            return np.empty(0)
        Ms = real_array(Ms, "Ms", 3) if np.ndim(Ms) == 3 else np.asarray(Ms)
        R, regular = choleskys_of(Ms)
        values = np.empty(len(Ms))
        # Singular and faulty matrices take the path that explains them.
        values[~regular] = [EngineCriterion.value(self, M) for M in Ms[~regular]]
        if regular.any():
            self._check_size(Ms.shape[1])
            values[regular] = self._engine().values(R[regular])
        return values

    def gradient(self, M: np.ndarray) -> np.ndarray:
        """The symmetric matrix of derivatives of `value`; a subgradient at a kink."""
        chol = (
            Cholesky.of_matrix(semidefinite(M, "M")) if self.scores_filter else regular_cholesky(M)
        )
        self._check_size(chol.size)
        return -self._engine().slope(chol)

    def make_engine(self) -> Engine:
        return self._engine()


def checked_efficiency(criterion: Criterion, size: int, value: float, bound: float) -> float | None:
    """``criterion.efficiency_of``, which must be a share."""
    share = criterion.efficiency_of(value, bound, size)
    if share is not None and not 0 <= share <= 1 + 1e-9:
        raise InvalidInputError(
            f"{criterion.name}.efficiency_of must return a number from 0 to 1, or None, "
            f"but gave {share} for the value {value:.6g} and the bound {bound:.6g}"
        )
    return None if share is None else min(float(share), 1.0)


def regular_cholesky(M: ArrayLike) -> Cholesky:
    chol = Cholesky.of_matrix(semidefinite(M, "M"))
    if chol.singular:
        raise InvalidInputError("M is singular, so the gradient is not defined there; add a prior")
    return chol
