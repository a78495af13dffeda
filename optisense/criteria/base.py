"""The base class of all criteria."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._checks import semidefinite
from .._naming import label
from ..engines.base import Engine
from ..engines.generic import GenericEngine, numerical_slope
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky


class Criterion(ABC):
    """A score of the information matrix `M`. Lower is better, and more information never raises it.

    A subclass needs only `value`. Setting `convex` unlocks bounds, `gradient` and `values` make it faster,
    and `expression` lets `SDP` run.

    Attributes:
        convex: Whether `value` is convex in `M`. Bounds are wrong if this is claimed falsely.
        estimate: What `M` must be about, or None for the system's default.
    """

    convex: bool = False
    estimate: str | None = None

    scores_filter = False  # it scores a Kalman filter, so only the states that noise reaches matter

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

    def bind(self, system: Any) -> Criterion:
        """The criterion for this system. Override it if `value` depends on the model."""
        return self

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return label(self)

    def bound_to(self, system: Any, estimate: str, size: int) -> Criterion:
        """`bind`, for a problem about `estimate` with `size` unknowns."""
        self._check_size(size)
        return self.bind(system)

    def _check_size(self, size: int) -> None:  # noqa: B027
        """Refuse a number of unknowns that the criterion's arguments do not fit."""

    def _owner(self, attribute: str) -> int:
        """How far up the class hierarchy `attribute` is defined; -1 on the instance itself."""
        if attribute in getattr(self, "__dict__", ()):
            return -1
        return next(i for i, cls in enumerate(type(self).__mro__) if attribute in vars(cls))

    def _describes_value(self, attribute: str) -> bool:
        """Whether `attribute` was written for the present `value`, not for one that a subclass replaced."""
        owner = self._owner(attribute)
        if owner <= self._owner("value"):
            return True
        cls = type(self).__mro__[owner]
        return cls is not Criterion and "value" in getattr(cls, "__abstractmethods__", ("value",))

    def make_engine(self) -> Engine:
        """The engine that selectors run."""
        offered = [
            name for name in ("gradient", "values", "expression") if self._describes_value(name)
        ]
        convex = self.convex and self._describes_value("convex")
        return GenericEngine(
            self.name, self.value, convex, **{name: getattr(self, name) for name in offered}
        )


class EngineCriterion(Criterion):
    """A built-in criterion, whose public methods are views of its kernel."""

    convex = True

    @abstractmethod
    def _engine(self) -> Engine: ...

    def value(self, M: np.ndarray) -> float:
        """The score of a symmetric positive semidefinite matrix; infinite if it holds too little."""
        chol = Cholesky.of_matrix(semidefinite(M, "M"))
        self._check_size(chol.size)
        return self._engine().value(chol)

    def gradient(self, M: np.ndarray) -> np.ndarray:
        """The symmetric matrix of derivatives of `value`; a subgradient at a kink."""
        chol = (
            Cholesky.of_matrix(semidefinite(M, "M")) if self.scores_filter else regular_cholesky(M)
        )
        self._check_size(chol.size)
        return -self._engine().slope(chol)

    def make_engine(self) -> Engine:
        return (
            self._engine() if type(self).value is EngineCriterion.value else super().make_engine()
        )


def regular_cholesky(M: np.ndarray) -> Cholesky:
    chol = Cholesky.of_matrix(semidefinite(M, "M"))
    if chol.singular:
        raise InvalidInputError("M is singular, so the gradient is not defined there; add a prior")
    return chol
