"""Moving sensors off their candidate sites."""

from __future__ import annotations

import dataclasses
import itertools
import time

import numpy as np

from .._checks import instance, number
from .._types import Floats, Mask, Rows
from ..criteria.gaussian import MutualInformation
from ..criteria.layout import LayoutCriterion
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.threads import serial_blas
from ..problem import Problem
from ..spaces.constraints import Budget, MinDistance, Require, Sites
from ..spaces.rules import Rules

_MAX_ROUNDS = 300


def refine(design: Design, *, min_distance: float = 0.0, tolerance: float = 1e-4) -> Design:
    """Move a design's sensors continuously within the domain, while its criterion falls.

    This is a pattern search: each sensor in turn takes the best of the points around it, and the
    steps shrink. It needs no smoothness, so it crosses element edges and serves any criterion. The
    result is a local optimum with no bound, and its indices count its own `positions`. Required
    sensors stay where they are, and a `MinDistance` is kept.

    Args:
        design: A layout of point or patch sensors, on a system that can be read anywhere.
        min_distance: No sensor moves closer than this to another. With independent noise, sensors
            that are free to do so often gather at the same few points.
        tolerance: The last step length, as a share of the domain's size.
    """
    started = time.perf_counter()
    problem = instance(design, "design", Design, "select(system, 5)").problem
    min_distance = number(min_distance, "min_distance", zero=True)
    tolerance = number(tolerance, "tolerance")
    if problem is None or not len(design.indices):
        raise InvalidInputError(
            "refine needs a design with sensors and a problem; use problem.evaluate(indices)"
        )
    points, system = design.positions.copy(), problem.system
    if not points.shape[1] or system.readable_points(points) is None:
        raise InvalidInputError(
            f"refine needs a system that can be read anywhere, and this {system.name} has only "
            "sites"
        )
    if isinstance(problem.criterion, LayoutCriterion | MutualInformation):
        raise InvalidInputError(f"refine cannot serve {design.criterion}, which scores sites only")
    origins = problem.runs_of(design)  # sensors that share a site move one by one
    points = problem.offer.positions[origins] if problem.offer.repeated else points
    pinned = _pinned(problem, origins)
    if spacing := Rules(problem.offer, problem.constraints).spacing:
        if not np.array_equal(spacing.places, problem.offer.positions) or spacing.periods.any():
            raise InvalidInputError("refine cannot keep a MinDistance on the globe; leave it out")
        min_distance = max(min_distance, spacing.distance)
    stages = origins // problem.offer.width
    moves = itertools.product((0, -1, 1), repeat=points.shape[1])
    stencil = np.array(sorted(moves, key=np.count_nonzero))  # staying put comes first
    extent = float(np.ptp(system.site_positions(), axis=0).max()) or 1.0
    step, history = extent / 16, [design.value]
    with serial_blas():
        for _ in range(_MAX_ROUNDS):
            around = (points[:, None] + step * stencil).reshape(-1, points.shape[1])
            inside = system.readable_points(around)
            around[~inside] = np.repeat(points, len(stencil), axis=0)[~inside]
            local = _at(problem, around, np.repeat(origins, len(stencil)))
            allowed = inside.reshape(len(points), -1) & ~pinned[:, None]
            moved, value = _sweep(local, allowed, stages, min_distance)
            if (moved != points).any():
                points = moved
                history.append(value)
            elif (step := step / 2) < tolerance * extent:
                break
        final = _at(problem, points, origins)
        rows = final.offer.rows(range(len(points)), stages)
        refined = final.design(rows, certify=False, history=history)
    seconds = time.perf_counter() - started
    return dataclasses.replace(refined, selector=f"{design.selector}, refined", seconds=seconds)


def _pinned(problem: Problem, rows: Rows) -> Mask:
    """Which of `rows` are required. A constraint that cannot follow a sensor is refused."""
    pinned = np.zeros(len(rows), dtype=bool)
    for constraint in problem.constraints:
        if isinstance(constraint, Require):
            pinned |= constraint.members(Sites.of(problem.offer))[rows % problem.offer.n_sites]
        elif not isinstance(constraint, Budget | MinDistance):
            raise InvalidInputError(
                f"refine cannot keep {constraint}, which speaks of candidate sites only"
            )
    return pinned


def _at(problem: Problem, points: Floats, origins: Rows) -> Problem:
    """`problem` with candidates at `points`, which have the noise and price of `origins`."""
    offer = problem.offer
    sensors = problem.sensors.moved_to(points, offer.variance[origins], offer.price[origins])
    return problem.replace(sensors=sensors, n_sensors=None, constraints=())


def _sweep(local: Problem, allowed: Mask, stages: Rows, gap: float) -> tuple[Floats, float]:
    """Move each sensor in turn to the best point of its own block of candidates."""
    objective, positions = local.objective, local.offer.positions
    blocks = np.arange(allowed.size).reshape(allowed.shape) + allowed.size * stages[:, None]
    current = objective.at(blocks[:, 0])
    for sensor, block in enumerate(blocks):
        kept, rows = current.without(sensor), block[1:][allowed[sensor, 1:]]
        others = positions[kept.rows[np.delete(stages, sensor) == stages[sensor]]]
        rows = rows[(np.linalg.norm(positions[rows, None] - others, axis=2) >= gap).all(axis=1)]
        if (row := kept.best_addition(rows, current.value)) is not None:
            trial = objective.at(np.insert(kept.rows, sensor, row))
            if objective.improves(trial.score, current.score):
                current = trial
    return positions[current.rows], current.value
