"""The finite-element solver, against closed forms and finite differences."""

import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import skfem
from numpy import cos, exp, pi, sin

import optisense as osn
from optisense.systems.base import ObservationOperator

MESHES = {
    "line": skfem.MeshLine,
    "tri": skfem.MeshTri,
    "quad": skfem.MeshQuad,
    "tet": skfem.MeshTet,
}
MESHES["hex"] = skfem.MeshHex
DIMENSIONS = {"line": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3}


def box(kind, n):
    axis = np.linspace(0, 1, n + 1)
    return (
        skfem.MeshLine(axis)
        if kind == "line"
        else MESHES[kind].init_tensor(*[axis] * DIMENSIONS[kind])
    )


def information(factors):
    return factors.transpose(0, 2, 1) @ factors


def order(errors):
    return np.log2(errors[0] / errors[1])


def manufactured(mesh, scale, n_steps):
    """The RMS error for y = exp(-t) sin(1 + k.x), with varying coefficients, mixed boundaries."""
    dim = len(mesh.p)
    k, v = np.array([2.0, 1.0, -1.5])[:dim], np.array([1.0, 0.5, 0.25])[:dim]

    def y(x, t):
        return exp(-t) * sin(1 + k @ x)

    def slope(x, t):
        return exp(-t) * cos(1 + k @ x)

    def a(x):
        return scale * (1 + x[0])

    def source(x, t):
        return (-1 + a(x) * (k @ k) + x[0]) * y(x, t) + (v @ k - scale * k[0]) * slope(x, t)

    boundary = dict.fromkeys(["left", "bottom", "front", "back"][: (1, 2, 4)[dim - 1]], y)
    boundary["right"] = {
        "transfer": 2 * scale,
        "ambient": lambda x, t: y(x, t) + k[0] * slope(x, t),
    }
    if dim > 1:
        boundary["top"] = {"flux": lambda x, t: a(x) * k[1] * slope(x, t)}
    system = osn.AdvectionDiffusion(
        mesh,
        a,
        v,
        lambda x: -x[0],
        source=source,
        initial=y,
        boundary=boundary,
        horizon=0.5,
        n_steps=n_steps,
    )
    return np.sqrt(np.mean((system.solve()[-1] - y(mesh.p, 0.5)) ** 2))


@pytest.mark.parametrize("scale", [0.5, 1e-6], ids=["diffusive", "advective"])
@pytest.mark.parametrize("kind", MESHES)
def test_second_order_in_space(kind, scale):
    n = {1: 32, 2: 12, 3: 6}[DIMENSIONS[kind]]
    errors = [manufactured(box(kind, cells), scale, cells) for cells in (n, 2 * n)]
    assert order(errors) > 1.8
    assert errors[1] < 5e-3


@pytest.mark.parametrize("scale", [1.0, 1e-3], ids=["diffusive", "advective"])
def test_second_order_in_time_with_varying_operators(scale):
    # The solution is linear in x, so all of the error comes from the time step.
    def y(x, t):
        return (1 + x[0]) * cos(3 * t)

    def error(n_steps):
        system = osn.AdvectionDiffusion(
            box("line", 8),
            lambda t: scale * (1 + t),
            velocity=lambda t: 1 + t,
            source=lambda x, t: -3 * (1 + x[0]) * sin(3 * t) + (1 + t) * cos(3 * t),
            initial=y,
            boundary={"left": y, "right": {"flux": lambda t: scale * (1 + t) * cos(3 * t)}},
            n_steps=n_steps,
        )
        return np.abs(system.solve() - y(system.mesh.p, system.times[:, None])).max()

    assert order([error(30), error(60)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("n_steps", [1, 4, 20, 100])
def test_incompatible_initial_data_does_not_ring(n_steps):
    y = osn.HeatPlate(box("line", 200), 0.1, initial=1, n_steps=n_steps).solve()
    assert y.min() >= 0 and y.max() <= 1 + 1e-12
    assert (np.diff(y, axis=0) <= 1e-12).all()


def test_an_unresolved_boundary_layer_makes_no_wiggles():
    system = osn.AdvectionDiffusion(box("line", 20), 1e-4, 1, source=1, horizon=10, n_steps=50)
    np.testing.assert_allclose(system.solve()[-1, :-1], system.positions[:-1, 0], atol=1e-6)


def test_an_insulated_body_keeps_its_heat():
    system = osn.HeatPlate(
        box("quad", 8), 1, initial=lambda x: x[0], boundary={}, horizon=5, n_steps=40
    )
    np.testing.assert_allclose(system.solve()[-1], 0.5, atol=1e-9)


@pytest.mark.parametrize("scale", [1.0, 0.01], ids=["diffusive", "advective"])
@pytest.mark.parametrize("clock", [0, 1], ids=["constant", "varying"])
def test_sensitivities_match_finite_differences(scale, clock):
    def velocity(x, theta):
        return [theta[1] ** 2, theta[2] * (1 + x[0])]

    theta = np.array([0.7, 1.2, 0.4, -0.5, 0.3, 2.0, 0.0, 1.5, 0.8, 1.0])
    system = osn.AdvectionDiffusion(
        box("tri", 5),
        lambda x, theta: scale * exp(theta[0] * x[1]),
        (lambda x, t, theta: np.multiply(1 + t, velocity(x, theta)[1]) * [[theta[1]], [1]])
        if clock
        else velocity,
        reaction=lambda x, theta: theta[3] * x[0] * theta[0],
        source=lambda x, t, theta: exp(-10 * (x[0] - theta[4] - t / 2) ** 2),
        initial=lambda x, theta: sin(theta[5] * x[0]),
        boundary={
            "left": lambda t, theta: sin(theta[6] + t),
            "top": {"flux": lambda x, theta: theta[7] ** 2 * x[0]},
            "right": {
                "transfer": lambda theta: theta[8] ** 3,
                "ambient": lambda t, theta: theta[9] * theta[8] * t,
            },
        },
        theta=theta,
        n_steps=3,
    )
    points = np.random.default_rng(0).random((20, 2))
    g = system.sampled_sensitivities(points)
    for j, step in enumerate(1e-5 * np.eye(len(theta))):
        expected = (
            system.response_at(points, theta + step) - system.response_at(points, theta - step)
        ) / 2e-5
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(g[..., j], expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("theta", "value", "slopes"),
    [
        ([0, 1], lambda theta: sin(theta[0]) + theta[1] ** 2, [1, 2]),
        ([1e-14, 1e-9], lambda theta: 1 + theta[0] + np.sqrt(theta[1]), [1, 0.5 / np.sqrt(1e-9)]),
        ([0, 5e5], lambda theta: exp(1e6 * theta[0]) + sin(theta[1] - 5e5), [1e6, 1]),
    ],
)
def test_parameters_of_any_size(theta, value, slopes):
    system = osn.HeatPlate(box("line", 4), 1, source=value, boundary={}, theta=theta, n_steps=2)
    np.testing.assert_allclose(system.sampled_sensitivities()[2, -1], slopes, rtol=1e-5)


def test_round_off_is_no_sensitivity():
    system = osn.HeatPlate(
        box("tri", 20), lambda x, theta: theta[0] + x[0], theta=0.3, initial=7, boundary=7
    )
    assert not system.factors("parameters").any()


@pytest.mark.parametrize("a", [0.02, 0.3, 3.0])
def test_the_default_step_keeps_the_information_within_one_percent(a):
    system = osn.HeatPlate(
        box("line", 200), lambda theta: theta[0], theta=[a], initial=lambda x: sin(pi * x[0])
    )
    rate = 2 * a * pi**2  # g = -pi^2 t exp(-a pi^2 t) in the middle
    exact = pi**4 * (2 - exp(-rate) * (rate**2 + 2 * rate + 2)) / rate**3
    assert information(system.factors("parameters"))[100, 0, 0] == pytest.approx(exact, rel=0.01)


def test_a_default_step_that_falls_short_says_so(monkeypatch):
    monkeypatch.setattr("optisense.systems.pde.stepping._MAX_STEPS", 80)
    with pytest.warns(UserWarning, match="80 time steps .* n_steps="):
        osn.HeatPlate(box("line", 10), lambda theta: theta[0], theta=[50], initial=1).factors(
            "parameters"
        )


def test_stages_and_mixing_integrate_the_mixed_sensitivity():
    system, points = osn.examples.t_plate(10), np.array([[0.5, 0.2], [0.21, 0.77], [0.8, 0.6]])
    mixing = scipy.sparse.csr_array([[0.5, 0.5, 0], [0, 0, 1]])
    M = information(
        system.observed_factors(
            "parameters", ObservationOperator(points, mixing, np.array([0, 0.25, 1]))
        )
    )
    g, cut = (
        np.einsum("sp,ptm->stm", mixing.toarray(), system.sampled_sensitivities(points)),
        len(system.times) // 4,
    )
    for stage, span in zip(M.reshape(2, 2, 3, 3), (slice(cut + 1), slice(cut, None))):
        expected = scipy.integrate.trapezoid(
            g[:, span, :, None] * g[:, span, None], system.times[span], axis=1
        )
        np.testing.assert_allclose(stage, expected, rtol=1e-9)


def test_the_state_space_form_is_the_same_equation():
    system = osn.AdvectionDiffusion(
        box("line", 12),
        0.02,
        1,
        -0.5,
        [1, lambda x: x[0]],
        initial=lambda x: sin(pi * x[0]),
        horizon=0.3,
        n_steps=300,
    )
    drift = np.linalg.solve(system.E.toarray(), system.A.toarray())
    y = system.solve()
    start = system.C.T @ y[0]
    np.testing.assert_allclose(system.C @ scipy.linalg.expm(0.3 * drift) @ start, y[-1], atol=1e-5)
    assert system.B.shape == (11, 2)
    np.testing.assert_allclose(system.B.toarray()[:, 0], 1 / 12)
    assert start @ system._mass @ start == pytest.approx(0.5, rel=0.02)

    sensors, reading = osn.PointSensors([0.4, 0.7]), system.response_at([0.4])[0]
    gramian = osn.Problem(system, sensors, n_sensors=1, prior=np.eye(11)).evaluate(
        [0]
    ).information - np.eye(11)
    assert start @ gramian @ start == pytest.approx(
        scipy.integrate.trapezoid(reading**2, system.times), rel=1e-4
    )
    rows = system.observed_factors("state", ObservationOperator(np.array([[0.4]])))
    assert rows[0, 0] @ start == pytest.approx(reading[0])


def test_the_holed_plate_is_the_papers():
    system = osn.examples.holed_plate()
    assert len(system.positions) == pytest.approx(624, rel=0.03)
    assert system.domain_cells()[1].sum() == pytest.approx(1 - pi * 0.2**2, rel=2e-3)
    assert osn.select(system, 150).value == pytest.approx(-7.234, abs=0.05)
    copy = pickle.loads(pickle.dumps(system))
    np.testing.assert_array_equal(copy.solve(), system.solve())


def test_the_t_plate_is_the_papers():
    assert osn.examples.t_plate().mesh.t.shape[1] >= 3440
    for resolution in (7, 10, 33):
        assert osn.examples.t_plate(resolution).domain_cells()[1].sum() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusivity": -1}, "diffusivity must not be negative, but is -1"),
        (
            {"diffusivity": lambda x: 0.99 - x[0]},
            r"diffusivity must not be negative.* at x = \[1, ",
        ),
        ({"diffusivity": lambda t: 0.5 - t}, "diffusivity must not be negative.* at t = 0.5"),
        ({"diffusivity": lambda theta: theta[0]}, "diffusivity depends on theta.*theta="),
        ({"diffusivity": np.eye(3)}, r"diffusivity must be a number.*\(3, 3\)"),
        ({"source": lambda x: np.log(x[0] - 0.5)}, "source must be finite, but is NaN at x ="),
        ({"source": lambda x, time: 0}, "source has the unknown argument 'time'"),
        ({"source": lambda x: x}, r"source must return a number, or an array shaped like x\[0\]"),
        ({"source": lambda x: None}, "source must return numbers"),
        ({"source": lambda x: 1j * x[0]}, "source is complex"),
        (
            {"source": lambda theta: theta[0] ** 0.5, "theta": [0]},
            r"source needs a finite derivative by theta\[0\]",
        ),
        ({"velocity": 1}, "velocity must have 2 components"),
        ({"reaction": 2000, "initial": 1, "n_steps": 2000}, "overflows"),
        ({"disturbance": lambda t: t}, "disturbance .* must not depend on t"),
        ({"boundary": {"north": 0}}, "no boundary named 'north'.*'bottom', 'left', 'right', 'top'"),
        ({"boundary": {"top": {"ambient": 3}}}, r"boundary\['top'\] has the keys \['ambient'\]"),
        (
            {"boundary": {"top": {"transfer": -1}}},
            r"boundary\['top'\]\['transfer'\] must not be negative",
        ),
        ({"theta": [1, np.nan]}, "theta contains NaN"),
        ({"n_steps": 0}, "n_steps must be a whole number"),
        ({"horizon": -1}, "horizon must be a positive number"),
        ({"mesh": skfem.MeshTri()}, "every node .* refine"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.AdvectionDiffusion(**{"mesh": box("tri", 3), "diffusivity": 1, **arguments}).solve()


def test_state_estimates_need_a_small_constant_system():
    with pytest.raises(osn.InvalidInputError, match="conductivity depends on t"):
        osn.select(osn.HeatPlate(box("line", 5), lambda t: 1 + t), 2)
    with pytest.raises(osn.InvalidInputError, match="2999 free nodes.*coarser mesh"):
        osn.HeatPlate(box("line", 3000), 1).factors("initial_state")
