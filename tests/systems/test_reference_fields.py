"""Log determinants on real fields, against figures from an independent NumPy and SciPy script."""

from functools import cache

import iris_sample_data
import numpy as np
import pytest
import xarray

import optisense as osn


@cache
def field_model(name, variable, rank):
    """The POD model with A scaled to a spectral radius of 0.99, as in the code of Yamada et al."""
    with xarray.open_dataset(f"{iris_sample_data.path}/{name}.nc", decode_times=False) as data:
        model = osn.PODROM(data[variable].values, rank)
    return osn.LTISystem(model.A * 0.99 / np.abs(np.linalg.eigvals(model.A)).max(), model.C, dt=1)


@pytest.mark.parametrize(
    "rank, count, gradient, rounded, greedy, exchanged, bound",
    [
        (
            10,
            3,
            -45.74,
            -38.675,
            -40.56,
            -38.675,
            -38.24,
        ),  # the script's -38.68 lies on a rounding boundary
        (10, 10, -27.47, -26.38, -26.38, -26.37, -26.33),
        (30, 10, -88.35, -88.70, -87.27, -87.18, -86.35),
    ],
)
def test_ostia(rank, count, gradient, rounded, greedy, exchanged, bound):
    problem = osn.Problem(
        field_model("ostia_monthly", "surface_temperature", rank), n_sensors=count
    )
    for selector, expected in (
        (osn.GradientGreedy(), gradient),
        (osn.Newton(), rounded),
        (osn.Greedy(), greedy),
    ):
        assert -selector.select(problem).value == pytest.approx(expected, abs=0.005)
    design = osn.Auto().select(problem)
    assert -design.value >= exchanged - 0.005
    assert -osn.Newton().select(problem).bound == pytest.approx(bound, abs=0.005)
    assert -design.value <= -design.bound <= bound + 0.005


def test_a1b():
    problem = osn.Problem(field_model("A1B_north_america", "air_temperature", 60), n_sensors=10)
    assert -osn.Newton().select(problem).bound == pytest.approx(-215.93, abs=0.005)
    design = osn.Auto().select(problem)
    assert -328.24 <= -design.value <= -design.bound
    assert design.efficiency > 0.74  # by the clipped bound; the plain relaxation proves 15%
