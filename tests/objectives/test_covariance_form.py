"""The objective on the covariance of the readings, against dense algebra and the matrix form."""

import itertools
from unittest import mock

import numpy as np
import pytest
from helpers import at_most, definite, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.criteria import forms
from optisense.gaussian import innovations, sites
from optisense.gaussian.factored import FactoredGram
from optisense.objectives.matrix import MatrixObjective
from optisense.testing import method_sizes

BAYESIAN = [osn.PosteriorVariance(), osn.InformationGain(), osn.DOptimality(), osn.AOptimality()]
OF_FIELDS = [osn.PosteriorVariance(), osn.InformationGain(), osn.Entropy(), osn.MutualInformation()]


def logdet(matrix):
    return np.linalg.slogdet(matrix)[1]


def plain(criterion, P, N, S):
    """From the covariances of the field and of the noise at all sites."""
    S = list(S)
    rest, own = np.setdiff1d(range(len(P)), S), np.ix_(S, S)
    if isinstance(criterion, osn.PosteriorVariance):
        return np.trace(P - P[:, S] @ np.linalg.solve((P + N)[own], P[S])) / len(P)
    if isinstance(criterion, osn.InformationGain):
        return (logdet(N[own]) - logdet((P + N)[own])) / 2
    if isinstance(criterion, osn.Entropy):
        return -logdet((P + N)[own])
    return (logdet(P + N) - logdet((P + N)[own]) - logdet((P + N)[np.ix_(rest, rest)])) / 2


def in_form(on_readings, *arguments, **options):
    with mock.patch.object(forms, "covariance_is_cheaper", lambda question: on_readings):
        return osn.Problem(*arguments, **options)


@given(seeds, st.sampled_from(BAYESIAN), st.integers(1, 3), st.sampled_from([1e-3, 1.0, 30.0]))
def test_both_forms_agree_on_values_steps_and_sensitivities(seed, criterion, depth, noise):
    rng = np.random.default_rng(seed)
    system, prior = osn.Regression(rng.normal(size=(25, depth, 7))), definite(rng, 7)
    sensors = osn.PointSensors(noise_variance=noise * rng.uniform(0.5, 2, 25))
    one, other = (in_form(form, system, sensors, criterion, 4, prior=prior) for form in (0, 1))
    assert isinstance(one.objective, MatrixObjective)
    assert not isinstance(other.objective, MatrixObjective)
    layouts = np.array([rng.permutation(25)[:3] for _ in range(10)])
    for ask in (
        lambda problem: problem.values(layouts),
        lambda problem: problem.values_after_adding(layouts[0]),
        lambda problem: problem.sensitivity(layouts[0]),
        lambda problem: problem.evaluate(layouts[1], [0.5, 0, 2]).value,
        lambda problem: problem.evaluate(layouts[1]).information,
        lambda problem: osn.Greedy().select(problem).history,
        lambda problem: osn.Swap(start=[0, 1, 2, 3]).select(problem).indices,
    ):
        np.testing.assert_allclose(ask(other), ask(one), rtol=1e-5, atol=1e-9)


def test_a_dense_model_takes_the_cheaper_form_and_keeps_every_selector():
    system = osn.Regression(np.random.default_rng(0).normal(size=(20, 70)))
    problem = osn.Problem(system, n_sensors=3, prior=2.0)
    assert not isinstance(problem.objective, MatrixObjective)
    best = min(
        -logdet(2 * np.eye(70) + system.F[list(S)].T @ system.F[list(S)])
        for S in itertools.combinations(range(20), 3)
    )
    assert osn.BranchAndBound().select(problem).value == pytest.approx(best)
    for selector in osn.Exchange(restarts=1), osn.WynnFedorov(max_iterations=5), osn.Newton():
        design = selector.select(problem)
        assert design.bound <= best + 1e-9 <= design.value + 2e-9


def scattered(rng, count):
    points = rng.random((count, 2))
    kernel = osn.Matern(rng.uniform(0.1, 0.8), smoothness=rng.choice([0.5, 1.5]))
    scale = rng.uniform(0.5, 2, count)
    P = kernel(np.linalg.norm(points[:, None] - points, axis=2)) * np.outer(scale, scale)
    return osn.GaussianField(P, points), P


@given(seeds, st.sampled_from(OF_FIELDS), st.sampled_from([0, 1e-4, 0.1, 10, "shared"]))
def test_values_are_exact_and_bounds_bracket_the_enumerated_optimum(seed, criterion, noise):
    rng = np.random.default_rng(seed)
    field, P = scattered(rng, 11)
    if noise == 0 and isinstance(criterion, osn.InformationGain):
        with pytest.raises(osn.InvalidInputError, match="infinite information"):
            osn.Problem(field, osn.PointSensors(noise_variance=0), criterion)
        return
    N = definite(rng, 11) / 100 if noise == "shared" else np.diag(noise * rng.uniform(1, 2, 11))
    options = {"noise_covariance": N} if noise == "shared" else {"noise_variance": N.diagonal()}
    problem = osn.Problem(
        field, osn.PointSensors(**options), criterion, 3, constraints=osn.Exclude([0])
    )
    best = min(plain(criterion, P, N, S) for S in itertools.combinations(range(1, 11), 3))
    selectors = [osn.Exhaustive(), osn.BranchAndBound(), osn.Newton(), osn.Swap(), osn.Greedy()]
    for selector in [*selectors, osn.RandomSelector(), osn.GradientGreedy(), osn.Exchange(1)]:
        if selector.refusal(problem):
            continue
        design = selector.select(problem)
        assert design.value == pytest.approx(plain(criterion, P, N, design.indices), abs=1e-7)
        assert design.bound is None or at_most(design.bound, best, 1e-7)
        if selector in selectors[:2]:
            assert design.value == pytest.approx(best, abs=1e-7)
    greedy = osn.Greedy().select(problem)
    for step in range(3):
        chosen = greedy.indices[:step].tolist()
        values = [plain(criterion, P, N, [*chosen, i]) for i in range(1, 11) if i not in chosen]
        assert greedy.history[step] == pytest.approx(min(values), abs=1e-7)
    osn.testing.check_problem(problem)


@given(seeds, st.integers(1, 3))
def test_updates_give_the_state_that_a_fresh_start_does(seed, depth):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(12, depth, 20))
    K, G, noise = FactoredGram(F), FactoredGram(F, definite(rng, 20)), rng.random((5, depth))
    with method_sizes(fresh_innovation_work=0):
        state = innovations.Innovations.of(K, G, np.arange(0), noise[:0])
        for site in range(4):
            state = state.added(site, noise[site])
        state = state.removed(1).added(4, noise[4]).removed(0)
    fresh = innovations.Innovations.of(K, G, np.array([2, 3, 4]), noise[2:])
    assert state.updates == 7
    for name in "Q", "A", "spread", "worth", "T", "B":
        np.testing.assert_allclose(getattr(state, name), getattr(fresh, name), rtol=1e-6, atol=1e-8)


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 0.01]))
def test_a_sketch_guides_the_search_but_not_the_value_or_the_bound(seed, noise):
    rng = np.random.default_rng(seed)
    points, kernel = rng.random((40, 2)), osn.Matern(rng.uniform(0.2, 0.6))
    P = kernel(np.linalg.norm(points[:, None] - points, axis=2))
    with (
        method_sizes(whole_kernel_sites=0, whole_kernel_entries=0),
        method_sizes(landmark_pool=25, landmarks=15, sketch_directions=10),
        mock.patch.object(sites, "_KEPT_ENTRIES", 400),
    ):
        sensors = osn.PointSensors(noise_variance=noise)
        problem = osn.Problem(osn.GaussianField(kernel, points), sensors, n_sensors=2)
        design, added = osn.Swap().select(problem), problem.values_after_adding([0])
    assert not problem.objective.exact
    values = {
        S: plain(problem.criterion, P, noise * np.eye(40), S)
        for S in itertools.combinations(range(40), 2)
    }
    assert design.value == pytest.approx(values[tuple(design.indices)])
    np.testing.assert_allclose(added[1:], [values[0, i] for i in range(1, 40)], rtol=1e-8)
    assert 0 < design.bound <= min(values.values()) <= design.value + 1e-12
    assert design.value < 1.1 * min(values.values())


@pytest.mark.parametrize("worst", [False, True])
@pytest.mark.parametrize("criterion", OF_FIELDS, ids=lambda criterion: criterion.name)
def test_scenarios_of_fields(criterion, worst):
    rng = np.random.default_rng(0)
    Ps, N = [definite(rng, 10), definite(rng, 10)], 0.5 * np.eye(10)
    both = osn.Scenarios([osn.GaussianField(P) for P in Ps], worst_case=worst)
    problem = osn.Problem(both, osn.PointSensors(noise_variance=0.5), criterion, 3)
    combine = np.max if worst else np.mean
    values = {
        S: combine([plain(criterion, P, N, S) for P in Ps])
        for S in itertools.combinations(range(10), 3)
    }
    assert osn.Auto().select(problem).value == pytest.approx(min(values.values()))
    design = osn.Swap().select(problem)
    assert design.value == pytest.approx(values[tuple(design.indices)])
    assert design.bound <= min(values.values()) + 1e-9


def test_grades_budgets_and_economics():
    field, P = scattered(np.random.default_rng(0), 60)
    grades = {"fine": (0.01, 3), "rough": (0.3, 1)}
    design = osn.select(field, sensors=osn.PointSensors(grades=grades), constraints=osn.Budget(8))
    noise = np.zeros(60)
    noise[design.indices] = [grades[grade][0] for grade in design.grades]
    assert design.price <= 8
    assert design.value == pytest.approx(plain(OF_FIELDS[0], P, np.diag(noise), design.indices))

    problem = osn.Problem(field, osn.PointSensors(noise_variance=0.1))
    five = osn.Auto().select(problem.replace(n_sensors=5))
    assert len(osn.fewest_sensors(problem, five).indices) == 5
    variance = osn.matching_noise(problem, five, 1.1 * five.value)
    matched = plain(OF_FIELDS[0], P, variance * np.eye(60), five.indices)
    assert matched == pytest.approx(1.1 * five.value)


def test_a_region_of_interest_and_a_dense_system_with_a_prior():
    rng = np.random.default_rng(0)
    F, points = rng.normal(size=(30, 5)), rng.random((30, 2))
    west = osn.PosteriorVariance(weight=lambda x: x[0] < 0.5)
    as_field = osn.Problem(osn.GaussianField(F @ F.T, points), criterion=west)
    as_model = osn.Problem(osn.Regression(F, points), criterion=west, prior=1.0)
    posterior = F @ np.linalg.inv(np.eye(5) + F[:3].T @ F[:3]) @ F.T
    for problem in as_field, as_model:
        value = problem.evaluate([0, 1, 2]).value
        assert value == pytest.approx(posterior.diagonal()[points[:, 0] < 0.5].mean())


def test_other_criteria_and_sensor_models_see_the_field_itself():
    class Differences(osn.SensorModel):
        def factors(self, system, estimate):
            return np.diff(system.factors(estimate), axis=0)

    field, P = scattered(np.random.default_rng(0), 8)
    M = np.linalg.inv(P) + np.diag(1.0 * (np.arange(8) < 2))
    for criterion in osn.DOptimality(), osn.AOptimality(), osn.EOptimality():
        value = osn.Problem(field, criterion=criterion).evaluate([0, 1]).value
        assert value == pytest.approx(criterion.value(M))
    Z = np.diff(np.eye(8), axis=0)[:2]
    value = osn.Problem(field, Differences()).evaluate([0, 1]).value
    assert value == pytest.approx(np.trace(np.linalg.inv(np.linalg.inv(P) + Z.T @ Z)) / 8)


def test_readings_without_noise_that_determine_each_other():
    F = np.random.default_rng(0).normal(size=(30, 3))
    field, exact = osn.GaussianField(F @ F.T), osn.PointSensors(noise_variance=0)
    assert osn.select(field, 5, sensors=exact).value == pytest.approx(0, abs=1e-9)
    design = osn.select(field, 4, sensors=exact, criterion=osn.Entropy())
    assert design.outcome is osn.Outcome.SINGULAR and "rank 3" in design.reason
    with pytest.raises(osn.InvalidInputError, match="singular; give a positive noise_variance"):
        osn.select(field, 2, sensors=exact, criterion=osn.MutualInformation())
    twins = osn.GaussianField(osn.Matern(1.0), [0.0, 1.0, 0.0])
    with pytest.raises(osn.InvalidInputError, match="0 and 2 coincide"):
        osn.select(twins, 2, sensors=exact)


@pytest.mark.parametrize("criterion", OF_FIELDS, ids=lambda criterion: criterion.name)
def test_a_criterion_that_lacks_a_prior_says_so(criterion):
    with pytest.raises(osn.InvalidInputError, match="needs a prior"):
        osn.select(osn.RandomLTI(3, 10), 2, criterion=criterion)
    with pytest.raises(osn.InvalidInputError, match="on every unknown"):
        osn.select(osn.RandomLTI(3, 10), 2, criterion=criterion, prior=[1, 1, 0])


def test_points_between_named_sites_have_no_names():
    import pandas

    stations = pandas.DataFrame([[0.0, 0.0], [1.0, 1.0]], ["north", "south"], ["x", "y"])
    sensors = osn.PointSensors([[9, 9], [0.5, 0.5]])
    design = osn.select(osn.GaussianField(osn.Matern(0.4), stations), 1, sensors=sensors)
    assert design.indices.tolist() == [1] and design.names is None
