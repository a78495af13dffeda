"""The compiled tree and the closed forms of exchanges, against enumeration with NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense._sizes import SIZES
from optisense.objectives.regressors import regressors
from optisense.selectors import compiled_tree
from optisense.selectors.kernel import solve_node
from optisense.selectors.search import search_subsets
from optisense.selectors.tree import Tree

SEEDS = st.integers(0, 2**32 - 1)
CRITERIA = {"D": osn.DOptimality(), "A": osn.AOptimality()}


def designs_in(lower, upper, runs):
    counts = np.array(list(itertools.product(*map(range, lower, upper + 1))))
    return counts[counts.sum(axis=1) == runs]


def values_of(X, counts, name, prior=0.0):
    M = np.einsum("ki,ia,ib->kab", counts, X, X) + prior
    levels = np.linalg.eigvalsh(M)
    regular = levels[:, 0] > 1e-13 * levels[:, -1]
    levels[~regular] = 1.0
    return np.where(regular, (1 / levels if name == "A" else -np.log(levels)).sum(axis=1), np.inf)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from("AD"), st.floats(0, 1), st.sampled_from([1, 1e-3]), st.booleans())
def test_node_bound_and_fixing(seed, name, quantile, thinness, coarse):
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 2, (7, 3)) if coarse else rng.normal(size=(7, 3))
    X = X * [1, 1, thinness] + 0.0
    lower = (rng.random(7) < 0.2).astype(int)
    upper, left = lower + rng.integers(1, 3, 7), int(rng.integers(1, 6))
    runs = int(lower.sum()) + left
    counts = designs_in(lower, upper, runs)
    values = values_of(X, counts, name)
    finite = values[values < np.inf]
    cutoff = np.quantile(finite, quantile**3) if len(finite) else 10.0
    K = np.eye(3)[: 3 * (name == "A")]
    box = np.array([lower, upper, 3 * rng.random(7) * (rng.random(7) < 0.5)])
    bound, _ = solve_node(np.ascontiguousarray(X.T), K, K, box, runs, left, cutoff)
    assert bound <= values.min() + 1e-7 * (1 + abs(values.min()))
    better = counts[values < cutoff - 1e-7 * (1 + abs(cutoff))]
    assert (better >= box[0]).all() and (better <= box[1]).all()


@pytest.mark.parametrize("name", "AD")
def test_node_bound_reaches_the_relaxed_optimum(name):
    X = np.random.default_rng(0).normal(size=(20, 3))
    relaxed = osn.select(osn.Regression(X), 5, criterion=CRITERIA[name], selector=osn.Newton())
    K, box = np.eye(3)[: 3 * (name == "A")], np.outer([0.0, 1.0, 0.25], np.ones(20))
    cutoff = relaxed.bound - 1e-5
    bound, _ = solve_node(np.ascontiguousarray(X.T), K, K, box, 5, 5, cutoff)
    assert cutoff <= bound <= relaxed.value + 1e-6


@settings(max_examples=60, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from("AD"), st.booleans(), st.integers(1, 2), st.integers(0, 12))
def test_tree_from_a_poor_start(seed, name, informed, most, nodes):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-1, 2, 3)
    X, caps = rng.normal(size=(8, 3)) * units, rng.integers(1, most + 1, 8)
    runs, prior = int(rng.integers(3, 7)), np.diag(units**2) if informed else None
    problem = osn.Problem(
        osn.Regression(X),
        n_sensors=runs,
        criterion=CRITERIA[name],
        sensors=osn.PointSensors(repeats=caps),
        prior=prior,
    )
    counts = designs_in(0 * caps, caps, runs)
    optimum = values_of(X, counts, name, prior if informed else 0.0).min()
    objective, space = problem.objective, problem.space
    relaxed = search_subsets(objective, space, 0, proving=True).relaxed
    tree = Tree(objective, space, relaxed, np.arange(runs), 0.0)
    tree.offer = lambda rows: tree._adopt(rows)  # unpolished, so the kernel must find the best
    compiled = compiled_tree.CompiledTree.beside(tree, np.arange(8))
    compiled.search(nodes)
    assert compiled.bound() <= optimum + 1e-8 * (1 + abs(optimum))
    assert compiled.search(None) is None
    assert (tree.best.value, compiled.bound()) == pytest.approx((optimum, optimum), 1e-7, 1e-7)


@pytest.mark.parametrize("name", "AD")
def test_limits_and_interruption(name, monkeypatch):
    system = osn.Regression(np.random.default_rng(1).random((60, 6)))
    problem = osn.Problem(system, n_sensors=9, criterion=CRITERIA[name])
    monkeypatch.setattr(SIZES, "uncompiled_nodes", 1)
    best = osn.BranchAndBound().select(problem)
    assert best.status == "optimal"
    short = osn.BranchAndBound(max_nodes=5).select(problem)
    assert "max_nodes" in short.status and short.bound < best.value
    near = osn.BranchAndBound(gap=0.01).select(problem)
    assert near.efficiency >= 0.989 and near.bound < best.value

    def interrupted(self, budget):
        self.open.clear()
        raise KeyboardInterrupt

    monkeypatch.setattr(compiled_tree.CompiledTree, "_dive", interrupted)
    stopped = osn.BranchAndBound().select(problem)
    assert "interrupted" in stopped.status and stopped.bound < best.value - 1e-4


@settings(max_examples=30, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from("AD"), st.sampled_from([0.0, 0.5]))
def test_exchanges_are_exact(seed, name, strength):
    X, prior = np.random.default_rng(seed).normal(size=(7, 3)), strength * np.eye(3)
    problem = osn.Problem(
        osn.Regression(X), n_sensors=5, criterion=CRITERIA[name], prior=prior if strength else None
    )
    design, one = np.array([0, 1, 1, 4, 6]), np.eye(7)
    value, values = regressors(problem.objective, np.arange(7), np.arange(5), 3).exchanges(design)
    counts = (one[design].sum(axis=0) - one[design, None] + one).reshape(-1, 7)
    assert values.ravel() == pytest.approx(values_of(X, counts, name, prior), 1e-6, 1e-9)
    assert value == pytest.approx(values[0, 0])
