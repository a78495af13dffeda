import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import optisense as osn
from optisense.plotting.coast import coastlines
from optisense.plotting.sketch import plot_sketch

# Longitude and latitude from an atlas: Finisterre, Horn, Agulhas and New Zealand's East Cape.
CAPES = [(-9.27, 42.88), (-67.28, -55.98), (20.0, -34.83), (178.55, -37.69)]


def distance(points, place):
    return np.nanmin(np.hypot(*(points - place).T))


def design_on(across, up, west):
    coords = {up: np.linspace(35, 50, 4), across: west + np.linspace(0, 15, 5)}
    values = np.random.default_rng(0).normal(size=(12, 4, 5))
    field = xarray.DataArray(values, coords, ("time", up, across))
    return osn.Greedy().select(osn.Problem(osn.PODROM(field, rank=2), n_sensors=2))


@pytest.mark.parametrize("west", [-180, 0, 20.5])
def test_capes_lie_on_the_coast_in_any_convention(west):
    points = coastlines(west, west + 360, -90, 90)
    for lon, lat in CAPES:
        assert distance(points, ((lon - west) % 360 + west, lat)) < 1.5
    assert distance(points, ((-140 - west) % 360 + west, 35)) > 10  # the open Pacific


def test_the_cuts_through_continents_are_not_drawn():
    points = coastlines(0, 360, -90, 90)
    steps = np.diff(points, axis=0)
    assert not ((points[1:, 0] % 180 == 0) & (steps[:, 0] == 0)).any()
    assert np.nanmax(np.abs(steps)) < 20


@pytest.mark.parametrize("west", [-15, 345])
@pytest.mark.parametrize("draw", [osn.Design.plot, plot_sketch])
def test_a_regional_map_has_a_fine_coast_and_keeps_its_limits(west, draw):
    ax = draw(design_on("lon", "lat", west), Figure().add_subplot())
    (coast,) = ax.lines
    assert distance(coast.get_xydata(), (west + 15 - 9.27, 42.88)) < 0.1
    assert west - 2 < ax.get_xlim()[0] < ax.get_xlim()[1] < west + 17
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(42.5)))


@pytest.mark.parametrize("axes", [("x", "y"), ("rlon", "rlat")])
def test_other_axes_have_no_coast(axes):
    assert not design_on(*axes, -15).plot(Figure().add_subplot()).lines


def test_a_report_on_snapshots_says_which_question_it_answers(tmp_path):
    design_on("lon", "lat", 0).report(tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "initial state of a noise-free model" in text and "optisense map" in text
