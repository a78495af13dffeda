import itertools

import numpy as np
import pytest
import skfem
from helpers import (
    CRITERIA,
    FORMULAS,
    SELECTORS,
    at_most,
    criteria,
    definite,
    named,
    plain_value,
    random_system,
    seeds,
    stable,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import linalg

import optisense as osn
from optisense.linalg.cholesky import Cholesky

GOALS = [osn.DOptimality(subset=[0]), osn.AOptimality(predictions=[1, 2])]
MOMENTS = np.linspace(0.05, 4, 80)


class Own(osn.Criterion):
    convex = True

    def value(self, M):
        return np.trace(np.linalg.inv(M))

    def expression(self, M):
        return osn.AOptimality().expression(M)


def regressions(rng, count=8, size=2, depth=1):
    F = rng.standard_normal((3, count, depth, size))
    return [osn.Regression(part) for part in F], F.transpose(0, 1, 3, 2) @ F


def scenarios(systems, worst):
    """Three systems as scenarios, and how their values combine."""
    if worst:
        return osn.Scenarios(systems, worst_case=True), max
    return osn.Scenarios(systems, [1, 2, 5]), lambda values: np.dot(values, [1, 2, 5]) / 8


def decay(rate, points=MOMENTS):
    return osn.ParametricModel(lambda x, t, theta: np.exp(-theta[0] * x[0]), [rate], points, [0])


def plate(conductivity, mesh):
    return osn.AdvectionDiffusion(
        mesh,
        lambda x, theta: theta[0] + theta[1] * x[0],
        theta=[conductivity, 0.1],
        source=1,
        n_steps=8,
        disturbance=1,
    )


@settings(max_examples=20)
@given(seeds, criteria, st.booleans(), st.integers(1, 4), st.sampled_from([None, 0.3]))
def test_designs_and_bounds_agree_with_enumeration(seed, criterion, worst, count, prior):
    systems, matrices = regressions(np.random.default_rng(seed), 7, 3, 1 + seed % 2)
    system, combine = scenarios(systems, worst)

    def blocks(rows):
        return matrices[:, list(rows)].sum(axis=1) + (prior or 0) * np.eye(3)

    values = {
        s: combine([plain_value(criterion, M) for M in blocks(s)])
        for s in itertools.combinations(range(7), count)
    }
    problem, best = (
        osn.Problem(system, criterion=criterion, n_sensors=count, prior=prior),
        min(values.values()),
    )
    for selector in (osn.Greedy(), osn.Exhaustive(), osn.BranchAndBound()):
        design = selector.select(problem)
        assert_allclose(design.information, linalg.block_diag(*blocks(design.indices)), atol=1e-10)
        assert design.value == pytest.approx(values[tuple(sorted(design.indices))], rel=1e-7)
        assert design.bound is None or at_most(design.bound, best)
    assert design.value == pytest.approx(best, rel=1e-7)


@given(seeds, st.sampled_from(CRITERIA + GOALS), st.booleans())
def test_derivatives_and_cuts(seed, criterion, worst):
    rng = np.random.default_rng(seed)
    system, combine = scenarios(regressions(rng)[0], worst)
    objective = osn.Problem(system, criterion=criterion).objective
    M, dual, X = (linalg.block_diag(*(definite(rng, 2) for _ in range(3))) for _ in range(3))
    root, Z, direction = (
        Cholesky.of_matrix(M),
        objective.information.factors(np.arange(4)),
        rng.standard_normal(4),
    )
    kernel, step = (
        objective.engine.smoothed(root, 0.3),
        1e-6 * np.einsum("i,ika,ikb->ab", direction, Z, Z),
    )
    up, down, (prices, F) = (
        Cholesky.of_matrix(M + step),
        Cholesky.of_matrix(M - step),
        kernel.derivatives(root, Z),
    )
    assert prices @ direction == pytest.approx(
        (kernel.value(down) - kernel.value(up)) / 2e-6, rel=1e-4, abs=1e-6
    )
    assert_allclose(
        objective.information.sensitivity(kernel.slope(root), np.arange(4)), prices, rtol=1e-7
    )
    change = (kernel.derivatives(down, Z)[0] - kernel.derivatives(up, Z)[0]) / 2e-6
    assert_allclose(F @ (direction @ F), change, atol=1e-4 * np.abs(change).max())
    for cut, at in itertools.product(
        (kernel.cut(root), objective.engine.cut(root, dual)), (M, X, 3 * M)
    ):
        value = combine([criterion.value(at[i : i + 2, i : i + 2]) for i in (0, 2, 4)])
        assert at_most(cut.lower_bound(np.vdot(cut.slope, at)), value)


@pytest.mark.parametrize("worst", [False, True])
@pytest.mark.parametrize("criterion", [*CRITERIA, GOALS[0], Own(), osn.KalmanTrace()], ids=named)
def test_every_selector_and_criterion(criterion, worst):
    rng = np.random.default_rng(4)
    systems = [osn.LTISystem(stable(rng, 2), rng.standard_normal((6, 2)), dt=1) for _ in range(3)]
    system, combine = scenarios(systems, worst)
    plain = [
        osn.Problem(member, criterion=criterion, estimate="state", n_sensors=3)
        for member in systems
    ]
    values = {
        s: combine([own.evaluate(s).value for own in plain])
        for s in itertools.combinations(range(6), 3)
    }
    problem, bounds = osn.Problem(system, criterion=criterion, estimate="state", n_sensors=3), {}
    for selector in (
        SELECTORS if criterion.name == "DOptimality" else [osn.Greedy(), osn.Newton(), osn.SDP()]
    ):
        design = selector.select(problem)
        assert design.value == pytest.approx(values[tuple(sorted(design.indices))])
        assert at_most(design.bound, min(values.values()))
        bounds[selector.name] = design.bound
    assert bounds["SDP"] == pytest.approx(bounds["Newton"], rel=1e-3, abs=1e-3)


@settings(max_examples=15)
@given(seeds, criteria, st.booleans())
def test_one_scenario_or_copies_equal_the_plain_problem(seed, criterion, worst):
    system = random_system(np.random.default_rng(seed), 9, 3)[0]
    plain, one, two = (
        osn.select(model, 4, criterion=criterion, selector=osn.Greedy())
        for model in (
            system,
            *(osn.Scenarios([system] * copies, worst_case=worst) for copies in (1, 2)),
        )
    )
    assert (one.value, one.bound, one.indices.tolist()) == (
        plain.value,
        plain.bound,
        plain.indices.tolist(),
    )
    assert two.indices.tolist() == plain.indices.tolist() and two.value == pytest.approx(
        plain.value
    )
    if criterion.name in ("DOptimality", "AOptimality"):
        assert (two.bound, two.efficiency) == pytest.approx((plain.bound, plain.efficiency))


def test_the_worst_case_design_beats_the_local_one_on_a_decay():
    robust = osn.select(osn.Scenarios([decay(rate) for rate in (0.5, 1, 4)], worst_case=True), 1)
    local = osn.select(decay(1), 1)
    assert (local.positions.item(), robust.positions.item()) == pytest.approx((1, 1 / 4))
    assert robust.value == pytest.approx(-2 * np.log(np.exp(-1) / 4))
    assert robust.problem.evaluate(local).value == pytest.approx(8)


@pytest.mark.parametrize(
    "sensors",
    [
        osn.PointSensors(np.random.default_rng(0).uniform(0.1, 0.9, (9, 2))),
        osn.PatchSensors(0.2),
        osn.CellSensors(4),
        osn.ScanningSensors(osn.PointSensors(), 2),
    ],
    ids=lambda sensors: type(sensors).__name__,
)
def test_sensor_models_on_a_mesh(sensors):
    systems = [plate(conductivity, skfem.MeshTri().refined(2)) for conductivity in (0.05, 0.2, 0.5)]
    system, combine = scenarios(systems, False)
    design = osn.select(
        system, None if isinstance(sensors, osn.CellSensors) else 2, sensors=sensors
    )
    blocks = [osn.Problem(member, sensors).evaluate(design).information for member in systems]
    assert design.value == pytest.approx(combine([FORMULAS["DOptimality"](M) for M in blocks]))
    assert design.efficiency == pytest.approx(np.exp((design.bound - design.value) / 2))
    assert system.mesh is systems[0].mesh and design.plot().collections
    pyplot.close("all")


def test_each_scenario_is_reduced_on_its_own():
    systems = [
        plate(conductivity, skfem.MeshLine(np.linspace(0, 1, 90)))
        for conductivity in (0.005, 0.1, 1)
    ]
    options = {
        "criterion": osn.KalmanTrace(),
        "sensors": osn.PointSensors([0.2, 0.5, 0.7]),
        "prior": 0.1,
    }
    design = osn.select(osn.Scenarios(systems), 2, selector=osn.Greedy(), **options)
    alone = [osn.Problem(member, **options).evaluate(design) for member in systems]
    assert len({len(own.information) for own in alone}) > 1
    assert design.value == pytest.approx(np.mean([own.value for own in alone]))
    assert design.reduction["error"] == max(own.reduction["error"] for own in alone)


def test_correlated_noise_follows_generalised_least_squares():
    rng = np.random.default_rng(2)
    systems, noise = regressions(rng)[0], definite(rng, 8)

    def worst(rows):
        factors = [member.F[rows, 0] for member in systems]
        return max(
            FORMULAS["DOptimality"](F.T @ np.linalg.solve(noise[np.ix_(rows, rows)], F))
            for F in factors
        )

    problem = osn.Problem(
        osn.Scenarios(systems, worst_case=True),
        osn.PointSensors(noise_covariance=noise),
        n_sensors=3,
    )
    greedy, best = osn.Greedy().select(problem), osn.Exhaustive().select(problem)
    assert greedy.value == pytest.approx(worst(greedy.indices)) and greedy.bound is None
    assert best.value == pytest.approx(
        min(worst(list(s)) for s in itertools.combinations(range(8), 3))
    )


def test_a_singular_scenario_is_named():
    system = osn.Scenarios(
        [osn.Regression(F) for F in ([[1, 0], [0, 1], [1, 1]], [[1, 0], [2, 0], [1, 1]])]
    )
    assert (
        osn.Problem(system)
        .evaluate([0, 1])
        .status.startswith("singular: in scenario 1, the information")
    )
    assert osn.Problem(system, criterion=GOALS[0]).evaluate([0, 1]).value == pytest.approx(
        np.log(1 / 5) / 2
    )
    assert system.factors("state")[1].tolist() == [[0, 1, 0, 0], [0, 0, 2, 0]]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: osn.Scenarios([]), "at least one"),
        (lambda: osn.Scenarios(decay(1)), "list"),
        (lambda: osn.Scenarios([decay(1), 2]), r"systems\[1\] must be a System"),
        (lambda: osn.Scenarios([osn.Scenarios([decay(1)])]), "Scenarios itself"),
        (lambda: osn.Scenarios([decay(1)], [1, 2]), "one per system"),
        (lambda: osn.Scenarios([decay(1)], [0]), "positive"),
        (lambda: osn.Scenarios([decay(1)], [1], worst_case=True), "leave one out"),
        (lambda: osn.Scenarios([decay(1), osn.RandomLTI(2, 80)]), "no estimate in common"),
        (lambda: osn.Scenarios([decay(1), decay(1, [1, 2])]), "80 against 2"),
        (lambda: osn.Scenarios([decay(1, [1, 3]), decay(1, [1, 2])]), "their positions"),
        (lambda: osn.Scenarios([osn.RandomLTI(2, 5), osn.RandomLTI(3, 5)]), "same unknowns"),
        (
            lambda: osn.Scenarios([decay(1, [1, 2]), decay(1e4, [1, 2])]),
            r"theta\[0\] in scenario 1",
        ),
    ],
)
def test_bad_scenarios_are_named(make, words):
    with pytest.raises(osn.InvalidInputError, match=words):
        osn.Problem(make())


def test_mobile_sensors_are_refused():
    with pytest.raises(osn.InvalidInputError, match="does not support MobileSensors"):
        osn.Problem(
            osn.Scenarios([plate(1, skfem.MeshTri().refined(1))]),
            osn.MobileSensors(1, resolution=4),
        )
