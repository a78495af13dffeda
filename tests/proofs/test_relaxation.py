"""The bounds of the relaxation, of tangents and of mixtures, and the contenders that they leave."""

import numpy as np
import pytest
import search_internals as internals
from enumerated import REGIMES, RULES, SIZE, cases, for_all, make_case
from helpers import CRITERIA, named, seeds
from hypothesis import strategies as st

import optisense as osn

SELECTORS = [
    osn.Auto(),
    osn.Newton(max_iterations=1),
    osn.Newton(subspace=0.5, max_iterations=2),
    osn.SimplicialDecomposition(max_iterations=8),
    osn.SimplicialDecomposition("multiplicative", blockwise=True, max_iterations=3),
    osn.WynnFedorov(max_iterations=10),
]


@pytest.mark.parametrize("rule", RULES)
def test_contenders_include_every_design_that_is_good_enough(rule):
    dropped = []

    @for_all(6, cases(rule), st.sampled_from([1, 100]))
    def _(case, rounds):
        certificate = internals.relaxation(case.problem, rounds).certificate
        assert case.holds(certificate.bound, case.values[0])
        for rank in 0, 1, 3, 10, 30, 100:
            value = case.values[rank]
            contenders = certificate.contenders(value + 1e-8 * case.unit(value))
            needed = np.flatnonzero(case.designs[: rank + 1].any(axis=0))
            assert np.isin(needed, contenders).all()
            dropped.append(case.designs.shape[1] - len(contenders))

    assert max(dropped) >= 5


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
def test_no_selector_claims_a_bound_above_the_optimum(selector):
    gaps, rules = [], ["count", "stages", "grades", "regions"]

    for rule in rules[:2] if getattr(selector, "subspace", None) else rules:

        @for_all(3, cases(rule))
        def _(case):
            with internals.raw_bounds() as bounds, internals.never_enumerating():
                selector.select(case.problem)
            assert case.holds(max(bounds), case.values[0])
            gaps.append((case.values[0] - max(bounds)) / case.unit(case.values[0]))

    assert min(gaps) < 0.05


@pytest.mark.parametrize("rule", ["count", "budget", "regions", "distance"])
def test_the_tangent_at_any_design_bounds_the_optimum(rule):
    gaps = []

    @for_all(6, cases(rule, priors=(0, 10, 100)))
    def _(case):
        with internals.raw_bounds() as bounds:
            for rank in 0, 1, 10, 100:
                case.problem.evaluate(np.flatnonzero(case.designs[rank]))
        assert len(bounds) == 4 and case.holds(max(bounds), case.values[0])
        gaps.append((case.values[0] - max(bounds)) / case.unit(case.values[0]))

    assert min(gaps) < 0.1


@pytest.mark.parametrize("dynamics, basis", REGIMES)
def test_a_working_set_reaches_the_optimum_over_all_candidates(dynamics, basis):
    @for_all(2, seeds)
    def _(seed):
        rng = np.random.default_rng(seed)
        case = make_case(rng, "count", dynamics, basis, CRITERIA[rng.integers(2)], 200, 1)
        problem = case.problem.replace(n_sensors=6)
        relaxed = internals.relaxation(problem)
        assert len(relaxed.rows) < 100
        weights = np.bincount(relaxed.rows, relaxed.weights, 200)
        value, P = case.score(weights)[0], case.covariances(weights)[0][0]
        # The equivalence theorem: no weights do better than the tangent plane allows.
        slope = P if problem.criterion.name == "DOptimality" else P @ P
        prices = np.einsum("ij,nij->n", case.basis @ slope @ case.basis.T, case.matrices)
        assert np.sort(prices)[-6:].sum() - prices @ weights <= 1e-3 * case.unit(value)
        assert value - relaxed.certificate.bound <= 1e-5 * case.unit(value)
        for rounds in 1, 2, 100:
            assert case.holds(internals.relaxation(problem, rounds).certificate.bound, value)


def test_one_sensor_is_proven_best_by_scoring_each():
    @for_all(20, cases("count", rows=80, count=1).filter(lambda case: case.values[0] < np.inf))
    def _(case):
        with internals.raw_bounds() as bounds, internals.never_enumerating():
            design = osn.Auto().select(case.problem)
        assert case.holds(case.score(np.arange(80) == design.indices)[0], case.values[0])
        assert case.holds(max(bounds), case.values[0]) and design.efficiency > 0.999


def test_the_search_stops_early_only_at_the_optimum():
    stops = []

    @for_all(8, seeds, st.sampled_from([1e-3, 1e-5]))
    def _(seed, loss):
        # Each unknown has a best sensor and one that is nearly as good, so the relaxation is tight.
        F = np.vstack([np.eye(SIZE), (1 - loss) * np.eye(SIZE)])
        mixing = np.random.default_rng(seed).standard_normal((SIZE, SIZE))
        problem = osn.Problem(osn.Regression(F @ mixing), n_sensors=SIZE)
        assert not internals.proven_by_search(problem, np.array([0, 1, 2 + SIZE]))
        stops.append(internals.proven_by_search(problem, np.arange(SIZE)))

    assert any(stops)
