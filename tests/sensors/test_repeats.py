"""Whole numbers of runs at a site, against the enumeration of multisets."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.spaces import runs

SEEDS = st.integers(0, 10**6)
SCORES = {
    osn.DOptimality: lambda M: -np.linalg.slogdet(M)[1],
    osn.AOptimality: lambda M: np.trace(np.linalg.inv(M)),
}


def all_counts(caps, total=None):
    counts = np.array(list(itertools.product(*(range(cap + 1) for cap in caps))))
    return counts[counts.sum(axis=1) > 0 if total is None else counts.sum(axis=1) == total]


def counts_of(design, n):
    return np.bincount(design.indices, design.weights, n)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=5), st.integers(1, 8), SEEDS)
def test_multisets_are_counted_listed_and_ranked(caps, total, seed):
    caps, expected = np.array(caps), all_counts(caps, total)
    pool = runs.listed(np.arange(len(caps)), caps).tolist()
    found = [np.bincount(rows, minlength=len(caps)) for rows in runs.multisets(pool, total)]
    assert sorted(map(tuple, found)) == sorted(map(tuple, expected))
    assert runs.count_multisets(caps, total) == len(expected)
    if len(expected):
        merits = 3 * np.random.default_rng(seed).normal(size=len(caps))
        places, counts = runs.leading(merits, caps, total)
        assert merits[places] @ counts == pytest.approx((expected @ merits).max())
        counts = np.bincount(runs.apportioned(merits, caps, total), minlength=len(caps))
        distances = ((expected - merits) ** 2).sum(axis=1)
        assert ((counts - merits) ** 2).sum() == pytest.approx(distances.min())


@pytest.mark.parametrize("rule", ["none", "require", "region", "budget", "spend"])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from(list(SCORES)))
def test_selectors_agree_with_enumeration(rule, seed, criterion):
    rng = np.random.default_rng(seed)
    X, caps, price = rng.normal(size=(6, 3)), rng.integers(0, 5, 6), rng.integers(2, 9, 6) / 2
    total = None if rule == "spend" else int(rng.integers(3, 9))
    counts = all_counts(caps, total)
    region = counts[:, :3].sum(axis=1)
    constraints, kept = {
        "none": ([], region >= 0),
        "require": ([osn.Require([1]), osn.Exclude([2])], (counts[:, 1] > 0) & (counts[:, 2] == 0)),
        "region": ([osn.RegionLimit([0, 1, 2], 2, 3)], (region >= 2) & (region <= 3)),
        "budget": ([osn.Budget(14)], counts @ price <= 14),
        "spend": ([osn.Budget(14)], counts @ price <= 14),
    }[rule]
    assume(kept.any())

    def score(weights):
        return SCORES[criterion](0.1 * np.eye(3) + X.T @ (weights[:, None] * X))

    best = min(map(score, counts[kept]))
    sensors = osn.PointSensors(repeats=caps, price=price)
    problem = osn.Problem(
        osn.Regression(X), sensors, criterion(), total, prior=0.1, constraints=constraints
    )
    proving = [osn.Exhaustive(), osn.BranchAndBound()]
    searching = [osn.Auto(), osn.Greedy(), osn.GradientGreedy(), osn.Swap(), osn.Newton()]
    for selector in [*proving, *searching, osn.Exchange(restarts=1), osn.RandomSelector()]:
        design = selector.select(problem)
        weights = counts_of(design, 6)
        assert len(set(design.indices)) == len(design.indices) and design.weights.all()
        assert (counts[kept] == weights).all(axis=1).any()
        assert design.price == pytest.approx(price @ weights)
        assert design.value == pytest.approx(score(weights))
        assert design.bound <= best + 1e-7
        if selector in proving:
            assert design.value == pytest.approx(best) and design.status == "optimal"
