import subprocess
import sys

import numpy as np
import pandas
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.optimize import least_squares

import optisense as osn

TIMES, POINTS = np.linspace(0, 2, 21), np.linspace(0.1, 1, 10)
NOMINAL, TRUTH = np.array([1.0, 0.8, 3.0]), np.array([1.2, 0.7, 3.2])
QUADRATURE = np.r_[0.05, np.full(19, 0.1), 0.05]


def wave(x, t, theta):
    return theta[0] * np.exp(-theta[1] * t * x[0]) * np.sin(theta[2] * x[0] + t)


def waves(x, theta, times=TIMES):
    return wave([np.asarray(x)], times[:, None], theta)


def model(**options):
    return osn.ParametricModel(wave, NOMINAL, POINTS, TIMES, **options)


def kernel(distance):
    return 1e-3 * np.exp(-distance / 0.5)


def plant(dt=1.0, scale=0.9, **options):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((3, 3))
    A = scale * A / np.abs(np.linalg.eigvals(A)).max() - (0 if dt else np.eye(3))
    return osn.LTISystem(
        A,
        rng.standard_normal((6, 3)),
        rng.standard_normal((3, 2)),
        dt=dt,
        positions=range(6),
        **options,
    )


def agrees(result, slack=0.0):
    """Every entry of the covariance, and the bias, is within four Monte Carlo errors."""
    runs, std = len(result.errors), np.sqrt(result.predicted.diagonal())
    assert (
        np.abs((result.observed - result.predicted) / std / std[:, None]).max()
        < 4 * np.sqrt(2 / runs) + slack
    )
    assert np.abs(result.bias / std).max() < 4 / np.sqrt(runs)


@pytest.fixture(scope="module")
def plate():
    return osn.examples.holed_plate(8)


SENSORS = {
    "per site": (osn.PointSensors(noise_variance=np.linspace(1, 3, 10) * 1e-4), {}),
    "grades": (
        osn.PointSensors(grades={"a": (1e-4, 2), "b": (1e-3, 1)}),
        {"grades": ["b", "a", "b"]},
    ),
    "correlated": (osn.PointSensors(noise_covariance=kernel), {}),
    "cells": (osn.CellSensors(noise_variance=1e-4), {"weights": [0.5, 0.3, 0.2]}),
    "scanning": (
        osn.ScanningSensors(osn.PointSensors(noise_variance=1e-4), [0, 0.75, 2]),
        {"stages": [1, 0, 1]},
    ),
    "both": (
        osn.ScanningSensors(osn.PointSensors(noise_covariance=kernel), 2),
        {"stages": [1, 0, 1]},
    ),
}


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", SENSORS)
def test_parameters_are_recovered_with_the_promised_covariance(name, discrete):
    sensors, layout = SENSORS[name]
    design = osn.Problem(model(discrete=discrete), sensors).evaluate([8, 2, 5], **layout)
    x = POINTS[design.indices]
    assert_allclose(design.estimate(waves(x, TRUTH)).value, TRUTH, rtol=1e-8)
    assert_allclose(
        design.estimate(waves(x, NOMINAL)).covariance, np.linalg.inv(design.information), rtol=1e-6
    )
    agrees(design.validate(4000, linear=True))


def test_fit_matches_scipy_through_gaps_with_correlated_noise_and_a_prior():
    prior, mean = np.array([50.0, 0.0, 200.0]), np.array([1.1, 0.0, 3.1])
    design = osn.Problem(model(), osn.PointSensors(noise_covariance=kernel), prior=prior).evaluate(
        [8, 2, 5]
    )
    x, rng = POINTS[design.indices], np.random.default_rng(0)
    readings = waves(x, TRUTH) + 0.1 * rng.standard_normal((21, 3))
    readings[rng.random(readings.shape) < 0.3] = np.nan
    kept, before = ~np.isnan(readings.ravel()), readings.copy()
    covariance = np.kron(np.diag(1 / QUADRATURE), kernel(np.abs(x - x[:, None])))
    L = np.linalg.cholesky(covariance[np.ix_(kept, kept)])

    def residuals(theta):
        return np.r_[
            np.linalg.solve(L, (waves(x, theta) - readings).ravel()[kept]),
            np.sqrt(prior) * (theta - mean),
        ]

    reference = least_squares(residuals, NOMINAL, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    for form in (
        readings,
        np.ma.masked_invalid(readings),
        pandas.DataFrame(readings).astype("Float64"),
    ):
        result = design.estimate(form, prior_mean=mean)
        assert_allclose(result.value, reference.x, rtol=1e-7)
        assert_allclose(
            result.covariance, np.linalg.inv(reference.jac.T @ reference.jac), rtol=1e-5
        )
    assert result.field is None and "+-" in repr(result)
    np.testing.assert_array_equal(readings, before)
    agrees(design.validate(200))


def test_patches_other_times_and_paths():
    times = np.array([0.0, 0.13, 0.5, 1.11, 1.9])
    design = osn.Problem(model(), osn.PatchSensors(0.05)).evaluate([2, 6])
    fine = (np.arange(4000) + 0.5) / 40000 - 0.05
    readings = np.transpose([waves(x + fine, TRUTH, times).mean(axis=1) for x in POINTS[[2, 6]]])
    assert_allclose(design.estimate(readings, times=times).value, TRUTH, rtol=1e-6)

    paths = np.array([[[0.1], [0.9]], [[1.0], [0.5]]])
    design = osn.Problem(model(), osn.MobileSensors(1.0, noise_variance=1e-4)).evaluate(
        paths, [0.7, 0.3]
    )
    x = np.c_[0.1 + 0.4 * TIMES, 1 - 0.25 * TIMES]
    assert_allclose(design.estimate(waves(x, TRUTH)).value, TRUTH, rtol=1e-8)
    assert_allclose(
        design.estimate(waves(x, NOMINAL)).std ** 2,
        np.linalg.inv(design.information).diagonal(),
        rtol=0.03,
    )


def test_given_sensitivities_take_deviations():
    g = np.random.default_rng(0).standard_normal((21, 10, 3))
    for theta, origin in (None, 0), (NOMINAL, NOMINAL):
        design = osn.select(
            osn.ParametricModel.from_sensitivities(g, POINTS, TIMES, theta=theta), 2
        )
        result = design.estimate(g[:, design.indices] @ [0.1, 0.2, 0.3])
        assert_allclose(result.value, origin + np.array([0.1, 0.2, 0.3]))
        assert_allclose(result.covariance, np.linalg.inv(design.information))


def test_plate_parameters_match_scipy(plate):
    design = osn.select(plate, 3, sensors=osn.PointSensors(noise_variance=1e-4))
    truth = np.array([0.03, 0.45, 0.2])
    exact = plate.solve(truth)[:, design.indices]
    assert_allclose(design.estimate(exact).value, truth, rtol=1e-7)
    readings = exact + 0.05 * np.random.default_rng(0).standard_normal(exact.shape)
    roots = np.sqrt(np.r_[0.5, np.ones(len(exact) - 2), 0.5])[:, None]
    reference = least_squares(
        lambda t: (roots * (plate.solve(t)[:, design.indices] - readings)).ravel(), truth
    )
    assert_allclose(design.estimate(readings).value, reference.x, rtol=1e-4)
    assert_allclose(design.estimate(exact[::2], times=plate.times[::2]).value, truth, rtol=1e-7)


def test_plate_monte_carlo_agrees_and_the_optimum_beats_random_layouts(plate):
    problem = osn.Problem(plate, osn.PointSensors(noise_variance=1e-6), n_sensors=3)
    design = osn.Auto().select(problem)
    result = design.validate(120)
    assert_allclose(result.predicted, np.linalg.inv(design.information))
    agrees(result)
    linear = design.validate(120, linear=True)
    assert (
        0
        < np.abs((result.errors - linear.errors) / np.sqrt(result.predicted.diagonal())).max()
        < 0.1
    )
    inner, rng = (
        np.setdiff1d(problem.candidates, plate.mesh.boundary_nodes()),
        np.random.default_rng(0),
    )
    for _ in range(8):
        other = problem.evaluate(rng.choice(inner, 3, replace=False)).validate(120, linear=True)
        assert np.linalg.det(other.observed) > np.linalg.det(result.observed)


def test_validation_shows_where_the_linear_prediction_fails():
    system = osn.ParametricModel(
        lambda x, t, theta: x[0] * (theta[0] + 30 * theta[0] ** 3), [0.0], [1.0], [0.0]
    )
    design = osn.select(system, 1)
    assert design.validate(60).to_frame()["ratio"].item() < 0.2
    agrees(design.validate(2000, linear=True))


@given(st.integers(0, 999), st.sampled_from([1, 2]))
def test_regression_is_weighted_least_squares_in_each_row(seed, components):
    rng = np.random.default_rng(seed)
    F, variance = rng.standard_normal((8, components, 3)), rng.uniform(0.1, 2, (8, components))
    sensors = (
        osn.VectorSensors(noise_variance=variance)
        if components > 1
        else osn.PointSensors(None, variance)
    )
    design = osn.Problem(osn.Regression(F), sensors).evaluate(chosen := rng.permutation(8)[:6])
    readings = rng.standard_normal((3, 6, components))
    readings[1, rng.integers(6), 0] = np.nan
    shaped = readings if components > 1 else readings[..., 0]
    result, gain = design.estimate(shaped), variance[chosen].ravel() ** -0.5
    for row, value, covariance in zip(readings.reshape(3, -1), result.value, result.covariance):
        kept = ~np.isnan(row)
        Z = (F[chosen].reshape(-1, 3) * gain[:, None])[kept]
        assert_allclose(value, np.linalg.lstsq(Z, (row * gain)[kept], rcond=None)[0], atol=1e-9)
        assert_allclose(covariance, np.linalg.inv(Z.T @ Z), atol=1e-9)
    assert_allclose(design.estimate(shaped[1]).std, result.std[1])


def test_own_systems_and_sensors_work_through_their_factors():
    Z, x = np.random.default_rng(0).standard_normal((6, 5, 3)), np.array([1.0, -2.0, 0.5])

    class Own(osn.System):
        estimates = ("parameters",)

        def factors(self, estimate):
            return Z

    class Gradient(osn.SensorModel):
        def factors(self, system, estimate):
            return np.diff(system.factors(estimate), axis=0)

    for sensors, readings in (
        (osn.PointSensors(noise_variance=0.3), (Z[[2, 0]] @ x).T),
        (Gradient(), ((Z[[3, 1]] - Z[[2, 0]]) @ x).T),
        (
            osn.VectorSensors(components=2, noise_variance=[1, 4]),
            (Z.reshape(3, 2, 5, 3)[[2, 0]] @ x).transpose(2, 0, 1),
        ),
    ):
        design = osn.Problem(Own(), sensors).evaluate([2, 0])
        result = design.estimate(readings)
        assert_allclose(result.value, x)
        assert_allclose(result.covariance, np.linalg.inv(design.information))
        agrees(design.validate(2000))


@pytest.mark.parametrize("horizon", [None, 12])
@pytest.mark.parametrize("dt", [None, 0.5])
def test_initial_state(dt, horizon):
    system, x = plant(dt, horizon=horizon), np.array([1.0, -2.0, 0.5])
    design = osn.Problem(system, osn.PointSensors(noise_covariance=kernel)).evaluate([4, 1])
    times = None if dt else np.linspace(0, 1, 700) ** 2 * (horizon or 60)
    flows = (
        [np.linalg.matrix_power(system.A, k) for k in range(horizon or 200)]
        if dt
        else expm(times[:, None, None] * system.A)
    )
    readings = system.C[[4, 1]] @ flows @ x
    ratios = np.linalg.eigvals(
        design.estimate(readings, times=times).covariance @ design.information
    )
    assert_allclose(
        ratios, 1, rtol=1e-9 if dt else 2e-3
    )  # the trapezoid rule stands for the integral
    readings[::3, 0] = readings[1] = np.nan
    assert_allclose(design.estimate(readings, times=times).value, x)
    agrees(design.validate(1000))


def test_a_response_too_long_to_sample_is_validated_too():
    agrees(
        osn.Problem(plant(scale=0.99999), osn.PointSensors(noise_covariance=kernel))
        .evaluate([4, 1])
        .validate()
    )


def test_initial_field_on_a_mesh_with_sources_and_boundary_values():
    mesh = skfem.MeshLine(np.linspace(0, 1, 7))

    def rod(initial):
        return osn.HeatPlate(
            mesh, 0.05, source=2.0, boundary=lambda t: 1 + t, initial=initial, n_steps=2000
        )

    truth = rod(lambda x: 1 + np.sin(3 * np.pi * x[0]) + x[0] * (1 - x[0]))
    points = np.array([0.1, 0.3, 0.55, 0.7, 0.9])
    states, times = truth.solve(), truth.times
    readings = np.array([np.interp(points, mesh.p[0], state) for state in states])
    design = osn.Problem(rod(1.0), osn.PointSensors(points)).evaluate(range(5))
    for rows in slice(None, None, 50), [7, 31, 100, 455, 1999]:
        result = design.estimate(readings[rows], times=times[rows])
        assert_allclose(result.field, states[0], atol=1e-3)
        assert_allclose(result.value, states[0, 1:-1], atol=1e-3)
        assert_allclose(result.field_std, np.r_[0, result.std, 0])
    design = design.problem.replace(estimate="state").evaluate(range(5))
    assert_allclose(
        design.estimate(readings[::500], times=times[::500]).field, states[::500], atol=1e-9
    )
    with pytest.raises(osn.InvalidInputError, match="boundary values depend on t"):
        design.estimate(readings[::500])
    agrees(design.validate())


@pytest.mark.parametrize("components", [1, 2])
def test_snapshots_come_back_with_their_mean_and_mask(components):
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(40) / 10
    data = 5 + np.tensordot(
        np.c_[np.cos(angles), np.sin(angles)], rng.standard_normal((2, 4, 5, components)), 1
    )
    data[:, 0, :2] = np.nan
    data = data if components > 1 else data[..., 0]
    system = osn.PODROM(data, 2, 1.5, component_dim=3 if components > 1 else None, horizon=6)
    for estimate, truth in ("state", data[:6]), ("initial_state", data[0]):
        design = osn.select(system, 3, estimate=estimate)
        result = design.estimate(data.reshape(40, 20, *data.shape[3:])[:6, design.indices])
        assert_allclose(result.field, truth)
        np.testing.assert_array_equal(np.isnan(result.field_std), np.isnan(truth))
    design = osn.select(system, 1, estimate="state", prior=1.0)
    assert_allclose(
        design.estimate(np.full((1, *data.shape[3:]), np.nan), prior_mean=data[3]).field, data[3]
    )


def test_reduced_initial_state():
    A = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (80, 80), format="csr") * 100
    small = osn.LTISystem(A).reduced(4, purpose="gramian")
    design, z, times = osn.select(small, 4), np.array([1.0, 0.5, -1, 2]), np.linspace(0.1, 2, 12)
    states = expm(times[:, None, None] * A.toarray()) @ small.basis @ z
    result = design.estimate(states[:, design.indices], times=times)
    assert_allclose(result.field, small.basis @ z, atol=1e-3)
    agrees(design.validate(1000))


def textbook(F, Q, C, R, readings, x, P):
    before, after = [], []
    for y in readings:
        before.append((x, P))
        if (seen := ~np.isnan(y)).any():
            K = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + R[np.ix_(seen, seen)])
            x, P = x + K @ (y[seen] - C[seen] @ x), P - K @ C[seen] @ P
        after.append((x, P))
        x, P = F @ x, F @ P @ F.T + Q
    return [[np.array(part) for part in zip(*steps)] for steps in (after, before)]


@pytest.mark.parametrize(("dt", "predicted"), [(1.0, False), (1.0, True), (None, False)])
@pytest.mark.parametrize("chosen", [[4, 1], [5, 0, 2, 3]])
def test_filter_matches_the_textbook_through_gaps(dt, predicted, chosen):
    system, rng = plant(dt), np.random.default_rng(0)
    sensors = osn.PointSensors(noise_covariance=lambda d: np.exp(-d / 3))
    design = osn.Problem(system, sensors, osn.KalmanTrace(predicted=predicted)).evaluate(chosen)
    readings = rng.standard_normal((40, len(chosen)))
    readings[rng.random(readings.shape) < 0.3] = readings[10:15] = np.nan
    F, Q, R = (
        system.A,
        system.B @ system.B.T,
        np.exp(-np.abs(np.subtract.outer(chosen, chosen)) / 3),
    )
    if not dt:
        block = expm(0.1 * np.block([[-F, Q], [0 * F, F.T]]))
        F, Q, R = block[3:, 3:].T, block[3:, 3:].T @ block[:3, 3:], R / 0.1
    for x, P, options in (
        (np.zeros(3), solve_discrete_lyapunov(F, Q), {}),
        (np.ones(3), 2 * np.eye(3), {"initial_estimate": 1, "initial_covariance": 2}),
    ):
        result = design.estimate(readings, times=None if dt else 0.1 * np.arange(40), **options)
        value, covariance = textbook(F, Q, system.C[chosen], R, readings, x, P)[predicted]
        assert_allclose(result.value, value, atol=1e-9)
        assert_allclose(result.covariance, covariance, atol=1e-9)
    if len(chosen) == 2:
        check = design.validate(1000)
        assert np.trace(check.predicted) == pytest.approx(design.value)
        agrees(check)


def test_filter_of_an_unstable_plant_with_a_prior():
    design = osn.Problem(plant(scale=1.3), criterion=osn.KalmanTrace(), prior=[0.5, 0, 2]).evaluate(
        [3]
    )
    result = design.estimate(np.zeros(80), prior_mean=np.zeros((80, 3)))
    assert np.trace(result.covariance[-1]) == pytest.approx(design.value)
    agrees(design.validate(2000))
    with pytest.raises(osn.InvalidInputError, match="prior_mean="):
        design.estimate(np.zeros(80))


def test_filter_tracks_a_simulated_field_on_a_reduced_mesh():
    system = osn.examples.advection_1d()
    design = osn.Problem(system, osn.PointSensors(noise_variance=1e-3), osn.KalmanTrace()).evaluate(
        [40, 76]
    )
    assert design.reduction is not None
    run = osn.simulate(design, 6.0, n_steps=300)
    noise = np.sqrt(1e-3 / 0.02) * np.random.default_rng(0).standard_normal((301, 2))
    result = design.estimate(run.states[:, design.indices] + noise, times=run.times)
    assert (
        0.3
        < np.mean((result.field - run.states)[100:] ** 2) / np.mean(result.field_std[100:] ** 2)
        < 3
    )
    assert np.std(result.field - run.states) < 0.5 * np.std(run.states)


def test_validation_table_plot_and_seed():
    for size in 1, 3, 15:
        design = osn.select(
            osn.Regression(np.random.default_rng(0).standard_normal((30, size))), 16
        )
        result = design.validate(2000)
        table = result.to_frame()
        assert_allclose(table["observed_variance"], result.errors.var(axis=0, ddof=1))
        assert_allclose(
            table["variance_error"], table["observed_variance"] * np.sqrt(2 / 2000), rtol=0.15
        )
        assert "2000 runs" in repr(result)
        figure = result.plot()
        assert_allclose(figure.axes[1].containers[0][0].get_ydata(), table["ratio"])
        pyplot.close(figure)
    assert np.array_equal(design.validate(2000).errors, result.errors)
    assert not np.array_equal(design.validate(2000, seed=1).errors, result.errors)


def test_bad_input_is_named():
    fit = osn.Problem(model()).evaluate([2, 5])
    readings, gappy = waves(POINTS[[2, 5]], TRUTH), np.full((21, 2), np.nan)
    gappy[3] = 1.0
    rows = osn.Problem(osn.Regression([[1, 0], [2, 0], [0, 1]]))
    flowing, stepping = osn.select(plant(None), 2), osn.select(plant(), 2)
    bounded = osn.select(
        osn.ParametricModel(lambda x, t, theta: x[0] * np.tanh(theta[0]), [0.0], [1.0], [0.0]), 1
    )
    robust = osn.select(osn.Scenarios([plant(), plant(scale=0.5)]), 2, criterion=osn.KalmanTrace())
    for call, words in [
        (lambda: fit.estimate(readings.T), r"shaped \(21, 2\), not \(2, 21\)"),
        (lambda: fit.estimate(gappy), "too few readings: 2 cannot determine 3"),
        (lambda: fit.estimate(readings * np.inf), "infinity"),
        (lambda: fit.estimate([["a", "b"]]), "array of numbers"),
        (lambda: fit.estimate(readings, times=TIMES[::-1]), "must increase"),
        (lambda: fit.estimate(readings, prior_mean=TRUTH), "needs a prior"),
        (lambda: fit.estimate(readings, start=[1, 2]), r"start must be .*\(3,\)"),
        (lambda: fit.estimate(readings, initial_estimate=0), "KalmanTrace"),
        (lambda: fit.validate(1), "runs"),
        (lambda: bounded.estimate([2.0]), "did not converge"),
        (lambda: bounded.validate(50), "noise is too large.*linear=True"),
        (lambda: rows.evaluate([0, 1]).estimate([1, 2]), "singular"),
        (lambda: rows.evaluate([0, 1]).validate(), "singular"),
        (
            lambda: rows.evaluate([0, 1, 2]).estimate([[1, 2, 3], [1, 2, np.nan]]),
            "singular in row 1",
        ),
        (lambda: flowing.estimate(readings), "give times="),
        (lambda: stepping.estimate(readings, times=TIMES), "for continuous time"),
        (lambda: stepping.estimate(np.empty((0, 2))), "must be shaped"),
        (lambda: robust.estimate(readings), "Scenarios.*replace"),
        (lambda: robust.validate(), "Scenarios.*replace"),
        (lambda: osn.simulate(robust, 10), "Scenarios.*replace"),
    ]:
        with pytest.raises(osn.InvalidInputError, match=words):
            call()
    single = robust.problem.replace(system=robust.problem.system.systems[0]).evaluate(robust)
    assert single.estimate(readings).value.shape == (21, 3)


def test_estimation_does_not_import_scikit_learn():
    subprocess.run(
        [
            sys.executable,
            "-c",
            "import sys, optisense.estimation; assert 'sklearn' not in sys.modules",
        ],
        check=True,
    )
