import itertools
from functools import cache

import numpy as np
import pytest
import skfem
from helpers import CRITERIA, at_most, criteria, named, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

import optisense as osn

square, plate = (
    cache(lambda: osn.examples.moving_source(12)),
    cache(lambda: osn.examples.holed_plate(14)),
)


@cache
def rod():
    return osn.HeatPlate(
        skfem.MeshLine(np.linspace(0, 1, 31)),
        lambda x, theta: theta[0] + theta[1] * x[0],
        theta=[0.1, 0.05],
        source=lambda x, t: 20 * np.exp(-50 * (x[0] - t) ** 2),
        n_steps=30,
    )


def plan(system, speed=0.7, count=None, criterion=None, selector=None, **options):
    sensors = osn.MobileSensors(speed, **{"resolution": 40, **options})
    return osn.select(system, count, sensors=sensors, criterion=criterion, selector=selector)


@cache
def free_plan():
    return plan(square())


def traced(design, between=40):
    """Points along the paths, between the waypoints too."""
    shares = np.linspace(0, 1, between)[:, None, None, None]
    return (design.trajectories[:, :-1] + shares * np.diff(design.trajectories, axis=1)).reshape(
        -1, 2
    )


def assert_sound(design, speed):
    assert (
        np.abs(np.diff(design.trajectories, axis=1))
        <= speed * np.diff(design.times)[:, None] + 1e-12
    ).all()
    assert design.weights.sum() == pytest.approx(1) and (design.weights > 0).all()
    assert (np.diff(design.history) <= 1e-12).all() and design.history[-1] == pytest.approx(
        design.value
    )
    assert design.trajectories.min() >= 0 and design.trajectories.max() <= 1


@cache
def paper_problem():
    return osn.Problem(osn.examples.moving_source(40), osn.MobileSensors(0.7, resolution=100))


@cache
def fine_sensitivities():
    system, axis = osn.examples.moving_source(70), np.linspace(0, 1, 71)
    grid = system.sampled_sensitivities(
        np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=2).reshape(-1, 2)
    )
    return interpolate.RegularGridInterpolator(
        (axis, axis, system.times), grid.reshape(71, 71, -1, 3)
    )


@pytest.mark.parametrize("count, published", [(None, 7.58), (2, 7.4017), (3, 7.4959)])
def test_beats_the_paper_on_a_finer_mesh_and_time_grid(count, published):
    design, t = osn.Auto().select(paper_problem().replace(n_sensors=count)), np.linspace(0, 1, 2001)
    M = 0
    for path, weight in zip(design.trajectories, design.weights):
        g = fine_sensitivities()(np.c_[*(np.interp(t, design.times, axis) for axis in path.T), t])
        M = M + weight * integrate.trapezoid(g[:, :, None] * g[:, None], t, axis=0)
    assert np.linalg.slogdet(M)[1] > published
    assert design.certificate.startswith("all paths") and design.bound < -7.601
    assert (
        len(design.weights) <= 6
        if count is None
        else design.weights.tolist() == [1 / count] * count
    )
    assert_sound(design, 0.7)


@settings(max_examples=6)
@given(criteria, st.floats(0.001, 3), st.floats(1.1, 30), st.sampled_from([None, 1, 2]))
def test_a_faster_vehicle_does_no_worse(criterion, speed, factor, count):
    slow, fast = (plan(rod(), s, count, criterion, resolution=60) for s in (speed, speed * factor))
    assert_sound(slow, speed)
    assert_sound(fast, speed * factor)
    assert fast.value <= slow.value + 0.03 * (2 if criterion.name == "DOptimality" else slow.value)
    assert fast.bound <= slow.value and len(slow.weights) <= 3


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_speed_zero_gives_the_stationary_design(criterion):
    still = osn.select(
        osn.Regression(square().factors("parameters")),
        sensors=osn.CellSensors(),
        criterion=criterion,
    )
    design = plan(square(), 0, criterion=criterion)
    assert design.value == pytest.approx(still.value, rel=2e-3) and design.efficiency > 0.99
    assert not np.ptp(design.trajectories, axis=1).any()


@pytest.mark.parametrize(
    "selector",
    [osn.WynnFedorov(), osn.WynnFedorov("wynn"), osn.SimplicialDecomposition("multiplicative")],
    ids=named,
)
def test_selectors_agree(selector):
    design = plan(square(), selector=selector)
    assert_sound(design, 0.7)
    assert design.value == pytest.approx(free_plan().value, abs=0.02)
    for one, other in itertools.combinations(design.trajectories, 2):
        assert np.abs(one - other).max() > 0.02


def test_lattice_search_equals_enumeration():
    lattice = osn.Problem(rod(), osn.MobileSensors(1.0, resolution=4)).offer.motion.lattice
    rewards = np.random.default_rng(0).random((5, 5))
    routes = (
        route
        for route in itertools.product(range(5), repeat=5)
        if np.abs(np.diff(route)).max() <= 1
    )
    best = max(routes, key=lambda route: rewards[range(5), route].sum())
    assert_allclose(lattice.best_route(rewards.copy())[0][:, 0], np.array(best) / 4)


@settings(max_examples=5)
@given(seeds)
def test_bound_from_a_coarse_search_holds_for_a_fine_one(seed):
    speed = np.random.default_rng(seed).uniform(0.1, 2)
    assert at_most(plan(rod(), speed, resolution=8).bound, plan(rod(), speed, resolution=300).value)


@pytest.mark.parametrize(
    "options", [{}, {"starts": [0.9, 0.9]}, {"starts": [[0.1, 0.5], [0.9, 0.5]], "count": 2}]
)
def test_no_path_crosses_the_hole(options):
    design = plan(plate(), 2.0, **options)
    assert_sound(design, 2.0)
    assert plate().contains_points(traced(design)).all()
    if "starts" in options:
        assert np.array_equal(np.unique(design.positions, axis=0), np.atleast_2d(options["starts"]))


@pytest.mark.parametrize(
    "obstacle, inside",
    [
        (
            {"center": [0.5, 0.3], "radius": 0.25},
            lambda p: np.hypot(p[:, 0] - 0.5, p[:, 1] - 0.3) < 0.25,
        ),
        (
            [[0.511, -1], [0.512, -1], [0.512, 0.8], [0.511, 0.8]],
            lambda p: (abs(p[:, 0] - 0.5115) < 5e-4) & (p[:, 1] < 0.8),
        ),
        (
            lambda x: (abs(x[0] - 0.5) < 0.1) & (x[1] < 0.6),
            lambda p: (abs(p[:, 0] - 0.5) < 0.098) & (p[:, 1] < 0.598),
        ),
    ],
)
def test_obstacles_are_avoided(obstacle, inside):
    assert inside(traced(free_plan(), 400)).any()
    assert not inside(traced(plan(square(), obstacles=[obstacle]), 400)).any()


def test_unicycle_follows_its_own_dynamics():
    sensors = osn.MobileSensors(
        vehicle=osn.examples.unicycle(0.7, 5.0), starts=[0.9, 0.2], resolution=40
    )
    design = osn.select(plate(), 1, sensors=sensors)
    control = interpolate.CubicSpline(design.times, design.controls[0])

    def rates(t, x):
        speed, turn = control(t)
        return [speed * np.cos(x[2]), speed * np.sin(x[2]), turn]

    driven = (
        integrate.solve_ivp(rates, (0, 1), design.states[0, 0], t_eval=design.times, rtol=1e-8)
        .y[:2]
        .T
    )
    assert_allclose(driven, design.trajectories[0], atol=1e-3)
    assert (design.controls >= [0, -5]).all() and (design.controls <= [0.7, 5]).all()
    assert plate().contains_points(traced(design)).all() and design.positions.tolist() == [
        [0.9, 0.2]
    ]
    assert design.bound is None and design.certificate.startswith("nothing")
    assert design.value < design.problem.evaluate([[[0.9, 0.2]] * 2]).value - 1


def test_vehicle_gradients_are_exact():
    motion = osn.Problem(
        square(), osn.MobileSensors(vehicle=osn.examples.unicycle(), resolution=10)
    ).offer.motion
    z, step = np.random.default_rng(0).random((2, 23))
    difference = (
        motion._linearised(z + 1e-6 * step, None)[0] - motion._linearised(z - 1e-6 * step, None)[0]
    ) / 2e-6
    assert_allclose(motion._linearised(z, None)[1] @ step, difference, atol=1e-7)


def test_own_vehicle_nears_the_global_search():
    with pytest.warns(UserWarning, match="not analytic"):
        design = plan(rod(), None, vehicle=osn.Vehicle(lambda x, u: np.abs(u) - 0.7, [(0, 1.4)]))
    assert design.value == pytest.approx(plan(rod()).value, abs=0.03)


def test_function_model_is_certified_on_the_lattice_only():
    def bump(x, t, theta):
        return theta[0] * np.exp(-30 * (x[0] - 0.2 - 0.5 * t) ** 2)

    design = plan(osn.ParametricModel(bump, [1.0], [0, 1], np.linspace(0, 1, 101)), 1.0)
    assert design.bound is None and design.certificate.startswith("lattice paths only")
    assert design.information[0, 0] == pytest.approx(1, abs=0.003)
    # The refinement leaves the lattice, whose spacing is 0.025. The two end points stand for half a
    # step each.
    assert_allclose(design.trajectories[0, 1:-1, 0], 0.2 + 0.5 * design.times[1:-1], atol=0.002)


def test_scoring_tables_and_pictures(tmp_path):
    design = free_plan()
    assert design.problem.evaluate(design).value == pytest.approx(design.value)
    assert "max_speed" in design.problem.evaluate([[[0, 0], [1, 1]]]).status
    table = design.waypoints()
    assert_allclose(
        table[["x", "y"]].to_numpy().reshape(design.trajectories.shape), design.trajectories
    )
    assert f"weight {design.weights[0]:.3f}" in [
        text.get_text() for text in design.plot().get_legend().texts
    ]
    design.animate(tmp_path / "paths.gif", frames=2)
    assert (tmp_path / "paths.gif").read_bytes().startswith(b"GIF")
    pyplot.close("all")


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: plan(plate(), starts=[[0.1, 0.1], [0.5, 0.5]]),
            r"start 1 at \[0.5, 0.5\] is outside",
        ),
        (lambda: osn.MobileSensors(-1), "max_speed must be zero or a positive number, but is -1"),
        (lambda: osn.MobileSensors(), "either max_speed or vehicle"),
        (lambda: plan(osn.RandomLTI(2, 5)), "needs a geometry"),
        (lambda: plan(osn.HeatPlate(rod().mesh, 1.0)), "give the system theta"),
        (lambda: plan(square(), selector=osn.Greedy()), "Greedy cannot make paths"),
        (lambda: plan(square(), obstacles=lambda x: x[0] > -1), "no admissible region"),
        (lambda: plan(square(), obstacles=[3]), r"obstacles\[0\] must be"),
        (
            lambda: plan(square(), None, vehicle=osn.Vehicle(lambda x, u: [u[0]], [(0, 1)])),
            "1 rates for 2 states",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()


def test_bound_covers_a_path_that_weaves_between_the_waypoints():
    def centre(t):
        return 0.45 + 0.03 * np.sin(10 * np.pi * t)

    system = osn.AdvectionDiffusion(
        skfem.MeshLine(np.linspace(0, 1, 201)),
        1e-6,
        reaction=-1e5,
        source=lambda x, t, theta: theta[0] * 1e5 * np.exp(-(((x[0] - centre(t)) / 0.015) ** 2)),
        theta=[1.0],
        n_steps=200,
    )
    design = plan(system, 1.0, 1, resolution=8)
    rival = design.problem.evaluate(centre(np.linspace(0, 1, 401))[None, :, None])
    assert rival.status == "feasible" and design.bound <= rival.value


def test_a_slow_vehicle_is_scored_as_finely_as_the_field():
    design, t = plan(rod(), 0.3, 2, resolution=10), np.linspace(0, 1, 1001)
    finer = [np.interp(t, design.times, path[:, 0])[:, None] for path in design.trajectories]
    assert design.problem.evaluate(finer).value == pytest.approx(design.value, abs=0.01)
