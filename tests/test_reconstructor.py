import iris_sample_data
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score

import optisense as osn


def gaussian_fields(count, noise=0.2, seed=0):
    modes = np.random.default_rng(0).standard_normal((6, 8, 10)) * 0.6 ** np.arange(6)[:, None, None]
    rng = np.random.default_rng(seed + 1)
    return 5 + np.tensordot(rng.standard_normal((count, 6)), modes, 1) + noise * rng.standard_normal((count, 8, 10))


def readings_of(model, fields):
    return fields.reshape(len(fields), -1)[:, model.selected_sensors_]


def test_low_rank_fields_are_recovered_exactly():
    model, truth = osn.SparseReconstructor(6).fit(gaussian_fields(30, 0)), gaussian_fields(5, 0, seed=1)
    assert model.rank_ == 6
    assert_allclose(model.predict(readings_of(model, truth)), truth, atol=1e-7)


def test_prediction_is_the_gaussian_conditional_mean():
    train, truth = gaussian_fields(40).reshape(40, -1), gaussian_fields(3, seed=1).reshape(3, -1)
    model = osn.SparseReconstructor(5, rank=39).fit(train)
    K, S, mean = np.cov(train.T), model.selected_sensors_, train.mean(axis=0)
    expected = mean + (truth - mean)[:, S] @ np.linalg.solve(K[np.ix_(S, S)] + model.noise_variance_ * np.eye(5), K[S])
    assert_allclose(model.predict(truth[:, S]), expected, atol=1e-8)
    assert_allclose(model.predict(truth[0, S]), expected[0], atol=1e-8)


@pytest.mark.parametrize("count, noise", [(3, 0.2), (12, 0.2), (12, 1.0)])
def test_two_deviations_cover_about_95_percent(count, noise):
    model, truth = osn.SparseReconstructor(count).fit(gaussian_fields(120, noise)), gaussian_fields(500, noise, seed=1)
    fields, deviations = model.predict(readings_of(model, truth), return_std=True)
    assert 0.93 < np.mean(np.abs(fields - truth) <= 2 * deviations) < 0.98


def test_masks_missing_readings_and_constraints():
    train = gaussian_fields(40)
    train[:, :2, :3], train[:, 7, 9] = np.nan, 1.0
    model = osn.SparseReconstructor(6, constraints=[osn.MinDistance(3), osn.Require([44])]).fit(train)
    assert 44 in model.selected_sensors_ and pdist(model.design_.positions).min() >= 3
    readings = readings_of(model, train[[0, 0, 0]])
    readings[1, :3] = readings[2] = np.nan
    fields, deviations = model.predict(readings, return_std=True)
    assert np.array_equal(np.isnan(fields[1]), np.isnan(train[0])) and fields[0, 7, 9] == pytest.approx(1)
    assert (np.diff(np.nansum(deviations, axis=(1, 2))) > 0).all()
    assert_allclose(fields[2], train.mean(axis=0))


def test_works_in_scikit_learn():
    X = gaussian_fields(45).reshape(45, -1)
    assert clone(osn.SparseReconstructor(4, rank=3)).get_params()["rank"] == 3
    assert cross_val_score(osn.SparseReconstructor(8), X, cv=3).min() > 0.9
    assert cross_val_predict(osn.SparseReconstructor(4), X, cv=3).shape == X.shape
    assert GridSearchCV(osn.SparseReconstructor(1), {"n_sensors": [1, 8]}, cv=3).fit(X).best_params_ == {"n_sensors": 8}


def test_beats_the_best_pysensors_setting_on_ostia():
    with xarray.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as data:
        field = data["surface_temperature"].load()
    assert np.sqrt(1 - osn.SparseReconstructor(10).fit(field[:40]).score(field[40:])) < 0.398


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: osn.SparseReconstructor(3).predict([1, 2, 3]), "not fitted"),
        (lambda: osn.SparseReconstructor(3).fit(gaussian_fields(3)), "3 snapshots"),
        (lambda: osn.SparseReconstructor(3, rank=7).fit(gaussian_fields(20, 0)), "from 1 to 6"),
        (lambda: osn.SparseReconstructor(81).fit(gaussian_fields(20)), "from 1 to 80"),
        (lambda: osn.SparseReconstructor(3).fit(gaussian_fields(20)).predict([[1, 2]]), r"shaped \(time, 3\)"),
        (lambda: osn.SparseReconstructor(2).fit(gaussian_fields(20)).predict([1, np.inf]), "infinity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()
