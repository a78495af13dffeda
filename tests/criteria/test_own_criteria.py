"""Layout criteria, criteria that are not monotone, and users' own efficiencies."""

import itertools

import numpy as np
import pytest
from helpers import seeds
from hypothesis import given, settings

import optisense as osn


class Uncovered(osn.LayoutCriterion):
    monotone = True

    def __init__(self, points=None):
        self.points = points

    def bind(self, system):
        return Uncovered(system.positions)

    def score(self, indices):
        distances = np.linalg.norm(self.points[:, None] - self.points[indices], axis=2)
        return float(np.mean(distances.min(axis=1) > 0.3))


class Condition(osn.Criterion):
    monotone = False

    def value(self, M):
        levels = np.linalg.eigvalsh(M)
        return levels[-1] / levels[0]


def scattered(seed, count):
    rng = np.random.default_rng(seed)
    return osn.Regression(rng.normal(size=(count, 2)), rng.random((count, 2)))


@settings(max_examples=15)
@given(seeds)
def test_steps_and_enumeration_of_a_layout_criterion(seed):
    system = scattered(seed, 12)
    problem = osn.Problem(system, criterion=Uncovered(), n_sensors=3, constraints=osn.Exclude([0]))
    score = Uncovered(system.positions).score
    best = min(score(list(subset)) for subset in itertools.combinations(range(1, 12), 3))
    exact = osn.Exhaustive().select(problem)
    assert (exact.value, exact.bound, exact.status) == (best, best, "optimal")
    greedy, swapped = osn.Greedy().select(problem), osn.Swap().select(problem)
    assert best <= swapped.value <= greedy.value == score(greedy.indices)
    assert greedy.bound is swapped.bound is swapped.efficiency is None
    for step in range(3):
        chosen = greedy.indices[:step].tolist()
        assert greedy.history[step] == min(score([*chosen, i]) for i in range(1, 12))


def test_a_layout_criterion_serves_the_rest_of_the_library(tmp_path):
    problem = osn.Problem(scattered(0, 80), criterion=Uncovered(), n_sensors=4)
    design = osn.Auto().select(problem)
    assert design.bound is None and design.value <= osn.Swap().select(problem).value
    design.save(tmp_path / "design.osn")
    assert osn.load(tmp_path / "design.osn") == design
    design.report(tmp_path / "report.html")
    assert "Uncovered" in (tmp_path / "report.html").read_text("utf-8")
    assert design.plot().has_data()
    assert osn.fewest_sensors(problem, 0.1).value <= 0.1
    results = osn.Study(
        problem.system, criteria=[Uncovered(), osn.DOptimality()], n_sensors=3
    ).run()
    assert len(results) == 2 and np.isfinite(results.to_frame()["value"]).all()
    osn.testing.check_criterion(Uncovered())
    osn.testing.check_problem(problem)


@pytest.mark.parametrize(
    "selector",
    [osn.Newton(), osn.SDP(), osn.BranchAndBound(), osn.Exchange(), osn.WynnFedorov()],
    ids=lambda selector: selector.name,
)
def test_selectors_that_need_derivatives_refuse_a_layout_criterion(selector):
    with pytest.raises(osn.InvalidInputError, match="use Auto, Greedy, Swap or Exhaustive"):
        osn.select(scattered(0, 9), 3, criterion=Uncovered(), selector=selector)


def test_a_score_that_is_no_number_is_refused():
    class Broken(osn.LayoutCriterion):
        def score(self, indices):
            return np.nan if 4 in indices else 1.0

    with pytest.raises(osn.InvalidInputError, match=r"Broken.score gave nan for \[.*4"):
        osn.select(scattered(0, 9), 2, criterion=Broken())


def test_the_testing_kit_finds_a_false_claim_of_monotony():
    class Count(osn.LayoutCriterion):
        monotone = True

        def score(self, indices):
            return len(indices)

    with pytest.raises(AssertionError, match="monotone"):
        osn.testing.check_criterion(Count())
    osn.testing.check_criterion(Condition())


@settings(max_examples=15)
@given(seeds)
def test_a_criterion_that_is_not_monotone_may_leave_money_unspent(seed):
    system = scattered(seed, 8)
    problem = osn.Problem(system, criterion=Condition(), constraints=[osn.Budget(6)])
    subsets = [list(s) for k in range(2, 7) for s in itertools.combinations(range(8), k)]
    best = min(np.linalg.cond(system.F[subset]) ** 2 for subset in subsets)
    assert osn.Exhaustive().select(problem).value == pytest.approx(best)
    greedy = osn.Greedy().select(problem)
    assert greedy.value == pytest.approx(min(greedy.history)) and greedy.bound is None
    assert best - 1e-9 <= osn.Swap().select(problem).value <= greedy.value + 1e-9


def test_convexity_proves_nothing_without_monotony():
    class Distance(osn.Criterion):
        convex, monotone = True, False

        def value(self, M):
            return np.sum((M - np.eye(2)) ** 2)

    problem = osn.Problem(scattered(0, 300), criterion=Distance(), n_sensors=4)
    assert osn.Auto().select(problem).bound is None
    assert "not monotone" in osn.BranchAndBound().refusal(problem)


def test_a_users_criterion_defines_its_efficiency():
    class LogDet(osn.Criterion):
        convex = True

        def value(self, M):
            return -np.linalg.slogdet(M)[1]

        def gradient(self, M):
            return -np.linalg.inv(M)

        def efficiency_of(self, value, bound, size):
            return np.exp((bound - value) / size)

    design = osn.select(scattered(0, 50), 3, criterion=LogDet(), selector=osn.RandomSelector())
    assert 0 < design.efficiency == np.exp((design.bound - design.value) / 2) < 1
    osn.testing.check_criterion(LogDet())
    LogDet.efficiency_of = lambda self, value, bound, size: 7.0
    with pytest.raises(osn.InvalidInputError, match="efficiency_of must return"):
        osn.select(scattered(0, 50), 3, criterion=LogDet(), selector=osn.RandomSelector())
