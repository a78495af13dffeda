"""Cutting planes find the best addition to a Kalman filter, and evaluate few of the candidates."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import optisense as osn
from optisense._sizes import SIZES
from optisense.engines import kalman

FLOORS, VARIANCE = 80, 1e-3


def tower(measures):
    """Neighbouring floors read nearly the same."""
    drift = np.eye(FLOORS) - np.eye(FLOORS, k=-1)
    gusts = np.exp(-(((np.arange(FLOORS)[:, None] - [30, 70]) / 20) ** 2))
    return osn.SecondOrderSystem(
        np.eye(FLOORS), 4e3 * drift.T @ drift, 0.02, gusts, measures, modes=3
    )


def by_scipy(system, rows):
    C, B = system.C[rows], system.B
    D = np.zeros((len(rows), 2)) if system.D is None else system.D[rows]
    R = D @ D.T + VARIANCE * np.eye(len(rows))
    return solve_continuous_are(system.A.T, C.T, B @ B.T, R, s=B @ D.T).trace()


@pytest.fixture(autouse=True)
def solved(monkeypatch):
    """The filters that the engines solve for, with cutting planes at any size."""
    filters, original = [], kalman.Filter
    monkeypatch.setattr(SIZES, "uncut_riccati_states", 0)
    monkeypatch.setattr(kalman, "Filter", lambda *given: filters.append(1) or original(*given))
    return filters


@pytest.mark.parametrize("measures", ["velocity", "acceleration"])
@pytest.mark.parametrize("chosen", [[40], [20, 79]])
def test_the_best_addition_is_exact_after_few_solves(solved, measures, chosen):
    system = tower(measures)
    problem = osn.Problem(system, osn.PointSensors(noise_variance=VARIANCE), osn.KalmanTrace(), 3)
    others = np.setdiff1d(np.arange(FLOORS), chosen)
    values = np.array([by_scipy(system, [*chosen, row]) for row in others])
    assert problem.best_addition(chosen) == others[values.argmin()]
    assert 0 < len(solved) < FLOORS // 2

    selection = problem.objective.at(np.array(chosen))
    assert selection.best_addition(others, values.min() * (1 + 1e-6)) == others[values.argmin()]
    assert selection.best_addition(others, values.min() * (1 - 1e-6)) is None

    costs = np.linspace(0.1, 1, FLOORS)
    gains = (by_scipy(system, chosen) - values) / costs[others]
    assert selection.best_addition(others, costs=costs) == others[gains.argmax()]


def test_a_goal_that_no_noise_reaches_has_no_error_whatever_is_read():
    C = np.random.default_rng(0).standard_normal((100, 4))
    system = osn.LTISystem(-np.diag([1.0, 2, 3, 4]), C, np.eye(4, 2))
    design = osn.select(system, 3, criterion=osn.KalmanTrace([0, 0, 0, 1]))
    assert (design.value, design.status.split(":")[0]) == (0, "optimal")


@pytest.mark.parametrize("measures", ["velocity", "acceleration"])
def test_batches_finish_the_step_when_cuts_do_not_pay(monkeypatch, measures):
    monkeypatch.setattr("optisense.objectives.cutting._CUT_COST", FLOORS)
    monkeypatch.setattr("optisense.objectives.cutting._TRIAL_CUTS", 1)
    system, others = tower(measures), np.delete(np.arange(FLOORS), 40)
    problem = osn.Problem(system, osn.PointSensors(noise_variance=VARIANCE), osn.KalmanTrace(), 3)
    values = [by_scipy(system, [40, row]) for row in others]
    assert problem.best_addition([40]) == others[np.argmin(values)]
