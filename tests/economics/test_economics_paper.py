"""Demetriou, "Economic aspects of sensor selection optimization of finite and infinite dimensional
dynamical systems": Examples 1 and 2.
"""

import numpy as np
import pytest

import optisense as osn

N0 = 1e-3
TABLE_3 = [
    ([1, 2], 15, "1.0355", "0.0089"),
    ([1, 3], 15, "1.0181", "0.0089"),
    ([1, 4], 15, "1.0927", "0.0089"),
    ([2, 3], 15, "1.0023", "0.0089"),
    ([2, 4], 15, "1.0105", "0.0089"),
    ([3, 4], 15, "1.0458", "0.0089"),
    ([1, 2, 3], 30, "1.0022", "0.0033"),
    ([1, 2, 4], 30, "1.0170", "0.0033"),
    ([1, 3, 4], 30, "1.0242", "0.0033"),
    ([2, 3, 4], 30, "1.0022", "0.0033"),
    ([1, 2, 3, 4], 45.36, "1.0000", "0.0019"),
]


def problem_of(system, points=None, ratio=1):
    return osn.Problem(system, osn.PointSensors(points, ratio * N0), osn.KalmanTrace(), n_sensors=1)


@pytest.fixture(scope="module")
def single():
    return osn.Exhaustive().select(problem_of(osn.examples.fourth_order()))


def test_the_best_single_sensor_and_the_noise_that_matches_it(single):
    assert single.indices.tolist() == [1] and f"{single.value:.6f}" == "0.411896"
    assert f"{osn.matching_noise(single.problem, range(4), single) / N0:.2f}" == "45.36"


@pytest.mark.parametrize(("sensors", "ratio", "performance", "price"), TABLE_3)
def test_table_3(single, sensors, ratio, performance, price):
    design = problem_of(single.problem.system, ratio=ratio).evaluate(np.subtract(sensors, 1))
    table = osn.compare_grades(
        single.problem, [ratio * N0], k=N0**2, alpha=2, n_sensors=len(sensors)
    ).to_frame()
    assert f"{design.value / single.value:.4f}" == performance
    assert f"{table.price.item():.4f}" == price


def test_the_price_exponent_decides_which_grade_wins(single):
    variances = N0 * np.array([1, 15, 30, 45.36])
    for alpha, count in (2, 4), (1, 4), (0.25, 1):
        assert (
            len(osn.compare_grades(single.problem, variances, single, alpha=alpha).cheapest.indices)
            == count
        )


def test_example_1_has_its_best_sensor_at_0_76():
    design = osn.Exhaustive().select(problem_of(osn.examples.advection_1d(50)))
    assert design.positions.tolist() == [[0.76]]
    default = problem_of(osn.examples.advection_1d())
    assert default.evaluate([76]).positions.tolist() == [[0.76]]
    assert default.evaluate([76]).value < min(default.evaluate([node]).value for node in (75, 77))


def test_the_trace_of_example_1_converges_with_the_mesh():
    traces = [
        problem_of(osn.examples.advection_1d(n), [0.76]).evaluate([0]).value
        for n in (25, 50, 100, 200)
    ]
    changes = np.diff(traces)
    assert changes[:-1] / changes[1:] == pytest.approx([4, 4], rel=0.05)
    assert f"{traces[2]:.6f}" == "0.004188" and traces[3] == pytest.approx(0.004188, rel=5e-4)


@pytest.mark.parametrize(("count", "ratio"), [(10, "3.32"), (100, "30.5"), (1000, "302.6")])
def test_the_matching_ratios_of_example_1(count, ratio):
    system = osn.examples.advection_1d()
    spread = problem_of(system, np.arange(1, count + 1) / (count + 1))
    found = osn.matching_noise(spread, range(count), problem_of(system).evaluate([76])) / N0
    assert f"{found:.{len(ratio.split('.')[1])}f}" == ratio
