"""Greedy, Swap and Exhaustive give the brute-force answer, though they evaluate few candidates."""

from functools import cache
from itertools import combinations

import iris_sample_data
import numpy as np
import pytest
import step_internals as internals
import xarray
from hypothesis import given, settings
from scipy import linalg
from step_cases import CRITERIA, OF_COVARIANCE, SIZE, Case, Model, cases, random_model, seeds

import optisense as osn

MAIN = ["D", "A", "E", "MV", "Kalman"]
FIELDS = {"ostia_monthly": "surface_temperature", "A1B_north_america": "air_temperature"}


def assert_best(case, exact, row):
    assert exact[row] <= exact.min() + case.slack(exact.min())


def check_greedy(case, n_sensors):
    design = osn.Greedy().select(case.problem(n_sensors))
    for step, row in enumerate(design.indices):
        exact = case.after_adding(design.indices[:step])
        if exact.min() < np.inf:
            assert_best(case, exact, row)
    assert abs(design.value - exact.min()) <= case.slack(exact.min())
    return design


def check_swap(case, start):
    """Each step takes the best of all candidates, contenders or not, or none if none helps."""
    with internals.exchanges() as steps:
        design = osn.Swap(start).select(case.problem(len(start)))
    present = newest = set(start)
    for kept, contenders, row in steps:
        if not present.issuperset(kept):  # the last step made an exchange
            present = newest
        (leaver,), exact = present.difference(kept), case.after_adding(kept)
        assert_best(case, exact, leaver if row is None else row)
        assert np.isin(
            np.flatnonzero(exact < exact[leaver] - case.slack(exact[leaver])), contenders
        ).all()
        newest = {*kept, row}
    assert abs(design.value - exact.min()) <= case.slack(exact.min())
    return steps


def check_both(case, n_sensors):
    chosen = check_greedy(case, n_sensors).indices
    check_swap(case, chosen)
    others = np.setdiff1d(np.arange(case.count), chosen[:-1])
    with internals.evaluations() as evaluated:
        internals.best_addition(case.problem(), chosen[:-1], others)
    assert len(set(evaluated)) < len(others), "the last step pruned nothing"


@pytest.mark.parametrize("name", MAIN)
def test_greedy_and_swap_on_random_systems(name):
    @settings(max_examples=2 if name == "Kalman" else 4)
    @given(cases(name, 400 if name == "Kalman" else 2000))
    def check(case):
        check_both(case, len(case.layout(0, 1)))

    check()


@pytest.mark.parametrize("variant", ["mean", "worst", "correlated", "vector"])
@pytest.mark.parametrize("name", ["D", "A", "MV"])
def test_greedy_and_swap_with_scenarios_and_shared_noise(name, variant):
    @settings(max_examples=2)
    @given(cases(name, 700, variant))
    def check(case):
        check_both(case, len(case.layout(0, 1)))

    check()


@pytest.mark.parametrize("seed", range(3))
def test_the_lightly_damped_system_of_yamada(seed):
    system = osn.RandomLTI(10, 2000, seed)
    case = Case("D", [Model(system.A, np.eye(10), system.C, np.eye(10), "discrete")])
    check_both(case, 5)


@cache
def field_model(file):
    with xarray.open_dataset(f"{iris_sample_data.path}/{file}.nc", decode_times=False) as data:
        fitted = osn.PODROM(data[FIELDS[file]].values, 5)
    return Model(fitted.A, fitted.B, fitted.C, np.eye(5), "discrete")


@pytest.mark.parametrize("file", FIELDS)
@pytest.mark.parametrize("name", MAIN)
def test_greedy_and_swap_on_real_fields(name, file):
    case = Case(name, [field_model(file)], variance=0.01)
    check_both(case, 2 if name == "Kalman" else 4)


@pytest.mark.parametrize("name", MAIN)
def test_only_contenders_can_improve_on_the_leaver(name):
    @settings(max_examples=1 if name == "Kalman" else 3)
    @given(cases(name, 60 if name == "Kalman" else 150), seeds)
    def check(case, seed):
        steps = check_swap(case, case.layout(seed, 2 * SIZE - 1))
        assert min(len(contenders) for _, contenders, _ in steps) < case.count / 2

    check()


@pytest.mark.parametrize("name", CRITERIA)
def test_step_among_some_candidates_in_any_order(name):
    @settings(max_examples=3)
    @given(cases(name, 100 if name == "Kalman" else 1500), seeds)
    def check(case, seed):
        problem, kept, rng = case.problem(), case.layout(seed), np.random.default_rng(seed)
        exact, costs = case.after_adding(kept), rng.uniform(0.5, 1, case.count)
        others = rng.permutation(np.flatnonzero(np.isfinite(exact)))
        for among in others, others[: case.count // 2 - 1]:
            best, slack = exact[among].min(), 10 * case.slack(exact[among].min())
            assert (
                exact[internals.best_addition(problem, kept, among, best + slack)] <= best + slack
            )
            assert internals.best_addition(problem, kept, among, best - slack) is None
        per_cost = (exact - case.values([kept])) / costs
        assert (
            per_cost[internals.best_addition(problem, kept, others, costs=costs)]
            <= per_cost.min() + slack
        )

    check()


@settings(max_examples=5)
@given(cases("A", 400, kinds=("discrete",), dampings=(1e-2,)), seeds)
def test_first_step_among_all_candidates_in_any_order(case, seed):
    among = np.random.default_rng(seed).permutation(case.count)
    assert_best(case, case.after_adding([]), internals.best_addition(case.problem(), [], among))


@pytest.mark.parametrize("name", CRITERIA)
def test_exhaustive_and_the_bound_of_exchange(name):
    @settings(max_examples=3)
    @given(cases(name, 11))
    def check(case):
        problem = case.problem(size := len(case.layout(0, 1)))
        best = case.values(list(combinations(range(case.count), size))).min()
        assert abs(osn.Exhaustive().select(problem).value - best) <= case.slack(best)
        assert osn.Exchange(restarts=1).select(problem).bound <= best + case.slack(best)

    check()


@pytest.mark.parametrize("name", ["D", "A", "E", "MV", "predictions"])
@pytest.mark.parametrize("seed", range(3))
def test_the_ridge_does_not_choose_among_nearly_singular_candidates(name, seed):
    """Heavy damping gives Gramians of condition 1e17.

    The reference is the QR factorisation of ``[c; c A; c A^2; ...]``.
    """
    A, C = (
        np.diag(np.linspace(-0.04, 0.04, SIZE)),
        np.random.default_rng(seed).standard_normal((150, SIZE)),
    )
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(30)])
    R = np.linalg.qr((C @ powers).transpose(1, 0, 2), mode="r")
    S = np.array([linalg.solve_triangular(own, np.eye(SIZE)) for own in R])
    exact = (
        2 * np.linalg.slogdet(S)[1]
        if name == "D"
        else OF_COVARIANCE[name](S @ S.transpose(0, 2, 1))
    )
    problem = osn.Problem(osn.LTISystem(A, C, dt=1, horizon=30), None, CRITERIA[name], 1)
    for selector in osn.Greedy(), osn.Swap([np.argsort(exact)[1]]), osn.Exhaustive():
        assert selector.select(problem).indices == [exact.argmin()]


@pytest.mark.parametrize("seed", range(3))
def test_contenders_in_a_basis_that_leaves_prices_no_digits(seed):
    case = Case("D", [random_model(np.random.default_rng(seed), 300, "static", 1, 3e8, 1)])
    check_swap(case, case.layout(seed, 20))


@pytest.mark.parametrize("name", ["A", "E", "MV"])
def test_tangents_at_the_leader_and_at_the_survivors(name):
    @settings(max_examples=3)
    @given(cases(name, 1000, kinds=("discrete", "continuous"), dampings=(0.7,)), seeds)
    def check(case, seed):
        kept = case.layout(seed)[:1]
        exact = case.after_adding(kept)
        with internals.tangents() as tangents:
            internals.best_addition(case.problem(), kept, np.flatnonzero(np.isfinite(exact)))
        for rows, floors in tangents:
            assert (floors <= exact[rows] + case.slack(exact[rows])).all()
        assert any((floors > exact.min()).any() for _, floors in tangents)

    check()
