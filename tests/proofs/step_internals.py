"""The one place where the tests of screens, cuts and steps reach into the package."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from optisense.criteria.kernel import Cut
from optisense.selectors import addition, swap


def _at(problem, kept):
    objective, kept = problem._objective, np.asarray(kept, dtype=int)
    return objective.kernel, objective.information.given(kept), objective.regular(objective.root(kept))


def screen(problem, kept):
    """The cheap floors under the value of `kept` with each candidate."""
    kernel, information, root = _at(problem, kept)
    return kernel.screen(root, information, None)


def logdet_ceilings(problem, kept):
    _, information, root = _at(problem, kept)
    return information.logdet_ceilings(root, None)


def singles(problem):
    kernel, information, _ = _at(problem, [])
    return kernel.singles(information)


def slope(problem, design):
    kernel, _, root = _at(problem, design)
    return kernel.slope(root)


def cut_floors(problem, design, kept, dual=None, smoothing=None):
    """The floors that the cut at `design` puts under the value of `kept` with each candidate."""
    kernel, _, there = _at(problem, design)
    _, information, root = _at(problem, kept)
    kernel = kernel.smoothed(there, smoothing) if smoothing else kernel
    return kernel.cut(there, dual).after_adding(root, information, None)


def subset_floors(problem, sets):
    """The values with a ridge, by which `Exhaustive` orders and skips subsets."""
    kernel, _, root = _at(problem, [])
    return kernel.added(root, problem._objective.information.joint(sets))


def best_addition(problem, kept, among, ceiling=np.inf, costs=None):
    kept = np.asarray(kept, dtype=int)
    return addition.best_addition(problem._objective, kept, among, ceiling=ceiling, costs=costs)


@contextmanager
def evaluations():
    """A list that receives each candidate that a step evaluates exactly."""
    seen, evaluate = [], addition.values_after_adding

    def record(kernel, information, root, rows):
        seen.extend(rows)
        return evaluate(kernel, information, root, rows)

    with mock.patch.object(addition, "values_after_adding", record):
        yield seen


@contextmanager
def exchanges():
    """A list that receives, for each step of `Swap`, the sensors kept, the contenders and the one it takes."""
    steps, step = [], swap.best_addition

    def record(objective, kept, rows, **options):
        steps.append((kept, rows, step(objective, kept, rows, **options)))
        return steps[-1][-1]

    with mock.patch.object(swap, "best_addition", record):
        yield steps


@contextmanager
def tangents():
    """A list that receives the candidates and their floors, for each cut that a step takes."""
    taken, after_adding = [], Cut.after_adding

    def record(cut, root, information, rows):
        floors = after_adding(cut, root, information, rows)
        taken.append((slice(None) if rows is None else rows, floors.copy()))
        return floors

    with mock.patch.object(Cut, "after_adding", record):
        yield taken
