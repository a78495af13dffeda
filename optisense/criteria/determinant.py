"""D-optimality."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from .._checks import index_array
from ..engines.base import Engine
from ..engines.determinant import (
    DeterminantEngine,
    SubsetEngine,
    schur_program,
)
from ..errors import InvalidInputError
from ..information.readings import ReadingInformation
from ..objectives import Objective
from ..systems.gaussian import GaussianModel
from . import forms
from .base import Criterion, EngineCriterion, checked_efficiency
from .question import Question


@dataclass(frozen=True, kw_only=True)
class DOptimality(EngineCriterion):
    """``-log det M``: the volume of the confidence ellipsoid, whatever the units of the unknowns.

    Args:
        subset: The numbers of the unknowns that matter. The value is then the ``log det`` of their
            block of ``M^-1``, which allows for the others being unknown, and is finite if `M`
            determines the subset.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> round(osn.DOptimality().value(np.diag([2.0, 5.0])), 4)
        -2.3026
    """

    subset: Any = None

    def __post_init__(self) -> None:
        if self.subset is not None:
            subset = sorted(index_array(self.subset, "subset").tolist())
            if not subset or len(set(subset)) < len(subset):
                raise InvalidInputError(
                    f"subset must name at least one unknown, and each only once, but is {subset}"
                )
            object.__setattr__(self, "subset", tuple(subset))

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        short = self.subset is not None and len(self.subset) <= 6
        return (
            super().name.replace("subset=...", f"subset={list(self.subset)}")
            if short
            else super().name
        )

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy
        from cvxpy.transforms.partial_optimize import partial_optimize

        if self.subset is None:
            return -cvxpy.log_det(M)
        self._check_size(M.shape[0])
        cost, cones = schur_program(M, np.eye(M.shape[0])[:, list(self.subset)])
        return partial_optimize(
            cvxpy.Problem(cvxpy.Minimize(cost), cones), cost.variables(), solver="CLARABEL"
        )

    def efficiency_of(self, value: float, bound: float, size: int) -> float:
        """The ratio of the determinants, per unknown that matters."""
        return float(np.exp((bound - value) / (len(self.subset) if self.subset else size)))

    @property
    def on_readings(self) -> str:  # type: ignore[override]
        return "if large" if self.subset is None else "never"

    def make_objective(self, question: Question) -> Objective:
        members, size = question.members, min(question.sizes)
        efficiency = partial(checked_efficiency, self, size)
        if isinstance(members[0].information, ReadingInformation):
            models = [cast(GaussianModel, member.system) for member in members]
            goals = [forms.Gain(1.0, model.prior_logdet()) for model in models]
            return forms.gaussian_objective(question, goals, efficiency, size)
        matrix = partial(Criterion.make_objective, self, question)
        L = forms.cheaper_factor(question) if self.subset is None else None
        if L is None:
            return matrix()
        # The determinant of the posterior precision is the prior's times that of `I + K_SS`.
        goal = forms.Gain(1.0, 2 * np.linalg.slogdet(L)[1])
        return forms.dense_objective(question, goal, L, matrix, efficiency, size)

    def bound_to(self, system: Any, estimate: str, size: int) -> Criterion:
        if self.subset is not None and system.reduction_record:
            raise InvalidInputError(
                "subset names single states, which a reduced model does not keep; use "
                "AOptimality(weight=...)"
            )
        return super().bound_to(system, estimate, size)

    def _check_size(self, size: int) -> None:
        if self.subset is not None and self.subset[-1] >= size:
            raise InvalidInputError(
                f"subset includes {self.subset[-1]}, but there are {size} unknowns; use numbers "
                f"from 0 to {size - 1}"
            )

    def _engine(self) -> Engine:
        return DeterminantEngine() if self.subset is None else SubsetEngine(list(self.subset))
