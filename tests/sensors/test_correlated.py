import itertools

import numpy as np
import pytest
from helpers import FORMULAS, criteria, definite, named, seeds, stable
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import cdist

import optisense as osn
from optisense.systems import fisher

SELECTORS = [
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Swap(),
    osn.Exchange(),
    osn.RandomSelector(),
    osn.Auto(),
]
F = np.random.default_rng(0).normal(size=(30, 3))
X = np.random.default_rng(1).random((30, 2))


def kernel(distance):
    return 0.5 * np.exp(-distance / 0.3)


def field(count=None, criterion=None, constraints=(), **sensors):
    sensors = osn.PointSensors(**{"noise_covariance": kernel} | sensors)
    return osn.Problem(osn.Regression(F, X), sensors, criterion, count, constraints=constraints)


def gls(rows, R, subset):
    subset = list(subset)
    return rows[subset].T @ np.linalg.solve(R[np.ix_(subset, subset)], rows[subset])


def random_case(rng, count=7, size=3):
    """A system, a covariance, and the information of a subset by the direct formula."""
    R, kind = definite(rng, count), rng.integers(4)
    if kind == 0:
        G = rng.normal(size=(count, rng.choice([1, 2, 5]), size))
        return osn.Regression(G), R, lambda S: sum(gls(rows, R, S) for rows in G.transpose(1, 0, 2))
    A, C = (
        stable(rng, 9 if kind == 3 else size, kind != 1),
        rng.normal(size=(count, 9 if kind == 3 else size)),
    )
    if kind == 1:
        return (
            osn.LTISystem(A, C),
            R,
            lambda S: linalg.solve_continuous_lyapunov(A.T, -gls(C, R, S)),
        )
    return osn.LTISystem(A, C, dt=1), R, lambda S: linalg.solve_discrete_lyapunov(A.T, gls(C, R, S))


@settings(max_examples=30)
@given(seeds, criteria)
def test_greedy_and_enumeration_agree_with_generalised_least_squares(seed, criterion):
    system, R, information = random_case(np.random.default_rng(seed))
    problem = osn.Problem(system, osn.PointSensors(noise_covariance=R), criterion, 4, prior=0.01)

    def value(subset):
        M = information(subset)
        return FORMULAS[criterion.name](M + 0.01 * np.eye(len(M)))

    design = osn.Greedy().select(problem)
    for step, reported in enumerate(design.history):
        best = min(
            value([*design.indices[:step], i]) for i in range(7) if i not in design.indices[:step]
        )
        assert [reported, value(design.indices[: step + 1])] == pytest.approx(
            [best, best], rel=1e-7
        )
    assert_allclose(design.information - problem.prior, information(design.indices), atol=1e-8)
    best = osn.Exhaustive().select(problem)
    assert (
        best.value
        == best.bound
        == pytest.approx(min(map(value, itertools.combinations(range(7), 4))), rel=1e-7)
    )


@pytest.mark.parametrize("criterion", [osn.DOptimality(), osn.AOptimality()], ids=named)
def test_screening_among_many_candidates_keeps_greedy_exact(criterion):
    system, places = osn.RandomLTI(4, 600), np.random.default_rng(0).random((600, 2))
    A, C, R = system.A, system.C, kernel(cdist(places, places))
    sensors = osn.PointSensors(noise_covariance=kernel)
    chosen = list(
        osn.select(
            osn.LTISystem(A, C, dt=1, positions=places),
            3,
            sensors=sensors,
            criterion=criterion,
            selector=osn.Greedy(),
        ).indices
    )
    values = {
        i: FORMULAS[criterion.name](
            linalg.solve_discrete_lyapunov(A.T, gls(C, R, [*chosen[:2], i]))
        )
        for i in range(600)
        if i not in chosen[:2]
    }
    assert chosen[2] == min(values, key=values.get)


@settings(max_examples=10)
@given(seeds, st.booleans())
def test_the_kalman_trace_agrees_with_scipy(seed, discrete):
    rng = np.random.default_rng(seed)
    A, C, R = stable(rng, 3, discrete), rng.normal(size=(6, 3)), definite(rng, 6)
    system, sensors = (
        osn.LTISystem(A, C, dt=int(discrete)),
        osn.PointSensors(None, 0.2, noise_covariance=R),
    )
    design = osn.Swap().select(osn.Problem(system, sensors, osn.KalmanTrace(predicted=discrete), 3))
    solve, S = (
        linalg.solve_discrete_are if discrete else linalg.solve_continuous_are,
        design.indices,
    )
    assert design.value == pytest.approx(
        np.trace(solve(A.T, C[S].T, np.eye(3), R[np.ix_(S, S)] + 0.2 * np.eye(3)))
    )


def test_pde_parameters_agree_with_the_integral_over_time(monkeypatch):
    monkeypatch.setattr(fisher, "_BLOCK_ENTRIES", 2000)
    plate = osn.examples.holed_plate(6)
    design = osn.Problem(plate, osn.PointSensors(noise_covariance=kernel)).evaluate([8, 9, 20, 30])
    g, R = (
        plate.sampled_sensitivities()[design.indices],
        kernel(cdist(design.positions, design.positions)),
    )
    rates = np.einsum("itm,ij,jtn->tmn", g, np.linalg.inv(R), g)
    assert_allclose(
        design.information,
        np.einsum("t,tmn", np.diff(plate.times), rates[1:] + rates[:-1]) / 2,
        rtol=1e-9,
    )
    moved = osn.refine(design, tolerance=0.02)
    again = design.problem.replace(
        sensors=osn.PointSensors(moved.positions, noise_covariance=kernel)
    )
    assert design.value > moved.value == pytest.approx(again.evaluate(range(4)).value)
    patches = [
        osn.PatchSensors(0.1, **noise)
        for noise in ({"noise_variance": 2}, {"noise_covariance": lambda d: 2.0 * (d == 0)})
    ]
    assert_allclose(
        *(osn.Problem(plate, sensors).evaluate(design.indices).information for sensors in patches)
    )


def test_stages_are_independent_and_parameters_keep_their_units():
    g = np.random.default_rng(0).normal(size=(6, 30, 2)) * [1e9, 1e-9]
    model = osn.ParametricModel.from_sensitivities(g, X, np.arange(6), discrete=True)
    design = osn.select(
        model, 2, sensors=osn.ScanningSensors(osn.PointSensors(noise_covariance=kernel), 2)
    )
    R = kernel(cdist(X, X))
    assert_allclose(
        design.information,
        sum(gls(g[t], R, design.indices[design.stages == t // 3]) for t in range(6)),
    )


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
def test_selectors_keep_constraints_and_report_no_bound(selector):
    rules = [osn.Require([3]), osn.Exclude([5]), osn.MinDistance(0.15), osn.Budget(9)]
    for count, constraints in (5, ()), (5, rules), (None, rules):
        design = selector.select(field(count, None, constraints, price=np.linspace(1, 2, 30)))
        assert design.bound is None and design.efficiency is None
        assert_allclose(design.information, gls(F, kernel(cdist(X, X)), design.indices))
        assert not constraints or (3 in design.indices and design.price <= 9)


@pytest.mark.parametrize("selector", [*SELECTORS, osn.Exhaustive()], ids=named)
def test_a_duplicate_adds_nothing(selector):
    twice, sensors = (
        osn.Regression(F[[0, 1, 2, 3] * 2], X[[0, 1, 2, 3] * 2]),
        osn.PointSensors(noise_covariance=kernel),
    )
    design = selector.select(osn.Problem(twice, sensors, n_sensors=6))
    assert_allclose(design.information, gls(F, kernel(cdist(X, X)), set(design.indices % 4)))
    assert design.problem.evaluate([0, 1, 4, 5]).value == np.inf


def test_round_off_is_forgiven_and_a_matrix_may_count_masked_cells():
    snapshots = np.random.default_rng(0).normal(size=(9, 30))
    snapshots[:, 2] = np.nan
    R, rom = kernel(cdist(X, X)) + 1e-12 * np.tri(30), osn.PODROM(snapshots, 3, positions=X)
    forms = kernel, R, np.delete(np.delete(R, 2, 0), 2, 1)
    values = [
        osn.Problem(rom, osn.PointSensors(noise_covariance=form)).evaluate([1, 3, 29]).value
        for form in forms
    ]
    assert_allclose(values, values[0])


def test_simulation_meets_the_correlated_noise():
    system, R = osn.LTISystem([[-1.0]], [[1.0], [1.0]]), 0.01 * np.array([[1, -0.9], [-0.9, 1]])
    design = osn.Problem(system, osn.PointSensors(noise_covariance=R)).evaluate([0, 1])
    run = osn.simulate(design, 20, runs=30)
    assert (
        abs(run.mean_squared_error - 1 / (1 + np.sqrt(1 + np.linalg.inv(R).sum())))
        < 4 * run.standard_error
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field(noise_covariance=[[1, 2], [2, 1]]), "positive semidefinite.*eigenvalue -1"),
        (lambda: field(noise_covariance=lambda d: 1.0 * (d < 0.4)), "positive semidefinite"),
        (lambda: field(noise_covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: field(noise_covariance=np.eye(4)), "must be 30 x 30"),
        (lambda: field(noise_covariance=np.ones(30)), "square matrix"),
        (lambda: field(noise_covariance=np.zeros((30, 30))), "candidate 0 no noise"),
        (lambda: field(noise_covariance=lambda d: 1 if d == 0 else 0), "array of distances"),
        (lambda: field(noise_covariance=lambda d: d * np.nan), "contains NaN"),
        (lambda: field().replace(system=osn.Regression(F)), "no positions"),
        (
            lambda: osn.Greedy().select(field(4, noise_covariance=np.ones((30, 30)))),
            "singular on the candidates",
        ),
        (
            lambda: osn.Exhaustive().select(field(3, noise_covariance=np.ones((30, 30)))),
            "singular on the candidates",
        ),
        (lambda: field(grades={"a": (1, 1)}), "grades cannot be combined"),
        (lambda: field().evaluate([0, 1], [1, 2]), "weights have no meaning"),
        (lambda: osn.Newton().select(field(4)), "needs independent noise"),
        (lambda: osn.matching_noise(field(), range(4), 0.0), "needs independent noise"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()


@given(seeds)
def test_enumeration_counts_the_correlation_within_each_subset(seed):
    rng = np.random.default_rng(seed)
    F, R = rng.normal(size=(7, 2)), definite(rng, 7)
    subsets = map(list, itertools.combinations(range(7), 3))
    best = max(np.linalg.det(F[S].T @ np.linalg.solve(R[np.ix_(S, S)], F[S])) for S in subsets)
    sensors = osn.PointSensors(noise_covariance=R)
    design = osn.select(osn.Regression(F), 3, sensors=sensors, selector=osn.Exhaustive())
    assert design.value == pytest.approx(-np.log(best))
