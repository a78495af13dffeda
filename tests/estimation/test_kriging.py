"""Estimates of Gaussian fields, against dense kriging, scikit-learn and simulation."""

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import optisense as osn

SITES = np.random.default_rng(0).random((60, 2))
P = np.exp(-cdist(SITES, SITES) / 0.4)
CHOSEN = [3, 11, 25, 40, 52]
POINTS = np.array([[0.2, 0.3], [0.7, 0.25], [0.55, 0.8]])
TIMES = np.array([0.1, 0.4, 0.7, 1.0])


def layout(system, chosen=CHOSEN, criterion=None, **sensors):
    return osn.Problem(system, osn.PointSensors(**sensors), criterion).evaluate(chosen)


def kriging(P, Z, noise, mean, readings):
    taken = ~np.isnan(readings)
    Z, noise = Z[taken], noise[np.ix_(taken, taken)]
    gain = P @ Z.T @ np.linalg.pinv(Z @ P @ Z.T + noise, 1e-12)
    return mean + gain @ (readings[taken] - Z @ mean), P - gain @ Z @ P


@pytest.mark.parametrize("criterion", [None, osn.Entropy(), osn.EOptimality()])
@pytest.mark.parametrize("shared", [False, True])
def test_rows_with_gaps_match_dense_kriging(criterion, shared):
    noise = 0.05 * (np.exp(-cdist(SITES, SITES) / 0.1) if shared else np.eye(60))
    options = {"noise_covariance": noise} if shared else {"noise_variance": 0.05}
    design = layout(osn.GaussianField(P, SITES, mean=SITES[:, 0]), CHOSEN, criterion, **options)
    readings = np.random.default_rng(1).normal(size=(4, 5))
    readings[1, 2] = readings[3] = np.nan
    result, Z = design.estimate(readings), np.eye(60)[design.indices]
    for row, taken in enumerate(readings):
        mean, covariance = kriging(P, Z, Z @ noise @ Z.T, SITES[:, 0], taken)
        np.testing.assert_allclose(result.field[row], mean, atol=1e-9)
        np.testing.assert_allclose(result.covariance[row], covariance, atol=1e-9)
        np.testing.assert_allclose(result.field_std[row] ** 2, covariance.diagonal(), atol=1e-9)
    np.testing.assert_allclose(design.estimate(readings[0]).value, result.value[0])
    means = np.arange(4.0)[:, None] + SITES[:, 0]
    moved = design.estimate(readings + np.arange(4)[:, None], prior_mean=means)
    np.testing.assert_allclose(moved.value, result.value + np.arange(4)[:, None], atol=1e-9)


def test_a_large_grid_read_between_its_sites_matches_scikit_learn():
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 80), np.linspace(0, 1, 50)), axis=-1)
    field = osn.GaussianField(osn.Matern(0.3, std=2.0), grid)
    design = layout(field, range(9), osn.InformationGain(), points=SITES, noise_variance=0.01)
    readings = np.sin(5 * design.positions[:, 0])
    process = GaussianProcessRegressor(4 * kernels.Matern(0.3), alpha=0.01, optimizer=None)
    mean, std = process.fit(design.positions, readings).predict(grid.reshape(-1, 2), True)
    result = design.estimate(readings)
    np.testing.assert_allclose(result.field, mean.reshape(50, 80), atol=1e-8)
    np.testing.assert_allclose(result.field_std, std.reshape(50, 80), atol=1e-8)
    with pytest.raises(osn.InvalidInputError, match="4,000 unknowns is too large.*field_std"):
        _ = result.covariance


def test_noise_free_readings_are_interpolated():
    design = layout(osn.GaussianField(P), criterion=osn.Entropy(), noise_variance=0)
    result = design.estimate(np.arange(5.0))
    np.testing.assert_allclose(result.value[CHOSEN], np.arange(5), atol=1e-10)
    np.testing.assert_allclose(result.std[CHOSEN], 0, atol=1e-6)
    table = design.validate(50).to_frame()
    assert np.isfinite(table.to_numpy()).all()
    assert (table["predicted_variance"].iloc[CHOSEN] == 0).all()


def test_more_noise_free_readings_than_a_singular_prior_has_directions():
    design = layout(osn.GaussianField(SITES @ SITES.T), criterion=osn.Entropy(), noise_variance=0)
    truth = SITES @ [2.0, -1.0]
    np.testing.assert_allclose(design.estimate(truth[CHOSEN]).value, truth, atol=1e-9)
    with pytest.warns(UserWarning, match="contradict the prior"):
        design.estimate(np.arange(5.0))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.05, 1), st.floats(1e-4, 1), st.sets(st.integers(0, 59), min_size=1, max_size=9))
def test_simulated_errors_match_the_posterior_variance(length, noise, chosen):
    field = osn.GaussianField(osn.Matern(length), SITES)
    design = layout(field, sorted(chosen), noise_variance=noise)
    check = design.validate(2000)
    assert check.predicted_variance.mean() == pytest.approx(design.value, rel=1e-6)
    assert abs(check.ratio - 1) < 4 * check.ratio_error < 0.15
    assert check.coverage == pytest.approx(0.95, abs=0.02)
    np.testing.assert_allclose(check.observed_variance, check.predicted_variance, rtol=0.16)
    np.testing.assert_allclose(check.observed, check.predicted, atol=0.16 * check.predicted.max())


@pytest.fixture(scope="module")
def plate():
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 8)] * 2).with_defaults()
    return osn.AdvectionDiffusion(mesh, 0.05, velocity=[0.2, 0.0], boundary={"left": 0})


def response(plate, times):
    """The readings by the initial state, shaped (times, points, states)."""
    F = np.linalg.solve(plate.E.toarray(), plate.A.toarray())
    rows = (plate.interpolation_matrix(POINTS) @ plate.C).toarray()
    return np.array([rows @ expm(t * F) for t in times])


def watching(plate, criterion, times=None, **options):
    sensors = osn.PointSensors(POINTS, noise_variance=0.01, times=times)
    return osn.Problem(plate, sensors, criterion, prior=2.0, **options).evaluate([0, 1, 2])


@pytest.mark.parametrize("criterion", [osn.PosteriorVariance(), osn.EOptimality()])
def test_readings_at_the_sensors_times_give_the_initial_field(plate, criterion):
    design, Z = watching(plate, criterion, TIMES), response(plate, TIMES)
    size = Z.shape[2]
    readings = Z @ np.linspace(0, 1, size)
    readings[2, 1] = np.nan
    mean, covariance = kriging(
        np.eye(size) / 2, Z.reshape(12, -1), 0.01 * np.eye(12), np.zeros(size), readings.ravel()
    )
    result = design.estimate(readings, prior_mean=0)
    np.testing.assert_allclose(result.field, plate.C @ mean, atol=5e-3)
    np.testing.assert_allclose(result.covariance, covariance, atol=2e-3)
    check = design.validate(1000)
    assert check.observed.trace() == pytest.approx(check.predicted.trace(), rel=0.05)
    with pytest.raises(osn.InvalidInputError, match="their own times"):
        design.estimate(readings, times=TIMES / 2)
    with pytest.raises(osn.InvalidInputError, match=r"shaped \(4, 3\)"):
        design.estimate(readings.T)


@pytest.mark.parametrize("silent", [[], [1]])
def test_a_continuous_watch_agrees_with_the_dense_fit(plate, silent):
    times = plate.horizon * np.linspace(0, 1, 150) ** 2
    Z = response(plate, times)
    readings = Z @ np.linspace(0, 1, Z.shape[2])
    readings[:, silent] = np.nan
    design = watching(plate, osn.InformationGain())
    found = design.estimate(readings, times=times)
    dense = watching(plate, osn.EOptimality()).estimate(readings, times=times)
    np.testing.assert_allclose(found.field, dense.field, atol=0.01)
    np.testing.assert_allclose(found.field_std, dense.field_std, atol=0.01)
    readings[5, 0] = np.nan
    with pytest.raises(osn.InvalidInputError, match="no gaps"):
        design.estimate(readings, times=times)


def test_a_source_is_estimated_whatever_the_criterion(plate):
    found = [
        watching(plate, criterion, estimate="source").estimate([1.0, 2.0, 3.0]).field
        for criterion in (osn.PosteriorVariance(), osn.EOptimality())
    ]
    np.testing.assert_allclose(*found)


def test_parameters_read_at_the_sensors_times_have_the_promised_covariance():
    plate = osn.examples.holed_plate(8)
    sensors = osn.PointSensors(noise_variance=1e-6, times=plate.times[[5, 10, -1]])
    design = osn.select(plate, 3, sensors=sensors)
    result = design.estimate(plate.solve()[[5, 10, -1]][:, design.indices])
    np.testing.assert_allclose(result.covariance, np.linalg.inv(design.information), rtol=0.02)


@pytest.mark.parametrize("criterion", [osn.PosteriorVariance(), osn.InformationGain()])
def test_a_dense_system_keeps_its_prior_under_the_bayesian_criteria(criterion):
    problem = osn.Problem(osn.Regression(P), criterion=criterion, prior=2.0)
    design, readings = problem.evaluate(CHOSEN), np.arange(5.0)
    mean, covariance = kriging(np.eye(60) / 2, P[CHOSEN], np.eye(5), np.zeros(60), readings)
    np.testing.assert_allclose(design.estimate(readings).value, mean, atol=1e-9)
    np.testing.assert_allclose(design.validate(10).predicted, covariance, atol=1e-9)
