import itertools

import numpy as np
import pytest
from helpers import at_most, definite, named, seeds, stable
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import optisense as osn
from optisense.linalg.cholesky import Cholesky

modes = st.sampled_from(["continuous", "filtered", "predicted"])
SELECTORS = [
    osn.Auto(),
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Newton(),
    osn.Newton(subspace=0.5),
    osn.SDP(),
    osn.Swap(),
    osn.Exchange(),
    osn.SimplicialDecomposition(),
    osn.WynnFedorov(max_iterations=20),
    osn.RandomSelector(),
]


class Case:
    """A random system, often unstable, with SciPy's answer for any set of sensors."""

    def __init__(self, seed, mode, size=3, count=7):
        self.rng = rng = np.random.default_rng(seed)
        self.mode, discrete = mode, mode != "continuous"
        self.A = (
            1.25 * stable(rng, size) if discrete else stable(rng, size, False) + 0.5 * np.eye(size)
        )
        self.B, self.C = (
            rng.standard_normal((size, rng.integers(1, size + 1))),
            rng.standard_normal((count, size)),
        )
        self.W = definite(rng, size)
        self.system = osn.LTISystem(self.A, self.C, self.B, dt=int(discrete))
        self.criterion = osn.KalmanTrace(self.W, predicted=mode == "predicted")

    def plain(self, indices):
        C = self.C[list(indices)]
        solve = (
            linalg.solve_continuous_are if self.mode == "continuous" else linalg.solve_discrete_are
        )
        S = solve(self.A.T, C.T, self.B @ self.B.T, np.eye(len(C)))
        if self.mode == "filtered":
            S = S - S @ C.T @ np.linalg.solve(C @ S @ C.T + np.eye(len(C)), C @ S)
        return np.trace(self.W @ S)

    def problem(self, count=None, **options):
        return osn.Problem(self.system, criterion=self.criterion, n_sensors=count, **options)


@given(seeds, modes, st.integers(1, 6), st.integers(1, 3))
def test_value_matches_scipy(seed, mode, size, count):
    case = Case(seed, mode, size)
    assert case.problem().evaluate(range(count)).value == pytest.approx(
        case.plain(range(count)), rel=1e-7
    )


@given(seeds, modes, st.floats(-6, 6))
def test_residual_is_small_and_the_solution_stabilising(seed, mode, power):
    case = Case(seed, mode, 4)
    M, A, Q = 10**power * case.C[:2].T @ case.C[:2], case.A, case.B @ case.B.T
    S = case.criterion.bind(case.system).make_engine().filter(Cholesky.of_matrix(M)).before
    if mode == "continuous":
        terms, growth = [A @ S, S @ A.T, Q, -S @ M @ S], np.linalg.eigvals(A - S @ M).real
    else:
        loop = A @ np.linalg.inv(np.eye(4) + S @ M)
        terms, growth = [loop @ S @ A.T, Q, -S], np.abs(np.linalg.eigvals(loop)) - 1
    assert np.abs(sum(terms)).max() < 1e-7 * np.abs(terms).max() and growth.max() < 0


@given(seeds, modes)
def test_an_added_or_better_sensor_never_raises_the_trace(seed, mode):
    case = Case(seed, mode)
    better = osn.PointSensors(noise_variance=case.rng.uniform(0.1, 1, 7))
    value = case.problem().evaluate([0, 1]).value
    assert at_most(case.problem().evaluate([0, 1, 2]).value, value)
    assert at_most(case.problem(sensors=better).evaluate([0, 1]).value, value)


@given(seeds, modes)
def test_derivatives_match_differences(seed, mode):
    case = Case(seed, mode)
    criterion, M = case.criterion.bind(case.system), definite(case.rng, 3)
    Z, direction = case.rng.standard_normal((4, 1, 3)), case.rng.standard_normal(4)
    step = 1e-6 * np.einsum("i,ika,ikb->ab", direction, Z, Z)
    difference = (criterion.value(M + step) - criterion.value(M - step)) / 2
    assert np.vdot(criterion.gradient(M), step) == pytest.approx(difference, rel=1e-4, abs=1e-12)
    down, (_, F), up = (
        criterion.make_engine().derivatives(Cholesky.of_matrix(M + k * step), Z) for k in (-1, 0, 1)
    )
    change = (down[0] - up[0]) / 2e-6
    assert_allclose(F @ (direction @ F), change, atol=1e-4 * np.abs(change).max())


@settings(max_examples=12)
@given(seeds, modes, st.integers(1, 3))
def test_bounds_bracket_the_optimum(seed, mode, count):
    case = Case(seed, mode)
    optimum = min(map(case.plain, itertools.combinations(range(7), count)))
    assert osn.Exhaustive().select(case.problem(count)).value == pytest.approx(optimum, rel=1e-7)
    designs = {selector.name: selector.select(case.problem(count)) for selector in SELECTORS}
    for design in designs.values():
        assert at_most(design.bound, optimum, 1e-7) and at_most(optimum, design.value, 1e-7)
    assert designs["SDP"].bound == pytest.approx(designs["Newton"].bound, rel=2e-3)


@settings(max_examples=6)
@given(seeds, modes)
def test_greedy_equals_plain_greedy(seed, mode):
    case, chosen = Case(seed, mode, 4, 60), []
    for _ in range(3):
        chosen.append(min(set(range(60)) - set(chosen), key=lambda i: case.plain([*chosen, i])))
    assert osn.Greedy().select(case.problem(3)).indices.tolist() == chosen


def test_scalar_filter():
    system = osn.LTISystem([[0.9]], dt=1)
    assert osn.select(system, 1, criterion=osn.KalmanTrace()).value == pytest.approx(
        0.5974, abs=5e-5
    )
    assert osn.select(system, 1, criterion=osn.KalmanTrace(predicted=True)).value == pytest.approx(
        1.4839, abs=5e-5
    )


def test_undetectable_mode_is_named():
    design = osn.Problem(
        osn.LTISystem(np.diag([1, 0.5]), dt=1), criterion=osn.KalmanTrace()
    ).evaluate([1])
    assert (
        design.value == np.inf
        and "undetectable" in design.status
        and "eigenvalue 1," in design.status
    )


@pytest.mark.parametrize("selector", [*SELECTORS[:-1], osn.Exhaustive()], ids=named)
@pytest.mark.parametrize("poles, dt", [([0.5, 1, 0.9, 1.2], 1), ([-1, 0.3, -0.1, 0], None)])
def test_search_steps_past_undetectable_sets(selector, poles, dt):
    problem = osn.Problem(
        osn.LTISystem(np.diag(poles), dt=dt), criterion=osn.KalmanTrace(), n_sensors=2
    )
    assert set(selector.select(problem).indices) == {1, 3}
    assert "undetectable" in selector.select(problem.replace(n_sensors=1)).status


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
def test_mode_that_no_candidate_sees(selector):
    system = osn.LTISystem(np.diag([1.3, 0.5, 0.2]), [[0, 1, 0], [0, 0, 1], [0, 1, 1]], dt=1)
    assert (
        "eigenvalue 1.3"
        in osn.select(system, 2, criterion=osn.KalmanTrace(), selector=selector).status
    )


@pytest.mark.parametrize(
    "dt, solve", [(1, linalg.solve_discrete_are), (None, linalg.solve_continuous_are)]
)
def test_unstable_mode_that_no_noise_reaches(dt, solve):
    A, B, C = np.diag([1.5, -0.5]), np.array([[0.0], [1]]), np.array([[1.0, 1]])
    design = osn.select(osn.LTISystem(A, C, B, dt=dt), 1, criterion=osn.KalmanTrace(predicted=True))
    assert design.value == pytest.approx(np.trace(solve(A.T, C.T, B @ B.T, np.eye(1))))


def test_double_integrator():
    problem = osn.Problem(osn.LTISystem([[0, 1], [0, 0]], B=[0, 1]), criterion=osn.KalmanTrace())
    assert (
        problem.evaluate([0]).value == pytest.approx(2 * np.sqrt(2))
        and problem.evaluate([1]).value == np.inf
    )


@pytest.mark.parametrize("dust", [0, 2e-15, -2e-15, 1e-12])
def test_round_off_does_not_hide_an_integrator(dust):
    A, B = (
        np.array([[-dust, 1, 0], [-(dust**2), dust, 0], [0, 0, -0.5]]),
        np.array([[0], [1.0], [1]]),
    )
    problem = osn.Problem(osn.LTISystem(A, np.eye(3), B), criterion=osn.KalmanTrace())
    exact = linalg.solve_continuous_are(A.T, np.eye(3)[:, :1], B @ B.T, np.eye(1)).trace()
    assert problem.evaluate([0]).value == pytest.approx(exact, rel=1e-9)
    assert "undetectable" in problem.evaluate([2]).status


def test_mass_matrix():
    case = Case(3, "continuous")
    E = np.eye(3) + 0.3 * case.rng.standard_normal((3, 3))
    system = osn.LTISystem(E @ case.A, case.C, E @ case.B, E)
    assert osn.Problem(system, criterion=case.criterion).evaluate([2]).value == pytest.approx(
        case.plain([2])
    )


@pytest.mark.parametrize(
    "system, options, message",
    [
        (osn.LTISystem(-np.eye(2), E=np.diag([1, 0])), {}, "E is singular"),
        (osn.Regression(np.eye(2)), {}, "needs dynamics"),
        (osn.LTISystem(-np.eye(2)), {"estimate": "initial_state"}, "needs estimate='state'"),
        (
            osn.LTISystem(-np.eye(2)),
            {"criterion": osn.KalmanTrace([1, 2, 3])},
            "weight must be 2 x 2",
        ),
    ],
)
def test_bad_input_is_named(system, options, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.select(system, 1, **{"criterion": osn.KalmanTrace(), **options})


@pytest.mark.parametrize("selector", [osn.Auto(), osn.Newton(), osn.BranchAndBound()], ids=named)
def test_undetectable_defective_mode(selector):
    A = linalg.companion(
        np.poly([1, 1, 1, 1])
    )  # maps a constant to itself, and differences cannot see that
    design = osn.select(
        osn.LTISystem(A, np.diff(np.eye(4), axis=0), dt=1),
        2,
        criterion=osn.KalmanTrace(),
        selector=selector,
    )
    assert design.value == np.inf and "eigenvalue 1," in design.status


@pytest.mark.parametrize(
    "selector", [osn.GradientGreedy(), osn.Auto(), osn.BranchAndBound()], ids=named
)
def test_state_units_do_not_matter(selector):
    case, units = Case(11, "continuous", 4, 14), np.array([7.0, 40, 0.1, 7000])
    scaled = osn.LTISystem(units[:, None] * case.A / units, case.C / units, units[:, None] * case.B)
    design = osn.select(
        scaled, 2, criterion=osn.KalmanTrace(case.W / np.outer(units, units)), selector=selector
    )
    assert design.value == pytest.approx(case.plain(design.indices), rel=1e-6)
