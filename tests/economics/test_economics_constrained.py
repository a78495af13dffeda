import itertools

import numpy as np
import pytest
from helpers import definite, seeds
from hypothesis import given, settings

import optisense as osn

F = np.random.default_rng(0).normal(size=(7, 2))
GRADES = {"rough": (4.0, 1.0), "fine": (1.0, 3.0)}


def regression(*constraints, **sensors):
    system = osn.Regression(F, np.arange(7))
    return osn.Problem(
        system, osn.PointSensors(**sensors), osn.AOptimality(), prior=0.1, constraints=constraints
    )


@settings(max_examples=60)
@given(seeds)
def test_the_count_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    price, budget, R = (
        rng.integers(1, 5, 7),
        rng.integers(2, 16),
        np.eye(7) if rng.random() < 0.6 else definite(rng, 7),
    )
    rules = {
        osn.Require([0, 4]): lambda S: {0, 4} <= set(S),
        osn.Exclude([2]): lambda S: 2 not in S,
        osn.MinDistance(2): lambda S: (np.diff(S) >= 2).all(),
        osn.RegionLimit([1, 2, 3], at_least=2): lambda S: len({1, 2, 3} & set(S)) >= 2,
        osn.RegionLimit([4, 5, 6], at_most=1): lambda S: len({4, 5, 6} & set(S)) <= 1,
        osn.Budget(budget): lambda S: price[S].sum() <= budget,
    }
    rules = {rule: keeps for rule, keeps in rules.items() if rng.random() < 0.4}
    problem = regression(*rules, price=price, noise_covariance=None if R[0, 1] == 0 else R)
    subsets = (list(S) for size in range(8) for S in itertools.combinations(range(7), size))
    values = {
        tuple(S): np.trace(
            np.linalg.inv(0.1 * np.eye(2) + F[S].T @ np.linalg.solve(R[np.ix_(S, S)], F[S]))
        )
        for S in subsets
        if all(keeps(S) for keeps in rules.values())
    }
    if not values:
        with pytest.raises(osn.InvalidInputError, match="no design can meet"):
            osn.fewest_sensors(problem, 1.0)
        return
    target = rng.choice(list(values.values()))
    design = osn.fewest_sensors(problem, target)
    assert (
        design.status.startswith(("optimal", "feasible"))
        and values[tuple(sorted(design.indices))] <= target + 1e-8
    )
    assert len(design.indices) == min(
        len(S) for S, value in values.items() if value <= target * (1 + 1e-9)
    )
    missed = osn.fewest_sensors(problem, 0.9 * min(values.values()))
    assert missed.status.startswith("stopped") and missed.value == pytest.approx(
        min(values.values())
    )


def test_grades_are_mixed_within_a_budget():
    problem = regression(osn.Budget(7), grades=GRADES)
    best = osn.Exhaustive().select(problem)
    design = osn.fewest_sensors(problem, best)
    assert (
        design.value == pytest.approx(best.value)
        and design.price <= 7
        and design.status.startswith("optimal")
    )
    hopeless = osn.fewest_sensors(regression(grades=GRADES), 1e-3)
    assert "unreachable" in hopeless.status and hopeless.grades == ("fine",) * 7
    rows = F[best.indices]
    assert osn.matching_noise(
        problem, best, np.trace(np.linalg.inv(0.1 * np.eye(2) + rows.T @ rows / 3))
    ) == pytest.approx(3)


def test_a_grade_that_cannot_meet_the_constraints_is_listed_as_infeasible():
    problem = regression(osn.Require([0, 1, 2]), osn.Budget(5), grades=GRADES)
    table = osn.compare_grades(problem, [4, 1], price=[1, 3]).to_frame()
    assert table.n_sensors.tolist() == [3, 4, 5, 0] and table.status[3].startswith(
        "infeasible: no design can meet"
    )
    with pytest.raises(osn.InvalidInputError, match=r"Require.* within the budget of 5"):
        osn.compare_grades(problem, [4, 1], price=[2, 3])
    with pytest.raises(osn.InvalidInputError, match=r"Require.* within max_sensors=2"):
        osn.fewest_sensors(problem, 1.0, max_sensors=2)


def test_a_grade_adds_to_the_shared_noise():
    R = definite(np.random.default_rng(0), 7)
    (design,) = osn.compare_grades(regression(noise_covariance=R), [2.0], alpha=1, n_sensors=7)
    assert design.information == pytest.approx(
        0.1 * np.eye(2) + F.T @ np.linalg.solve(R + 2 * np.eye(7), F)
    )


def test_paths_have_a_matching_noise_but_no_count():
    model = osn.ParametricModel(
        lambda x, t, theta: theta[0] * x[0], [1.0], [0.0, 1.0], [0.0, 0.5, 1.0]
    )
    problem = osn.Problem(model, osn.MobileSensors(1.0))
    design = problem.evaluate([[[0.2], [1.0]]])
    assert osn.matching_noise(problem, design, design.value + np.log(7)) == pytest.approx(7)
    with pytest.raises(osn.InvalidInputError, match="MobileSensors gives paths"):
        osn.fewest_sensors(problem, 0.0)
