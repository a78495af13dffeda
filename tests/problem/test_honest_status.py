"""What a design says about itself: dropped bounds, hints, prices and counts."""

import numpy as np
import pytest

import optisense as osn


class FalselyConvex(osn.Criterion):
    convex = True

    def value(self, M):
        return float(np.trace(np.linalg.inv(M)))

    def gradient(self, M):
        return np.zeros_like(M)


def test_a_bound_that_a_design_refutes_draws_a_warning():
    problem = osn.Problem(osn.RandomLTI(3, 200), criterion=FalselyConvex(), n_sensors=3)
    with pytest.warns(UserWarning, match="a bound of .* was dropped.*FalselyConvex"):
        design = osn.Auto().select(problem)
    assert design.bound is None or design.bound <= design.value


def test_the_suite_treats_a_refuted_bound_as_an_error():
    problem = osn.Problem(osn.RandomLTI(3, 200), criterion=FalselyConvex(), n_sensors=3)
    with pytest.raises(UserWarning, match="was dropped"):
        osn.Auto().select(problem)


@pytest.mark.parametrize("criterion", [osn.DOptimality(), osn.AOptimality()])
def test_sensors_that_add_nothing_to_the_prior_get_a_hint(criterion):
    system = osn.Regression(np.random.default_rng(0).normal(size=(30, 3)))

    def status(noise):
        sensors = osn.PointSensors(noise_variance=noise)
        return osn.select(system, 3, sensors=sensors, criterion=criterion, prior=1.0).status

    assert "noise_variance" in status(1e8)
    assert ":" not in status(1.0)


@pytest.mark.parametrize("selector", [osn.Auto(), osn.SimplicialDecomposition(), osn.SDP()])
def test_counts_ignore_the_error_of_the_search(selector):
    def decay(x, t, theta):
        return theta[0] * np.exp(-theta[1] * x[0])

    model = osn.ParametricModel(decay, [1, 2.0], np.linspace(0, 2, 9), [0])
    design = osn.select(model, sensors=osn.CellSensors(), selector=selector)
    for total in 2, 4, 6, 10, 100:
        assert design.counts(total).tolist() == [total // 2] * 2
    assert design.counts(5).tolist() == [3, 3]


class Priced(osn.SensorModel):
    def __init__(self, price):
        self.price = price

    def factors(self, system, estimate):
        return system.factors(estimate)


def test_a_budget_counts_the_price_of_a_users_sensor_model():
    system, budget = osn.RandomLTI(4, 50), [osn.Budget(20)]
    design = osn.select(system, sensors=Priced(10), constraints=budget)
    assert (len(design.indices), design.price) == (2, 20)
    prices = np.random.default_rng(0).uniform(3, 9, 50)
    design = osn.select(system, sensors=Priced(prices), constraints=budget)
    assert design.price == pytest.approx(prices[design.indices].sum())
    assert design.price <= 20
    with pytest.raises(osn.InvalidInputError, match="Priced.price"):
        osn.select(system, sensors=Priced(-1), constraints=budget)


def test_scenarios_pass_on_doubts_and_hints():
    def tracker(step):
        return osn.LTISystem([[1, step], [0, 1]], [[1, 0]], B=[[step**2 / 2], [step]], dt=step)

    both, kalman = osn.Scenarios([tracker(0.1), tracker(0.2)]), osn.KalmanTrace()
    with pytest.warns(UserWarning, match="round-off"):
        design = osn.select(
            both, 1, sensors=osn.PointSensors(noise_variance=1e-30), criterion=kalman
        )
    assert design.bound is None and not design.status.startswith("optimal")
    quiet = osn.Scenarios([osn.LTISystem(-k * np.eye(3), B=1e-3 * np.eye(3)) for k in (1, 2)])
    assert "noise_variance" in osn.select(quiet, 1, criterion=kalman).status
