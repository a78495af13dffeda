"""The bounds of a greedy or exchange step, against the exact value of every candidate."""

from itertools import combinations

import numpy as np
import pytest
import step_internals as internals
from hypothesis import given, settings
from scipy import linalg
from step_cases import CRITERIA, LIGHT, SIZE, Case, cases, filter_covariances, random_model, seeds

DYNAMIC = ("discrete", "continuous")
COUNT = 150
PLAIN = [(name, "plain") for name in CRITERIA]
COMBINED = [
    (name, variant)
    for name in ("D", "A", "E", "Kalman")
    for variant in ("mean", "worst", "correlated")
]


def each(pairs, examples):
    """Run a test of `case` and `seed` as a property, for each criterion and variant."""

    def decorate(test):
        @pytest.mark.parametrize("name, variant", pairs)
        def run(name, variant):
            count = COUNT // 3 if name == "Kalman" else COUNT
            settings(max_examples=examples)(given(cases(name, count, variant), seeds)(test))()

        return run

    return decorate


def assert_below(case, floors, exact):
    finite = np.isfinite(exact)
    assert finite.sum() > len(exact) / 2
    assert (floors[finite] <= exact[finite] + case.slack(exact[finite])).all()


def ruled_out(floors, exact):
    """The share of candidates whose floor lies above the best exact value."""
    return np.mean(floors > exact.min())


@pytest.mark.parametrize("kind", DYNAMIC)
def test_the_reference_filter_agrees_with_scipy(kind):
    model = random_model(np.random.default_rng(0), 2, kind, 1e-4, 1, 1)
    Q, M = model.B @ model.B.T, model.C.T @ model.C
    solve = linalg.solve_discrete_are if kind == "discrete" else linalg.solve_continuous_are
    P = solve(model.A.T, model.C.T, Q, np.eye(2))
    P = np.linalg.inv(np.linalg.inv(P) + M) if kind == "discrete" else P
    np.testing.assert_allclose(
        filter_covariances(model.A, Q, M[None], kind == "discrete")[0], P, atol=1e-9
    )


@pytest.mark.parametrize("variant", ["plain", "vector", "correlated"])
def test_hadamard_upper_bound(variant):
    @settings(max_examples=12)
    @given(cases("D", COUNT, variant, ("discrete",), LIGHT), seeds)
    def check(case, seed):
        kept = case.layout(seed)
        floors, exact = (
            -internals.logdet_upper_bounds(case.problem(), kept),
            case.after_adding(kept),
        )
        assert_below(case, floors, exact)
        assert ruled_out(floors, exact) > 0.9

    check()


@settings(max_examples=20)
@given(cases("D", COUNT, kinds=DYNAMIC))
def test_singles_are_exact(case):
    exact = case.after_adding([])
    clear = exact < np.median(
        exact
    )  # the reference loses digits on candidates that all but miss a mode
    np.testing.assert_allclose(
        internals.singles(case.problem())[clear], exact[clear], rtol=0, atol=1e-6
    )


@settings(max_examples=8)
@given(cases("D", COUNT, "mean"), seeds)
def test_upper_bound_of_scenarios(case, seed):
    kept = case.layout(seed)
    exact = sum(Case("D", [model], case.variance).after_adding(kept) for model in case.models)
    floors = -internals.logdet_upper_bounds(case.problem(), kept)
    assert_below(case, floors, exact)
    assert ruled_out(floors, exact) > 0.9


@each(PLAIN + COMBINED, 10)
def test_screen(case, seed):
    problem = case.problem()
    for extra in (
        0,
        40,
    ):  # one more sensor matters much, or so little that the screen is nearly exact
        kept = case.layout(seed, min(extra, case.count // 3))
        floors, exact = internals.screen(problem, kept), case.after_adding(kept)
        assert_below(case, floors, exact)
    assert ruled_out(floors, exact) > 0.25


@each(PLAIN + COMBINED, 6)
def test_cut(case, seed):
    problem, design = case.problem(), case.layout(seed, 2)
    for kept in case.layout(seed + 1), case.layout(seed + 2, 8), design[:-1]:
        floors, exact = internals.cut_floors(problem, design, kept), case.after_adding(kept)
        assert_below(case, floors, exact)
    touching = exact[design[-1]]
    allowed = 1e3 if case.name == "user" else 1  # its cut gives way by the error of the differences
    assert floors[design[-1]] >= touching - allowed * case.slack(touching)
    worst = np.flatnonzero(np.isfinite(exact))[exact[np.isfinite(exact)].argmax()]
    assert ruled_out(internals.cut_floors(problem, [*kept, worst], kept), exact) > 0


@each(
    [
        ("E", "plain"),
        ("MV", "plain"),
        ("D", "worst"),
        ("A", "worst"),
        ("E", "worst"),
        ("MV", "mean"),
    ],
    6,
)
def test_smoothed_cut_holds_for_the_criterion_itself(case, seed):
    problem, design = case.problem(), case.layout(seed, 2)
    exact = case.after_adding(design[:-1])
    for smoothing in 0.5, 0.05, 1e-4:
        floors = internals.cut_floors(problem, design, design[:-1], smoothing=smoothing)
        assert_below(case, floors, exact)
    assert floors[design[-1]] >= exact[design[-1]] - 1e4 * case.slack(exact[design[-1]])


@each(
    [
        (name, variant)
        for name in ("E", "MV", "subset", "predictions")
        for variant in ("plain", "worst")
    ],
    6,
)
def test_cut_from_any_dual(case, seed):
    problem, design, rng = case.problem(), case.layout(seed, 2), np.random.default_rng(seed)
    exact, slope = case.after_adding(design[:-1]), internals.slope(problem, design)
    mixed = rng.standard_normal(slope.shape) * np.sqrt(slope.diagonal())
    for noise in 0, 1e-4, 1:  # near the true slope the cut is nearly tight, so that a fault shows
        dual = 10 ** rng.uniform(-3, 3) * (slope + noise * mixed.T @ mixed)
        assert_below(case, internals.cut_floors(problem, design, design[:-1], dual), exact)


@each([*PLAIN, ("D", "correlated"), ("A", "worst")], 5)
def test_ridge_only_lowers_the_value_of_a_subset(case, seed):
    pool = case.layout(seed, 3)
    sets = np.array(list(combinations(pool, min(len(pool) - 2, SIZE + 2))))
    floors, exact = internals.subset_floors(case.problem(), sets), case.values(sets)
    assert_below(case, floors, exact)
    assert ruled_out(floors, exact) > 0.5
