"""A-optimality: the total posterior variance of the unknowns, or of what is predicted from them."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import frozen, one_of, real_array, semidefinite
from ..engines.base import Engine
from ..engines.variance import (
    PredictionEngine,
    TraceEngine,
    field_rows,
)
from ..errors import InvalidInputError
from ..information.readings import ReadingInformation
from ..linalg.cholesky import (
    rows_of,
)
from ..objectives import Objective
from ..systems.base import ObservationOperator
from ..systems.norms import NORMS, norm_weight, warn_if_size_chose
from ..systems.statespace import dense
from . import forms
from .base import Criterion, EngineCriterion, checked_efficiency
from .question import Question


@dataclass(frozen=True, eq=False, kw_only=True)
class AOptimality(EngineCriterion):
    """``trace M^-1``: the sum of the variances of the estimates, or of the predictions that matter.

    With `weight` or `predictions`, the value is finite at a singular `M` that still determines what
    is asked for.

    Args:
        weight: `W` in ``trace(W M^-1)``: a positive semidefinite matrix, or its diagonal.
        predictions: A vector `c` for the variance ``c' M^-1 c`` of the one prediction ``c' theta``,
            or rows `K` for ``trace(K M^-1 K')``. ``"field"`` is the variance of the predicted
            readings, summed or integrated at each of the system's sites and averaged over them;
            `value` then needs ``bind(system)``.
        norm: For a field on a mesh, ``"nodes"`` sums the nodes' variances, and ``"l2"`` is the
            expected squared error in L2, at any size. By default it is the first for a matrix as
            the prior and up to 2,000 free nodes, and otherwise the second. Where the size makes it
            the second, a warning says so.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> round(osn.AOptimality(weight=[1, 10]).value(np.diag([2.0, 5.0])), 4)
        2.5
    """

    weight: Any = None
    predictions: Any = None
    norm: str | None = None

    _goal = None  # `K`, once it is known

    def __post_init__(self) -> None:
        if self.weight is not None and self.predictions is not None:
            raise InvalidInputError(
                "give either weight or predictions; rows K of predictions are the weight K'K"
            )
        one_of(self.norm, "norm", (None, *NORMS))
        if self.norm is not None and (self.weight is not None or self.predictions is not None):
            raise InvalidInputError(
                f"give either norm or {self._argument}, since each says how the errors count"
            )
        if isinstance(self.predictions, str):
            one_of(self.predictions, "predictions, if it is not an array,", ("field",))
        elif (given := getattr(self, name := self._argument)) is not None:
            if not (given := real_array(given, name, (1, 2))).any():
                raise InvalidInputError(
                    f"{name} is empty or all zero, so every design would score 0"
                )
            goal = _weight_rows(given) if name == "weight" else frozen(np.atleast_2d(given))
            object.__setattr__(self, name, given)
            object.__setattr__(self, "_goal", goal)

    @property
    def _argument(self) -> str:
        return "predictions" if self.weight is None else "weight"

    def _key(self) -> tuple[Any, ...]:
        parts = sorted(item for item in vars(self).items() if not hasattr(item[1], "tocsr"))
        return tuple(
            (name, (x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x) for name, x in parts
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, AOptimality)
            and type(other) is type(self)
            and self._key() == other._key()
        )

    def __hash__(self) -> int:
        return hash((type(self), self._argument))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        self._check_size(M.shape[0])
        return cvxpy.matrix_frac(
            np.eye(M.shape[0]) if (goal := self._known_goal()) is None else goal.T, M
        )

    def bind(self, system: Any) -> Criterion:
        """The criterion for this system's field, in terms of the system's default unknowns."""
        return self if self._goal is not None else self._on_system(system, system.estimates[0])

    @property
    def on_readings(self) -> str:  # type: ignore[override]
        return "never" if isinstance(self.predictions, str) else "if large"

    def make_objective(self, question: Question) -> Objective:
        members, size = question.members, min(question.sizes)
        efficiency = partial(checked_efficiency, self, size)
        if self._goal is None and self.predictions is None and self.norm is None:
            warn_if_size_chose(members[0].system)
        if isinstance(members[0].information, ReadingInformation):
            self._check_size(size)
            if self._goal is None:
                weights = [norm_weight(own.system, question.estimate, self.norm) for own in members]
            elif np.ndim(self.weight) == 1:
                weights = [self.weight] * len(members)
            else:
                weights = [self._goal.T @ self._goal] * len(members)
            return forms.gaussian_objective(
                question, list(map(forms.Variance, weights)), efficiency
            )
        matrix = partial(Criterion.make_objective, self, question)
        if (L := forms.cheaper_factor(question)) is None:
            return matrix()
        bound = self.bound_to(members[0].system, question.estimate, size)
        if type(bound) is not AOptimality:
            return matrix()
        goal = forms.Variance(np.eye(size) if bound._goal is None else dense(bound._goal))
        return forms.dense_objective(question, goal, L, matrix, efficiency)

    def bound_to(self, system: Any, estimate: str, size: int) -> Criterion:
        own = self._on_system(system, estimate)
        if (
            own is self
            and self._goal is not None
            and system.reduction_record
            and self._goal.shape[1] == len(system.basis)
        ):
            own = self._with_goal(self._goal @ system.basis)  # it spoke of the full states
        return Criterion.bound_to(own, system, estimate, size)

    def _on_system(self, system: Any, estimate: str) -> AOptimality:
        """With the goal that the field or the norm stands for."""
        if isinstance(self.predictions, str):
            factors = system.observed_factors(estimate, ObservationOperator())
            return self._with_goal(field_rows(factors))
        if self.norm is None or (weight := norm_weight(system, estimate, self.norm)) is None:
            return self
        return self._with_goal(np.linalg.cholesky(weight).T)

    def _with_goal(self, goal: np.ndarray) -> AOptimality:
        if not goal.any():
            raise InvalidInputError(
                f"the reduced model holds nothing that {self._argument} asks about; raise its order"
            )
        bound = copy.copy(self)
        object.__setattr__(bound, "_goal", goal)
        return bound

    def _check_size(self, size: int) -> None:
        if self._goal is not None and self._goal.shape[1] != size:
            raise InvalidInputError(
                f"{self._argument} is for {self._goal.shape[1]} unknowns, but there are {size}; "
                "give one entry or column for each unknown of the model"
            )

    def _known_goal(self) -> np.ndarray | None:
        if self._goal is None and (self.predictions is not None or self.norm == "l2"):
            raise InvalidInputError(
                f"{self.name} depends on the model; call bind(system) on it first"
            )
        return dense(self._goal)

    def _engine(self) -> Engine:
        return TraceEngine() if (goal := self._known_goal()) is None else PredictionEngine(goal)


def _weight_rows(weight: np.ndarray) -> Any:
    """Rows `K` with ``K'K = W``. For a diagonal they are sparse, since it may be very long."""
    from scipy import sparse

    if weight.ndim == 2:
        return frozen(rows_of(semidefinite(weight, "weight", len(weight))))
    if weight.min() < 0:
        raise InvalidInputError(
            f"weight must be positive semidefinite, but has the eigenvalue {weight.min():.3g}"
        )
    return sparse.csr_array(sparse.diags(np.sqrt(weight)))[np.flatnonzero(weight)]
