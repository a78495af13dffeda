import json

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import optisense as osn
from optisense.fields.localised import LocalisedCovariance, Settings
from optisense.fields.record import Record

PLACES = np.linspace(0, 1, 90)[:, None]


def draws(count, seed=0):
    root = np.linalg.cholesky(osn.Matern(0.08)(cdist(PLACES, PLACES)))
    return 3 + np.random.default_rng(seed).standard_normal((count, 90)) @ root.T


def globe(count=48):
    values = draws(count).reshape(count, 9, 10)
    values[:, 0, :3] = np.nan
    coords = {
        "time": pd.date_range("2001", periods=count, freq="MS"),
        "lat": np.linspace(-80, 80, 9),
        "lon": 36.0 * np.arange(10),
    }
    return xarray.DataArray(values, coords, ("time", "lat", "lon"), "heat", {"units": "K"})


def stations(count=400):
    rng = np.random.default_rng(0)
    values = 5 * rng.normal(size=(count, 2)) @ rng.normal(size=(2, 12))
    return pd.DataFrame(values + rng.normal(size=values.shape), columns=list("ABCDEFGHIJKL"))


@pytest.fixture(scope="module")
def field():
    return osn.GaussianField.fit(draws(40), positions=PLACES)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 8), st.floats(0, 1), st.floats(0.05, 3), st.booleans())
def test_the_covariance_is_the_tapered_sample_and_semidefinite(modes, share, length, in_space):
    rng = np.random.default_rng(modes)
    factor, own, points = rng.normal(size=(15, 6)), rng.random(15), rng.random((15, 2))
    chosen = Settings(modes, share, length, 0.1, "space" if in_space else "correlation")
    covariance = LocalisedCovariance(factor, own, points, chosen)
    where = points if in_space else factor / np.linalg.norm(factor, axis=1, keepdims=True)
    r = np.sqrt(3) * cdist(where, where) / length
    lead, rest = factor[:, :modes], factor[:, modes:]
    shared = lead @ lead.T + rest @ rest.T * (1 - share + share * (1 + r) * np.exp(-r))
    expected, rows, columns = shared + np.diag(own), np.array([3, 3, 9]), np.array([9, 0, 3])
    assert_allclose(covariance.whole(), expected, atol=1e-10)
    assert_allclose(covariance.block(rows, columns), expected[np.ix_(rows, columns)], atol=1e-10)
    assert np.linalg.eigvalsh(covariance.whole() - np.diag(own))[0] > -1e-9


def test_few_snapshots_give_full_rank_and_the_sample_variances(field):
    assert np.linalg.matrix_rank(field.covariance.whole()) == 90
    assert_allclose(field.covariance.diagonal(), draws(40).var(axis=0, ddof=1))


def test_reconstruction_is_the_conditional_mean_of_the_readings_present(field):
    K, truth, present = field.covariance.whole(), draws(2, 1), [5, 70]
    readings = truth[:, [5, 40, 70]]
    readings[0, 1] = np.nan
    means, deviations = field.reconstruct([5, 40, 70], readings)
    joint = K[np.ix_(present, present)] + field.noise_variance * np.eye(2)
    gain = np.linalg.solve(joint, K[present])
    assert_allclose(means[0], field.mean + (truth[0] - field.mean)[present] @ gain)
    assert deviations[0, 40] > 2 * deviations[1, 40]


def test_it_beats_the_modes_alone_and_keeps_its_promise(field):
    truth, sensors = draws(400, 1), osn.select(field, 15, selector=osn.Swap()).indices
    means, deviations = field.reconstruct(sensors, truth[:, sensors])
    modal = osn.SparseReconstructor(15, rank=39).fit(draws(40))
    assert np.linalg.norm(means - truth) < 0.95 * np.linalg.norm(modal.predict(truth) - truth)
    assert 0.75 < np.linalg.norm(deviations) / np.linalg.norm(means - truth) < 1.25
    assert 0.92 < np.mean(np.abs(means - truth) <= 2 * deviations) < 0.98


def test_sensors_that_state_no_noise_have_the_learnt_one(field):
    def value(**noise):
        return osn.select(field, 2, sensors=osn.PointSensors(PLACES[:2], **noise)).value

    assert value() == pytest.approx(value(noise_variance=field.noise_variance))
    assert value() < value(noise_variance=1.0)


def test_cycle_and_trend_come_from_the_rows_given_alone():
    data = globe(72)
    years = (data.time - data.time[0]) / np.timedelta64(1, "D") / 365.25
    signal = 20 * np.cos(2 * np.pi * years) + 10 * years
    data = data + signal
    data[60:] += 1000
    field = osn.GaussianField.fit(data, seasonal=True, trend=True).refit(np.arange(60))
    assert_allclose(field.expected(data.time[60:]).mean(axis=1), 3 + signal[60:], atol=0.6)
    with pytest.raises(osn.InvalidInputError, match="give the times"):
        field.reconstruct([5], [1.0])


def test_a_globe_has_areas_and_the_numbers_of_its_grid():
    field = osn.GaussianField.fit(globe())
    areas, cosines = field.site_areas(), np.cos(np.radians(field.positions[:, 0]))
    assert_allclose(areas / areas.sum(), cosines / cosines.sum())
    design = osn.select(field, 2, constraints=[osn.Require([14])], selector=osn.Greedy())
    assert [-60, 144] in design.positions.tolist()


def test_members_are_pooled_and_held_out_together():
    runs = [globe(8), globe(8) + 1]
    stacked = xarray.concat(runs, "member")
    marked = stacked.assign_attrs(member_dim="member")
    for record in Record.of(runs), Record.of(stacked, member_dim="member"), Record.of(marked):
        assert_allclose(record.values[1::2], record.values[::2] + 1)
        assert [len(set(record.times[rows])) for rows in record.blocks(4)] == [2] * 4


def test_a_station_with_too_little_data_is_named_and_left_out():
    table = stations()
    table.iloc[10:390, 7] = np.nan
    with pytest.warns(UserWarning, match="left out.*: H"):
        field = osn.GaussianField.fit(table)
    assert field.left_out == ("H",) and "H" not in osn.select(field, 11).names


def test_gaps_neither_shrink_a_station_nor_hide_its_noise():
    whole = stations(2000)
    table = whole.copy()
    table.loc[whole["A"] > 0, "H"] = np.nan  # which biases the mean of what is left
    field = osn.GaussianField.fit(table)
    factor, own = field.covariance.factor, field.covariance.own
    sample, expected = factor @ factor.T + np.diag(own), np.cov(whole.T)
    assert np.isnan(field.record.values).sum() == table["H"].isna().sum()
    assert field.mean[7] == pytest.approx(whole["H"].mean(), abs=0.2)
    # A correlation from 1000 readings has a standard error of 0.03.
    scale = np.sqrt(expected[7, 7] * expected.diagonal())
    assert_allclose(sample[7] / scale, expected[7] / scale, atol=0.09)
    assert np.linalg.inv(sample)[7, 7] == pytest.approx(np.linalg.inv(expected)[7, 7], rel=0.15)


def test_a_site_unseen_in_a_refit_wins_no_sensor_and_is_uncertain():
    table = stations()
    table.iloc[:200, 7] = np.nan
    field = osn.GaussianField.fit(table).refit(np.arange(200))
    sensors = osn.select(field, 6).indices
    deviations = field.reconstruct(sensors, np.zeros(6))[1]
    assert 7 not in sensors and deviations.argmax() == 7


def test_arrays_restore_the_field_without_pickle():
    data = globe()
    field = osn.GaussianField.fit(data, seasonal=True)
    arrays = {
        key: item if isinstance(item, np.ndarray) else json.loads(json.dumps(item))
        for key, item in field.to_arrays().items()
    }
    assert not any(item.dtype.hasobject for item in arrays.values() if hasattr(item, "dtype"))
    restored, case = type(field).from_arrays(arrays), ([4, 50], [[1.0, 2.0]], ["2020-05-01"])
    assert_allclose(restored.reconstruct(*case), field.reconstruct(*case))
    xarray.testing.assert_identical(restored.record.to_xarray(field.record.values, data.time), data)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (draws(3), {}, "3 times"),
        (np.ones((8, 4)), {}, "constant"),
        (draws(30), {"seasonal": True}, "needs dates"),
        (globe(12), {"seasonal": True}, "span 0.9"),
        ([globe(8), globe(8)[:, ::-1]], {}, "run 2 differs"),
        (globe(8), {"member_dim": "run"}, "member_dim is 'run'"),
    ],
)
def test_bad_snapshots_are_named(data, options, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.GaussianField.fit(data, **options)
