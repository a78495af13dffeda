"""Inversion at full size, against dense algebra and closed forms."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov
from skfem.models.poisson import laplace, mass

import optisense as osn
from optisense._sizes import SIZES
from optisense.gaussian.kernels import Matern
from optisense.systems.inversion.readings import sketched_readings
from optisense.systems.observation import ObservationOperator

POINTS = np.array([[0.2, 0.3], [0.7, 0.25], [0.55, 0.8], [0.5, 0.5]])
TIMES = np.array([0.0, 0.013, 0.4, 0.77, 1.0])
ALL = np.arange(len(POINTS))


def swirl(x):
    x, y = np.pi * x
    return [-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)]


def flow(nodes=13, diffusivity=0.02, **options):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, nodes)] * 2).with_defaults()
    options.setdefault("boundary", {"left": 0})
    return osn.AdvectionDiffusion(mesh, diffusivity, velocity=swirl, **options)


def smooth_precision(mesh):
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    M = mass.assemble(basis)
    root = 0.1 * laplace.assemble(basis) + 8 * M
    return root @ sparse.diags(1 / (M @ np.ones(basis.N))) @ root


def dense_map(system, estimate, times):
    """`Z` by matrix exponentials. A source is on the free nodes."""
    F = np.linalg.solve(system.E.toarray(), system.A.toarray())
    rows = (system.interpolation_matrix(POINTS) @ system.C).toarray()
    if times is None:
        return rows if estimate == "state" else -rows @ np.linalg.inv(F)
    maps = [expm(t * F) for t in times]
    if estimate == "source":
        maps = [np.linalg.solve(F, each - np.eye(len(F))) for each in maps]
    return np.stack([rows @ each for each in maps], axis=1).reshape(-1, len(F))


def assert_close(got, wanted, share):
    np.testing.assert_allclose(got, wanted, atol=share * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("estimate", "times"),
    [("initial_state", TIMES), ("source", TIMES), ("source", None), ("state", None)],
)
def test_covariances_match_dense_algebra(estimate, times):
    system = flow()
    Q = system.C.T @ smooth_precision(system.mesh) @ system.C
    model, P = system.gaussian_model(estimate, Q, True), np.linalg.inv(Q.toarray())
    readings = model.readings(ObservationOperator(POINTS, times=times))
    Z, W = dense_map(system, estimate, times), model.trace_weight()
    assert_close(readings.block(ALL), Z @ P @ Z.T, 1e-3)
    assert_close(readings.cross(ALL), Z @ P, 2e-3)
    assert_close(readings.target(W).block(ALL), Z @ P @ W @ P @ Z.T, 1e-3)
    assert_close(readings.prior_variance(), P.diagonal(), 1e-10)
    assert readings.target(W).total == pytest.approx(np.trace(W @ P), rel=1e-10)
    assert readings.target(P).total == pytest.approx(np.trace(P @ P), rel=1e-10)
    assert model.prior_logdet() == pytest.approx(np.linalg.slogdet(P)[1])


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 1, 1.5, 2, 2.5, 5])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_matern_priors_variance_and_determinant_are_those_of_its_products(dim, smoothness):
    kind, nodes = [(skfem.MeshLine, 30), (skfem.MeshTri, 9), (skfem.MeshTet, 5)][dim - 1]
    system = osn.HeatPlate(kind.init_tensor(*[np.linspace(0, 1, nodes)] * dim), 1.0)
    kernel = Matern(length=0.3, std=2.0, smoothness=smoothness)
    prior = system.gaussian_model("state", kernel, True).prior
    P = prior.times(np.eye(prior.size))
    assert_close(prior.variance(), P.diagonal(), 1e-11)
    assert prior.logdet() == pytest.approx(np.linalg.slogdet(P)[1], abs=2e-3 * prior.size)


@pytest.mark.parametrize("smoothness", [0.5, 1, 1.5, 2.5])
def test_a_matern_prior_follows_its_kernel_and_keeps_its_variance_at_the_wall(smoothness):
    x, kernel = np.linspace(0, 4, 401), Matern(length=0.4, std=2.0, smoothness=smoothness)
    system = osn.HeatPlate(skfem.MeshLine(x), 1.0, boundary={})
    prior = system.gaussian_model("state", kernel, True).prior
    assert_close(prior.times(np.eye(401)[:, [200]])[:, 0], kernel(np.abs(x - 2)), 0.005)
    assert prior.variance()[0] == pytest.approx(4, rel=0.005)
    assert prior.draw(np.random.default_rng(0), 2000)[150:250].var() == pytest.approx(4, rel=0.1)


def test_a_matern_prior_follows_its_kernel_in_the_plane():
    system, kernel = flow(33, boundary={}), Matern(length=0.2, std=0.5)
    prior = system.gaussian_model("state", kernel, True).prior
    distances = np.linalg.norm(system.positions - 0.5, axis=1)
    assert_close(prior.times((distances == 0)[:, None] * 1.0)[:, 0], kernel(distances), 0.04)


@pytest.mark.parametrize(("dt", "horizon"), [(None, 2.0), (None, None), (0.5, 7), (0.5, None)])
def test_a_continuous_watch_gains_what_the_gramian_says(dt, horizon, monkeypatch):
    monkeypatch.setattr(SIZES, "dense_states", 10)
    A = sparse.diags([0.4, -1.0 if dt is None else 0.2, 0.2], [-1, 0, 1], (80, 80)).tocsr()
    C, variance = np.eye(80)[[5, 8, 50]], np.linspace(1, 2, 80)
    system = osn.LTISystem(A, C, dt=dt, horizon=horizon)
    model = system.gaussian_model("initial_state", 1 / variance, False)
    K = model.readings(ObservationOperator(noise=0.01)).block(np.arange(3))
    A = A.toarray()
    M = solve_discrete_lyapunov(A.T, C.T @ C) if dt else solve_continuous_lyapunov(A.T, -C.T @ C)
    if horizon:
        end = np.linalg.matrix_power(A, horizon) if dt else expm(horizon * A)
        M = M - end.T @ M @ end
    wanted = np.linalg.slogdet(np.eye(80) + M * variance / 0.01)[1]
    assert np.linalg.slogdet(np.eye(len(K)) + K / 0.01)[1] == pytest.approx(wanted, rel=3e-3)


@pytest.mark.parametrize("estimate", ["initial_state", "source"])
def test_a_truncated_basis_declares_its_rest_and_keeps_chosen_sites_exact(estimate):
    model = flow().gaussian_model(estimate, Matern(length=0.3), True)
    observation, sites = ObservationOperator(times=np.array([0.5, 1.0])), np.array([90, 20, 140])
    exact, Z, W = model.readings(observation), model.reading_map(observation), model.trace_weight()
    few, many = (
        sketched_readings(Z, model.prior, np.full(Z.count, 1e-4), most) for most in (12, 200)
    )
    rest = np.trace(exact.diagonal() - few.diagonal(), axis1=1, axis2=2)
    assert (rest >= -1e-9).all()
    assert (rest <= few.neglected + 1e-9).all()
    assert_close(many.rows(sites), exact.rows(sites), 1e-5)
    assert_close(few.block(sites), exact.block(sites), 1e-8)
    assert_close(few.target(W).block(sites), exact.target(W).block(sites), 1e-6)


@pytest.mark.parametrize("criterion", [osn.InformationGain(), osn.PosteriorVariance()])
@pytest.mark.parametrize(("most_adjoints", "caveats"), [(4096, 0), (10, 1)])
def test_a_certificate_owns_up_to_a_randomised_basis(
    monkeypatch, criterion, most_adjoints, caveats
):
    monkeypatch.setattr(SIZES, "adjoint_readings", most_adjoints)
    sensors = osn.PointSensors(noise_variance=0.01, times=[1.0])
    problem = osn.Problem(flow(), sensors, criterion, 3, prior=Matern(length=0.3))
    design = osn.Greedy().select(problem)
    poor = problem.design(np.arange(20, 23), certify=False)
    for each in design, problem.with_bound(poor, design.bound, design.certificate):
        assert each.certificate.count("with high probability only") == 1
        assert each.certificate.count("the time steps") == 1
        assert each.certificate.count("the randomised basis") == caveats


@pytest.mark.parametrize("estimate", ["initial_state", "source"])
def test_mean_readings_are_those_of_the_solution(estimate):
    given = {"source": lambda x: 1 + x[1], "initial": lambda x: 2 + x[0] ** 2}
    system = flow(boundary={"left": 2, "right": {"flux": 0.01}}, n_steps=400, **given)
    model = system.gaussian_model(estimate, 1.0, True)
    readings = model.mean_readings(
        ObservationOperator(POINTS, times=[0.25, 1] * np.ones(2)), model.prior_mean()
    )
    assert_close(readings, system.response_at(POINTS)[:, [100, 400]], 1e-3)
    assert model.as_field(model.prior_mean())[0] == (1 if estimate == "source" else 2)


def test_a_steady_source_gives_the_parabola_of_a_rod():
    rod = osn.HeatPlate(skfem.MeshLine(x := np.linspace(0, 1, 21)), 0.5, source=3, boundary=1)
    model = rod.gaussian_model("source", 1.0, True)
    readings = model.mean_readings(ObservationOperator(), model.prior_mean())
    np.testing.assert_allclose(readings[:, 0], 1 + 3 * x * (1 - x))
    assert rod.site_areas() == pytest.approx(np.r_[0.025, [0.05] * 19, 0.025])


def test_sampled_series_condense_to_the_readings_of_a_watch():
    system = flow(initial=lambda x: np.sin(2 * x[0]) * x[1], n_steps=300)
    model = system.gaussian_model("initial_state", Matern(length=0.4), True)
    observation = ObservationOperator(POINTS, noise=1e-3)
    readings = model.condensed(observation, system.response_at(POINTS), system.times)
    assert_close(readings, model.mean_readings(observation, model.prior_mean()), 2e-3)
    # White noise of unit density leaves each reading with unit variance.
    matrix = model.condensed(observation, np.eye(301), system.times)
    assert_close(300 * matrix.T @ matrix, np.eye(readings.shape[1]), 0.1)
    with pytest.raises(osn.InvalidInputError, match="must span"):
        model.condensed(observation, np.ones((4, 2)), [0, 0.5])


def test_times_give_separate_readings_on_dense_systems_and_for_parameters():
    system, sensors = flow(7), osn.PointSensors(POINTS, times=TIMES)
    Z = dense_map(system, "initial_state", TIMES)
    assert_close(sensors.factors(system, "initial_state").reshape(Z.shape), Z, 1e-10)
    steps = osn.LTISystem([[0.5]], dt=0.1, horizon=4)
    assert osn.Problem(steps, osn.PointSensors(times=[0, 0.3])).evaluate([0]).information == (
        pytest.approx(1 + 0.5**6)
    )
    decay = osn.ParametricModel(
        lambda x, t, theta: x[0] * np.exp(-theta[0] * t), [1.0], [1.0, 2.0], [0.0, 3.0]
    )
    design = osn.select(decay, 1, sensors=osn.PointSensors(times=[1, 2], noise_variance=4))
    assert design.information == pytest.approx(np.exp(-2) + 4 * np.exp(-4))


@pytest.mark.parametrize(
    ("options", "times", "message"),
    [
        ({}, [0.5, 2], "outside the horizon"),
        ({"prior": Matern(length=0.4)}, [-1, 1], "outside the horizon"),
        ({}, [1, 0.5], "rising"),
        ({"estimate": "state"}, [1], "no meaning"),
        ({"estimate": "state", "prior": Matern(length=0.4)}, [1], "no meaning"),
        ({"estimate": "source", "prior": Matern(length=0.4)}, None, "no steady state"),
    ],
)
def test_bad_times_name_the_cause(options, times, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.Problem(flow(7, boundary={}), osn.PointSensors(times=times), **options)


def test_a_singular_precision_is_refused():
    system = flow(boundary={})
    stiffness = laplace.assemble(skfem.Basis(system.mesh, skfem.ElementTriP1()))
    with pytest.raises(osn.InvalidInputError, match="singular precision"):
        system.gaussian_model("state", stiffness, True)


def test_plain_criteria_with_a_prior_score_the_whole_of_a_large_system(monkeypatch):
    system = flow(boundary={})
    Q, sensors = smooth_precision(system.mesh), osn.PointSensors(POINTS, noise_variance=1e-3)
    information = osn.Problem(system, sensors, prior=Q).evaluate([0, 2])
    monkeypatch.setattr(SIZES, "dense_states", 100)
    problem = osn.Problem(system, sensors, prior=Q)
    assert problem.evaluate([0, 2]).value == pytest.approx(information.value, abs=0.05)
    M = mass.assemble(skfem.Basis(system.mesh, skfem.ElementTriP1()))
    wanted = np.trace(M @ np.linalg.inv(information.information))
    value = problem.replace(criterion=osn.AOptimality(norm="l2")).evaluate([0, 2]).value
    assert value == pytest.approx(wanted, rel=2e-3)


def test_a_reduction_follows_the_prior(monkeypatch):
    monkeypatch.setattr(SIZES, "dense_states", 100)
    system = flow(boundary={})
    Q = smooth_precision(system.mesh)
    with pytest.warns(UserWarning, match="of the prior's variance"):
        small = system.informed_model("initial_state", Q)
    assert_close(small.prior_information(Q, small.order), small.basis.T @ Q @ small.basis, 1e-8)
    assert small.error < 0.2
