"""The terms of a purchase: the accuracy asked for, and the grade of sensor offered."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

from .._checks import instance, number
from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from ..sensors.base import SensorModel


def checked_problem(problem: Any) -> Problem:
    return instance(problem, "problem", Problem, "Problem(system, criterion=KalmanTrace())")


def target_value(problem: Problem, target: Any) -> float:
    """The value of the problem's criterion that `target` stands for."""
    if isinstance(target, Design):
        if target.criterion != problem.criterion.name:
            raise InvalidInputError(
                f"target was scored by {target.criterion}, but the problem uses "
                f"{problem.criterion.name}; score it by the same criterion, or give a number"
            )
        if not math.isfinite(target.value):
            raise InvalidInputError(f"target is a design of infinite value ({target.status})")
        return target.value
    if (
        isinstance(target, bool)
        or not isinstance(target, numbers.Real)
        or not math.isfinite(target)
    ):
        raise InvalidInputError(
            f"target must be a finite value of the criterion or a Design, but is {target!r}"
        )
    return float(target)


def threshold(problem: Problem, target: float, tolerance: Any) -> float:
    """The highest value that counts as reaching `target`."""
    return target + number(tolerance, "tolerance", zero=True) * problem.objective.unit(target)


def graded(sensors: Any, variance: float, price: float | None = None) -> SensorModel:
    """`sensors` with one independent noise variance for all, and one price if they have prices."""
    fields = (
        {field.name for field in dataclasses.fields(sensors)}
        if dataclasses.is_dataclass(sensors)
        else set()
    )
    changes: dict[str, Any]
    if "noise_variance" in fields:
        changes = {"noise_variance": variance} | (
            {"price": price} if "price" in fields and price is not None else {}
        )
        changes |= {"grades": None} if "grades" in fields else {}
    elif "sensors" in fields and isinstance(sensors.sensors, SensorModel):
        changes = {"sensors": graded(sensors.sensors, variance, price)}
    else:
        raise InvalidInputError(
            f"the noise of {type(sensors).__name__} cannot be varied; make it a dataclass with a "
            "noise_variance field, and divide its factors by the square root of that"
        )
    return dataclasses.replace(sensors, **changes)
