import numpy as np
import pytest
import skfem
from helpers import CRITERIA, named
from scipy.spatial.distance import pdist

import optisense as osn


def test_finds_the_classical_points_of_cubic_regression():
    model = osn.ParametricModel(
        lambda x, t, theta: np.polyval(theta, x[0]), np.ones(4), np.linspace(-1, 1, 6), [0.0]
    )
    refined = osn.refine(osn.select(model, 4))
    np.testing.assert_allclose(
        np.sort(refined.positions[:, 0]), [-1, -(5**-0.5), 5**-0.5, 1], atol=1e-3
    )
    assert refined.bound is None and (np.diff(refined.history) < 0).all()


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_stays_on_the_plate_and_keeps_its_distance(criterion):
    plate = osn.examples.holed_plate(12)
    sensors = osn.PointSensors(
        [[0.1, 0.1], [0.25, 0.5], [0.9, 0.8], [0.5, 0.1]], noise_variance=[1, 2, 3, 4]
    )
    start = osn.select(plate, 4, sensors=sensors, criterion=criterion)
    refined = osn.refine(start, min_distance=0.2, tolerance=1e-3)
    assert refined.value < start.value and pdist(refined.positions).min() >= 0.2
    again = osn.Problem(
        plate, osn.PointSensors(refined.positions, [1, 2, 3, 4]), criterion
    ).evaluate(range(4))
    assert again.value == pytest.approx(refined.value)


def test_kalman_sensor_reaches_the_best_node():
    rod = osn.HeatPlate(skfem.MeshLine(np.linspace(0, 1, 21)), 0.1, disturbance=lambda x: x[0] ** 3)
    best = osn.select(rod, 1, criterion=osn.KalmanTrace())
    refined = osn.refine(
        osn.select(rod, 1, sensors=osn.PointSensors([0.13, 0.9]), criterion=osn.KalmanTrace())
    )
    assert refined.value == pytest.approx(best.value, rel=1e-4)


def test_scanning_sensors_keep_their_stages():
    sensors = osn.ScanningSensors(osn.PointSensors([[0.1, 0.1], [0.25, 0.5], [0.9, 0.8]]), 2)
    start = osn.select(osn.examples.holed_plate(12), 2, sensors=sensors)
    refined = osn.refine(start, tolerance=1e-2)
    assert refined.value < start.value and refined.stages.tolist() == start.stages.tolist()


def test_refusals():
    with pytest.raises(osn.InvalidInputError, match="read anywhere"):
        osn.refine(osn.select(osn.RandomLTI(2, 5), 2))
    with pytest.raises(osn.InvalidInputError, match="CellSensors cannot be moved"):
        osn.refine(osn.select(osn.examples.holed_plate(8), sensors=osn.CellSensors(3)))
