"""The methods for large problems give the right values on inputs that magnitudes would mislead."""

import itertools
import math
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import skfem
from helpers import seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov
from skfem.models.poisson import mass

import optisense as osn
from optisense._sizes import SIZES
from optisense.systems.inversion import time_sampling
from optisense.testing import check_invariance, method_sizes

GAIN = osn.InformationGain()


@pytest.fixture
def large():
    with method_sizes(dense_states=0):
        yield


def gain(Z):
    return -np.linalg.slogdet(np.eye(len(Z)) + Z @ Z.T)[1] / 2


def test_the_manual_lists_every_size_with_its_value():
    page = (Path(__file__).parents[2] / "docs" / "sizes.md").read_text(encoding="utf-8")
    tables = page.partition("## The sizes")[2].splitlines()
    rows = [line.split(" | ") for line in tables if line.startswith("| `")]
    assert {name[3:-1]: int(size.replace(",", "")) for name, size, *_ in rows} == asdict(SIZES)


def test_sizes_are_restored_and_a_wrong_name_is_refused():
    with pytest.raises(ZeroDivisionError), method_sizes(dense_states=0):
        1 / SIZES.dense_states
    assert SIZES.dense_states == 2000
    with pytest.raises(osn.InvalidInputError, match="dense_states"), method_sizes(states=1):
        pass


@pytest.mark.parametrize("adjoints", [100, 0])
def test_sensors_in_metres_count_beside_those_in_pascals(large, adjoints):
    std, noise = np.repeat([1e4, 1e-3], 3), np.repeat([1e3, 1e-6], 3) ** 2
    with method_sizes(adjoint_readings=adjoints):
        problem = osn.Problem(
            osn.LTISystem(-sparse.eye_array(6)),
            osn.PointSensors(noise_variance=noise),
            GAIN,
            2,
            "state",
            std**-2,
        )
    design = osn.Auto().select(problem)
    assert design.value == pytest.approx(-np.log1p(1e6)) and design.status == "optimal"
    estimate = design.estimate([5e-4, 5e-4])
    assert estimate.std[design.indices] == pytest.approx(1e-6, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e6])
def test_time_steps_follow_a_quick_sensor_in_any_unit(large, unit):
    system = osn.LTISystem(sparse.diags([-1.0, -300.0]), np.diag([1, unit]), horizon=1.0)
    sensors = osn.PointSensors(noise_variance=[1e-2, 1e-6 * unit**2])
    design = osn.select(system, 1, sensors=sensors, criterion=GAIN, prior=1)
    right = -np.log1p(1e6 / 600) / 2
    assert design.value == pytest.approx(right, rel=1e-4) and design.bound < right
    assert design.outcome is osn.Outcome.FEASIBLE and "approximate model" in design.status
    assert "the time steps" in design.certificate and design.efficiency > 0.99


def ringing(frequency, damping=1e-4):
    return frequency * np.array([[-damping, 1.0], [-1.0, -damping]])


@pytest.mark.parametrize("slow_part", [0.0, 10.0])
def test_an_oscillation_that_long_steps_would_damp_is_followed(large, slow_part):
    A, times = sparse.block_diag([ringing(1.0), ringing(200.0)], "csr"), [0.5, 1.0]
    C = np.array([[slow_part, 0, 1, 0]])
    sensors = osn.PointSensors(noise_variance=1e-4, times=times)
    design = osn.select(osn.LTISystem(A, C), 1, sensors=sensors, criterion=GAIN, prior=1)
    right = gain(100 * np.array([C[0] @ expm(A.toarray() * t) for t in times]))
    assert design.value == pytest.approx(right, rel=1e-3) and design.bound < right


def test_an_oscillation_that_no_steps_can_follow_leaves_nothing_proven(large, monkeypatch):
    monkeypatch.setattr(time_sampling, "_MOST_STEPS", 32)
    A = sparse.block_diag([ringing(1.0), ringing(1e4, 1e-6)], "csr")
    sensors = osn.PointSensors(noise_variance=1e-4, times=[0.5, 1.0])
    with pytest.warns(UserWarning, match="cannot follow the readings"):
        design = osn.select(osn.LTISystem(A), 1, sensors=sensors, criterion=GAIN, prior=1)
    assert design.bound is None and "off by any amount" in design.status


def test_a_finished_design_is_checked_by_finer_steps(large, monkeypatch):
    """The steps are made far too long, and are said to have no error."""
    crude = time_sampling.Schedule(1.0, 2), 0.0
    monkeypatch.setattr(time_sampling, "_refined", lambda *given: crude)
    sensors = osn.PointSensors(noise_variance=1e-4, times=[1.0])
    system = osn.LTISystem(sparse.diags([-9.0, -20.0]), [[300.0, 0], [0, 1]])
    with pytest.warns(UserWarning, match="a more exact calculation scores this design"):
        design = osn.select(system, 1, sensors=sensors, criterion=GAIN, prior=1)
    assert design.outcome is osn.Outcome.FEASIBLE and "more exact" in design.status
    assert design.bound < gain(np.array([[3e4 * np.exp(-9)]]))


@pytest.mark.parametrize("penalty", [1e15, 1e30])
@pytest.mark.parametrize("horizon", [None, 3.0])
def test_an_inversion_takes_a_support_that_is_a_penalty(large, penalty, horizon):
    slope = np.diff(np.eye(12), axis=0)
    A = -slope.T @ slope
    free = A[1:, 1:].copy()
    A[0, 0] -= penalty
    system = osn.LTISystem(sparse.csr_array(A), horizon=horizon)
    problem = osn.Problem(system, osn.PointSensors(noise_variance=0.01), GAIN, prior=1)
    M = solve_continuous_lyapunov(free, -100.0 * np.diag(np.arange(11) == 5))
    if horizon:
        M -= expm(horizon * free) @ M @ expm(horizon * free)
    right = -np.linalg.slogdet(np.eye(11) + M)[1] / 2
    assert problem.values([[6], [0]]) == pytest.approx([right, 0], abs=2e-3 * -right)


def lyapunov_gain(A, c, noise, discrete=False):
    square = np.outer(c, c) / noise
    M = (
        solve_discrete_lyapunov(A.T, square)
        if discrete
        else solve_continuous_lyapunov(A.T, -square)
    )
    return -np.linalg.slogdet(np.eye(len(A)) + M)[1] / 2


def test_a_faint_slow_mode_counts_over_an_infinite_horizon(large):
    A, c = np.array([[-1, 0.5, 0], [0, -2, 0], [0, 0, -1e-7]]), np.array([1, 0, 3e-4])
    system, sensors = osn.LTISystem(sparse.csr_array(A), c), osn.PointSensors(noise_variance=0.01)
    design = osn.select(system, 1, sensors=sensors, criterion=GAIN, prior=1)
    right = lyapunov_gain(A, c, 0.01)
    assert design.value == pytest.approx(right, rel=2e-3) and design.bound < right


def test_an_echo_after_a_long_silence_counts(large):
    delay, std = np.eye(40, k=1), np.where(np.arange(40) % 39, 1e-6, 1.0)
    system = osn.LTISystem(sparse.csr_array(delay), np.eye(40)[0], dt=1)
    problem = osn.Problem(system, osn.PointSensors(noise_variance=0.01), GAIN, prior=std**-2)
    assert problem.values([[0]])[0] == pytest.approx(-np.log(101))


def test_a_mode_that_is_read_for_too_long_is_refused(large, monkeypatch):
    monkeypatch.setattr(time_sampling, "_MOST_DOUBLINGS", 4)
    A = sparse.diags([0.5, 1 - 1e-5])
    with pytest.raises(osn.InvalidInputError, match="give a finite horizon"):
        osn.Problem(osn.LTISystem(A, [[1, 2e-4]], dt=1), criterion=GAIN, prior=1)
    unread = osn.Problem(osn.LTISystem(A, [[1, 0]], dt=1), criterion=GAIN, prior=1)
    assert unread.values([[0]])[0] == pytest.approx(lyapunov_gain(np.eye(1) / 2, [1], 1, True))


@pytest.mark.parametrize("times", [None, [0.2, 1.0]])
def test_noise_that_cancels_between_sensors_reveals_faint_signals(times):
    def value():
        system = osn.LTISystem(sparse.diags([-1.0, -9.0]), [[1, 0], [1, 3e-4]], horizon=1.0)
        sensors = osn.PointSensors(noise_covariance=1 + 1e-9 * np.eye(2), times=times)
        return osn.Problem(system, sensors, GAIN, prior=1).values([[0, 1]])[0]

    with method_sizes(dense_states=0):
        stepped = value()
    assert stepped == pytest.approx(value(), rel=5e-3)


def test_error_bars_cover_the_error_of_the_steps_or_a_warning_says_not(large):
    A, times, truth = ringing(20.0, 0.01), [0.3, 1.0], np.array([1.0, -1.0])
    system = osn.LTISystem(sparse.csr_array(A), [[1, 0]])
    readings = [[(expm(A * time) @ truth)[0]] for time in times]

    def design(noise):
        sensors = osn.PointSensors(noise_variance=noise, times=times)
        return osn.select(system, 1, sensors=sensors, criterion=GAIN, prior=1)

    estimate = design(1e-10).estimate(readings)
    assert (np.abs(estimate.value - truth) < estimate.std).all()
    with pytest.warns(UserWarning, match="error bars of an estimate leave it out"):
        design(1e-18)


def test_fewer_sensors_are_not_ruled_out_within_the_error_of_the_steps(large):
    system = osn.LTISystem(sparse.diags([-1.0, -300.0]), horizon=1.0)
    problem = osn.Problem(system, osn.PointSensors(noise_variance=[1e-2, 1e-6]), GAIN, prior=1)
    target = problem.values([[1]])[0] * (1 + 1e-6)
    design = osn.fewest_sensors(problem, target)
    assert len(design.indices) == 2 and design.outcome is osn.Outcome.FEASIBLE


def test_a_small_mesh_reads_a_source_in_time_exactly():
    plate, times = osn.HeatPlate(skfem.MeshTri().refined(2), 0.1, boundary={}), [0.0, 0.1, 0.7]
    F, size = np.linalg.solve(plate.E.toarray(), plate.A.toarray()), len(plate.positions)
    joint = np.block([[F, np.eye(size)], [np.zeros((size, 2 * size))]])
    right = np.stack([expm(t * joint)[:size, size:] for t in times], axis=1)
    found = osn.PointSensors(times=times).factors(plate, "source")
    np.testing.assert_allclose(found, right, atol=1e-12)


@pytest.mark.parametrize(("length", "smoothness"), [(2, 3), (5, 3), (5, 2.5)])
def test_a_long_smooth_prior_leaves_the_variance_of_dense_algebra(length, smoothness):
    plate, prior = osn.HeatPlate(skfem.MeshTri().refined(3), 0.1), osn.Matern(length, 1, smoothness)
    sensors, criterion = osn.PointSensors(noise_variance=1e-6), osn.PosteriorVariance()
    design = osn.Greedy().select(osn.Problem(plate, sensors, criterion, 10, "state", prior))
    P, C = design.problem.model.prior.times(np.eye(49)), plate.C.toarray()[design.indices]
    posterior = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + 1e-6 * np.eye(10), C @ P)
    assert design.value == pytest.approx(posterior.trace() / 64, rel=1e-5) and design.bound > 0
    assert design.estimate(np.zeros(10)).std ** 2 == pytest.approx(posterior.diagonal(), rel=1e-4)


def test_a_variance_that_round_off_swamps_says_so():
    rod = osn.HeatPlate(skfem.MeshLine(np.linspace(0, 1, 200)), 0.1)
    sensors, prior = osn.PointSensors(noise_variance=1e-10), osn.Matern(50, 1, 2.5)
    problem = osn.Problem(rod, sensors, osn.PosteriorVariance(), None, "state", prior)
    with pytest.warns(UserWarning, match="lost in the round-off"):
        assert problem.evaluate([20, 60, 100, 140, 180]).bound is None


@pytest.mark.parametrize("refinements", [2, 3])
def test_a_matern_prior_is_refused_for_parameters_however_many(refinements):
    def diffusivity(x, theta):
        return np.exp(sum(size * np.sin((k + 1) * x[0]) for k, size in enumerate(theta)))

    mesh = skfem.MeshTri().refined(refinements)
    system = osn.AdvectionDiffusion(mesh, diffusivity, theta=np.zeros(9), source=1, n_steps=20)
    with pytest.raises(osn.InvalidInputError, match="for parameters, give a precision"):
        osn.Problem(system, prior=osn.Matern(0.3))


@pytest.mark.parametrize("estimate", ["state", "source"])
@pytest.mark.parametrize("states", [0, 2000])
def test_a_norm_means_the_same_at_any_size(estimate, states):
    plate = osn.HeatPlate(skfem.MeshTri().refined(2), 0.1, boundary={}, capacity=lambda x: 1 + x[0])
    if estimate == "source":
        plate = osn.HeatPlate(plate.mesh, 0.1)
    Z, sensors = plate.factors(estimate)[[6, 12], 0], osn.PointSensors()
    P = np.linalg.inv(2 * np.eye(25) + Z.T @ Z)
    M = mass.assemble(skfem.Basis(plate.mesh, skfem.ElementTriP1()))
    for norm, right in ("nodes", P.trace()), ("l2", (M @ P).trace()):
        with method_sizes(dense_states=states), warnings.catch_warnings(action="error"):
            problem = osn.Problem(plate, sensors, osn.AOptimality(norm=norm), 2, estimate, 2)
            assert problem.evaluate([6, 12]).value == pytest.approx(right)


def test_the_default_norm_warns_only_where_size_chose_it():
    plate, plain = osn.HeatPlate(skfem.MeshTri().refined(2), 0.1), osn.AOptimality()

    def value(criterion, prior):
        return osn.Problem(plate, None, criterion, 1, "state", prior).values([[6]])

    nodes, l2 = (value(osn.AOptimality(norm=norm), 1) for norm in ("nodes", "l2"))
    with warnings.catch_warnings(action="error"):
        assert value(plain, 1) == pytest.approx(nodes)
        with method_sizes(dense_states=0):
            value(plain, osn.Matern(0.5))
    with method_sizes(dense_states=0), pytest.warns(UserWarning, match='norm="l2" or norm="nodes"'):
        assert value(plain, 1) == pytest.approx(l2)


def test_a_norm_holds_on_a_reduced_model():
    plate = osn.HeatPlate(skfem.MeshTri().refined(3), 0.1)
    small = plate.reduced(3, purpose="gramian")
    design = osn.select(small, 3, criterion=osn.AOptimality(norm="nodes"))
    P = np.linalg.inv(design.information)
    assert design.value == pytest.approx(np.trace(small.basis @ P @ small.basis.T))
    in_l2 = design.problem.replace(criterion=osn.AOptimality(norm="l2"))
    assert in_l2.evaluate(design).value == pytest.approx(P.trace())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: osn.AOptimality(norm="L1"), "must be one of"),
        (lambda: osn.AOptimality(norm="l2", weight=[1, 2]), "either norm or weight"),
        (lambda: osn.AOptimality(norm="l2").value(np.eye(2)), "bind"),
        (lambda: osn.Problem(osn.RandomLTI(2, 3), None, osn.AOptimality(norm="l2")), "on a mesh"),
    ],
)
def test_a_norm_that_cannot_apply_is_refused(make, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        make()


@pytest.mark.parametrize("states", [0, 2000])
def test_a_weight_says_at_any_size_whether_sites_or_states_count(states):
    C = np.random.default_rng(0).standard_normal((3, 5))
    P = np.linalg.inv(np.eye(5) + np.outer(C[0], C[0]))
    system, cases = osn.LTISystem(-sparse.eye_array(5), C), (C @ P @ C.T / 3, P / 5, P)

    def value(weight):
        with method_sizes(dense_states=states):
            criterion = osn.PosteriorVariance(weight)
            return osn.Problem(system, None, criterion, 1, "state", 1).values([[0]])[0]

    with warnings.catch_warnings(action="error"):
        for weight, covariance in zip([np.ones(3), np.ones(5), np.eye(5)], cases):
            assert value(weight) == pytest.approx(covariance.trace())
    if not states:
        with pytest.warns(UserWarning, match="a mean over the states"):
            assert value(None) == pytest.approx(P.trace() / 5)


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array])
def test_a_prior_that_is_faulty_in_small_units_only_is_not_taken_in_silence(stored):
    prior = np.diag([1e12] * 58 + [1e-12] * 2)
    prior[-1, -2] = 0.5e-12
    with method_sizes(dense_states=60 * (stored is np.array)):
        system = osn.LTISystem(-sparse.eye_array(60))
        with pytest.warns(UserWarning, match="among its small entries"):
            osn.Problem(system, estimate="state", prior=stored(prior))


SKETCHED = {"whole_kernel_sites": 0, "whole_kernel_entries": 0, "landmarks": 8}


def kriged(P, noise, sites):
    S = P[np.ix_(sites, sites)] + noise * np.eye(len(sites))
    return np.trace(P - P[:, sites] @ np.linalg.solve(S, P[sites])) / len(P)


def rough_field(seed, length):
    points, kernel = np.random.default_rng(seed).random((60, 2)), osn.Matern(length, 1, 0.5)
    P = kernel(np.linalg.norm(points[:, None] - points, axis=2))
    return osn.GaussianField(kernel, points), P


@settings(max_examples=10)
@given(seed=seeds, length=st.sampled_from([0.02, 0.1, 1.0]))
def test_the_bracket_holds_every_gain_and_makes_each_greedy_step_exact(seed, length):
    field, P = rough_field(seed, length)
    with method_sizes(sketch_directions=4, **SKETCHED):
        problem = osn.Problem(field, osn.PointSensors(noise_variance=0.01), n_sensors=4)
    design = osn.Greedy().select(problem)
    assert design.status == "feasible"
    for step in range(4):
        chosen = design.indices[:step]
        others = np.setdiff1d(np.arange(60), chosen)
        values = np.array([kriged(P, 0.01, [*chosen, site]) for site in others])
        assert design.history[step] == pytest.approx(values.min(), rel=1e-9)
        selection = problem.objective.at(chosen)
        low, high = selection._gain_bracket(others, 0 * values)
        gains = selection.value - values
        assert (low <= gains + 1e-12).all() and (gains <= high + 1e-12).all()


def test_steps_that_are_not_exact_say_so():
    with method_sizes(exact_step_entries=0, **SKETCHED):
        problem = osn.Problem(rough_field(0, 0.1)[0], n_sensors=2)
    assert "each step follows an approximation" in osn.Greedy().select(problem).status
    with pytest.warns(UserWarning, match="may miss the best sensor"):
        problem.best_addition([])


@pytest.mark.parametrize("noise", [1e-8, 1e-10])
def test_precise_sensors_on_a_smooth_field_get_exact_steps_and_a_sound_bound(noise):
    field = osn.GaussianField(osn.Matern(1.0, 1, math.inf), np.linspace(0, 1, 14))
    problem = osn.Problem(field, osn.PointSensors(noise_variance=noise), n_sensors=5)
    chosen = osn.Greedy().select(problem).indices.tolist()
    for step in range(5):
        others = sorted(set(range(14)) - set(chosen[:step]))
        values = [problem.objective.at(np.array([*chosen[:step], i])).value for i in others]
        assert values[others.index(chosen[step])] == pytest.approx(min(values), rel=1e-3)
    layouts = np.array(list(itertools.combinations(range(14), 5)))
    best = min(problem.objective.at(layout).value for layout in layouts)
    assert osn.Newton().select(problem).bound <= best


def test_auto_survives_a_relaxed_variance_that_rounds_to_zero():
    field = osn.GaussianField(osn.Matern(0.3, 1, math.inf), np.linspace(0, 1, 40))
    problem = osn.Problem(field, osn.PointSensors(noise_variance=1e-10), n_sensors=8)
    design = osn.Auto().select(problem)
    assert 0 <= design.bound <= design.value < osn.Greedy().select(problem).value


class Boastful(osn.Selector):
    """Its first layout is proven the best, it says."""

    def choose(self, problem):
        design = problem.evaluate([0, 1, 2])
        return problem.evaluate(design, bound=design.value)


class Ridged(osn.Criterion):
    def __init__(self, weight, ridge):
        self.weight, self.ridge = weight, ridge

    def value(self, M):
        return self.weight @ np.linalg.inv(M + self.ridge * np.eye(len(M))).diagonal()


def parabola(ridge):
    def build(how):
        F = np.vander(np.linspace(-1, 1, 6), 3)[how.order(6)] / (units := how.unknown_units(3))
        return osn.Problem(osn.Regression(F), criterion=Ridged(units**-2, ridge), n_sensors=3)

    return build


def test_the_check_catches_a_ridge_that_depends_on_the_units():
    check_invariance(parabola(0.0), rules=["units"])
    with pytest.raises(AssertionError, match="breaks the rule 'units'.*scores"):
        check_invariance(parabola(1e-9), rules=["units"])


def test_the_check_catches_a_false_bound():
    with pytest.raises(AssertionError, match="breaks the rule 'order'.*below"):
        check_invariance(parabola(0.0), Boastful(), rules=["order"])
