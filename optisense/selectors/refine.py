"""Moving sensors off their candidate sites."""

from __future__ import annotations

import dataclasses
import itertools
import time

import numpy as np

from .._checks import instance, number
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.threads import serial_blas
from ..objectives.addition import best_addition
from ..problem import Problem
from ..spaces.constraints import Regional, Require, Rules

_MAX_ROUNDS = 300


def refine(design: Design, *, min_distance: float = 0.0, tolerance: float = 1e-4) -> Design:
    """Move the sensors of a design continuously within the domain, for as long as its criterion falls.

    This is a pattern search: each sensor in turn takes the best of the points around it, and the steps
    shrink. It needs no smoothness, so it crosses element edges and serves any criterion. The result is a
    local optimum with no bound, and its indices count its own `positions`. Required sensors stay where they are,
    and a `MinDistance` is kept.

    Args:
        design: A layout of point or patch sensors, on a system that can be read anywhere.
        min_distance: No sensor moves closer than this to another. With independent noise, sensors that
            are free to do so often gather at the same few points.
        tolerance: The last step length, as a share of the domain's size.
    """
    started, problem = (
        time.perf_counter(),
        instance(design, "design", Design, "select(system, 5)").problem,
    )
    min_distance, tolerance = (
        number(min_distance, "min_distance", zero=True),
        number(tolerance, "tolerance"),
    )
    if problem is None or not len(design.indices):
        raise InvalidInputError(
            "refine needs a design with sensors and a problem; use problem.evaluate(indices)"
        )
    points, system = design.positions.copy(), problem.system
    if not points.shape[1] or system.contains_points(points) is None:
        raise InvalidInputError(
            f"refine needs a system that can be read anywhere, and this {system.name} has only sites"
        )
    origins = problem.rows_of(design)
    rules = Rules()
    for constraint in problem.constraints:
        if isinstance(constraint, Regional) and not isinstance(constraint, Require):
            raise InvalidInputError(
                f"refine cannot keep {constraint}, which speaks of candidate sites only"
            )
        constraint.add_rules(rules, problem.offer)
    min_distance = max([min_distance, *(distance for _, distance in rules.distances)])
    required = [constraint for constraint in problem.constraints if isinstance(constraint, Require)]
    pinned = np.any(
        [
            np.zeros(len(points), dtype=bool),
            *(c.members(problem.offer)[origins % problem.offer.width] for c in required),
        ],
        axis=0,
    )
    stages = np.zeros(len(points), dtype=int) if design.stages is None else design.stages
    stencil = np.array(
        sorted(itertools.product((0, -1, 1), repeat=points.shape[1]), key=np.count_nonzero)
    )
    extent = float(np.ptp(system.site_positions(), axis=0).max()) or 1.0
    step, history = extent / 16, [design.value]
    with serial_blas():
        for _ in range(_MAX_ROUNDS):
            around = (points[:, None] + step * stencil).reshape(-1, points.shape[1])
            inside = system.contains_points(around)
            around[~inside] = np.repeat(points, len(stencil), axis=0)[~inside]
            local = _at(problem, around, np.repeat(origins, len(stencil)))
            moved, value = _sweep(
                local, inside.reshape(len(points), -1) & ~pinned[:, None], stages, min_distance
            )
            if (moved != points).any():
                points = moved
                history.append(value)
            elif (step := step / 2) < tolerance * extent:
                break
        final = _at(problem, points, origins)
        refined = final.design(
            final.offer.rows(range(len(points)), stages), certify=False, history=history
        )
    return dataclasses.replace(
        refined, selector=f"{design.selector}, refined", seconds=time.perf_counter() - started
    )


def _at(problem: Problem, points: np.ndarray, origins: np.ndarray) -> Problem:
    """`problem` with candidates at `points`, each with the noise and price of its row in `origins`."""
    candidates = problem.offer
    sensors = problem.sensors.moved_to(
        points, candidates.variance[origins], candidates.price[origins]
    )
    return problem.replace(sensors=sensors, n_sensors=None, constraints=())


def _sweep(
    local: Problem, inside: np.ndarray, stages: np.ndarray, gap: float
) -> tuple[np.ndarray, float]:
    """Move each sensor in turn to the best point of its own block of candidates."""
    objective, positions = local.objective, local.offer.positions
    blocks = np.arange(inside.size).reshape(inside.shape) + inside.size * stages[:, None]
    chosen = blocks[:, 0].copy()
    score = objective.score(objective.cholesky(chosen))
    for sensor, block in enumerate(blocks):
        kept, rows = np.delete(chosen, sensor), block[1:][inside[sensor, 1:]]
        others = positions[kept[np.delete(stages, sensor) == stages[sensor]]]
        rows = rows[(np.linalg.norm(positions[rows, None] - others, axis=2) >= gap).all(axis=1)]
        if (
            row := best_addition(
                objective, kept, rows, upper_bound=np.inf if score[0] else score[1]
            )
        ) is not None:
            trial = np.insert(kept, sensor, row)
            if objective.improves(better := objective.score(objective.cholesky(trial)), score):
                chosen, score = trial, better
    return positions[chosen], np.inf if score[0] else score[1]
