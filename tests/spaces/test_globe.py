"""Distances, areas and longitudes on the globe."""

import itertools

import numpy as np
import pytest
import xarray as xr
from helpers import seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.data.globe import EARTH_RADIUS, cell_areas
from optisense.io.siting.regions import Naming


def model(lon, lat, seed=0):
    values = np.random.default_rng(seed).normal(size=(12, len(lat), len(lon)))
    return osn.PODROM(xr.DataArray(values, {"time": range(12), "lat": lat, "lon": lon}), 2)


def haversine(first, second):
    (south, west), (north, east) = np.radians([first, second])
    share = np.sin((north - south) / 2) ** 2
    share += np.cos(south) * np.cos(north) * np.sin((east - west) / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(share))


def degrees(first, second):
    return np.hypot(first[0] - second[0], (first[1] - second[1] + 180) % 360 - 180)


@settings(max_examples=20)
@given(seeds, st.sampled_from([(2500, "km", haversine), (37, None, degrees)]), st.booleans())
def test_sensors_keep_their_distance_across_the_seam(seed, rule, signed):
    lon = np.array([1.0, 30, 150, 178, 182, 340, 359])
    system = model(np.sort((lon + 180) % 360 - 180) if signed else lon, [-5.0, 78.0], seed)
    distance, units, apart = rule
    problem = osn.Problem(system, n_sensors=3, constraints=osn.MinDistance(distance, units))

    def spaced(subset):
        pairs = itertools.combinations(system.positions[list(subset)], 2)
        return all(apart(*pair) >= distance for pair in pairs)

    best = problem.values(list(filter(spaced, itertools.combinations(range(14), 3)))).min()
    for selector in osn.Exhaustive(), osn.BranchAndBound():
        assert selector.select(problem).value == pytest.approx(best)
    for selector in osn.Greedy(), osn.RandomSelector(seed), osn.Newton():
        assert spaced(selector.select(problem).indices)


def test_kilometres_need_a_globe():
    with pytest.raises(osn.InvalidInputError, match="needs longitude and latitude"):
        osn.select(osn.Regression(np.eye(2), [0, 1]), 2, constraints=osn.MinDistance(5, "km"))
    with pytest.raises(osn.InvalidInputError, match="units of MinDistance"):
        osn.MinDistance(5, "miles")
    with pytest.raises(osn.InvalidInputError, match="no design can meet"):
        osn.select(model([0.0, 359.0], [0.0, 1.0]), 2, constraints=osn.MinDistance(200, "km"))


@pytest.mark.parametrize("lon", [np.arange(0.0, 360, 10), np.arange(-180.0, 180, 10)])
def test_cell_areas_cover_the_sphere(lon):
    areas = cell_areas(model(lon, np.arange(90.0, -91, -10)).site_grid)
    assert areas.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2)
    assert areas[3, 0] / areas[9, 0] == pytest.approx(0.5) and areas[0, 0] > 0


@pytest.mark.parametrize(
    ("text", "east"),
    [
        ("lon < 0", [185, 275, 355]),
        ("lon > 180", [185, 275, 355]),
        ("-10 < longitude < 10", [5, 355]),
        ("lon > 170 and lon < 190", [175, 185]),
        ("lon > 350 or lon < 10", [5, 355]),
        ("80 < lon < 100", [95]),
    ],
)
def test_longitudes_are_tested_in_either_convention(text, east):
    lon = np.array([5.0, 95, 175, 185, 275, 355])
    for own in lon, np.sort((lon + 180) % 360 - 180):
        system = model(own, [0.0, 1.0])
        inside = Naming.of(system).region(text)(system.positions.T)
        assert sorted(set(system.positions[inside, 1] % 360)) == east
