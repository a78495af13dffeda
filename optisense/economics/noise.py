"""The noise at which a given layout just meets a target (problem O2)."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._rows import NO_ROWS
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..linalg.threads import serial_blas
from ..objectives.matrix import MatrixObjective
from ..problem import Problem
from ..spaces import Layout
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
    present = float(np.median(problem.offer.variance)) or 1.0
    common = problem.replace(
        sensors=graded(problem.sensors, present), n_sensors=None, constraints=()
    )
    indices = dataclasses.replace(indices, grades=None) if isinstance(indices, Design) else indices
    layout, objective = common.evaluate(indices), common.objective
    if not objective.differentiable or not objective.monotone:
        raise InvalidInputError(
            f"less noise need not improve {problem.criterion.name}, so none can be matched; "
            "use PosteriorVariance or InformationGain"
        )
    if not len(layout.indices):
        raise InvalidInputError("indices is empty; give the candidates whose noise is to be found")
    curve, starts = _curve(common, common.space.layout_of(layout))
    with serial_blas(), np.errstate(all="ignore"):
        if (start := next((decade for decade in starts if curve(decade) < np.inf), None)) is None:
            raise InvalidInputError(
                f"no noise variance reaches the target {goal:.6g}: the best attainable value is "
                f"inf, because the layout is {layout.status}"
            )
        if (worst := objective.at(NO_ROWS).value) <= goal:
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
            unit = objective.unit(goal) or abs(curve(low)) or 1.0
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


def _curve(problem: Problem, layout: Layout) -> tuple[Curve, list[float]]:
    """The layout's value against its noise, and the powers of ten at which to seek a finite one."""
    objective = problem.objective
    if not isinstance(objective, MatrixObjective):

        def weighted(decade: float) -> float:  # a weight divides the noise variance
            return objective.at(layout.rows, layout.full_weights * 10**-decade).value

        return functools.cache(weighted), [0.0]
    factor, prior = objective.coded(problem.space.factor(problem.offer, layout)), objective.prior
    typical, known = (np.linalg.norm(Z, axis=0) for Z in (objective.information.average, prior))

    def curve(decade: float) -> float:
        gain = 10 ** (-decade / 2)
        sizes = np.hypot(gain * typical, known)  # the objective's scale at this variance
        scale = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return objective.engine.value(Cholesky.of_rows(np.vstack([prior, gain * factor]), scale))

    # Beside a prior of another magnitude the information looks singular, but not at every variance.
    balanced = []
    if factor.any() and prior.any():
        balanced = [2 * math.log10(np.linalg.norm(factor) / np.linalg.norm(prior))]
    return functools.cache(curve), [0.0, *balanced, 8.0, -8.0, 16.0, -16.0]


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
