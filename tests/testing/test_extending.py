import dataclasses

import cvxpy
import numpy as np
import pytest
from compatibility import CRITERIA, SENSORS, systems
from helpers import at_most, named
from hypothesis import given, settings

import optisense as osn
from optisense import testing

SELECTORS = [
    cls()
    for name in osn.__all__
    if isinstance(cls := getattr(osn, name), type) and osn.Selector in cls.__mro__[1:]
]


class Variance(osn.Criterion):
    def value(self, M):
        return np.trace(np.linalg.inv(M))


class ConvexVariance(Variance):
    convex = True


class FastVariance(ConvexVariance):
    def gradient(self, M):
        return -np.linalg.inv(M @ M)

    def values(self, Ms):
        return np.linalg.inv(Ms).trace(axis1=1, axis2=2)

    def expression(self, M):
        return cvxpy.tr_inv(M)


class Worst(osn.Criterion):
    convex = True

    def value(self, M):
        return np.linalg.inv(M).diagonal().max()


class Volume(osn.Criterion):
    convex = True

    def value(self, M):
        return -np.log(np.linalg.det(M))


def gaussian(criterion, count=4, shape=(25, 3)):
    return osn.Problem(
        osn.Regression(np.random.default_rng(4).standard_normal(shape)), None, criterion, count
    )


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
def test_each_declaration_unlocks_what_it_should(selector):
    reference = selector.select(gaussian(osn.AOptimality()))
    for criterion, refusing in (
        (Variance(), {"SDP", "BranchAndBound"}),
        (ConvexVariance(), {"SDP"}),
        (FastVariance(), {}),
    ):
        if selector.name in refusing:
            with pytest.raises(osn.InvalidInputError, match="expression|convex"):
                selector.select(gaussian(criterion))
            continue
        design = selector.select(gaussian(criterion))
        assert design.value == pytest.approx(reference.value)
        if criterion.convex:
            assert design.bound == pytest.approx(reference.bound, rel=0.02) or selector.name in (
                "Greedy",
                "GradientGreedy",
                "Swap",
                "Exchange",
                "RandomSelector",
            )
            assert at_most(design.bound, osn.Exhaustive().select(reference.problem).value)
        else:
            assert design.bound is None or selector.name == "Exhaustive"


@settings(max_examples=10)
@given(testing.problems([Worst(), Volume()], max_states=3, max_candidates=8))
def test_numerical_gradients_give_valid_bounds_at_kinks_too(problem):
    twin = osn.MVOptimality() if isinstance(problem.criterion, Worst) else osn.DOptimality()
    optimum = osn.Exhaustive().select(problem.replace(criterion=twin)).value
    assert osn.BranchAndBound().select(problem).value == pytest.approx(optimum, rel=1e-6)
    assert at_most(osn.Newton().select(problem).bound, optimum, 1e-7)


def test_a_tie_at_a_kink_does_not_fool_the_bound():
    F = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [2, 0, 0], [0, 2, 0], [0, 0, 2]])
    assert osn.Problem(osn.Regression(F), criterion=Worst()).evaluate([0, 1, 2]).bound <= 0.25


@pytest.mark.parametrize("criterion", [Variance(), Volume(), Worst()], ids=named)
def test_round_off_at_a_singular_matrix_is_no_value(criterion):
    assert gaussian(criterion).evaluate([0, 1]).value == np.inf


def test_a_criterion_that_is_finite_at_singular_matrices():
    class Total(osn.Criterion):
        def value(self, M):
            return -np.trace(M)

    problem = gaussian(Total(), 2, (25, 5))
    sizes = (problem.system.F**2).sum(axis=1)
    design = osn.Greedy().select(problem)
    assert design.value == pytest.approx(-np.sort(sizes)[-2:].sum())


def test_replacing_the_value_of_a_built_in_criterion_is_honoured():
    class Doubled(osn.AOptimality):
        def value(self, M):
            return 2 * super().value(M)

    design = osn.Greedy().select(gaussian(Doubled()))
    assert design.value == pytest.approx(2 * osn.Greedy().select(gaussian(osn.AOptimality())).value)
    assert design.bound is None


class Polynomial(osn.System):
    positions = np.linspace(-1, 1, 9)[:, None]

    def factors(self, estimate):
        return np.vander(self.positions[:, 0], 3)


class Differences(osn.SensorModel):
    def factors(self, system, estimate):
        return np.diff(system.factors(estimate), axis=0)


class Strongest(osn.Selector):
    def choose(self, problem):
        return sorted(problem.candidates, key=lambda i: -problem.evaluate([i]).information.trace())[
            : problem.n_sensors
        ]


def test_short_parts_work_and_pass_their_checks():
    assert osn.select(Polynomial(), 3).positions.ravel().tolist() == [-1, 0, 1]
    assert osn.select(Polynomial(), 2, sensors=Differences(), prior=1).indices.tolist() == [0, 7]
    assert osn.select(Polynomial(), 2, selector=Strongest()).indices.tolist() == [0, 8]
    testing.check_system(Polynomial())
    testing.check_sensor_model(Differences())
    testing.check_selector(Strongest())


@pytest.mark.parametrize(
    "criterion",
    [
        *CRITERIA.values(),
        osn.EOptimality().smoothed(0.1),
        osn.MVOptimality().smoothed(0.1),
        osn.AOptimality(weight=[1, 2, 3, 4]),
        osn.AOptimality(predictions="field"),
        osn.DOptimality(subset=[1]),
        FastVariance(),
        Worst(),
    ],
    ids=named,
)
def test_criteria_keep_their_contract(criterion):
    testing.check_criterion(criterion)


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
def test_selectors_keep_their_contract(selector):
    quick = (
        dataclasses.replace(selector, max_iterations=20)
        if selector.name == "WynnFedorov"
        else selector
    )
    testing.check_selector(quick)


@pytest.mark.parametrize("system", systems())
def test_systems_keep_their_contract(system):
    testing.check_system(systems()[system])


@pytest.mark.parametrize(
    "sensors", [*SENSORS.values(), osn.VectorSensors()], ids=[*SENSORS, "default vector"]
)
def test_sensor_models_keep_their_contract(sensors):
    testing.check_sensor_model(sensors)


def broken(base, **members):
    return type("Broken", (base,), members)()


def overconfident(self, problem):
    design = problem.evaluate(problem.candidates[: problem.n_sensors])
    return dataclasses.replace(design, bound=design.value)


@pytest.mark.parametrize(
    "check, part, rule",
    [
        (
            "criterion",
            broken(FastVariance, gradient=lambda self, M: np.linalg.inv(M @ M)),
            "gradient",
        ),
        (
            "criterion",
            broken(osn.DOptimality, gradient=lambda self, M: -2 * np.linalg.inv(M)),
            "gradient",
        ),
        (
            "criterion",
            broken(osn.Criterion, convex=True, value=lambda self, M: -np.linalg.eigvalsh(M)[-1]),
            "convex",
        ),
        (
            "criterion",
            broken(osn.Criterion, convex=True, value=lambda self, M: -np.linalg.det(M)),
            "convex",
        ),
        (
            "criterion",
            broken(osn.Criterion, value=lambda self, M: np.linalg.slogdet(M)[1]),
            "monotone",
        ),
        ("criterion", broken(osn.Criterion, value=lambda self, M: np.nan), "value"),
        ("criterion", broken(Variance, values=lambda self, Ms: Ms[:, 0, 0]), "values"),
        ("criterion", broken(Variance, expression=lambda self, M: -cvxpy.log_det(M)), "expression"),
        ("selector", broken(osn.Selector, choose=overconfident), "bound"),
        ("selector", broken(osn.Selector, choose=lambda self, problem: [0]), "feasible"),
        (
            "selector",
            broken(osn.Selector, choose=lambda self, problem: [0] * problem.n_sensors),
            "feasible",
        ),
        ("selector", broken(Strongest, keeps_constraints=True), "feasible"),
        (
            "selector",
            broken(
                Strongest,
                choose=lambda self, p: dataclasses.replace(overconfident(self, p), value=-9),
            ),
            "value",
        ),
        (
            "selector",
            broken(Strongest, choose=lambda self, p: np.random.permutation(10)[: p.n_sensors]),
            "reproducible",
        ),
        ("system", broken(Polynomial, estimates=("weather",)), "estimates"),
        (
            "system",
            broken(Polynomial, factors=lambda self, estimate: np.full((9, 2), np.nan)),
            "factors",
        ),
        ("system", broken(Polynomial, factors=lambda self, estimate: np.eye(3)), "positions"),
        (
            "sensor_model",
            broken(Differences, factors=lambda self, s, e: np.random.rand(4, 2)),
            "reproducible",
        ),
        (
            "sensor_model",
            broken(Differences, positions=lambda self, system: system.positions),
            "positions",
        ),
    ],
)
def test_wrong_parts_are_caught_by_rule(check, part, rule):
    with pytest.raises(AssertionError, match=f"Broken breaks the rule '{rule}'"):
        getattr(testing, f"check_{check}")(part)


@given(
    testing.stable_systems(),
    testing.information_matrices(),
    testing.information_matrices(4, singular=True),
)
def test_strategies_keep_their_promises(system, regular, singular):
    poles = np.linalg.eigvals(system.A)
    assert np.abs(poles).max() < 1 if system.dt else poles.real.max() < 0
    assert (
        np.array_equal(regular, regular.T)
        and np.linalg.eigvalsh(regular)[0] > 0
        and np.linalg.cond(regular) <= 1e4
    )
    assert singular.shape == (4, 4) and np.linalg.eigvalsh(singular)[0] > -1e-12
