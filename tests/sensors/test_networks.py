"""Patch, cell and scanning sensors, and the selectors that work on weights."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import skfem
from helpers import CRITERIA, at_most, brute_force, criteria, named, random_system, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optisense as osn

PAPER = osn.SimplicialDecomposition(master="multiplicative", blockwise=True)
WEIGHING = [
    osn.Auto(),
    osn.Newton(),
    osn.SDP(),
    osn.SimplicialDecomposition(),
    osn.SimplicialDecomposition(blockwise=True),
    PAPER,
    osn.WynnFedorov(tolerance=9e-4),
    osn.WynnFedorov(step="wynn", tolerance=9e-4),
    osn.Exchange(),
]


@cache
def rod():
    mesh = skfem.MeshLine(np.linspace(0, 1, 41) ** 1.3)
    return osn.HeatPlate(
        mesh,
        lambda x, theta: theta[0] + theta[1] * x[0],
        theta=[0.1, 0.2],
        source=lambda x, t: np.cos(5 * x[0] - 4 * t),
    )


def matrices_of(problem):
    factors = problem.sensors.factors(problem.system, problem.estimate)
    return factors.transpose(0, 2, 1) @ factors


@cache
def scanning_optimum(criterion):
    """The optimum of a 3-stage density problem by a plain CVXPY model, and the problem."""
    problem = osn.Problem(rod(), osn.ScanningSensors(osn.CellSensors(4.0, 1e-3), 3), criterion)
    w = cvxpy.Variable((3, 40))
    M = cvxpy.reshape(
        matrices_of(problem).reshape(120, 4).T @ cvxpy.vec(w, order="C"), (2, 2), order="C"
    )
    rules = [w >= 0, w <= np.tile(4 * np.diff(rod().mesh.p[0]), (3, 1)), cvxpy.sum(w, axis=1) == 1]
    return cvxpy.Problem(cvxpy.Minimize(criterion.expression((M + M.T) / 2)), rules).solve(
        "CLARABEL"
    ), problem


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
@pytest.mark.parametrize("selector", WEIGHING, ids=named)
def test_scanning_densities_match_cvxpy(criterion, selector):
    optimum, problem = scanning_optimum(criterion)
    design = selector.select(problem)
    assert at_most(design.bound, optimum, 1e-6) and at_most(optimum, design.value, 1e-6)
    assert design.efficiency > 0.999
    assert_allclose(np.bincount(design.stages, design.weights), 1)
    assert (design.weights <= 4 * np.diff(rod().mesh.p[0])[design.indices] * (1 + 1e-9)).all()
    assert problem.evaluate(design).value == design.value


@pytest.mark.parametrize("selector", WEIGHING, ids=named)
def test_quadratic_regression_has_its_classical_design(selector):
    x = np.linspace(-1, 1, 21)
    design = osn.select(
        osn.Regression(np.vander(x, 3)), sensors=osn.CellSensors(), selector=selector
    )
    weights = np.bincount(design.indices, design.weights, 21)
    assert_allclose(weights[[0, 10, 20]], 1 / 3, atol=0.02)
    assert design.bound <= np.log(27 / 4) + 1e-12 and design.value == pytest.approx(
        np.log(27 / 4), abs=2e-3
    )


@settings(max_examples=15)
@given(seeds, criteria, st.integers(3, 6))
def test_weighing_selectors_bracket_the_best_subset(seed, criterion, count):
    system, matrices = random_system(np.random.default_rng(seed), 9, 3)
    optimum = brute_force(criterion, matrices, count)
    for selector in (
        osn.Exchange(),
        osn.SimplicialDecomposition(),
        osn.WynnFedorov(max_iterations=30),
    ):
        design = osn.select(system, count, criterion=criterion, selector=selector)
        assert at_most(design.bound, optimum, 1e-6) and at_most(optimum, design.value, 1e-6)
        assert (design.weights == 1).all() and len(set(design.indices)) == count


@pytest.mark.parametrize(
    "selector", [osn.SimplicialDecomposition(), PAPER, osn.WynnFedorov(), osn.Exchange()], ids=named
)
def test_history_never_rises(selector):
    history = selector.select(scanning_optimum(osn.DOptimality())[1]).history
    assert len(history) > 2 and (np.diff(history) <= 1e-12).all()


@settings(max_examples=12)
@given(criteria, st.lists(st.integers(1, 99), min_size=1, max_size=3, unique=True), st.booleans())
def test_scanning_is_never_worse_than_standing_still(criterion, cuts, cells):
    sensors, count = (osn.CellSensors(3.0), None) if cells else (osn.PointSensors(), 2)
    still = osn.select(rod(), count, sensors=sensors, criterion=criterion)
    problem = osn.Problem(
        rod(),
        osn.ScanningSensors(sensors, np.array([0, *sorted(cuts), 100]) / 100),
        criterion,
        count,
    )
    assert_allclose(problem.evaluate(still).information, still.information, rtol=1e-9)
    assert at_most(osn.Auto().select(problem).value, still.value, 1e-4 if cells else 1e-9)


@pytest.mark.parametrize(
    "selector",
    [
        osn.Auto(),
        osn.Greedy(),
        osn.GradientGreedy(),
        osn.Swap(),
        osn.RandomSelector(),
        osn.Newton(0.5),
        *WEIGHING[1:],
    ],
    ids=named,
)
def test_scanning_points_activate_the_count_in_each_stage(selector):
    problem = osn.Problem(
        rod(), osn.ScanningSensors(osn.PointSensors(np.linspace(0.1, 0.9, 6)), 3), n_sensors=2
    )
    design, optimum = selector.select(problem), osn.Exhaustive().select(problem).value
    assert np.bincount(design.stages).tolist() == [2, 2, 2]
    assert at_most(design.bound, optimum) and at_most(optimum, design.value)


def test_stage_information_is_the_integral_over_the_stage():
    model = osn.ParametricModel(
        lambda x, t, theta: theta[0] * x[0] * t, [1.0], [1.0, 2.0], np.linspace(0, 1, 401)
    )
    problem = osn.Problem(model, osn.ScanningSensors(osn.PointSensors(), [0, 1 / 3, 1]))
    assert problem.evaluate([1], stages=[1]).information[0, 0] == pytest.approx(
        4 * (1 - 1 / 27) / 3, rel=1e-5
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_patch_is_the_mean_over_a_ball(dim):
    corners = np.array([[-1.0] * dim, [1.0] * dim])
    model = osn.ParametricModel(
        lambda x, t, theta: theta[0] * (x**2).sum(axis=0), [1.0], corners, [0.0]
    )
    design = osn.Problem(model, osn.PatchSensors(0.5, points=np.zeros((1, dim)))).evaluate([0])
    assert np.sqrt(design.information[0, 0]) == pytest.approx(0.25 * dim / (dim + 2))


def test_patch_is_clipped_to_the_domain_and_shrinks_to_a_point():
    ends = [
        osn.Problem(rod(), osn.PatchSensors(0.2, [0.0])),
        osn.Problem(rod(), osn.PatchSensors(0.1, [0.1])),
    ]
    assert_allclose(*(problem.evaluate([0]).information for problem in ends), rtol=0.02)
    tiny, point = (
        osn.Problem(rod(), s).evaluate([20]) for s in (osn.PatchSensors(1e-9), osn.PointSensors())
    )
    assert_allclose(tiny.information, point.information, rtol=1e-6)


def test_patch_over_sites():
    system = osn.Regression([[1.0], [2], [6]], positions=[0, 1, 2])
    assert_allclose(osn.PatchSensors(1.1).factors(system, "state").ravel(), [1.5, 3, 4])


def test_counts_round_up():
    problem = osn.Problem(osn.Regression(np.eye(3)), osn.CellSensors(), n_sensors=10)
    design = problem.evaluate([0, 1, 2], weights=[0.2, 0.35, 0.45])
    assert design.counts().tolist() == [2, 4, 5] and design.counts(100).tolist() == [20, 35, 45]


@pytest.mark.parametrize("selector", WEIGHING, ids=named)
def test_cap_that_just_holds_the_weight(selector):
    design = osn.select(rod(), sensors=osn.CellSensors(1.0), selector=selector)
    assert_allclose(design.weights[np.argsort(design.indices)], np.diff(rod().mesh.p[0]))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: osn.Problem(rod(), osn.CellSensors(0.8)), "max_density is too tight.*0.8"),
        (lambda: osn.CellSensors(-1), "max_density must be positive"),
        (
            lambda: osn.select(rod(), sensors=osn.CellSensors(2), selector=osn.Greedy()),
            "Greedy cannot make density",
        ),
        (lambda: osn.ScanningSensors(osn.PointSensors(), 0), "stages must be a whole number"),
        (lambda: osn.ScanningSensors(osn.PointSensors(), [0, 0.5, 0.4]), "rising times"),
        (
            lambda: osn.Problem(rod(), osn.ScanningSensors(osn.PointSensors(), [0, 2])),
            "within 0 to 1",
        ),
        (
            lambda: osn.Problem(osn.RandomLTI(2, 5), osn.ScanningSensors(osn.PointSensors(), 2)),
            "sensitivities",
        ),
        (
            lambda: osn.Problem(rod(), osn.PatchSensors(0.1, [0.5, 1.05])),
            r"point 1 at \[1.05\] is outside",
        ),
        (lambda: osn.Problem(osn.RandomLTI(2, 5), osn.PatchSensors(0.1)), "needs a geometry"),
        (
            lambda: osn.Problem(
                osn.HeatPlate(rod().mesh, lambda theta: theta[0], theta=[1, 2], source=1)
            ),
            r"no sensor can see theta\[1\]",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()
