import itertools

import numpy as np
import pytest
import xarray as xr

import optisense as osn
from optisense.mapping.assessment import NOISE_NOT_COUNTED, map_field
from optisense.mapping.heldout import Block
from optisense.mapping.request import Request


def smooth(times=64, sites=10, seed=0):
    x, rng = np.linspace(0, 1, sites), np.random.default_rng(seed)
    factor = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 0.6))
    return 5 + rng.normal(size=(times, sites)) @ factor.T * (1 + x)


@pytest.fixture(scope="module")
def field():
    return osn.GaussianField.fit(smooth())


@pytest.fixture(scope="module")
def placed(field):
    return map_field(field, Request(3))


def test_errors_are_those_of_kriging_by_area_on_the_values_that_exist():
    values = smooth(32, 12)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[:, 0] = np.nan
    coords = {"time": np.arange(32), "lat": [10.0, 40.0, 70.0], "lon": [0.0, 10.0, 20.0, 30.0]}
    field = osn.GaussianField.fit(xr.DataArray(values.reshape(32, 3, 4), coords))
    result = map_field(field, Request(2, folds=2))

    values, area = values[:, 1:], np.cos(np.radians(np.repeat(coords["lat"], 4)))[1:]
    errors = np.empty_like(values)
    for fold in result.folds:
        fit = field.refit(np.setdiff1d(np.arange(32), fold.rows))
        C = fit.covariance.whole()
        for row in fold.rows:
            read = [site for site in fold.indices - 1 if not np.isnan(values[row, site])]
            joint = C[np.ix_(read, read)] + fit.noise_variance * np.eye(len(read))
            mapped = fit.mean + C[:, read] @ np.linalg.solve(joint, (values[row] - fit.mean)[read])
            errors[row] = (mapped - values[row]) ** 2
    by_area = np.nansum(errors * area) / np.sum(~np.isnan(errors) * area)
    assert result.rmse == pytest.approx(np.sqrt(by_area))
    assert result.site_rmse == pytest.approx(np.sqrt(np.nanmean(errors, axis=0)))
    each = np.sqrt(np.nansum(errors * area, axis=1) / (~np.isnan(errors) @ area))
    assert (result.best.row, result.worst.row) == (each.argmin(), each.argmax())


def test_no_sensors_means_the_mean_of_the_other_blocks(placed):
    values = smooth()
    errors = [values[f.rows] - np.delete(values, f.rows, 0).mean(axis=0) for f in placed.folds]
    assert placed.no_sensor_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert placed.counts.tolist() == [0, 1, 2, 3, 4, 5]
    assert placed.count_rmses[3] == placed.rmse < placed.random_rmse < placed.no_sensor_rmse


def test_a_block_has_no_say_in_its_own_sensors():
    values = smooth()
    values[:16, 0] += 30 * np.random.default_rng(2).normal(size=16)
    result = map_field(osn.GaussianField.fit(values), Request(1))
    assert [fold.indices.tolist() == [0] for fold in result.folds] == [False, True, True, True]


def test_random_layouts_keep_the_constraints(field):
    result = map_field(field, Request(2), constraints=[osn.Exclude(range(3, 10))])
    pairs = itertools.combinations(range(3), 2)
    scores = [map_field(field, Request(network=list(pair))).rmse for pair in pairs]
    assert np.unique(result.random_rmses) == pytest.approx(np.sort(scores))


def test_a_target_finds_the_first_count_that_reaches_it(field, placed):
    result = map_field(field, Request(target_error=placed.rmse * 1.001))
    assert result.design.indices.tolist() == placed.design.indices.tolist()
    with pytest.raises(osn.InvalidInputError, match="out of reach: 3 sensors"):
        map_field(field, Request(target_error=1e-3), constraints=[osn.Budget(3)])


def test_a_network_is_scored_extended_and_thinned(field):
    network = [0, 1, 2, 8]
    scored = map_field(field, Request(network=network))
    added = map_field(field, Request(network=network, add=1))
    closed = map_field(field, Request(network=network, close=2))
    assert added.rmse < scored.rmse < closed.rmse
    assert [added.network_rmse, closed.network_rmse] == pytest.approx([scored.rmse] * 2)
    assert (added.kept.tolist(), len(added.added)) == (network, 1)
    assert sorted([*closed.kept, *closed.closed]) == network
    assert 8 in closed.kept
    relaxed = map_field(field, Request(network=network, target_error=closed.rmse * 1.001))
    assert relaxed.closed.tolist() == closed.closed.tolist()


def test_a_few_sensors_beat_random_layouts_on_travelling_waves():
    x, t = np.linspace(0, 1, 150), np.arange(120)[:, None]
    gain = 1 + 2 * np.exp(-(((x - 0.5) / 0.03) ** 2))
    waves = sum(np.sin(2 * np.pi * (t / p + k * x / 2)) for k, p in enumerate((12, 7, 5, 17), 1))
    noisy = gain * waves + 0.1 * np.random.default_rng(0).normal(size=waves.shape)
    assert map_field(osn.GaussianField.fit(noisy), Request(8, folds=2)).random_beaten >= 95


def test_the_short_cut_for_many_layouts_gives_the_errors_of_their_maps():
    coords = {"time": np.arange(32), "lat": [10.0, 40.0, 70.0], "lon": [0.0, 10.0, 20.0, 30.0]}
    snapshots = xr.DataArray(smooth(32, 12).reshape(32, 3, 4), coords)
    block = Block(osn.GaussianField.fit(snapshots, trend=True), np.arange(8))
    layouts = [np.array([3]), np.array([0, 5, 11]), np.arange(12)]
    expected = [block.squares(layout) for layout in layouts]
    assert block.squares_of_many(layouts) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("constraints", [[], [osn.MinDistance(2)]])
def test_the_curve_for_closing_reaches_the_network_as_it_stands(field, constraints):
    result = map_field(field, Request(network=range(9), close=7, folds=2), constraints=constraints)
    assert result.counts[-1] == 9
    assert result.count_rmses[-1] == pytest.approx(result.network_rmse)


def test_a_stated_noise_is_said_not_to_count(field, placed):
    noisy = map_field(field, Request(3, folds=2), sensors=osn.PointSensors(noise_variance=1.0))
    assert NOISE_NOT_COUNTED in noisy.assumptions
    assert NOISE_NOT_COUNTED not in placed.assumptions
