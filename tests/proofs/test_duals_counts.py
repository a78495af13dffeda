"""The proofs that fewer sensors miss a target, and that money allows no more."""

from collections import Counter

import numpy as np
import pytest
import search_internals as internals
from enumerated import cases, for_all
from helpers import seeds
from hypothesis import strategies as st

import optisense as osn


def networks_of_any_size(rule):
    return cases(rule, rows=12, count=12 if rule != "budget alone" else 6, smallest=1)


def reachable_target(case, size):
    """A target that `size` sensors can just meet, and the fewest that meet it."""
    sizes = case.designs.sum(axis=1)
    value = case.values[sizes <= size].min()
    target = value + 1e-6 * case.unit(value)
    return target, sizes[case.values <= target].min()


@pytest.mark.parametrize("rule", ["count", "budget alone", "grades", "regions", "distance"])
def test_fewer_sensors_than_proven_miss_the_target(rule):
    acted = Counter()

    @for_all(5, networks_of_any_size(rule), st.integers(3, 7))
    def _(case, size):
        target, fewest = reachable_target(case, size)
        proof, learn = internals.count_proof(case.problem, target)
        assert case.holds(proof.limit, case.values[0]) and proof.least <= fewest
        acted["by a tangent"] += proof.least > 1
        for count in fewest + 2, fewest, fewest - 1:
            if count:
                learn(int(count))
            assert proof.least <= fewest
        acted["exactly"] += proof.least == fewest > 1

    assert acted["by a tangent"] and acted["exactly"]


def test_one_tangent_counts_the_sensors_of_every_stage():
    exact = []

    @for_all(10, cases("stages", rows=12, count=12, smallest=1), st.integers(2, 5))
    def _(case, size):
        first, second = case.designs.reshape(len(case.designs), 2, -1).sum(axis=2).T
        value = case.values[(first == size) & (second == size)].min()
        least = internals.count_proof(case.problem, value + 1e-6 * case.unit(value))[0].least
        assert least <= size
        exact.append(least == size)

    assert any(exact)


@pytest.mark.parametrize("rule", ["budget", "distance"])
def test_a_bound_for_a_size_that_is_forced_to_be_bad_says_nothing_of_smaller_ones(rule):
    # Only the middle site reads well, and it leaves neither money nor room for a second sensor.
    system = osn.Regression([[1.0], [3.0], [1.0]], positions=[[0.0], [1.0], [2.0]])
    rules = [osn.Budget(2) if rule == "budget" else osn.MinDistance(1.5)]
    problem = osn.Problem(system, osn.PointSensors(price=[1, 2, 1]), constraints=rules)
    proof, learn = internals.count_proof(problem, -np.log(8))
    learn(2)
    assert 2 in proof.missing and proof.least == 1


def test_the_rank_asks_for_no_more_sensors_than_it_needs():
    @for_all(15, seeds, st.integers(1, 3), st.integers(0, 4))
    def _(seed, readings, known):
        F = np.random.default_rng(seed).standard_normal((12, readings, 7))
        problem = osn.Problem(osn.Regression(F), prior=1.0 * (np.arange(7) < known))
        rows = F[..., known:].reshape(-1, 7 - known)
        ranks = [np.linalg.matrix_rank(rows[: count * readings]) for count in range(1, 8)]
        assert internals.count_proof(problem, 1e3)[0].least == 1 + ranks.index(7 - known)


def test_the_money_bounds_the_count_from_both_sides():
    @for_all(15, seeds, st.sampled_from([1e-6, 1.0, 1e6]))
    def _(seed, unit):
        rng = np.random.default_rng(seed)
        cheap, dear = unit * rng.uniform(1, 2, 6), unit * rng.uniform(1, 3, 6)
        sensors = osn.PointSensors(grades={"one": (1.0, cheap), "other": (0.5, dear)})
        budget = unit * rng.uniform(3, 7)
        sizes = internals.networks(osn.Problem(osn.Regression(np.ones((6, 1))), sensors), budget)
        choices = np.indices([3] * 6).reshape(6, -1).T  # none, one grade or the other
        counts, fits = (
            (choices > 0).sum(axis=1),
            (choices == 1) @ cheap + (choices == 2) @ dear <= budget,
        )
        assert sizes.affordable == counts[fits].max()
        assert [sizes.binds(count) for count in range(1, 7)] == [
            not fits[counts == count].all() for count in range(1, 7)
        ]


def test_overlapping_minimums_ask_for_no_more_sensors_than_they_need():
    @for_all(10, seeds)
    def _(seed):
        rng = np.random.default_rng(seed)
        regions = np.array([rng.permutation(8) < 4 for _ in range(3)])
        rules = [osn.RegionLimit(region, at_least=2) for region in regions]
        sizes = internals.networks(osn.Problem(osn.Regression(np.ones((8, 1))), constraints=rules))
        designs = np.indices([2] * 8).reshape(8, -1).T
        feasible = designs[(designs @ regions.T >= 2).all(axis=1)]
        assert sizes.proven_first == feasible.sum(axis=1).min()
