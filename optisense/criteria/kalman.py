"""The mean squared error of the steady-state Kalman filter.

After Demetriou, "Economic aspects of sensor selection optimization of finite and infinite
dimensional dynamical systems".
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

from .._checks import one_of
from ..engines.base import Engine
from ..engines.feedthrough import feedthrough_engine
from ..engines.kalman import KalmanEngine
from ..errors import InvalidInputError
from ..systems.base import System
from .base import Criterion, EngineCriterion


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

    def _engine(self) -> Engine:
        if "_model" not in vars(self):
            raise InvalidInputError(
                "KalmanTrace depends on the dynamics; use KalmanTrace().bind(system) here"
            )
        make = feedthrough_engine if vars(self)["_noise_columns"] else KalmanEngine
        return make(vars(self)["_model"], self.predicted)
