"""Systems and sensor models written on the public methods, against the built-in ones."""

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import optisense as osn

X, T = np.linspace(0, 1, 9)[:, None], np.linspace(0, 1, 13)
A, B = np.array([[-0.3, 0.6], [-0.6, -0.2]]), np.array([[1.0], [0.4]])
THETA = np.array([1.0, 2.0])


def shapes(x, t):
    return np.stack([np.cos(3 * x - 2 * t), np.sin(2 * x + 4 * t) * x], axis=-1)


class Wave(osn.System):
    estimates = ("parameters",)
    positions = X
    # Ordinary names stay free for a subclass's own use.
    grid = mesh = domain = dynamics = times = sensitivities = discrete = A = dt = "mine"

    def sensitivity_times(self, estimate):
        return T

    def sensitivities_at(self, estimate, points, times):
        return shapes(points, times)

    def contains_points(self, points):
        return (points[:, 0] >= -1e-9) & (points[:, 0] <= 1 + 1e-9)


class Modes(osn.System):
    positions = X
    A = dt = "mine"

    def __init__(self, step=None):
        self.step = step

    def sensitivities_at(self, estimate, points, times):
        return shapes(points[:, 0], 0.3)

    contains_points = Wave.contains_points

    def linear_dynamics(self):
        return osn.LTISystem(A, B=B, dt=self.step)


class Differences(osn.SensorModel):
    price = np.arange(1.0, 9.0)

    def factors(self, system, estimate):
        return np.diff(system.factors(estimate), axis=0) / 0.5


def built_in(kind=osn.ParametricModel, **options):
    return kind(
        lambda x, t, theta: shapes(x[0], t) @ theta,
        THETA,
        X,
        T,
        lambda x, t, theta: shapes(x[0], t),
        **options,
    )


def rod(kind=osn.HeatPlate):
    mesh = skfem.MeshLine(X[:, 0])
    return kind(mesh, lambda x, theta: theta[0] + theta[1] * x[0], theta=[0.1, 0.2], source=1.0)


def matrices(sensors, system):
    Z = sensors.factors(system, system.estimates[0])
    return Z.transpose(0, 2, 1) @ Z


def integral(g, times):
    products = g[..., :, None] * g[..., None, :]
    return np.einsum("t,ntij->nij", np.diff(times) / 2, products[:, 1:] + products[:, :-1])


@pytest.mark.parametrize("dt", [None, 0.5])
def test_own_dynamics_filter_as_an_lti_system_does(dt):
    twin = osn.LTISystem(A, shapes(X[:, 0], 0.3), B, dt=dt, positions=X)
    own, other = (osn.select(s, 2, criterion=osn.KalmanTrace()) for s in (Modes(dt), twin))
    assert own.indices.tolist() == other.indices.tolist()
    assert own.value == pytest.approx(other.value)
    readings = np.random.default_rng(0).standard_normal((6, 2))
    for result in (
        lambda design: design.estimate(readings, times=None if dt else T[:6]).value,
        lambda design: design.validate(20).errors,
        lambda design: osn.simulate(design, 5, initial=[1, 2]).estimates,
    ):
        assert_allclose(result(own), result(other), atol=1e-9)


def test_a_filter_reads_between_the_sites():
    points = np.array([[0.21], [0.83]])
    problem = osn.Problem(Modes(), osn.PointSensors(points), osn.KalmanTrace())
    covariance = solve_continuous_are(A.T, shapes(points[:, 0], 0.3).T, B @ B.T, np.eye(2))
    assert problem.evaluate([0, 1]).value == pytest.approx(np.trace(covariance))


@pytest.mark.parametrize(
    "sensors",
    [
        osn.PointSensors([0.13, 0.77]),
        osn.PatchSensors(0.2),
        osn.CellSensors(3.0),
        osn.ScanningSensors(osn.PatchSensors(0.2), [0, 0.37, 1]),
    ],
)
def test_own_sensitivities_inform_as_a_parametric_model_does(sensors):
    assert_allclose(matrices(sensors, Wave()), matrices(sensors, built_in()), atol=1e-12)


def test_factors_follow_from_sensitivities():
    Z = Wave().factors("parameters")
    assert_allclose(Z.transpose(0, 2, 1) @ Z, integral(shapes(X, T), T), atol=1e-12)


def test_own_cells_set_the_places_and_the_caps():
    class Cells(Wave):
        def domain_cells(self):
            return np.array([[0.1], [0.6]]), np.array([0.2, 0.8])

    design = osn.select(Cells(), sensors=osn.CellSensors(1.0))
    each = integral(shapes(np.array([[0.1], [0.6]]), T), T)
    assert_allclose(design.information, 0.2 * each[0] + 0.8 * each[1], rtol=1e-6)


def test_vehicles_drive_through_an_own_system():
    sensors = osn.MobileSensors(0.5, resolution=8)
    own, other = (osn.select(system, 1, sensors=sensors) for system in (Wave(), built_in()))
    assert own.value == pytest.approx(other.value, rel=1e-6)
    readings = shapes(np.interp(T, own.times, own.trajectories[0, :, 0]), T) @ THETA
    assert_allclose(own.estimate(readings[:, None]).value, THETA)


def test_scanned_readings_give_the_parameters():
    design = osn.select(Wave(), 2, sensors=osn.ScanningSensors(osn.PointSensors(), 2))
    times = np.linspace(0, 1, 8)
    readings = (shapes(design.positions, times) @ THETA).T
    assert_allclose(design.estimate(readings, times=times).value, THETA)


def test_refine_finds_the_peak_between_the_sites():
    class Bump(Modes):
        def sensitivities_at(self, estimate, points, times):
            return np.exp(-((points - 0.31) ** 2))

    assert osn.refine(osn.select(Bump(), 1)).positions[0, 0] == pytest.approx(0.31, abs=1e-3)


@pytest.mark.parametrize("make", [Wave, built_in])
def test_an_own_sensor_model_is_scanned(make):
    g = np.diff(shapes(X, T), axis=0) / 0.5
    assert_allclose(matrices(Differences(), make()), integral(g, T), atol=1e-9)
    sensors = osn.ScanningSensors(Differences(), 3)
    stages = [integral(g[:, k : k + 5], T[k : k + 5]) for k in (0, 4, 8)]
    assert_allclose(matrices(sensors, make()), np.concatenate(stages), atol=1e-9)
    design = osn.select(make(), 1, sensors=sensors, constraints=[osn.Budget(5)])
    assert Differences.price[design.indices].max() <= 5
    check = design.validate(4000)
    assert_allclose(check.observed.diagonal(), check.predicted.diagonal(), rtol=0.1)


def test_a_reading_on_an_edge_counts_in_one_stage():
    class Plain(osn.SensorModel):
        def factors(self, system, estimate):
            return system.factors(estimate)

    own, other = (
        matrices(osn.ScanningSensors(sensors, 3), built_in(discrete=True))
        for sensors in (Plain(), osn.PointSensors())
    )
    assert_allclose(own, other, atol=1e-9)


def doubled(kind, method):
    def replacement(self, *arguments):
        return 2 * getattr(kind, method)(self, *arguments)

    return type("Doubled", (kind,), {method: replacement})


@pytest.mark.parametrize(
    "make, kind", [(built_in, osn.ParametricModel), (rod, osn.HeatPlate), (lambda k: k(), Wave)]
)
def test_replaced_methods_are_honoured(make, kind):
    points, scanned = osn.PointSensors(), osn.ScanningSensors(osn.PatchSensors(0.2), 2)
    replaced = make(doubled(kind, "factors"))
    assert_allclose(matrices(points, replaced), 4 * matrices(points, make(kind)), atol=1e-9)
    with pytest.raises(osn.InvalidInputError, match="sensitivities_at"):
        osn.Problem(replaced, scanned)
    replaced = make(doubled(kind, "sensitivities_at"))
    assert_allclose(matrices(scanned, replaced), 4 * matrices(scanned, make(kind)), atol=1e-9)
    replaced.estimates = ("parameters",)  # a mesh's other factors were not doubled
    osn.testing.check_system(replaced)


def test_replaced_sensor_factors_are_scanned():
    plain, replaced = (
        matrices(osn.ScanningSensors(kind(0.2), 2), Wave())
        for kind in (osn.PatchSensors, doubled(osn.PatchSensors, "factors"))
    )
    assert_allclose(replaced, 4 * plain, atol=1e-12)


def test_a_replica_differs_only_by_the_error_of_differences():
    decay = osn.ParametricModel(lambda x, t, theta: np.exp(-theta[0] * (x[0] + t)), 1.0, X, T)
    for system in (decay, rod()):
        g = system.sampled_sensitivities()
        assert_allclose(system.replica(0.7).sampled_sensitivities(), g, atol=1e-6 * abs(g).max())
        assert system.difference_error < 1e-6
    assert Wave().difference_error is built_in().difference_error is None


@pytest.mark.parametrize(
    "rule, base, method, replacement",
    [
        ("sensitivities", Wave, "sensitivities_at", lambda s, e, x, t: shapes(x, t - t[0])),
        ("domain", Wave, "contains_points", lambda s, x: x[:, 0] < 0.5),
        ("domain", Wave, "contains_points", lambda s, x: True),
        ("cells", Wave, "domain_cells", lambda s: (X, -np.ones(9))),
        ("cells", Wave, "domain_cells", lambda s: (X + 2, np.ones(9))),
        ("dynamics", Modes, "linear_dynamics", lambda s: (A, B)),
        ("dynamics", Modes, "linear_dynamics", lambda s: osn.LTISystem(-np.eye(3))),
    ],
)
def test_check_system_names_the_broken_rule(rule, base, method, replacement):
    osn.testing.check_system(base())
    with pytest.raises(AssertionError, match=f"rule '{rule}'"):
        osn.testing.check_system(type("Faulty", (base,), {method: replacement})())


def test_check_system_compares_own_factors_with_the_other_methods():
    class Both(Wave):
        sensitivities_at = Wave.sensitivities_at

        def factors(self, estimate):
            return shapes(X, T)  # without the weights of the integral

    class Backwards(Both):
        def sensitivity_times(self, estimate):
            return T[::-1]

    for system, rule in ((Both(), "sensitivities"), (Backwards(), "times")):
        with pytest.raises(AssertionError, match=f"rule '{rule}'"):
            osn.testing.check_system(system)


def test_check_sensor_model_names_the_broken_rule():
    class Timeless(osn.SensorModel):
        def factors(self, system, estimate):
            return shapes(X, T)

    class Mispriced(Differences):
        price = (1.0, 2.0)

    osn.testing.check_sensor_model(Differences(), Wave())
    for sensors, rule in ((Timeless(), "stages"), (Mispriced(), "price")):
        with pytest.raises(AssertionError, match=f"rule '{rule}'"):
            osn.testing.check_sensor_model(sensors, Wave())


@pytest.mark.parametrize(
    "result, complaint",
    [
        (lambda g: g.swapaxes(0, 1), r"shaped \(points, times, unknowns\)"),
        (lambda g: None, "gave None"),
        (lambda g: g * np.nan, "Faulty.sensitivities_at"),
    ],
)
def test_bad_sensitivities_are_named(result, complaint):
    class Faulty(Wave):
        def sensitivities_at(self, estimate, points, times):
            return result(shapes(points, times))

    with pytest.raises(osn.InvalidInputError, match=complaint):
        osn.Problem(Faulty())


def test_a_point_outside_the_domain_is_refused():
    with pytest.raises(osn.InvalidInputError, match=r"point 1 at \[1.5\] is outside"):
        osn.Problem(Wave(), osn.PointSensors([0.5, 1.5]))


def test_a_domain_needs_sensitivities():
    class Plain(osn.System):
        positions, contains_points = X, Wave.contains_points

        def factors(self, estimate):
            return X

    with pytest.raises(osn.InvalidInputError, match="implement sensitivities_at"):
        osn.Problem(Plain(), osn.PatchSensors(0.2))
