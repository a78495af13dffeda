"""The noise at which a given layout just meets a target (problem O2)."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..linalg.threads import serial_blas
from ..problem import Problem
from .terms import checked_problem, graded, target_value

Curve = Callable[[float], float]  # the criterion against the variance's power of ten

_DECADES = 200  # on either side of the sensors' present variance
_STRIDE = 2.0


def matching_noise(problem: Problem, indices: Any, target: float | Design) -> float:
    """The noise variance, common to all its sensors, at which a layout scores `target`.

    Any noisier sensor misses the target, so this is the cheapest grade that will do. The prior
    stays as it is. If no variance reaches the target, or every variance does, the error states what
    can be attained.

    Args:
        problem: Gives the system, the kind of sensor and the criterion. Its count and constraints
            are ignored.
        indices: The layout, or a `Design` on the same candidates.
        target: A value of the criterion, or a `Design` whose value is to be matched.
    """
    from scipy.optimize import brentq

    goal = target_value(checked_problem(problem), target)
    if not problem.objective.additive:
        raise InvalidInputError(
            "matching_noise needs independent noise, and these sensors have a noise_covariance; "
            "use compare_grades"
        )
    present = float(np.median(problem.offer.variance))
    common = problem.replace(
        sensors=graded(problem.sensors, present), n_sensors=None, constraints=()
    )
    indices = dataclasses.replace(indices, grades=None) if isinstance(indices, Design) else indices
    layout, objective = common.evaluate(indices), common.objective.matrix_form()
    if objective is None:
        raise InvalidInputError(f"{problem.criterion.name} does not depend on the sensors' noise")
    if not len(layout.indices):
        raise InvalidInputError("indices is empty; give the candidates whose noise is to be found")
    factor = common.space.factor(common.offer, common.space.layout_of(layout))
    typical, known = (
        np.linalg.norm(rows, axis=0) for rows in (objective.information.average, objective.prior)
    )

    @functools.cache
    def curve(decade: float) -> float:
        gain = 10 ** (-decade / 2)
        sizes = np.hypot(
            gain * typical, known
        )  # the objective's scale, as it would be at this variance
        scale = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return objective.engine.value(
            Cholesky.of_rows(np.vstack([objective.prior, gain * factor]), scale)
        )

    with serial_blas(), np.errstate(all="ignore"):
        # Beside a prior of another magnitude the information looks singular, though it is not at
        # every variance.
        balance = np.linalg.norm(factor) / np.linalg.norm(objective.prior)
        starts = [
            0.0,
            *([2 * math.log10(balance)] if 0 < balance < np.inf else []),
            8.0,
            -8.0,
            16.0,
            -16.0,
        ]
        if (start := next((decade for decade in starts if curve(decade) < np.inf), None)) is None:
            raise InvalidInputError(
                f"no noise variance reaches the target {goal:.6g}: the best attainable value is "
                f"inf, because the layout is {layout.status}"
            )
        if (worst := objective.engine.value(objective.cholesky_of(factor[:0]))) <= goal:
            raise InvalidInputError(
                f"every noise variance reaches the target {goal:.6g}: the value is {worst:.6g} "
                "with no sensor at all, and the best attainable value is "
                f"{curve(_descend(curve, start, -np.inf)):.6g}; give a target between these"
            )
        low = high = _descend(curve, start, goal)
        if curve(low) > goal:
            raise InvalidInputError(
                f"no noise variance reaches the target {goal:.6g}: the best attainable value with "
                f"this layout is {curve(low):.6g}; raise the target, or use more sensors"
            )
        while curve(high) <= goal and high < _DECADES:
            low, high = high, high + _STRIDE
        if curve(high) > goal:
            unit = objective.engine.unit(goal, objective.size) or abs(curve(low)) or 1.0
            low = brentq(
                lambda decade: math.atan((curve(decade) - goal) / unit),
                low,
                high,
                xtol=1e-13,
                disp=False,
            )
            if abs(curve(low) - goal) <= 1e-6 * unit:
                found = present * 10**low
                if low < 0 and common.model is not problem.system:
                    # A reduced model holds for sensors down to the noise that it was made for.
                    finer = common.replace(sensors=graded(common.sensors, found))
                    if finer.model is not common.model:
                        return matching_noise(finer, indices, goal)
                return found
        raise InvalidInputError(
            f"no noise variance that can be computed with scores {goal:.6g}: the nearest "
            f"attainable value is {curve(low - 1e-9):.6g}, at a variance of "
            f"{present * 10**low:.6g}; lower the target"
        )


def _descend(curve: Curve, decade: float, goal: float) -> float:
    """Lower the variance until the value reaches `goal`, levels off, or is lost in round-off."""
    first, stride = curve(decade), _STRIDE
    while (value := curve(decade)) > goal and decade > -_DECADES and stride > 0.1:
        lower = curve(decade - stride)
        if not -np.inf < lower <= value + 1e-10 * abs(value):
            stride /= 2
            continue
        decade -= stride
        # The curve is level at high noise too, but there it has not yet fallen.
        if value - lower <= 1e-10 * abs(value) and first - lower > 1e-6 * abs(first):
            break
    return decade
