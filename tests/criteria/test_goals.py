import itertools

import cvxpy
import numpy as np
import pytest
from helpers import SELECTORS, at_most, definite, gramian, named, seeds, stable
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optisense as osn
from optisense.linalg.cholesky import Cholesky

kinds = st.sampled_from(["weight", "diagonal", "prediction", "predictions", "subset"])


def goal(kind, rng, size):
    """A criterion, and its formula."""
    K = rng.standard_normal((1 if kind == "prediction" else rng.integers(1, size + 2), size))
    subset = rng.permutation(size)[: len(K)]
    if kind in ("subset", "diagonal"):
        K = np.eye(size)[subset] * (1 if kind == "subset" else rng.uniform(1, 2, size))
    criterion = {
        "weight": lambda: osn.AOptimality(weight=K.T @ K),
        "diagonal": lambda: osn.AOptimality(weight=(K**2).sum(axis=0)),
        "prediction": lambda: osn.AOptimality(predictions=K[0]),
        "predictions": lambda: osn.AOptimality(predictions=K),
        "subset": lambda: osn.DOptimality(subset=subset),
    }[kind]()

    def formula(M):
        P = np.linalg.pinv(M, 1e-12, hermitian=True)
        if not np.allclose(K @ P @ M, K, atol=1e-6):
            return np.inf
        return np.linalg.slogdet(K @ P @ K.T)[1] if kind == "subset" else np.trace(K @ P @ K.T)

    return criterion, formula


@given(seeds, st.integers(1, 5), kinds)
def test_values_derivatives_and_cuts(seed, size, kind):
    rng = np.random.default_rng(seed)
    (criterion, formula), M = goal(kind, rng, size), definite(rng, size)
    assert criterion.value(M) == pytest.approx(formula(M), rel=1e-9)
    kernel, root = criterion.make_engine(), Cholesky.of_matrix(M)
    Z, direction = rng.standard_normal((4, rng.integers(1, 4), size)), rng.standard_normal(4)
    assert_allclose(kernel.added(root, Z), [formula(M + z.T @ z) for z in Z], rtol=1e-8)
    step = 1e-6 * np.einsum("i,ika,ikb->ab", direction, Z, Z)
    difference, (prices, F) = (
        (formula(M + step) - formula(M - step)) / 2,
        kernel.derivatives(root, Z),
    )
    assert np.vdot(criterion.gradient(M), step) == pytest.approx(difference, rel=1e-4)
    assert -1e-6 * prices @ direction == pytest.approx(difference, rel=1e-4)
    up, down = (kernel.derivatives(Cholesky.of_matrix(M + sign * step), Z)[0] for sign in (1, -1))
    assert_allclose(
        F @ (direction @ F), (down - up) / 2e-6, atol=1e-4 * np.abs(down - up).max() / 2e-6
    )
    for dual in (None, definite(rng, size), 3 * kernel.slope(root)):
        cut, X = kernel.cut(root, dual), definite(rng, size)
        assert at_most(cut.lower_bound(np.vdot(cut.slope, X)), formula(X))
    assert cut.lower_bound(np.vdot(cut.slope, M)) == pytest.approx(formula(M), rel=1e-6)


@pytest.mark.parametrize("kind", ["weight", "subset"])
def test_expressions(kind):
    rng = np.random.default_rng(1)
    (criterion, formula), M = goal(kind, rng, 4), definite(rng, 4)
    scale = cvxpy.Variable()
    program = cvxpy.Problem(cvxpy.Minimize(criterion.expression(scale * M)), [scale <= 1])
    assert program.solve(solver="CLARABEL") == pytest.approx(formula(M), rel=1e-5)


@settings(max_examples=25)
@given(seeds, kinds, st.integers(1, 4))
def test_sparse_problems_agree_with_enumeration(seed, kind, count):
    rng = np.random.default_rng(seed)
    F = np.vstack(
        [rng.integers(-1, 2, (7, 4)) * rng.integers(0, 2, (7, 4)), rng.standard_normal((1, 4))]
    )
    criterion, formula = goal(kind, rng, 4)
    problem = osn.Problem(osn.Regression(F), criterion=criterion, n_sensors=count)
    best = min(formula(F[list(s)].T @ F[list(s)]) for s in itertools.combinations(range(8), count))
    for selector in (osn.Greedy(), osn.Newton(), osn.Exhaustive(), osn.BranchAndBound()):
        design = selector.select(problem)
        assert design.value == pytest.approx(formula(design.information), rel=1e-7)
        assert design.bound is None or at_most(design.bound, best, 1e-7)
        assert at_most(best, design.value, 1e-7)
    assert design.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
@pytest.mark.parametrize("kind", ["prediction", "subset"])
def test_every_selector_with_a_parameter_that_nobody_sees(selector, kind):
    F = np.c_[np.random.default_rng(3).standard_normal((9, 3)), np.zeros(9)]
    c = np.array([1.0, -2.0, 0.5])
    criterion = (
        osn.DOptimality(subset=[0, 2]) if kind == "subset" else osn.AOptimality(predictions=[*c, 0])
    )
    covariances = [
        np.linalg.inv(F[list(s), :3].T @ F[list(s), :3])
        for s in itertools.combinations(range(9), 4)
    ]
    best = min(
        np.linalg.slogdet(P[::2, ::2])[1] if kind == "subset" else c @ P @ c for P in covariances
    )
    design = osn.select(
        osn.Regression(F), 4, criterion=criterion, estimate="parameters", selector=selector
    )
    assert at_most(design.bound, best) and at_most(best, design.value) and design.value < np.inf
    expected = (
        np.exp((design.bound - design.value) / 2)
        if kind == "subset"
        else design.bound / design.value
    )
    assert design.efficiency == pytest.approx(expected)


@pytest.mark.parametrize(
    "selector", [osn.Newton(), osn.SDP(), osn.SimplicialDecomposition()], ids=named
)
@pytest.mark.parametrize(
    "criterion", [osn.AOptimality(predictions=[0, 1, 0]), osn.DOptimality(subset=[1])], ids=named
)
def test_the_slope_of_a_parabola_is_best_read_at_the_two_ends(selector, criterion):
    system = osn.Regression(np.vander(np.linspace(-1, 1, 21), 3))
    design = osn.select(system, sensors=osn.CellSensors(), criterion=criterion, selector=selector)
    assert_allclose(np.bincount(design.indices, design.weights, 21)[[0, 20]], 0.5, atol=1e-3)
    assert design.value == pytest.approx(criterion.value(np.eye(3)), abs=1e-3)
    assert design.efficiency > 0.999


def test_greedy_heads_for_the_goal_while_the_value_is_infinite():
    F = np.array([[0, 0, 9, 0], [0, 0, 0, 9], [1, 1, 0, 0], [0, 0, 9, 9], [1, -1, 0, 0]])
    for criterion in (osn.AOptimality(predictions=[1, 0, 0, 0]), osn.DOptimality(subset=[0])):
        design = osn.select(osn.Regression(F), 2, criterion=criterion, selector=osn.Greedy())
        assert sorted(design.indices) == [2, 4]
        assert design.history == (np.inf, pytest.approx(criterion.value(2 * np.eye(4))))
        assert design.problem.evaluate([2]).status.startswith(
            "singular: the readings do not determine"
        )


def test_a_product_of_parameters_is_estimable_though_they_are_not():
    model = osn.ParametricModel(
        lambda x, t, p: p[0] * p[1] * np.sin(x[0] * t), [2, 3], [1, 2, 3], [0, 0.5, 1]
    )
    single = osn.ParametricModel(
        lambda x, t, p: p[0] * np.sin(x[0] * t), [6], [1, 2, 3], [0, 0.5, 1]
    )
    design = osn.select(model, 2, criterion=osn.AOptimality(predictions=[3, 2]))
    assert design.value == pytest.approx(
        osn.select(single, 2, criterion=osn.AOptimality()).value, rel=1e-6
    )
    assert osn.select(model, 2, criterion=osn.AOptimality(predictions=[1, 0])).value == np.inf


@pytest.mark.parametrize("estimate", ["initial_state", "state"])
def test_the_field_is_the_mean_variance_over_the_sites(estimate):
    rng = np.random.default_rng(0)
    A, C, field = stable(rng, 3), rng.standard_normal((8, 3)), osn.AOptimality(predictions="field")
    matrices = np.array([np.outer(c, c) if estimate == "state" else gramian(A, c) for c in C])
    system = osn.LTISystem(A, C, dt=1)
    design = osn.select(
        system, 4, criterion=field, estimate=estimate, sensors=osn.PointSensors(noise_variance=2)
    )
    M = matrices[design.indices].sum(axis=0) / 2
    assert design.value == pytest.approx(np.trace(np.linalg.solve(M, matrices.mean(axis=0))))
    assert field.bind(osn.Regression(C)).value(M) == pytest.approx(
        (C @ np.linalg.inv(M) @ C.T).diagonal().mean()
    )


def test_goals_on_a_reduced_model_speak_of_the_full_states():
    system, c = osn.RandomLTI(6, 10).reduced(3, purpose="gramian"), np.arange(6.0)
    design = osn.select(system, 2, criterion=osn.AOptimality(predictions=c))
    assert design.value == pytest.approx(
        c @ system.basis @ np.linalg.solve(design.information, system.basis.T @ c)
    )
    with pytest.raises(osn.InvalidInputError, match="reduced model does not keep"):
        osn.Problem(system, criterion=osn.DOptimality(subset=[0]))


def test_names_and_equality():
    assert [osn.AOptimality().name, osn.DOptimality().name] == ["AOptimality", "DOptimality"]
    assert osn.DOptimality(subset=[2, 0]).name == "DOptimality(subset=[0, 2])"
    assert (
        len(
            {
                osn.AOptimality(),
                osn.AOptimality(),
                *(osn.AOptimality(weight=[1, w]) for w in (2, 2, 3)),
            }
        )
        == 3
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: osn.AOptimality(weight=np.eye(2)), "weight is for 2 unknowns, but there are 3"),
        (lambda: osn.AOptimality(predictions=[1, 2]), "predictions is for 2 unknowns"),
        (lambda: osn.AOptimality(weight=[1, -1, 1]), "semidefinite"),
        (lambda: osn.AOptimality(weight=[0, 0, 0]), "all zero"),
        (lambda: osn.AOptimality(weight=[1, 1, 1], predictions="field"), "either"),
        (lambda: osn.AOptimality(predictions="all"), "'field'"),
        (lambda: osn.AOptimality(predictions="field").value(np.eye(3)), "bind"),
        (lambda: osn.DOptimality(subset=[3]), "from 0 to 2"),
        (lambda: osn.DOptimality(subset=[1, 1]), "only once"),
        (lambda: osn.DOptimality(subset=[]), "at least one"),
        (lambda: osn.DOptimality(subset=[0, 2]), r"no sensor can see theta\[2\]:"),
    ],
)
def test_bad_goals_are_named(make, words):
    with pytest.raises(osn.InvalidInputError, match=words):
        osn.Problem(osn.Regression([[1, 0, 0], [2, 0, 0]]), criterion=make(), estimate="parameters")
