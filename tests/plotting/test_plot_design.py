import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import optisense as osn


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def markers(ax):
    return next(item for item in ax.collections if item.get_label() == "sensors").get_offsets()


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_map_has_north_up_and_each_sensor_in_its_own_cell(dims):
    data = noise(20, 4, 6)
    data[:, 0, :2] = np.nan
    coords = {"lat": [30.0, 20, 10, 0], "lon": np.arange(6) * 10.0}
    field = xr.DataArray(data, coords, ("time", "lat", "lon"), r"$\broken$").transpose(*dims)
    design = osn.select(osn.PODROM(field, 3), 3)
    ax = design.plot()
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("lon", "lat", (-5, 35))
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    assert_allclose(markers(ax), centres[design.indices])
    assert np.ma.count_masked(mesh.get_array()) == 2
    for (lon, lat), shade in zip(markers(ax), mesh.get_array().ravel()[design.indices]):
        assert shade == pytest.approx(field.sel(lon=lon, lat=lat).values.std())


def test_sensors_sit_on_the_curve_of_a_line():
    data = noise(20, 15)
    design = osn.select(osn.PODROM(data[:, None], 3), 3)
    assert_allclose(markers(design.plot()), np.c_[design.indices, data.std(axis=0)[design.indices]])


def test_scattered_sites_keep_their_order_of_coordinates():
    positions = noise(15, 2)
    for system in (
        osn.PODROM(noise(20, 15), 3, positions=positions),
        osn.LTISystem(-np.eye(2), noise(15, 2), positions=positions),
    ):
        design = osn.select(system, 3)
        assert_array_equal(markers(design.plot()), positions[design.indices])


def test_a_volume_is_drawn_in_3d_or_from_above():
    design = osn.select(osn.PODROM(noise(20, 3, 4, 5), 3), 3)
    assert design.plot().get_zlabel() == "layer"
    ax = pyplot.subplots()[1]
    assert design.plot(ax) is ax
    assert_array_equal(markers(ax), design.positions[:, [2, 1]])


def test_without_geometry_sensitivity_is_drawn_against_index():
    F = noise(12, 3)
    design = osn.Problem(osn.Regression(F)).evaluate([4, 7])
    ax = design.plot()
    assert_allclose(markers(ax), np.c_[[4, 7], np.linalg.norm(F[[4, 7]], axis=1)])
    assert "singular" in ax.get_title()


def test_heavy_libraries_wait_until_they_are_needed():
    code = (
        "import sys, optisense.plotting, optisense.cli; "
        "print({'matplotlib', 'xarray'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_candidates_of_equal_size_are_drawn_by_their_sensitivity():
    design = osn.select(osn.LTISystem(-np.diag([1.0, 2, 3, 4])), 2, criterion=osn.KalmanTrace())
    ax = design.plot()
    assert ax.get_ylabel() == "sensitivity function" and ax.get_title().endswith("efficiency 100%")
    assert ax.lines[0].get_ydata() == pytest.approx(design.problem.sensitivity(design))
