"""Linear constraints and users' own, against enumeration."""

import itertools

import numpy as np
import pytest
from helpers import at_most, brute_force, criteria, random_system, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn

PROVING = [osn.Exhaustive(), osn.BranchAndBound()]
SEARCHING = [
    osn.Auto(),
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Swap(),
    osn.Newton(),
    osn.Exchange(restarts=1),
    osn.RandomSelector(),
    osn.SimplicialDecomposition(max_iterations=5),
    osn.WynnFedorov(max_iterations=5),
]


@settings(max_examples=20)
@given(seeds, criteria, st.sampled_from(["most", "least", "both", "equal"]))
def test_every_selector_keeps_a_limit_of_mixed_signs(seed, criterion, form):
    rng = np.random.default_rng(seed)
    system, matrices = random_system(rng, 11, 3)
    coefficients = rng.integers(-3, 6, 11) / 10
    total = coefficients[rng.permutation(11)[:4]].sum()
    least, most = {
        "most": (-np.inf, total),
        "least": (total, np.inf),
        "both": (total - 0.1, total + 0.1),
        "equal": (total, total),
    }[form]

    def keep(subset):
        return least - 1e-9 <= coefficients[list(subset)].sum() <= most + 1e-9

    rule = osn.LinearConstraint(coefficients, least, most)
    problem = osn.Problem(system, criterion=criterion, n_sensors=4, constraints=[rule])
    best = brute_force(criterion, matrices, 4, keep=keep)
    for selector in PROVING + SEARCHING:
        design = selector.select(problem)
        assert keep(design.indices)
        assert design.bound is None or at_most(design.bound, best, 1e-6)
        if selector in PROVING:
            assert design.value == pytest.approx(best, rel=1e-6)


@given(seeds)
def test_a_credit_makes_room_where_a_budget_decides_the_count(seed):
    rng = np.random.default_rng(seed)
    system, matrices = random_system(rng, 8, 2)
    power = rng.integers(-4, 4, 8)
    power[0] = -1
    rules = [osn.Budget(6), osn.LinearConstraint(power, at_most=0)]
    problem = osn.Problem(system, prior=1.0, constraints=rules)
    best = min(
        brute_force(osn.DOptimality(), matrices, k, np.eye(2), lambda s: power[list(s)].sum() <= 0)
        for k in range(1, 7)
    )
    for selector in PROVING:
        assert selector.select(problem).value == pytest.approx(best)


def test_a_limit_tightens_the_bound():
    problem = osn.Problem(osn.RandomLTI(4, 400), n_sensors=6)
    free = osn.Newton().select(problem)
    draw = problem.sensitivity(free)
    rule = osn.LinearConstraint(draw, at_most=0.5 * draw[free.indices].sum())
    assert osn.Newton().select(problem.replace(constraints=[rule])).bound > free.value


def test_coefficients_by_grade_by_position_and_by_cell():
    snapshots = np.random.default_rng(0).normal(size=(30, 10))
    snapshots[:, 3] = np.nan
    system = osn.PODROM(snapshots, 2)
    by_cell = np.where(np.arange(10) == 3, np.nan, np.arange(10.0))
    designs = [
        osn.select(system, 2, constraints=osn.LinearConstraint(coefficients, at_most=2))
        for coefficients in (by_cell, np.delete(by_cell, 3), lambda x: x[0])
    ]
    assert all(design.indices.tolist() in ([0, 1], [0, 2]) for design in designs)
    sensors = osn.PointSensors(grades={"fine": (0.01, 1), "rough": (1, 1)})
    power = osn.LinearConstraint({"fine": 5, "rough": 1}, at_most=7)
    design = osn.select(system, 3, sensors=sensors, constraints=[power])
    assert sorted(design.grades) == ["fine", "rough", "rough"]


class Pairs(osn.Constraint):
    """Sites 2k and 2k + 1 share a cable, and are taken together or not at all."""

    def expand(self, sites):
        for first in sites.indices[::2]:
            difference = 1.0 * (sites.indices == first) - (sites.indices == first + 1)
            yield osn.LinearConstraint(difference, 0, 0)


def in_pairs(indices):
    return set(indices) == {index ^ 1 for index in indices}


@pytest.mark.parametrize("selector", PROVING + SEARCHING + [osn.SDP()], ids=lambda s: s.name)
def test_every_selector_keeps_a_users_constraint(selector):
    system, matrices = random_system(np.random.default_rng(3), 12, 3)
    design = osn.select(system, 4, constraints=[Pairs()], selector=selector)
    assert in_pairs(design.indices)
    assert at_most(design.bound, brute_force(osn.DOptimality(), matrices, 4, keep=in_pairs), 1e-6)


def test_the_testing_kit_compares_a_constraint_with_its_meaning():
    osn.testing.check_constraint(Pairs(), holds=in_pairs)
    with pytest.raises(AssertionError, match="meaning"):
        osn.testing.check_constraint(Pairs(), holds=lambda indices: True)


def test_fewest_sensors_under_weighted_minimums():
    system, matrices = random_system(np.random.default_rng(1), 9, 2)
    reach = np.linspace(0.1, 0.5, 9)
    problem = osn.Problem(system, constraints=[osn.LinearConstraint(reach, at_least=1.5)])
    design = osn.fewest_sensors(problem, target=100.0)
    enough = [k for k in range(9) for s in itertools.combinations(reach, k) if sum(s) >= 1.5]
    assert len(design.indices) == min(enough) and design.outcome is osn.Outcome.OPTIMAL


class Endless(osn.Constraint):
    def expand(self, sites):
        yield self


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: osn.LinearConstraint(np.ones(6)), "no limit"),
        (lambda: osn.LinearConstraint(np.ones(6), 3, 2), "above its at_most"),
        (lambda: osn.LinearConstraint(np.ones(6), at_most=np.nan), "must be a number"),
        (lambda: osn.LinearConstraint(np.ones(5), at_most=2), "has 5 entries"),
        (lambda: osn.LinearConstraint([np.nan] * 6, at_most=2), "NaN at candidate 0"),
        (lambda: osn.LinearConstraint({"fine": 1}, at_most=2), "grades"),
        (lambda: osn.LinearConstraint(np.ones(6), at_most=1), "at_most=1.* and n_sensors=2"),
        (Endless, "without end"),
    ],
)
def test_bad_constraints_are_named(make, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.select(osn.RandomLTI(2, 6), 2, constraints=[make()])
