"""The one place where the tests of screens, cuts and steps reach into the package."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from optisense.engines.cuts import Cut
from optisense.objectives import addition
from optisense.objectives.matrix import MatrixSelection


def _at(problem, kept):
    objective, kept = problem.objective, np.asarray(kept, dtype=int)
    return (
        objective.engine,
        objective.information.given(kept),
        objective.regular(objective.cholesky(kept)),
    )


def screen(problem, kept):
    """The cheap floors under the value of `kept` with each candidate."""
    engine, information, chol = _at(problem, kept)
    return engine.screen(chol, information, None)


def logdet_upper_bounds(problem, kept):
    _, information, chol = _at(problem, kept)
    return information.logdet_upper_bounds(chol, None)


def singles(problem):
    engine, information, _ = _at(problem, [])
    return engine.singles(information)


def slope(problem, design):
    engine, _, chol = _at(problem, design)
    return engine.slope(chol)


def cut_floors(problem, design, kept, dual=None, smoothing=None):
    """The floors that the cut at `design` puts under the value of `kept` with each candidate."""
    engine, _, there = _at(problem, design)
    _, information, chol = _at(problem, kept)
    engine = engine.smoothed(there, smoothing) if smoothing else engine
    return engine.cut(there, dual).after_adding(chol, information, None)


def subset_floors(problem, sets):
    """The values with a ridge, by which `Exhaustive` orders and skips subsets."""
    engine, _, chol = _at(problem, [])
    return engine.added(chol, problem.objective.information.joint(sets))


def best_addition(problem, kept, among, ceiling=np.inf, costs=None):
    kept = np.asarray(kept, dtype=int)
    return problem.objective.at(kept).best_addition(among, ceiling, costs)


@contextmanager
def evaluations():
    """A list that receives each candidate that a step evaluates exactly."""
    seen, evaluate = [], addition.values_after_adding

    def record(engine, information, chol, rows):
        seen.extend(rows)
        return evaluate(engine, information, chol, rows)

    with mock.patch.object(addition, "values_after_adding", record):
        yield seen


@contextmanager
def exchanges():
    """A list that gets, for each step of `Swap`, the sensors kept, contenders and winner."""
    steps, step = [], MatrixSelection.best_addition

    def record(kept, rows, below=np.inf, costs=None):
        steps.append((kept.rows, rows, step(kept, rows, below, costs)))
        return steps[-1][-1]

    with mock.patch.object(MatrixSelection, "best_addition", record):
        yield steps


@contextmanager
def tangents():
    """A list that receives the candidates and their floors, for each cut that a step takes."""
    taken, after_adding = [], Cut.after_adding

    def record(cut, chol, information, rows):
        floors = after_adding(cut, chol, information, rows)
        taken.append((slice(None) if rows is None else rows, floors.copy()))
        return floors

    with mock.patch.object(Cut, "after_adding", record):
        yield taken
