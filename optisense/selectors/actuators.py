"""Actuator placement, as sensor placement on the dual system."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..design import Design
from ..systems.dual import DualSystem
from ..systems.statespace import StateSpaceSystem
from .auto import select


def select_actuators(
    system: StateSpaceSystem,
    n_actuators: int | None = None,
    *,
    positions: ArrayLike | None = None,
    **options: Any,
) -> Design:
    """Choose actuators among the columns of `B`, or the sites of a `SecondOrderSystem`.

    The D, A, E and MV criteria score the controllability Gramian. `KalmanTrace` gives the cost of
    the best regulator, ``int |y|^2 + r |u|^2 dt``, averaged over initial states of unit covariance.
    There `y` holds all the system's readings, and `r` is the `noise_variance` of `sensors`. In
    discrete time that takes ``KalmanTrace(predicted=True)``.

    Args:
        system: A state-space system. Without `B`, each state can be driven.
        n_actuators: How many to choose. None leaves that to a `Budget`.
        positions: The candidates' coordinates. A structure brings its own.
        options: The keywords of `select`, in which a sensor stands for an actuator.

    Examples:
        One pump controls both of two tanks in series, if it feeds the first.

        >>> import optisense as osn
        >>> osn.select_actuators(osn.LTISystem([[-1, 0], [1, -2]]), 1).indices
        array([0])
    """
    return select(DualSystem(system, positions), n_actuators, **options)
