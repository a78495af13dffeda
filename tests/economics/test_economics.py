import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import optisense as osn

CRITERIA = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]
F = np.random.default_rng(0).normal(size=(7, 3))


class Spread(osn.Criterion):
    def value(self, M):
        return np.linalg.norm(np.linalg.inv(M))


class Fixed(osn.SensorModel):
    def factors(self, system, estimate):
        return system.factors(estimate)


@dataclasses.dataclass(frozen=True)
class Adjustable(osn.SensorModel):
    noise_variance: float = 5.0

    def factors(self, system, estimate):
        return system.factors(estimate) / np.sqrt(self.noise_variance)


def regression(criterion=CRITERIA[1], prior=None, **sensors):
    return osn.Problem(osn.Regression(F), osn.PointSensors(**sensors), criterion, prior=prior)


def best_of(problem, size):
    subsets = (F[list(subset)] for subset in itertools.combinations(range(len(F)), size))
    return min(problem.criterion.value(rows.T @ rows) for rows in subsets)


@given(st.sampled_from([*CRITERIA, Spread()]), st.floats(-60, 60), st.booleans())
@example(CRITERIA[0], -19.0, True)
def test_matching_noise_inverts_the_criterion_over_many_decades(criterion, decade, with_prior):
    variance, rows = 10.0**decade, [0, 2, 3, 5]
    prior = np.diag([1.0, 2.0, 0.0]) * with_prior / variance
    target = criterion.value(prior + F[rows].T @ F[rows] / variance)
    problem = regression(criterion, prior, noise_variance=np.arange(1, 8))
    assert osn.matching_noise(problem, rows, target) == pytest.approx(variance, rel=1e-7, abs=0)


@pytest.mark.parametrize("variance", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("pole", [-1.0, 0.0, 2.0])
def test_matching_noise_solves_the_scalar_riccati_equation(pole, variance):
    root = np.sqrt(pole**2 + 1 / variance)
    target = 1 / (root - pole) if pole < 0 else variance * (pole + root)
    problem = osn.Problem(osn.LTISystem([[pole]]), criterion=osn.KalmanTrace())
    assert osn.matching_noise(problem, [0], target) == pytest.approx(variance, rel=1e-6, abs=0)


def test_matching_noise_states_what_is_attainable():
    problem = regression(prior=2.0)  # a perfect sensor removes one of three variances of 1/2
    with pytest.raises(
        osn.InvalidInputError, match=r"no noise variance .* best attainable value with .* is 1;"
    ):
        osn.matching_noise(problem, [0], 0.9)
    with pytest.raises(
        osn.InvalidInputError,
        match=r"every noise .* is 1.5 with no sensor .* attainable value is 1;",
    ):
        osn.matching_noise(problem, [0], 1.6)
    with pytest.raises(osn.InvalidInputError, match="best attainable value is inf.*rank 1 of 3"):
        osn.matching_noise(regression(), [0], 1.0)
    with pytest.raises(osn.InvalidInputError, match="no noise variance reaches"):
        osn.matching_noise(regression(), [0, 1, 2], -1.0)


def test_the_limit_of_a_perfect_kalman_sensor():
    system = osn.examples.fourth_order()
    with pytest.raises(osn.InvalidInputError) as error:
        osn.matching_noise(osn.Problem(system, criterion=osn.KalmanTrace()), [1], 0.3)
    limit = np.trace(solve_continuous_are(system.A.T, np.eye(4)[:, [1]], np.eye(4), 1e-14))
    assert float(str(error.value).split(" is ")[1].split(";")[0]) == pytest.approx(limit, abs=2e-6)


def test_scanning_and_density_designs():
    plate = osn.examples.holed_plate(6)
    for sensors, count in (
        (osn.CellSensors(4), None),
        (osn.ScanningSensors(osn.PointSensors(), 2), 3),
    ):
        design = osn.select(plate, count, sensors=sensors)
        assert osn.matching_noise(
            design.problem, design, design.value + 3 * np.log(7)
        ) == pytest.approx(7)
    assert len(osn.fewest_sensors(design.problem, design, budget=3).indices) == 6
    with pytest.raises(osn.InvalidInputError, match="CellSensors gives a density"):
        osn.fewest_sensors(osn.Problem(plate, osn.CellSensors(4)), 0.0)


def test_a_users_sensor_model_is_graded_or_refused_by_name():
    target = np.trace(np.linalg.inv(F.T @ F / 3))
    own = regression().replace(sensors=Adjustable())
    assert osn.matching_noise(own, range(7), target) == pytest.approx(3)
    assert len(osn.compare_grades(own, [3, 30], target, alpha=1).cheapest.indices) == 7
    fixed = own.replace(sensors=Fixed())
    assert osn.fewest_sensors(fixed, target).value <= target
    for call in (
        lambda: osn.matching_noise(fixed, [0], 1),
        lambda: osn.compare_grades(fixed, [1], alpha=1),
    ):
        with pytest.raises(osn.InvalidInputError, match="noise of Fixed cannot be varied"):
            call()


@settings(max_examples=25)
@given(
    st.sampled_from([*CRITERIA, Spread()]),
    st.integers(3, 7),
    st.sampled_from([osn.Auto(), osn.RandomSelector()]),
)
def test_fewest_sensors_agrees_with_enumeration(criterion, size, selector):
    problem = regression(criterion).replace(n_sensors=1)
    target = best_of(problem, size)
    design = osn.fewest_sensors(problem, target, selector=selector)
    assert design.value <= target + 1e-8
    if isinstance(selector, osn.Auto) or design.status.startswith("optimal"):
        assert len(design.indices) == size
    else:
        assert int(design.status.split()[-1]) <= size <= len(design.indices)


def test_fewest_sensors_tries_few_counts_and_proves_the_minimum():
    tried = []

    class Counting(osn.Selector):
        def choose(self, problem):
            tried.append(problem.n_sensors)
            return osn.Greedy().select(problem)

    strengths = np.linspace(2, 1, 2000)
    problem = osn.Problem(osn.Regression(strengths[:, None]), criterion=osn.AOptimality())
    design = osn.fewest_sensors(problem, 1 / (strengths[:137] ** 2).sum(), selector=Counting())
    assert len(design.indices) == 137 and design.status.startswith(
        "optimal: fewer sensors are proven"
    )
    assert len(tried) <= 3
    tried.clear()
    hopeless = osn.fewest_sensors(problem, 1e-6, selector=Counting())
    assert hopeless.status.startswith("stopped:") and "unreachable" in hopeless.status and not tried
    assert hopeless.value == pytest.approx(1 / (strengths**2).sum())


def test_limits_end_the_search_with_the_best_design():
    problem = regression(price=0.1)
    target = best_of(problem, 6)
    for options, size, cause in (
        ({"budget": 0.3}, 3, "budget of 0.3 allows 3"),
        ({"max_sensors": 4}, 4, "max_sensors=4 allows 4"),
        ({"budget": 0.05}, 0, "budget of 0.05 allows 0"),
        ({"max_sensors": 2}, 2, "singular"),
    ):
        design = osn.fewest_sensors(problem, target, **options)
        assert design.status.startswith("stopped:") and cause in design.status
        assert len(design.indices) == size and design.value == pytest.approx(best_of(problem, size))


def test_a_prior_or_a_tolerance_saves_sensors():
    assert len(osn.fewest_sensors(regression(prior=2.0), 1.6).indices) == 0
    target = best_of(regression(), 4) / 1.001
    assert [
        len(osn.fewest_sensors(regression(), target, tolerance=t).indices) for t in (0, 0.002)
    ] == [5, 4]


def test_a_budget_with_prices_by_site():
    system = osn.Regression([[10.0], [3.0], [2.0], [2.0], [1.0], [1.0], [1.0]])
    problem = osn.Problem(system, osn.PointSensors(price=[50, 4, 2, 2, 1, 1, 1]), osn.AOptimality())
    assert osn.fewest_sensors(problem, 1 / 17).indices.tolist() == [0]
    assert osn.fewest_sensors(problem, 1 / 17, budget=8).indices.tolist() == [1, 2, 3]
    stopped = osn.fewest_sensors(
        problem, 1 / 18, budget=8
    )  # five sensors are affordable, but worse
    assert stopped.indices.tolist() == [1, 2, 3] and "budget of 8" in stopped.status


@settings(max_examples=15)
@given(st.lists(st.integers(0, 9), min_size=7, max_size=7), st.integers(0, 30), st.integers(3, 7))
def test_the_budget_is_always_kept(prices, budget, size):
    problem = regression(price=prices)
    design = osn.fewest_sensors(problem, target := best_of(problem, size), budget=budget)
    assert np.take(prices, design.indices).sum() <= budget
    assert design.status.startswith("stopped:") == (design.value > target * (1 + 1e-9))


def test_every_form_of_the_price_law_gives_the_same_table():
    grades, target = {"fine": 0.25, "rough": 1.0}, best_of(regression(), 5)
    laws = [{"k": 2, "alpha": 2}, {"price": lambda N: 2 / N**2}, {"price": [32, 2]}]
    laws.append({"price": {"rough": 2, "fine": 32}})
    results = [osn.compare_grades(regression(), grades, target, **law) for law in laws]
    table = results[0].to_frame()
    assert all(table.equals(result.to_frame()) for result in results)
    assert_allclose(table.price, table.n_sensors * 2 / table.noise_variance**2)
    assert_allclose(
        table.value, [best_of(regression(), n) for n in table.n_sensors] * table.noise_variance
    )
    assert table[table.cheapest][["grade", "n_sensors", "price"]].to_numpy().tolist() == [
        ["rough", 5, 10]
    ]
    assert results[0].cheapest is results[0][
        table.cheapest.idxmax()
    ] and "5 of grade rough" in repr(results[0])


def test_grades_with_no_target_or_one_out_of_reach():
    plain = osn.compare_grades(regression(), [1, 2], alpha=1, n_sensors=[3, 5])
    assert plain.cheapest is None and plain.to_frame().price.tolist() == [3, 5, 1.5, 2.5]
    poor = osn.compare_grades(regression(), [1, 2, 1e-3], 1e-3, alpha=1, budget=3)
    assert (
        poor.cheapest.status.startswith("stopped:")
        and poor.cheapest.value == poor.to_frame().value.min()
    )
    assert (
        poor.to_frame().price.max() <= 3
        and poor.plot().get_title() == "No network meets the target"
    )
    pyplot.close("all")


def test_the_plot_marks_the_cheapest_network_and_keeps_names_as_text():
    result = osn.compare_grades(
        regression(), {r"$\bad$": 1.0, "_fine": 0.25}, best_of(regression(), 5), alpha=2
    )
    ax = result.plot()
    ax.figure.canvas.draw()
    (ring,) = (line for line in ax.lines if line.get_label() == "cheapest")
    assert_allclose(ring.get_xydata(), [[result.cheapest.value, 5]])
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [r"$\bad$", "_fine"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: osn.fewest_sensors(p.system, 1), "problem must be a Problem"),
        (lambda p: osn.fewest_sensors(p, np.nan), "target must be a finite value"),
        (lambda p: osn.fewest_sensors(p, p.evaluate([0])), "infinite value"),
        (lambda p: osn.fewest_sensors(p, osn.select(p.system, 3)), "scored by DOptimality"),
        (lambda p: osn.fewest_sensors(p, 1, budget=-1), "budget must be"),
        (lambda p: osn.matching_noise(p, [], 1), "indices is empty"),
        (lambda p: osn.compare_grades(p, [1, 2]), "give one price law"),
        (lambda p: osn.compare_grades(p, [1], price=[1], alpha=1), "give one price law"),
        (lambda p: osn.compare_grades(p, [], alpha=1), "noise_variance is empty"),
        (
            lambda p: osn.compare_grades(p, [1, 0], alpha=1),
            r"noise_variance\[1\] must be a positive",
        ),
        (lambda p: osn.compare_grades(p, [1, 2], price=[1]), "each of the 2 grades"),
        (lambda p: osn.compare_grades(p, {"a": 1}, price={"b": 1}), "no entry for the grade 'a'"),
        (lambda p: osn.compare_grades(p, [1], price=lambda N: -N), "price of grade 1 must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call(regression())
