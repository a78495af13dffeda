import sys

import cvxpy
import numpy as np
import pytest
from helpers import (
    CRITERIA,
    at_most,
    brute_force,
    criteria,
    gramian,
    named,
    plain_value,
    random_system,
    seeds,
    stable,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.selectors import sdp

FAST = [
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Newton(),
    osn.Swap(),
    osn.RandomSelector(),
    osn.Auto(),
]


def plain_greedy(criterion, matrices, count, prior):
    """The paper's Algorithm 3: the highest rank, then the criterion or the pseudo-determinant."""

    def key(M):
        rank = np.linalg.matrix_rank(M)
        if rank == len(M):
            return -rank, plain_value(criterion, M)
        return -rank, -np.log(np.linalg.eigvalsh(M)[-rank:]).sum()

    chosen, M = [], prior * np.eye(matrices.shape[1])
    for _ in range(count):
        chosen.append(
            min(set(range(len(matrices))) - set(chosen), key=lambda i: key(M + matrices[i]))
        )
        M = M + matrices[chosen[-1]]
    return chosen


@given(seeds, criteria, st.integers(2, 5), st.sampled_from([0.0, 0.3]))
def test_greedy_equals_plain_greedy(seed, criterion, size, prior):
    system, matrices = random_system(np.random.default_rng(seed), 150, size)
    design = osn.select(system, 6, criterion=criterion, prior=prior, selector=osn.Greedy())
    if (
        criterion.name == "EOptimality" and prior
    ):  # ties exactly while some direction has only the prior
        first = plain_value(criterion, prior * np.eye(size) + matrices[design.indices[0]])
        assert first == pytest.approx(brute_force(criterion, matrices, 1, prior * np.eye(size)))
    else:
        assert design.indices.tolist() == plain_greedy(criterion, matrices, 6, prior)


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
@pytest.mark.parametrize("states", [7, 12])
def test_pruning_is_exact_on_lightly_damped_systems(criterion, states):
    system = osn.RandomLTI(states, 500, seed=states)
    matrices = np.array([gramian(system.A, c) for c in system.C])
    design = osn.select(system, 5, criterion=criterion, selector=osn.Greedy())
    assert design.indices.tolist() == plain_greedy(criterion, matrices, 5, 0.0)


def test_greedy_takes_rank_before_size():
    A, C = (
        np.diag([0.5, 0.6, 0.7, 0.8]),
        np.array([[100.0, 0, 0, 0], [0.1, 0.1, 0.1, 0], [0, 0, 5, 5]]),
    )
    assert osn.select(osn.LTISystem(A, C, dt=1), 2, selector=osn.Greedy()).indices.tolist() == [
        1,
        2,
    ]


def test_gradient_greedy_follows_algorithm_4():
    rng = np.random.default_rng(5)
    A, C, chosen = stable(rng, 6), rng.standard_normal((80, 6)), []
    for _ in range(5):
        inverse = np.linalg.inv(gramian(A, C[chosen]) + 1e-3 * np.eye(6))
        slopes = np.einsum("ij,jk,ik->i", C, gramian(A.T, np.linalg.cholesky(inverse).T), C)
        slopes[chosen] = -np.inf
        chosen.append(slopes.argmax())
    design = osn.select(osn.LTISystem(A, C, dt=1), 5, selector=osn.GradientGreedy(delta=1e-3))
    assert design.indices.tolist() == chosen


@given(seeds)
def test_d_greedy_has_diminishing_returns(seed):
    system, _ = random_system(np.random.default_rng(seed), 30, 4)
    gains = -np.diff(osn.select(system, 10, prior=0.5, selector=osn.Greedy()).history)
    assert (gains > 0).all() and (np.diff(gains) < 1e-9).all()


@given(seeds, criteria, st.integers(1, 4), st.integers(1, 6), st.sampled_from([0.0, 0.2]))
def test_bounds_bracket_the_optimum(seed, criterion, size, count, prior):
    system, matrices = random_system(np.random.default_rng(seed), 9, size)
    problem = osn.Problem(system, criterion=criterion, n_sensors=count, prior=prior)
    optimum = brute_force(criterion, matrices, count, prior * np.eye(size))
    assert osn.Exhaustive().select(problem).value == pytest.approx(optimum, rel=1e-6)
    for selector in [*FAST, osn.Newton(subspace=0.5)]:
        design = selector.select(problem)
        assert len(set(design.indices)) == count
        assert design.value == pytest.approx(plain_value(criterion, design.information), rel=1e-6)
        assert at_most(optimum, design.value, 1e-6)
        assert (
            design.bound is None
            if design.value == np.inf and design.efficiency is None
            else (at_most(design.bound, optimum, 1e-6) and 0 <= design.efficiency <= 1)
        )


@given(seeds, criteria)
def test_exchanges_never_hurt_and_end_at_a_local_optimum(seed, criterion):
    rng = np.random.default_rng(seed)
    (system, matrices), start = (
        random_system(rng, 25, 3),
        rng.permutation(25)[: rng.integers(3, 10)],
    )
    problem = osn.Problem(system, criterion=criterion, n_sensors=len(start))
    design = osn.Swap(start).select(problem)
    assert (
        at_most(design.value, problem.evaluate(start).value) and (np.diff(design.history) < 0).all()
    )
    for old in design.indices:
        for new in np.setdiff1d(range(25), design.indices):
            assert at_most(
                design.value,
                plain_value(criterion, design.information - matrices[old] + matrices[new]),
            )


def test_exchanges_repair_a_singular_start():
    F = np.array([[1.0, 0, 0], [2, 0, 0], [3, 0, 0], [0, 1, 0], [0, 0, 1]])
    for criterion in CRITERIA:
        design = osn.select(osn.Regression(F), 3, criterion=criterion, selector=osn.Swap([0, 1, 2]))
        assert {3, 4} <= set(design.indices) and np.isfinite(design.value)


@settings(max_examples=12)
@given(seeds, criteria)
def test_auto_never_loses(seed, criterion):
    system, _ = random_system(np.random.default_rng(seed), 120, 5)
    problem = osn.Problem(system, criterion=criterion, n_sensors=6)
    best = osn.Auto().select(problem).value
    for selector in osn.Greedy(), osn.GradientGreedy(), osn.Newton(), osn.SDP(), osn.Swap():
        assert at_most(best, selector.select(problem).value)


@settings(max_examples=20)
@given(
    seeds,
    st.sampled_from([osn.Greedy(), osn.Newton(), osn.Auto(), osn.Exhaustive()]),
    st.booleans(),
)
def test_d_design_ignores_basis_and_units(seed, selector, units):
    rng = np.random.default_rng(seed)
    A, C = stable(rng, 4), rng.standard_normal((30, 4))
    T = (
        np.diag(10.0 ** rng.uniform(-8, 8, 4))
        if units
        else rng.standard_normal((4, 4)) + 3 * np.eye(4)
    )
    systems = osn.LTISystem(A, C, dt=1), osn.LTISystem(np.linalg.solve(T, A @ T), C @ T, dt=1)
    old, new = (osn.select(system, 3, selector=selector) for system in systems)
    assert set(old.indices) == set(new.indices)
    assert new.value == pytest.approx(old.value - 2 * np.linalg.slogdet(T)[1], abs=1e-6)


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_relaxations_match_a_plain_cvxpy_model(criterion):
    F = np.random.default_rng(7).standard_normal((200, 4))
    w = cvxpy.Variable(200)
    M = F.T @ cvxpy.multiply(w[:, None], F)
    model = cvxpy.Problem(
        cvxpy.Minimize(criterion.expression((M + M.T) / 2)), [w >= 0, w <= 1, cvxpy.sum(w) == 6]
    )
    optimum = model.solve(solver="CLARABEL")
    for selector in osn.Newton(), osn.Newton(subspace=0.2), osn.SDP():
        design = osn.select(osn.Regression(F), 6, criterion=criterion, selector=selector)
        assert at_most(design.bound, optimum, 1e-6) and design.bound == pytest.approx(
            optimum, rel=1e-3
        )


def test_bound_holds_when_newton_stops_early():
    problem = osn.Problem(
        osn.Regression(np.random.default_rng(0).standard_normal((3000, 12))), n_sensors=14
    )
    early, full = osn.Newton(max_iterations=1).select(problem), osn.Newton().select(problem)
    assert early.status.startswith("stopped") and early.bound < full.bound


def test_unlicensed_mosek_is_passed_over(monkeypatch):
    real = cvxpy.Problem.solve

    def solve(self, solver=None, **options):
        if solver == "MOSEK":
            raise RuntimeError("License cannot be located")
        return real(self, solver=solver, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", solve)
    monkeypatch.setattr(sdp, "mosek_works", sdp.mosek_works.__wrapped__)
    monkeypatch.setattr(sdp, "find_spec", lambda name: sys.__spec__)
    problem = osn.Problem(osn.RandomLTI(4, 30), n_sensors=3)
    assert osn.SDP().select(problem).solver == "CLARABEL"
    with pytest.raises(osn.InvalidInputError, match="not licensed"):
        osn.SDP("MOSEK").select(problem)


def test_exhaustive_refuses_at_once():
    with pytest.raises(osn.InvalidInputError, match="limit is 2,000,000"):
        osn.select(osn.RandomLTI(4, 5000), 1000, selector=osn.Exhaustive())


def test_random_selector_is_seeded():
    problem = osn.Problem(osn.RandomLTI(4, 100), n_sensors=5)
    assert osn.RandomSelector().select(problem) == osn.RandomSelector().select(problem)
    assert set(osn.RandomSelector().select(problem).indices) != set(
        osn.RandomSelector(1).select(problem).indices
    )


@pytest.mark.parametrize("selector", [*FAST, osn.SDP(), osn.Newton(subspace=0.1)], ids=named)
@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_degenerate_candidates(selector, criterion):
    F = np.random.default_rng(0).standard_normal((40, 3))
    everything = osn.select(osn.Regression(F), 40, criterion=criterion, selector=selector)
    assert everything.value == pytest.approx(plain_value(criterion, F.T @ F))
    copies = osn.select(
        osn.Regression(np.vstack([F, F, 0 * F])), 20, criterion=criterion, selector=selector
    )
    assert np.isfinite(copies.value)
    blind = osn.select(osn.Regression(F[:, [0, 1, 1]]), 6, criterion=criterion, selector=selector)
    assert blind.value == np.inf and "rank 2 of 3" in blind.status


@pytest.mark.parametrize(
    "selector", [osn.Auto(), osn.Exhaustive(), osn.BranchAndBound()], ids=named
)
def test_optimal_is_true_when_one_growing_mode_swamps_the_rest(selector):
    rng = np.random.default_rng(5)
    C, Q = rng.standard_normal((16, 4)), np.linalg.qr(rng.standard_normal((4, 4)))[0]
    system = osn.LTISystem(Q @ np.diag([1.3, 0.9, 0.5, -0.4]) @ Q.T, C, dt=1, horizon=80)
    problem = osn.Problem(system, criterion=osn.AOptimality(), n_sensors=2)
    design = selector.select(problem)
    # Enumeration in 80-digit arithmetic gives these.
    assert design.indices.tolist() == [3, 9] and design.value == pytest.approx(0.67634, rel=1e-5)
    assert osn.Greedy().select(problem).indices[0] == 3
