import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import optisense as osn


def gaussian_fields(count, noise=0.2, seed=0):
    modes = (
        np.random.default_rng(0).standard_normal((6, 8, 10)) * 0.6 ** np.arange(6)[:, None, None]
    )
    rng = np.random.default_rng(seed + 1)
    return (
        5
        + np.tensordot(rng.standard_normal((count, 6)), modes, 1)
        + noise * rng.standard_normal((count, 8, 10))
    )


def readings_of(model, fields):
    return fields.reshape(len(fields), -1)[:, model.selected_sensors_]


def test_low_rank_fields_are_recovered_exactly():
    model, truth = (
        osn.SparseReconstructor(6).fit(gaussian_fields(30, 0)),
        gaussian_fields(5, 0, seed=1),
    )
    assert model.rank_ == 6
    assert_allclose(model.predict(readings_of(model, truth)), truth, atol=1e-7)


def test_prediction_is_the_gaussian_conditional_mean():
    train, truth = gaussian_fields(40).reshape(40, -1), gaussian_fields(3, seed=1).reshape(3, -1)
    model = osn.SparseReconstructor(5, rank=39).fit(train)
    K, S, mean = np.cov(train.T), model.selected_sensors_, train.mean(axis=0)
    expected = mean + (truth - mean)[:, S] @ np.linalg.solve(
        K[np.ix_(S, S)] + model.noise_variance_ * np.eye(5), K[S]
    )
    assert_allclose(model.predict(truth[:, S]), expected, atol=1e-8)
    assert_allclose(model.predict(truth[0, S]), expected[0], atol=1e-8)


@pytest.mark.parametrize("count, noise", [(3, 0.2), (12, 0.2), (12, 1.0)])
def test_two_deviations_cover_about_95_percent(count, noise):
    model, truth = (
        osn.SparseReconstructor(count).fit(gaussian_fields(120, noise)),
        gaussian_fields(500, noise, seed=1),
    )
    fields, deviations = model.predict(readings_of(model, truth), return_std=True)
    assert 0.93 < np.mean(np.abs(fields - truth) <= 2 * deviations) < 0.98


def test_masks_missing_readings_and_constraints():
    train = gaussian_fields(40)
    train[:, :2, :3], train[:, 7, 9] = np.nan, 1.0
    model = osn.SparseReconstructor(6, constraints=[osn.MinDistance(3), osn.Require([44])]).fit(
        train
    )
    assert 44 in model.selected_sensors_ and pdist(model.design_.positions).min() >= 3
    readings = readings_of(model, train[[0, 0, 0]])
    readings[1, :3] = readings[2] = np.nan
    fields, deviations = model.predict(readings, return_std=True)
    assert np.array_equal(np.isnan(fields[1]), np.isnan(train[0])) and fields[
        0, 7, 9
    ] == pytest.approx(1)
    assert (np.diff(np.nansum(deviations, axis=(1, 2))) > 0).all()
    assert_allclose(fields[2], train.mean(axis=0))


def test_works_in_scikit_learn():
    X = gaussian_fields(45).reshape(45, -1)
    assert clone(osn.SparseReconstructor(4, rank=3)).get_params()["rank"] == 3
    assert cross_val_score(osn.SparseReconstructor(8), X, cv=3).min() > 0.9
    assert cross_val_predict(osn.SparseReconstructor(4), X, cv=3).shape == X.shape
    assert GridSearchCV(osn.SparseReconstructor(1), {"n_sensors": [1, 8]}, cv=3).fit(
        X
    ).best_params_ == {"n_sensors": 8}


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
        (
            lambda: osn.SparseReconstructor(3).fit(gaussian_fields(20)).predict([[1, 2]]),
            r"shaped \(time, 3\)",
        ),
        (
            lambda: osn.SparseReconstructor(2).fit(gaussian_fields(20)).predict([1, np.inf]),
            "infinity",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("count", [1, 2])
def test_passes_the_checks_of_scikit_learn(count):
    pytest.importorskip("sklearn", "1.6")
    declared = {"check_fit2d_predict1d": "a vector is one snapshot"}
    if count == 1:
        declared["check_n_features_in_after_fitting"] = "one column is the one sensor's readings"
    results = check_estimator(osn.SparseReconstructor(count), expected_failed_checks=declared)
    failed = {result["check_name"] for result in results if result["status"] == "xfail"}
    assert failed == set(declared)


def fitted(data, count=4):
    """A model of the first 30 snapshots, the others, and their reconstruction from plain arrays."""
    model = osn.SparseReconstructor(count).fit(data[:30])
    return model, data[30:], model.predict(readings_of(model, np.asarray(data[30:])))


def grid():
    coords = {"lat": 50 + 0.1 * np.arange(8), "lon": 36.0 * np.arange(10)}
    values = gaussian_fields(35)
    values[:, 0, :2] = np.nan
    return xarray.DataArray(values, coords, ("time", "lat", "lon"), name="heat")


@pytest.fixture(scope="module")
def on_grid():
    return fitted(grid())


REARRANGEMENTS = {
    "transposed": lambda f: f.transpose("lon", "time", "lat"),
    "flipped": lambda f: f.sortby("lat", ascending=False),
    "rolled": lambda f: f.roll(lon=3, roll_coords=True),
    "from -180": lambda f: f.assign_coords(lon=(f.lon + 180) % 360 - 180).sortby("lon"),
    "wider": lambda f: f.reindex(lat=[49.9, *f.lat.values]),
    "single precision": lambda f: f.assign_coords(lat=f.lat.astype("f4"))[:, ::-1],
    "renamed": lambda f: f.rename(lat="latitude", lon="longitude", time="step")[:, ::-1],
    "stacked": lambda f: f.stack(cell=["lon", "lat"]),
    "table": lambda f: f.stack(cell=["lon", "lat"]).to_pandas(),
    "dataset": lambda f: f.T.to_dataset().assign(other=2 * f),
    "no coordinates": lambda f: f.drop_vars(["lat", "lon"]).T,
    "one coordinate": lambda f: f.drop_vars("lon")[:, ::-1].T,
    "no names": lambda f: xarray.DataArray(f.values),
}


@pytest.mark.parametrize("change", REARRANGEMENTS)
def test_a_grid_is_read_by_its_labels(on_grid, change):
    model, test, expected = on_grid
    assert_allclose(model.predict(REARRANGEMENTS[change](test)), expected)
    assert model.score(REARRANGEMENTS[change](test)) == pytest.approx(model.score(test.values))


def test_points_are_read_by_their_coordinates_or_else_in_order(on_grid):
    model, test, expected = on_grid
    rows, columns = np.unravel_index(model.selected_sensors_, (8, 10))
    points = test.isel(lat=xarray.Variable("site", rows), lon=xarray.Variable("site", columns))
    assert_allclose(model.predict(points[:, ::-1]), expected)
    assert_allclose(model.predict(points.drop_vars(["lat", "lon"]).T), expected)
    assert_allclose(model.predict(points[0, ::-1]), expected[0])


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f: f.assign_coords(lat=f.lat + 0.05), "lacks 4 of the 4 cells"),
        (lambda f: xarray.concat([f, f], "lat"), "repeats 4 of the 4 cells"),
        (lambda f: f.expand_dims(member=2), "which cell is which"),
        (lambda f: f.drop_vars(["lat", "lon"]).rename(lat="a", lon="b"), "which cell is which"),
        (lambda f: f.drop_vars("lat")[:, 1:], "which cell is which"),
    ],
)
def test_another_grid_is_refused(on_grid, change, message):
    model, test, _ = on_grid
    with pytest.raises(osn.InvalidInputError, match=message):
        model.predict(change(test))


def test_one_square_field_is_not_taken_for_readings():
    square = xarray.DataArray(gaussian_fields(35)[:, :6, :6], dims=("time", "y", "x"))
    model, test, expected = fitted(square, 6)
    assert_allclose(model.predict(test[0].T), expected[0])
    assert model.score(test[0].T) == model.score(test.values[:1])


def test_a_curvilinear_grid_is_read_by_its_coordinates():
    y, x = np.indices((8, 10))
    coords = {"lat": (("y", "x"), y + 0.1 * x), "lon": (("y", "x"), x - 0.2 * y)}
    field = xarray.DataArray(gaussian_fields(35), coords, ("time", "y", "x"))
    model, test, expected = fitted(field)
    assert_allclose(model.predict(test[:, ::-1].T), expected)


@pytest.mark.parametrize(
    "columns",
    [
        list("abcdefghij"),
        range(10),
        range(1, 11),
        pd.MultiIndex.from_product([["a", "b"], range(5)]),
        0.5 * np.arange(10),
        pd.date_range("2020", periods=10),
    ],
    ids=["text", "default", "numbers", "levels", "depths", "dates"],
)
def test_a_table_is_read_by_its_column_names(columns):
    model, test, expected = fitted(pd.DataFrame(gaussian_fields(35)[:, 0], columns=columns))
    readings = test.iloc[:, model.selected_sensors_]
    assert_allclose(model.predict(readings.iloc[:, ::-1]), expected)
    assert_allclose(model.predict(readings.iloc[0, ::-1]), expected[0])
    assert_allclose(model.predict(pd.DataFrame(readings.values)), expected)
    assert_allclose(model.predict(test.iloc[:, ::-1]), expected)
    assert model.score(test.iloc[:, ::-1]) == pytest.approx(model.score(test.values))
    with pytest.raises(osn.InvalidInputError, match="lacks 1 of the 4 cells"):
        model.predict(test.drop(columns=readings.columns[0]).iloc[:, ::-1])


def test_station_names_pass_between_tables_and_arrays():
    table = pd.DataFrame(gaussian_fields(35)[:, 0], columns=list("abcdefghij"))
    array = xarray.DataArray(table.values, {"station": list(table)}, ("time", "station"))
    for train in array, table:
        model, _, expected = fitted(train)
        assert_allclose(model.predict(table[30:].iloc[:, ::-1].assign(note="dry")), expected)
        assert_allclose(model.predict(array[30:, ::-1].T), expected)
    assert list(model.feature_names_in_) == list(table)
    assert not hasattr(model.fit(table.values), "feature_names_in_")


def test_repeated_names_are_read_only_in_their_order():
    table = pd.DataFrame(gaussian_fields(35)[:, 0], columns=list("aabbccddee"))
    model, test, expected = fitted(table)
    assert_allclose(model.predict(test), expected)
    assert_allclose(model.predict(test.iloc[:, model.selected_sensors_]), expected)
    with pytest.raises(osn.InvalidInputError, match="lacks"):
        model.predict(test.iloc[:, ::-1])
