import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp

import optisense as osn

X = np.linspace(0.05, 1, 20)
NAMED = "theta[0] and theta[1] cannot be told apart by any candidates"


def rate(theta, temperature=400):
    return theta[0] * np.exp(-theta[1] / (8.314 * temperature))


def solved(k, times, method="RK45"):
    return solve_ivp(lambda _, y: -k * y, (0, 1), [1.0], method, dense_output=True).sol(times)[0]


def reactor(temperatures):
    def response(x, t, theta):
        return solved(rate(theta, x[0]), t)

    return osn.ParametricModel(response, [3e10, 8e4], temperatures, X, vectorized="times")


def rod(diffusivity, theta):
    mesh = skfem.MeshLine(np.linspace(0, 1, 21))
    return osn.AdvectionDiffusion(
        mesh, diffusivity, theta=theta, initial=lambda x: np.sin(np.pi * x[0]), n_steps=20
    )


@pytest.mark.parametrize("energy", np.linspace(7e4, 9e4, 6))
@pytest.mark.parametrize(
    "decay",
    [
        solved,
        lambda k, times: solved(k, times, "LSODA"),
        lambda k, times: np.float32(np.exp(-k * times)),
        lambda k, times: np.exp(-k * times),
    ],
)
def test_jitter_does_not_separate_parameters(decay, energy):
    model = osn.ParametricModel(
        lambda x, t, p: decay(rate(p), x[0]), [3e10, energy], X, 0, vectorized="points"
    )
    design = osn.select(model, 3)
    assert design.value == np.inf and NAMED in design.status and "rank 1 of 2" in design.status


@pytest.mark.parametrize("small", [1e-5, 1e-3, 3.0])
def test_differences_of_a_coefficient_do_not_separate_parameters(small):
    system = rod(lambda x, theta: 0.1 * np.exp((theta[0] + theta[1]) * x[0]), [small, 1])
    assert NAMED in osn.select(system, 3).status


def test_a_layout_that_only_jitter_makes_regular_is_singular():
    problem = osn.Problem(reactor([390, 400, 410]), n_sensors=1)
    for design in osn.Auto().select(problem), problem.evaluate([1]):
        assert design.value == np.inf and "rank 1 of 2; use more sensors" in design.status
    assert sorted(osn.Auto().select(problem.replace(n_sensors=2)).indices) == [0, 2]


def test_a_weak_effect_behind_a_solver_is_kept():
    temperatures = [399.9, 400.1]
    exact = osn.ParametricModel(
        lambda x, t, p: np.exp(-rate(p, x[0]) * t), [3e10, 8e4], temperatures, X
    )
    assert osn.select(reactor(temperatures), 2).value == pytest.approx(
        osn.select(exact, 2).value, abs=0.05
    )


@pytest.mark.parametrize("size", [8, 11, 13])
def test_an_ill_conditioned_polynomial_keeps_its_value(size):
    model = osn.ParametricModel(lambda x, t, p: np.polyval(p, x[0]), np.ones(size), X, 0)
    expected = -2 * np.log(np.linalg.svd(np.vander(X, size), compute_uv=False)).sum()
    assert osn.select(model, 20).value == pytest.approx(expected, abs=0.01)


def test_an_ill_conditioned_coefficient_keeps_its_value():
    # The second model's parameters are (a + b, 1e-5 b) of the first, which scales the determinant
    # by 1e-10.
    weak = rod(lambda x, theta: theta[0] + theta[1] * (1 + 1e-5 * x[0]), [0.05, 0.05])
    plain = rod(lambda x, theta: theta[0] + theta[1] * x[0], [0.1, 5e-7])
    values = [osn.Problem(system).evaluate([3, 8, 15]).value for system in (weak, plain)]
    assert values[0] == pytest.approx(values[1] - np.log(1e-10), abs=1e-3)


def test_a_parameter_outside_the_tie_stays_estimable():
    def response(x, t, theta):
        return theta[2] * solved(rate(theta), x[0])

    model = osn.ParametricModel(response, [3e10, 8e4, 2], X, 0, vectorized="points")
    merged = osn.ParametricModel(
        lambda x, t, p: p[1] * np.exp(-p[0] * x[0]), [rate([3e10, 8e4]), 2], X, 0
    )
    found = osn.select(model, 3, criterion=osn.DOptimality(subset=[2]))
    assert found.value == pytest.approx(
        osn.select(merged, 3, criterion=osn.DOptimality(subset=[1])).value, abs=1e-2
    )
    assert osn.select(model, 3).status.startswith(f"singular: {NAMED}")


@pytest.mark.parametrize("estimate", ["state", "parameters"])
@pytest.mark.parametrize("count", [2, 20])
def test_each_group_is_named_and_the_remedy_works(estimate, count):
    F = np.c_[X, 1e9 * X, X**2, np.sin(X), np.cos(X), np.sin(X) - np.cos(X)]
    status = osn.select(osn.Regression(F), count, estimate=estimate).status
    assert f"{NAMED}, nor can theta[3], theta[4] and theta[5]," in status
    assert "rank 4 of 6" in status and "more sensors" not in status
    held = np.array([f"theta[{j}]" in status.partition("; hold")[2] for j in range(6)])
    assert held.sum() == 2 and osn.select(osn.Regression(F[:, ~held]), 4).value < np.inf
    assert osn.select(osn.Regression(F), 4, prior=held * (F**2).sum(axis=0)).value < np.inf


def test_only_groups_that_the_criterion_asks_about_are_named():
    system = osn.Regression(np.c_[X**2, X**2, X, X])
    status = osn.select(system, 4, criterion=osn.DOptimality(subset=[2])).status
    assert "theta[2] and theta[3] cannot" in status and "theta[0]" not in status


def test_the_scenario_is_named():
    system = osn.Scenarios([osn.Regression(np.c_[X, X**power]) for power in (2, 1)])
    assert osn.select(system, 3).status.startswith(f"singular: in scenario 1, {NAMED}")


@pytest.mark.parametrize("criterion", [osn.DOptimality(), osn.KalmanTrace()])
def test_no_more_sensors_are_advised_for_a_state_that_none_sees(criterion):
    last = 1.5 if isinstance(criterion, osn.KalmanTrace) else 0.5
    system = osn.LTISystem(np.diag([0.9, 0.7, last]), np.c_[X, X**2, 0 * X], dt=1)
    status = osn.select(system, 2, criterion=criterion).status
    assert status.startswith("singular") and "candidates" in status
    assert "use more" not in status and "add a sensor" not in status
