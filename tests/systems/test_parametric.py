import math

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.integrate import solve_ivp

import optisense as osn
from optisense.systems.base import ObservationOperator

X, T = np.linspace(0.1, 1, 7), np.linspace(0, 2, 9)


def decay(x, t, theta):
    return theta[0] * np.exp(-theta[1] * x[0] * t)


def decay_slopes(x, t, theta):
    return [np.exp(-theta[1] * x[0] * t), -x[0] * t * decay(x, t, theta)]


def exact(x, t, theta=(2.0, 0.7)):
    return np.stack(decay_slopes(x[None, :, None], t, theta), axis=-1)


def line(x, t, theta):
    return theta[0] + theta[1] * x[0] * t


def matrices(Z):
    return Z.transpose(0, 2, 1) @ Z


def test_information_is_the_time_integral_or_the_sum():
    times = np.linspace(0, 2, 401)
    for options, when, expected in [
        ({}, times, [[2, 2], [2, 8 / 3]]),
        ({"discrete": True}, [0, 1, 2], [[3, 3], [3, 5]]),
        ({}, 2, [[1, 2], [2, 4]]),
    ]:
        model = osn.ParametricModel(line, [0, 1], X, when, **options)
        assert_allclose(osn.Problem(model).evaluate([6]).information, expected, rtol=1e-5)


def test_exponential_decay_has_its_known_optimal_design():
    # Box and Lucas: measure at 0 and at 1 / rate.
    model = osn.ParametricModel(decay, [3, 0.5], np.linspace(0, 10, 101), 1)
    assert_allclose(np.sort(osn.select(model, 2).positions[:, 0]), [0, 2])


@pytest.mark.parametrize(
    ("style", "response"),
    [
        ("auto", decay),
        ("auto", lambda x, t, p: p[0] * np.exp(-p[1] * x * t)),
        ("auto", lambda x, t, p: p[0] * math.exp(-p[1] * x * t)),
        ("auto", lambda x, t, p: p[0] * math.exp(-p[1] * x[0] * t)),
        ("auto", lambda x, t, p: p[0] * np.exp(-p[1] * np.linalg.norm(x) * t)),
        ("auto", lambda x, t, p: p[0] * np.exp(-p[1] * x[0, :] * t)),
        (False, decay),
        ("points", decay),
        ("times", decay),
        ("broadcast", decay),
        ("both", lambda x, t, p: p[0] * np.exp(-p[1] * np.outer(x[0], t))),
        ("both", lambda x, t, p: p[0] * np.exp(-p[1] * np.outer(t, x[0]))),
    ],
)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 2), (7, 7), (3, 9)])
def test_every_style_of_function_gives_the_same_sensitivities(style, response, n, k):
    model = osn.ParametricModel(response, [2, 0.7], X[:n], T[-k:], vectorized=style)
    assert_allclose(model.sampled_sensitivities(), exact(X[:n], T[-k:]), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("style", ["auto", False, "points", "times", "both", "broadcast"])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_jacobian_is_read_rightly_when_all_axes_are_equally_long(style, axis):
    def spread(function):
        return (lambda x, t, p: function(x[..., None], t, p)) if style == "both" else function

    jacobian = spread(lambda x, t, p: np.stack(decay_slopes(x, t, p), axis))
    points = np.c_[X[:2], [5, 6]]
    model = osn.ParametricModel(spread(decay), [2, 0.7], points, T[-2:], jacobian, vectorized=style)
    assert_allclose(model.sampled_sensitivities(), exact(X[:2], T[-2:]), rtol=1e-14)


def test_a_jacobian_may_mix_numbers_and_arrays():
    model = osn.ParametricModel(line, [0, 1], X, 2, lambda x, t, p: [1, x[0] * t])
    assert_array_equal(model.sampled_sensitivities()[:, 0], np.c_[np.ones(7), 2 * X])


def test_an_ode_is_solved_a_few_times_only():
    calls = []

    def history(x, t, p):
        calls.append(p)
        start = np.full(x.shape[1], p[0])
        return solve_ivp(
            lambda _, y: -p[1] * x[0] * y, t[[0, -1]], start, t_eval=t, rtol=1e-9, atol=1e-12
        ).y

    model = osn.ParametricModel(history, [2, 0.7], X, T, vectorized="both")
    osn.select(model, 2), osn.select(model, 3)
    assert_allclose(model.sampled_sensitivities(), exact(X, T), atol=1e-6)
    assert len(calls) == 9


@given(
    st.integers(-12, 12),
    st.sampled_from([0, 1e-9, 1, -1, 1e9]),
    st.sampled_from([np.sin, np.expm1, np.tanh]),
)
def test_steps_suit_any_size_of_parameter_and_any_scale_of_effect(power, size, shape):
    scale = 10.0 ** (power if abs(size) >= 1 else min(power, 9))
    nominal = size * scale
    model = osn.ParametricModel(
        lambda x, t, p: 1 + shape(x[0] * (p[0] - nominal) / scale), nominal, X, 0
    )
    assert_allclose(model.sampled_sensitivities()[:, 0, 0] * scale, X, rtol=1e-4)


def test_tiny_and_huge_parameters_together():
    model = osn.ParametricModel(lambda x, t, p: np.sqrt(p[0] * p[1]) * x[0], [1e-9, 1e9], X, 0)
    assert_allclose(model.sampled_sensitivities()[:, 0], np.outer(X, [5e8, 5e-10]), rtol=1e-9)


@pytest.mark.parametrize("blur", [np.float32, lambda y: np.round(y, 5)])
def test_a_simulator_with_few_digits_gets_longer_steps(blur):
    model = osn.ParametricModel(lambda x, t, p: blur(decay(x, t, p)), [2, 0.7], X, T)
    assert_allclose(model.sampled_sensitivities(), exact(X, T), atol=2e-3)


def test_a_parameter_without_effect_has_no_sensitivity():
    model = osn.ParametricModel(decay, [2, 0.7, 1], X, T)
    assert not model.sampled_sensitivities()[..., 2].any()


@pytest.mark.parametrize("discrete", [False, True])
def test_other_points_averages_and_stages(discrete):
    model = osn.ParametricModel(decay, [2, 0.7], X, T, discrete=discrete)
    points, mixing = np.array([[0.15], [0.5], [3.0]]), sparse.csr_array([[0.5, 0.5, 0], [0, 0, 1]])
    g = np.einsum("sp,ptm->stm", mixing.toarray(), exact(points[:, 0], T))
    outer = g[..., None] * g[..., None, :]
    if discrete:
        expected = [outer[:, :2].sum(axis=1), outer[:, 2:].sum(axis=1)]
    else:
        expected = [
            ((part[:, 1:] + part[:, :-1]) / 8).sum(axis=1) for part in (outer[:, :3], outer[:, 2:])
        ]
    found = matrices(
        model.observed_factors(
            "parameters", ObservationOperator(points, mixing, np.array([0, 0.5, 2]))
        )
    )
    assert_allclose(found, np.concatenate(expected), rtol=1e-8)


def test_given_sensitivities_are_read_at_their_own_points_only():
    table = osn.ParametricModel.from_sensitivities(exact(X, T).transpose(1, 0, 2), X, T)
    model = osn.ParametricModel(decay, [2, 0.7], X, T)
    for sensors in (osn.PointSensors(), osn.PointSensors(X[::-2])):
        one, other = (osn.select(system, 2, sensors=sensors) for system in (table, model))
        assert_allclose(one.information, other.information, rtol=1e-8)
    assert table.contains_points(X[:, None]) is None
    with pytest.raises(osn.InvalidInputError, match="not a site"):
        osn.select(table, 1, sensors=osn.PointSensors([0.123]))
    with pytest.raises(osn.InvalidInputError, match=r"here \(9, 7, m\)"):
        osn.ParametricModel.from_sensitivities(exact(X, T), X, T)


def test_the_domain_is_the_bounding_box_or_a_function():
    probes = np.array([[0.05], [0.1], [1.5], [2.5]])
    assert osn.ParametricModel(decay, [2, 1], X, T).contains_points(probes).tolist() == [
        False,
        True,
        False,
        False,
    ]
    model = osn.ParametricModel(decay, [2, 1], X, T, domain=lambda x: 0 < x[0] < 2)
    assert model.contains_points(probes).tolist() == [True, True, True, False]
    with pytest.raises(osn.InvalidInputError, match=r"point 3 at \[2.5\] is outside"):
        osn.select(model, 2, sensors=osn.PointSensors(probes))


def test_a_function_that_overwrites_its_arguments_does_no_harm():
    def careless(x, t, p):
        y = decay(x, t, p)
        x *= 0
        p *= 0
        return y

    assert_allclose(
        osn.ParametricModel(careless, [2, 0.7], X, T).sampled_sensitivities(),
        exact(X, T),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"response": lambda x, t, p: np.sqrt(x[0] - 0.5)}, r"NaN at x=\[0.1\], t=0"),
        ({"response": lambda x, t, p: x[0] / t}, "infinity"),
        ({"response": lambda x, t, p: np.exp(1j * x[0])}, "complex"),
        ({"response": lambda x, t, p: [x[0], x[0]]}, r"shape \(2,\).*one number"),
        ({"response": lambda x, t, p: None}, "None"),
        ({"response": lambda x, t, p: "a"}, "array of numbers"),
        ({"response": lambda x, t, p: x[0] * t[-1]}, "vectorized='times'"),
        ({"response": lambda x, t, p: x[0] * np.linalg.norm(x)}, "alone"),
        ({"response": lambda x, t, p: x[0] + p[0] * x.sum(), "theta": [0]}, "alone"),
        ({"response": lambda x, t, p: x[:, 0], "points": [[1, 2], [3, 4]]}, r"x\[0\] is the first"),
        (
            {"response": lambda x, t, p: np.sqrt(p[0]) * x[0], "theta": [0]},
            r"both sides of theta\[0\]",
        ),
        ({"response": lambda x, t, p: np.sign(p[0]) * x[0], "theta": [0]}, "do not settle"),
        ({"jacobian": decay}, "2 parameters"),
        ({"response": np.ones(3)}, "must be a function"),
        ({"theta": []}, "theta is empty"),
        ({"times": [0, 1, 1]}, "must increase"),
        ({"vectorized": True}, "one of"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.select(
            osn.ParametricModel(
                **{"response": decay, "theta": [2, 1], "points": X, "times": T} | changes
            ),
            2,
        )


def lagged(x, t, theta):
    return np.exp(-theta[0] * np.maximum(x[0] + t - theta[1], 0))


HOURS = np.arange(0.25, 3, 0.25)


@pytest.mark.parametrize(
    "response, points, times, place",
    [
        (lagged, HOURS, 0, r"x=\[0.5\], t=0,"),
        (lagged, [0], HOURS, r"x=\[0.0\], t=0.5,"),
        (lambda x, t, p: lagged(x, t, p) * 1e9 ** (x[0] > 1), HOURS, 0, r"x=\[0.5\]"),
        (lambda x, t, p: lagged(x, t, p).round(7), HOURS, 0, r"x=\[0.5\]"),
        (lambda x, t, p: p[0] + abs(p[1] - 0.5) * x[0], HOURS, 0, "and at 10 more"),
    ],
)
def test_a_kink_is_named_once(response, points, times, place):
    model = osn.ParametricModel(response, [1.5, 0.5], points, times)
    with pytest.warns(UserWarning, match=rf"kink in theta\[1\] = 0.5 .*{place}") as caught:
        model.sampled_sensitivities()
        model.sampled_sensitivities(model.positions[::-1])
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("lag, points", [(0.5005, HOURS), (0.5, np.delete(HOURS, 1))])
def test_each_remedy_for_a_kink_gives_true_slopes(lag, points):
    g = osn.ParametricModel(lagged, [1.5, lag], points, 0).sampled_sensitivities()
    assert_allclose(g[:, 0, 1], 1.5 * lagged([points], 0, [1.5, lag]) * (points > lag), rtol=1e-8)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-7])
def test_noise_and_stationary_points_are_no_kinks(noise):
    rng = np.random.default_rng(0)

    def response(x, t, theta):
        return np.cos(theta[0] - 20 * x[0]) * np.exp(-9 * x[0]) + noise * rng.random(x.shape[1])

    points = np.linspace(0, 3, 3001)
    osn.ParametricModel(response, [1.0], points, T, vectorized="points").sampled_sensitivities()


@pytest.mark.parametrize(
    "faint, slope, error",
    [
        (lambda value: np.sin(1e5 * value), 1e5 * np.cos(1e5), 1e-6),
        (lambda value: np.exp(value).round(5), np.e, 1e-3),
    ],
)
def test_differences_settle_at_a_site_in_a_small_unit(faint, slope, error):
    def response(x, t, theta):
        return np.where(x[0] > 0, 1e-12 * faint(theta[0]), theta[0])

    g = osn.ParametricModel(response, [1.0], [0, 1], 0).sampled_sensitivities()
    assert_allclose(g.ravel(), [1, 1e-12 * slope], rtol=error)


def test_a_lasting_kink_in_a_coefficient_is_named(recwarn):
    def sensitivities(source, value):
        plate = osn.HeatPlate(
            skfem.MeshLine().refined(3), 1, source=source, theta=[value], n_steps=4
        )
        return plate.sampled_sensitivities()

    def one_sided(theta):
        return max(theta[0] - 1, 0)

    assert_allclose(sensitivities(one_sided, 1.001), sensitivities(lambda theta: theta[0], 1.001))
    sensitivities(lambda t, theta: max(t - theta[0], 0), 0.5)
    assert not recwarn
    for source in one_sided, lambda t, theta: t * one_sided(theta):
        with pytest.warns(UserWarning, match=r"source has a kink at theta\[0\] = 1"):
            sensitivities(source, 1)
