"""The mean squared error of the steady-state Kalman filter.

After Demetriou, "Economic aspects of sensor selection optimization of finite and infinite
dimensional dynamical systems".
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from .._checks import one_of
from .._types import Floats
from ..engines.base import Engine
from ..engines.feedthrough import feedthrough_engine
from ..engines.kalman import KalmanEngine
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..linalg.conditioning import conditioned
from ..linalg.riccati import FilterModel
from ..linalg.stiff import decoupled
from ..objectives import Objective
from ..systems.base import System
from .base import Criterion, EngineCriterion, checked_efficiency
from .forms import matrix_objective
from .question import Question


@dataclass(frozen=True, eq=False)
class KalmanTrace(EngineCriterion):
    """``trace(W Sigma)``, where `Sigma` is the error covariance of the steady-state Kalman filter.

    In continuous time ``A Sigma + Sigma A' + B B' - Sigma M Sigma = 0``, with
    ``M = sum c_i' c_i / N_i``. On a mesh the trace is the L2 one. The value is infinite where a
    mode that does not decay goes unseen.

    Where the system has a feedthrough `D`, the filter allows for it, and `M` is about the state
    followed by the process noise, with the rows ``[c_i d_i]``.

    `value` and `gradient` need the model: call them on ``KalmanTrace().bind(system)``, or for an
    `M` with feedthrough on ``KalmanTrace().bind(problem.model)``.

    Args:
        weight: `W`: a matrix, its diagonal, or on a mesh a function of `x`. By default all states
            count alike.
        predicted: In discrete time, score the covariance before each reading instead of after it.

    Examples:
        A random walk that is read with unit noise has the golden ratio as its predicted variance.

        >>> import optisense as osn
        >>> walk = osn.LTISystem([[1.0]], dt=1)
        >>> round(osn.select(walk, 1, criterion=osn.KalmanTrace(predicted=True)).value, 4)
        1.618
    """

    weight: Any = None
    predicted: bool = False

    estimate = "state"
    scores_filter = True

    def __post_init__(self) -> None:
        one_of(self.predicted, "predicted", (False, True))

    def bind(self, system: Any) -> KalmanTrace:
        """The criterion for this system's dynamics and process noise."""
        bound = copy.copy(self)
        object.__setattr__(bound, "_model", system.filter_model(self.weight))
        object.__setattr__(bound, "_noise_columns", system.noise_columns)
        return bound

    def bound_to(self, system: System, estimate: str, size: int) -> Criterion:
        bound = self.bind(system)
        if "_model" in vars(bound) and size == len(vars(bound)["_model"].A):
            # Sensors with factors of their own may read the state alone.
            object.__setattr__(bound, "_noise_columns", 0)
        bound._check_size(size)
        return bound

    def _check_size(self, size: int) -> None:
        if "_model" not in vars(self):
            return
        states, inputs = len(vars(self)["_model"].A), vars(self)["_noise_columns"]
        if size != states + inputs:
            noise = f" and {inputs} process noises" if inputs else ""
            raise InvalidInputError(
                f"the information is about {size} unknowns, but the filter has {states} states"
                f"{noise}; give a column for each, and with feedthrough bind to problem.model"
            )

    def make_objective(self, question: Question) -> Objective:
        """The criterion as a function of the chosen candidates.

        :meta private:
        """
        engines = []
        for member in question.members:
            information = member.information
            bound = self.bound_to(member.system, question.estimate, information.size)
            everything = information.average * information.count**0.5
            rows = np.vstack([everything, member.prior_factor()])
            engines.append(cast(KalmanTrace, bound)._engine_for(rows))
        efficiency = partial(checked_efficiency, self, min(question.sizes))
        return matrix_objective(question, engines, efficiency)

    def _engine(self) -> Engine:
        model = self._bound_model()
        if not model.discrete and decoupled(model.A) is not None:
            return _EngineByInformation(self._engine_for)
        return self._engine_for(np.empty((0, len(model.A))))

    def _engine_for(self, R: Floats) -> Engine:
        """The engine for designs whose information is at most about ``R'R``."""
        model = conditioned(self._bound_model(), R)
        make = feedthrough_engine if vars(self)["_noise_columns"] else KalmanEngine
        return make(model, self.predicted)

    def _bound_model(self) -> FilterModel:
        if "_model" not in vars(self):
            raise InvalidInputError(
                "KalmanTrace depends on the dynamics; use KalmanTrace().bind(system) here"
            )
        return vars(self)["_model"]


class _EngineByInformation(Engine):
    """Makes an engine for each information, since the sensors decide which modes count as fast."""

    needs_full_rank = False

    def __init__(self, make: Callable[[Floats], Engine]) -> None:
        self._make = make

    def value(self, chol: Cholesky) -> float:
        return self._make(chol.R).value(chol)

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        return self._make(np.vstack([chol.R, *Z])).added(chol, Z)

    def slope(self, chol: Cholesky) -> Floats:
        return self._make(chol.R).slope(chol)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        return self._make(chol.R).derivatives(chol, Z)

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        return self._make(chol.R).conic(X, chol)
