import numpy as np
import pytest
import skfem
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_continuous_lyapunov

import optisense as osn

A = np.array([[0.9, 0.4, 0.0], [0.0, 0.5, 0.3], [0.1, 0.0, -0.6]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def layout(system, indices, variance=1e-3, prior=None, **options):
    sensors = osn.PointSensors(noise_variance=variance)
    return osn.Problem(system, sensors, osn.KalmanTrace(**options), prior=prior).evaluate(indices)


def field_model():
    snapshots = 10 + np.random.default_rng(0).normal(size=(30, 4, 5)).cumsum(axis=0)
    snapshots[:, 0, 1] = np.nan
    return snapshots, osn.PODROM(snapshots, 4)


CASES = {
    "continuous": lambda: layout(osn.examples.fourth_order(), [1]),
    "unstable": lambda: layout(osn.LTISystem(A * 3, B=[1, 2, 3]), [0, 1], 0.1),
    "stiff": lambda: layout(osn.LTISystem(np.diag([-1e7, -1]), B=[1e3, 1], C=[[1, 1]]), [0], 1e-6),
    "weighted": lambda: layout(
        osn.LTISystem(-A @ A.T, E=A + np.eye(3)), [0], 0.1, prior=2, weight=[1, 5, 0]
    ),
    "discrete": lambda: layout(osn.LTISystem(A, dt=0.5), [0, 2], 0.5),
    "predicted": lambda: layout(osn.LTISystem(A, dt=0.5), [0, 2], 0.5, predicted=True),
    "mesh": lambda: layout(osn.examples.advection_1d(25), [19]),
    "field": lambda: layout(field_model()[1], [0, 7], 0.5),
}


@pytest.mark.parametrize("case", CASES)
def test_the_mean_squared_error_is_the_trace(case):
    design = CASES[case]()
    result = osn.simulate(design, 30, runs=1500, n_steps=None if design.problem.system.dt else 40)
    assert result.standard_error < 0.02 * design.value
    assert abs(result.mean_squared_error - design.value) < 3.5 * result.standard_error


def test_one_long_step_has_the_distribution_of_plant_and_filter():
    system, start, C = osn.examples.fourth_order(), np.array([1.0, -2, 3, 0]), np.eye(4)[[1]]
    gain = solve_continuous_are(system.A.T, C.T, np.eye(4), 0.01) @ C.T / 0.01
    F = np.block([[system.A, np.zeros((4, 4))], [gain @ C, system.A - gain @ C]])
    steady, step = (
        solve_continuous_lyapunov(F, -block_diag(np.eye(4), 0.01 * gain @ gain.T)),
        expm(0.4 * F),
    )
    design = layout(system, [1], 0.01)
    result = osn.simulate(design, 0.4, initial=start, initial_estimate=0, n_steps=1, runs=200_000)
    ends = np.hstack([result.states[:, 1], result.estimates[:, 1]])
    assert_allclose(ends.mean(axis=0), step[:, :4] @ start, atol=4e-3)
    assert_allclose(np.cov(ends.T), steady - step @ steady @ step.T, atol=2e-3)


@pytest.mark.parametrize("predicted", [False, True])
def test_a_discrete_estimate_is_orthogonal_to_its_error(predicted):
    design = layout(osn.LTISystem(0.7 * A, dt=0.1), [0], 1.0, predicted=predicted)
    result = osn.simulate(design, 2.3, runs=20_000)
    assert_allclose(result.times, 0.1 * np.arange(24))
    estimate, error = result.estimates[:, -1], (result.states - result.estimates)[:, -1]
    assert np.abs(estimate.T @ error / len(error)).max() < 0.04


def test_a_mesh_is_simulated_at_its_nodes_with_the_l2_norm():
    system = osn.examples.advection_1d(25)
    result, x = (
        osn.simulate(layout(system, [19]), 6, initial_estimate=0, n_steps=50),
        system.positions[:, 0],
    )
    assert result.states.shape == (51, 26) and result.standard_error is None
    assert_allclose(
        result.states[0], np.sin(np.pi * (1 - x)) * np.exp(-7 * (x - 1) ** 2), atol=1e-15
    )
    assert not result.estimates[0].any() and not result.states[:, [0, -1]].any()
    e = result.states - result.estimates
    squares = (e[:, 1:] ** 2 + e[:, 1:] * e[:, :-1] + e[:, :-1] ** 2).sum(axis=1) / 75
    assert_allclose(result.errors**2, squares)
    assert result.error_norm**2 == pytest.approx((squares[1:] + squares[:-1]).sum() / 2 * 0.12)


def test_sources_and_boundary_values_drive_plant_and_filter():
    def exact(x, t):
        return t + x[0] * (1 - x[0])

    mesh = skfem.MeshLine(np.linspace(0, 1, 11))
    rod = osn.HeatPlate(mesh, 1.0, disturbance=1e-8, source=3.0, initial=exact, boundary=exact)
    result = osn.simulate(layout(rod, [5]), 2, n_steps=4)
    assert_allclose(
        [result.states, result.estimates], [exact(mesh.p, result.times[:, None])] * 2, atol=1e-6
    )
    warmer = osn.simulate(
        layout(rod, [5]), 0.1, initial=lambda x: exact(x, 0) + np.sin(np.pi * x[0])
    )
    assert warmer.states[-1, 5] - 0.35 == pytest.approx(np.exp(-0.1 * np.pi**2), rel=0.01)


def test_a_fitted_model_gives_fields_and_takes_a_snapshot():
    snapshots, model = field_model()
    result = osn.simulate(
        osn.select(model, 3), 5, initial=snapshots[3], initial_estimate=snapshots[3]
    )
    kept = np.isfinite(snapshots[3].ravel())
    assert result.design.criterion == "KalmanTrace" and np.isnan(result.states[:, ~kept]).all()
    assert_allclose(
        result.states[0, kept],
        model.mean + model.C @ model.C.T @ (snapshots[3].ravel()[kept] - model.mean),
    )
    assert_allclose(
        result.errors,
        np.linalg.norm((result.states - result.estimates)[:, kept], axis=1),
        atol=1e-12,
    )


def test_one_good_sensor_and_many_cheap_ones_track_the_same_plant_equally_well():
    good = layout(osn.examples.advection_1d(25), [19])
    spread = good.problem.replace(sensors=osn.PointSensors(np.arange(1, 101) / 101))
    sensors = osn.PointSensors(spread.sensors.points, osn.matching_noise(spread, range(100), good))
    cheap = spread.replace(sensors=sensors).evaluate(range(100))
    one, many = (osn.simulate(design, 6, initial_estimate=0, runs=50) for design in (good, cheap))
    assert_array_equal(one.states, many.states)
    assert many.error_norm == pytest.approx(one.error_norm, rel=0.03)
    figure = one.plot(many, times=[1, 3], labels=[r"$\good$", "cheap"])
    figure.canvas.draw()
    drawn = [line.get_ydata() for line in figure.axes[1].lines]
    assert_allclose(drawn, [one.states[0, 300], one.estimates[0, 300], many.estimates[0, 300]])
    with pytest.raises(osn.InvalidInputError, match="different true states"):
        one.plot(osn.simulate(good, 6, seed=1))


def test_designs_share_the_plant_where_their_problems_are_reduced():
    system = osn.examples.advection_1d()
    good, poor = (
        osn.simulate(layout(system, [76], N), 1, initial_estimate=1, n_steps=5) for N in (1e-3, 0.3)
    )
    assert_array_equal(good.states, poor.states)
    assert_allclose(good.estimates[0, 1:-1], 1)


def test_a_reduced_model_is_simulated_at_the_nodes():
    system = osn.examples.advection_1d(50)
    design = layout(system.reduced(noise_variance=1e-3), [38])
    result = osn.simulate(design, 6, n_steps=20, runs=1000)
    assert abs(result.mean_squared_error - layout(system, [38]).value) < 3.5 * result.standard_error
    assert_allclose(result.states[0, 0], system.solve()[0], atol=1e-12)
    with pytest.raises(osn.InvalidInputError, match="reduced model cannot represent"):
        osn.simulate(design, 6, initial_estimate=lambda x: np.sin(60 * x[0]))


def test_the_seed_settles_the_result():
    first, again, other = (
        osn.simulate(CASES["discrete"](), 5, seed=seed).estimates for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).all()


def test_plots_of_states_maps_and_plates():
    plate = osn.HeatPlate(skfem.MeshTri().refined(2), 0.1, disturbance=1)
    result = osn.simulate(CASES["continuous"](), 5)
    assert_allclose(result.plot().axes[2].lines[1].get_ydata(), result.estimates[:, 2])
    for design in CASES["field"](), layout(plate, [6]):
        result = osn.simulate(design, 5)
        shown = result.plot(times=5).axes[1].collections[0].get_array()
        assert_allclose(np.ma.filled(shown, np.nan).ravel(), result.estimates[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: osn.simulate(osn.select(osn.Regression(A), 3), 1), "needs dynamics"),
        (
            lambda: osn.simulate(layout(osn.LTISystem(np.diag([1, 0.5]), dt=1), [1]), 5),
            "undetectable",
        ),
        (lambda: osn.simulate(CASES["unstable"](), 1e3), "overflows"),
        (lambda: osn.simulate(CASES["unstable"](), 1e3, n_steps=1), "overflows"),
        (lambda: osn.simulate(CASES["discrete"](), 0.1), "at least one step"),
        (lambda: osn.simulate(CASES["discrete"](), 5, n_steps=3), "n_steps is for continuous time"),
        (lambda: osn.simulate(CASES["discrete"](), 1e12), "fewer runs or steps"),
        (lambda: osn.simulate(CASES["mesh"](), 1, initial=[1, 2]), r"26 \(one per node\)"),
        (lambda: osn.simulate(CASES["mesh"](), 0), "duration must be a positive"),
        (lambda: osn.simulate(CASES["mesh"](), 1).plot(times=[2]), "from 0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()
