"""What a user's selector can ask of a problem, against plain NumPy and `evaluate`."""

import itertools

import numpy as np
import pytest
from helpers import CRITERIA, criteria, definite, named, plain_value, random_system, seeds
from hypothesis import given
from hypothesis import strategies as st

import optisense as osn


@given(seeds, criteria, st.integers(0, 6), st.booleans())
def test_values_and_additions_match_numpy(seed, criterion, taken, informed):
    rng = np.random.default_rng(seed)
    system, matrices = random_system(rng, 40, 4)
    prior = definite(rng, 4) if informed else None
    problem = osn.Problem(system, criterion=criterion, n_sensors=7, prior=prior)
    chosen = rng.permutation(40)[:taken]
    base = matrices[chosen].sum(axis=0) + (prior if informed else 0)
    expected = np.array([plain_value(criterion, base + M) for M in matrices])
    expected[chosen] = np.inf
    np.testing.assert_allclose(problem.values_after_adding(chosen), expected, rtol=1e-4)
    others = np.setdiff1d(range(40), chosen)
    layouts = [[*chosen, index] for index in others]
    np.testing.assert_allclose(problem.values(layouts), expected[others], rtol=1e-4)
    best = problem.best_addition(chosen)
    assert best in others and expected[best] == pytest.approx(expected.min(), rel=1e-6)


@pytest.mark.parametrize("criterion", [*CRITERIA, osn.KalmanTrace()], ids=named)
def test_sensitivity_is_minus_the_derivative_in_a_weight(criterion):
    problem = osn.Problem(osn.RandomLTI(3, 12), criterion=criterion, n_sensors=4)
    design = problem.evaluate([0, 1, 2, 3])
    slopes = [
        (design.value - problem.evaluate([0, 1, 2, 3, index], [1, 1, 1, 1, 1e-7]).value) / 1e-7
        for index in range(4, 12)
    ]
    np.testing.assert_allclose(problem.sensitivity(design)[4:], slopes, rtol=1e-3)
    np.testing.assert_allclose(problem.sensitivity([0, 1, 2, 3]), problem.sensitivity(design))


def test_indices_are_the_users_own_on_a_masked_grid():
    snapshots = np.random.default_rng(0).normal(size=(30, 12))
    snapshots[:, [0, 5]] = np.nan
    problem = osn.Problem(osn.PODROM(snapshots, 2), n_sensors=3)
    values = problem.values_after_adding([7])
    assert problem.best_addition([7]) == problem.candidates[values.argmin()]
    assert values[-1] == pytest.approx(problem.evaluate([7, 11]).value)
    with pytest.raises(osn.InvalidInputError, match="5 is masked"):
        problem.values([[1, 5]])


def test_what_is_not_allowed_is_infinite():
    rules = [osn.Exclude([1]), osn.Require([2]), osn.MinDistance(1.5)]
    system = osn.Regression(np.random.default_rng(0).normal(size=(9, 2)), np.arange(9.0))
    problem = osn.Problem(system, n_sensors=3, prior=1.0, constraints=rules)

    def allowed(chosen):
        return np.flatnonzero(problem.values_after_adding(chosen) < np.inf).tolist()

    assert allowed([]) == [0, 2, 4, 5, 6, 7, 8]
    assert allowed([5]) == [0, 2, 7, 8]
    assert allowed([5, 7]) == [2]
    assert allowed([5, 7, 2]) == [] and problem.best_addition([5, 7, 2]) is None
    assert problem.replace(n_sensors=None).best_addition([5, 7, 2]) == 0
    assert problem.best_addition([5], below=-100) is None


def test_grades_and_stages():
    grades = {"fine": (0.1, 3), "rough": (1.0, 1)}
    problem = osn.Problem(osn.RandomLTI(3, 8), osn.PointSensors(grades=grades), n_sensors=3)
    start = problem.evaluate([0, 1], grades=["fine", "rough"])
    mixed = problem.evaluate([0, 1, 4], grades=["fine", "rough", "rough"])
    assert problem.values_after_adding(start, "rough")[4] == pytest.approx(mixed.value)
    assert problem.values([[0, 1, 4]], mixed.grades)[0] == pytest.approx(mixed.value)
    fine, rough = problem.sensitivity(mixed)
    np.testing.assert_allclose(fine, 10 * rough)

    def wave(x, t, theta):
        return theta[0] * np.sin(x[0] + t) + theta[1] * x[0] * t

    model = osn.ParametricModel(wave, [1, 1], np.linspace(0, 2, 7), np.linspace(0, 1, 9))
    problem = osn.Problem(model, osn.ScanningSensors(osn.PointSensors(), 2), n_sensors=2)
    values = problem.values_after_adding([1])
    assert values[5] == pytest.approx(problem.evaluate([1, 5]).value)
    assert problem.best_addition([1]) == values.argmin()
    assert problem.sensitivity([1, 5]).shape == (2, 7)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda problem: problem.values([0, 1]), r"shaped \(k, p\)"),
        (lambda problem: problem.values([[0, 1], [2, 2]]), r"layouts\[1\]: 2 is repeated"),
        (lambda problem: problem.values([[0, 1], [2]]), "same number"),
        (lambda problem: problem.best_addition([9]), "outside the range"),
        (lambda problem: problem.sensitivity([0]), "infinite value"),
        (lambda problem: problem.evaluate([0, 1], bound="low"), "bound must be"),
        (lambda problem: problem.replace(sensors=osn.CellSensors()).best_addition([]), "subsets"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        ask(osn.Problem(osn.Regression(np.vander(np.arange(5.0), 2)), n_sensors=2))


class Enumerating(osn.Selector):
    def choose(self, problem):
        layouts = np.array(list(itertools.combinations(problem.candidates, problem.n_sensors)))
        values = problem.values(layouts)
        history = np.minimum.accumulate(values)
        return problem.evaluate(layouts[values.argmin()], bound=values.min(), history=history)


def test_a_users_selector_returns_its_own_bound_and_history():
    problem = osn.Problem(osn.RandomLTI(3, 10), criterion=osn.AOptimality(), n_sensors=3)
    design = Enumerating().select(problem)
    assert design.outcome is osn.Outcome.OPTIMAL and design.efficiency == 1
    assert design.value == pytest.approx(osn.Exhaustive().select(problem).value)
    assert len(design.history) == 120 and design.selector == "Enumerating"
    with pytest.warns(UserWarning, match="was dropped"):
        problem.evaluate(design, bound=2 * design.value)


def test_each_outcome_can_be_tested_without_parsing(tmp_path):
    problem = osn.Problem(
        osn.Regression(np.random.default_rng(0).normal(size=(40, 4))), n_sensors=6
    )
    designs = {
        "optimal": osn.BranchAndBound().select(problem),
        "feasible": problem.evaluate(range(6)),
        "stopped": osn.BranchAndBound(max_nodes=0).select(problem),
        "singular": problem.evaluate([0]),
        "infeasible": problem.replace(constraints=[osn.Exclude([0])]).evaluate(range(6)),
    }
    for word, design in designs.items():
        design.save(tmp_path / "design.osn")
        assert design.outcome is osn.load(tmp_path / "design.osn").outcome is osn.Outcome(word)
        assert type(design.status) is str
        assert design.status == ": ".join(filter(None, [word, design.reason]))


BUILT_IN = [
    *CRITERIA,
    osn.DOptimality(subset=[0, 2]),
    osn.AOptimality(predictions=[1, 2, 0]),
    osn.KalmanTrace(),
]


@pytest.mark.parametrize("criterion", BUILT_IN, ids=named)
def test_batched_values_equal_single_ones(criterion):
    rng, system = np.random.default_rng(0), osn.RandomLTI(3, 30)
    units = np.diag([1e-3, 1, 1e3])
    Ms = [*(definite(rng, 3) for _ in range(5)), units @ definite(rng, 3) @ units]
    Ms += [np.diag([1.0, 0, 2]), np.ones((3, 3))]
    bound = criterion.bind(system)
    np.testing.assert_allclose(bound.values(np.array(Ms)), [bound.value(M) for M in Ms], rtol=1e-7)
    with pytest.raises(osn.InvalidInputError):
        bound.values(-np.array(Ms))
    osn.testing.check_problem(osn.Problem(system, criterion=criterion, n_sensors=4))
