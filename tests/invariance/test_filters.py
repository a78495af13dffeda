"""A Kalman filter is the same in any units, with penalties, and by any method.

The references are SciPy's, in well-scaled coordinates from which the held states are removed.
"""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import skfem
from helpers import seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import optisense as osn
from optisense.problem.full_filter import full_trace
from optisense.testing import method_sizes

NOISE = 1e-3
KINDS = ["mass", "driven", "flow", "insulated", "unexcited"]
EVEN = osn.PointSensors(noise_variance=NOISE)


def rod(size):
    return (np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)) * (size + 1) ** 2 / 100


def bump(size):
    return np.exp(-(((np.arange(size) - 0.3 * size) / (size / 8)) ** 2))[:, None]


def dynamics(kind, size):
    """Well-scaled `A`, `E` and `B`."""
    A, E, B, half = rod(size), np.eye(size), bump(size), size // 2
    if kind == "mass":
        E = (np.eye(size, k=1) + 4 * E + np.eye(size, k=-1)) / 6
    elif kind == "flow":
        A = A / 10 + half * (np.eye(size, k=-1) - E)
    elif kind == "unexcited":
        A, B[:2] = linalg.block_diag([[0.05, 3], [-3, 0.05]], rod(size - 2)), 0
    else:
        A, B = linalg.block_diag(rod(half), rod(half)), linalg.block_diag(bump(half), bump(half))
        if kind == "driven":
            A[half // 4, half + half // 4] = 5
        else:
            A[[0, half - 1], [0, half - 1]] /= 2
    return A, E, B


class Case:
    """A model whose states, equations and sensors have units of their own, in a random order."""

    def __init__(self, kind, size, seed=0, dt=None, penalty=0.0, raw_weight=False):
        rng, self.dt = np.random.default_rng(seed), dt
        A, E, B = dynamics(kind, size)
        self.free = free = np.ones(size, dtype=bool)
        free[[-1, -2, -4]] = not penalty
        held = A - np.diag(penalty * ~free * rng.uniform(1, 10, size))
        if dt:  # by implicit Euler steps
            A, E, held, mass = E, E - dt * A, E, E - dt * held
        else:
            mass = E
        C = np.eye(size)[rng.permutation(np.linspace(0, size - 5, 5).astype(int))]
        self.units, equations = 10 ** rng.uniform(-6, 6, (2, size, 1))
        self.units, self.gains = self.units[:, 0], 10 ** rng.uniform(-6, 6, len(C))
        self.given = {
            "A": equations * held / self.units,
            "C": self.gains[:, None] * C / self.units,
            "B": equations * B,
            "E": equations * mass / self.units,
        }
        own = np.ix_(free, free)
        self.A, self.B = np.linalg.solve(E[own], A[own]), np.linalg.solve(E[own], B[free])
        self.C, self.weight = C[:, free], self.units[free] ** (2 * raw_weight)
        self.sensors = osn.PointSensors(noise_variance=NOISE * self.gains**2)
        self.criterion = osn.KalmanTrace(free if raw_weight else self.units**-2)

    def system(self, form=np.array, **options):
        stored = {name: form(self.given[name]) for name in "AE"}
        return osn.LTISystem(**self.given | stored | options, dt=self.dt)

    def plain(self, **options):
        return osn.LTISystem(self.A, self.C, self.B, dt=self.dt, **options)

    def select(self, system):
        return osn.select(system, 2, sensors=self.sensors, criterion=self.criterion)

    def trace(self, indices):
        C, noise = self.C[list(indices)], NOISE * np.eye(len(indices))
        solve = linalg.solve_discrete_are if self.dt else linalg.solve_continuous_are
        P = solve(self.A.T, C.T, self.B @ self.B.T, noise)
        if self.dt:
            P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + noise, C @ P)
        return P.diagonal() @ self.weight

    def best(self):
        """The least trace of two sensors."""
        problem = osn.Problem(self.plain(), EVEN, osn.KalmanTrace(self.weight))
        pairs = list(itertools.combinations(range(len(self.C)), 2))
        return self.trace(pairs[problem.values(pairs).argmin()])


kinds, steps = st.sampled_from(KINDS), st.sampled_from([None, 0.1])
penalties = st.sampled_from([0.0, 1e12, 1e15, 1e36])


@settings(max_examples=20)
@given(kinds, seeds, steps, penalties, st.booleans())
def test_a_dense_filter(kind, seed, dt, penalty, raw_weight):
    case = Case(kind, 12, seed, dt, penalty, raw_weight)
    design = case.select(case.system())
    assert design.value == pytest.approx(case.trace(design.indices), rel=1e-7)
    assert design.value == pytest.approx(case.best(), rel=1e-7) and design.outcome == "optimal"
    bound = case.criterion.bind(case.system())
    assert bound.value(design.information) == pytest.approx(design.value, rel=1e-7)


@settings(max_examples=10)
@given(kinds, seeds, steps, penalties, st.booleans(), st.sampled_from([0, 2000]))
def test_a_reduced_filter(kind, seed, dt, penalty, raw_weight, dense_states):
    case = Case(kind, 72, seed, dt, penalty, raw_weight)
    with method_sizes(dense_states=dense_states):
        design = case.select(case.system(sparse.csr_array))
    assert design.reduction["order"] <= 36 and design.reduction["error"] <= 1e-6
    assert design.value == pytest.approx(case.trace(design.indices), rel=1e-6)
    assert (1 - 1e-5) * design.value < design.bound <= case.best()
    assert design.outcome == "feasible" and "error of the reduced model" in design.certificate
    basis, H = design.problem.model.basis, design.problem.system._pencil().H
    np.testing.assert_allclose(basis.T @ H @ basis, np.eye(basis.shape[1]), atol=1e-10)


@settings(max_examples=15)
@given(st.sampled_from(KINDS[:3]), seeds, steps, penalties)
def test_error_bars(kind, seed, dt, penalty):
    case, indices = Case(kind, 12, seed, dt, penalty), [0, 1, 3]
    design = osn.Problem(case.system(), case.sensors, case.criterion).evaluate(indices)
    plain = osn.Problem(case.plain(), EVEN, osn.KalmanTrace()).evaluate(indices)
    readings = np.random.default_rng(seed).standard_normal((5, 3))
    times = {} if dt else {"times": 0.1 * np.arange(5)}
    found = design.estimate(readings * case.gains[indices], **times)
    expected = plain.estimate(readings, **times)
    for ours, theirs in (found.std, expected.std), (found.value, expected.value):
        scaled = (ours / case.units)[:, case.free]
        np.testing.assert_allclose(scaled, theirs, atol=1e-7 * abs(theirs).max())
    vague = design.estimate(readings, initial_covariance=case.units**2, **times)
    assert (vague.std / case.units)[1:, ~case.free].max(initial=0) < 1e-6


@pytest.mark.parametrize("dt", [None, 0.1])
def test_simulated_errors_match_the_prediction_in_every_state(dt):
    case = Case("driven", 12, dt=dt, penalty=1e20)
    design = case.select(case.system())
    check = design.validate(400)
    observed, predicted = check.observed.diagonal(), check.predicted.diagonal()
    np.testing.assert_allclose(observed[case.free], predicted[case.free], rtol=0.3)
    run = osn.simulate(design, 3, runs=100, n_steps=None if dt else 10)
    assert run.mean_squared_error == pytest.approx(design.value, abs=4 * run.standard_error)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_feedthrough(dt):
    case = Case("mass", 12, dt=dt, penalty=1e18)
    D = np.linspace(-0.1, 0.1, 5)[:, None]
    expected = osn.select(case.plain(D=D), 2, sensors=EVEN, criterion=osn.KalmanTrace())
    design = case.select(case.system(D=case.gains[:, None] * D))
    assert design.value == pytest.approx(expected.value, rel=1e-7)


def test_actuators():
    case = Case("mass", 12, penalty=1e18)
    criterion = osn.KalmanTrace(case.free * case.units**2)
    design = osn.select_actuators(case.system(), 1, criterion=criterion)
    C = case.gains[:, None] * case.C
    cost = linalg.solve_continuous_are(case.A, case.B, C.T @ C, np.eye(1)).trace()
    assert design.value == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("penalty", [1e12, 1e36])
@pytest.mark.parametrize("power", [0.5, 1])
def test_noise_that_grows_with_the_penalty(penalty, power):
    """It gives the held state a variance of its own, or is a boundary value that a sensor reads."""
    A, B, C = rod(12), np.eye(12)[:, [0, 6]], np.eye(12)[[0, 4]]
    A[0, 0] -= penalty
    B[0, 0], boundary = penalty**power, float(power == 1)
    weight = np.r_[1 - boundary, np.ones(11)]
    design = osn.Problem(osn.LTISystem(A, C, B), EVEN, osn.KalmanTrace(weight)).evaluate([0, 1])
    D, B = np.diag([boundary, 0]), np.c_[boundary * A[1:, 0], B[1:, 1]]
    P = linalg.solve_continuous_are(
        A[1:, 1:], C[:, 1:].T, B @ B.T, NOISE * np.eye(2) + D @ D.T, s=B @ D.T
    )
    assert design.value == pytest.approx(P.trace() + weight[0] / 2, rel=1e-6)


def test_a_mode_that_hardly_decays_does_not_make_the_others_count_as_held():
    A = np.array([[-1e-13, 1], [0, -1]])
    design = osn.Problem(osn.LTISystem(A), EVEN, osn.KalmanTrace()).evaluate([0])
    P = linalg.solve_continuous_are(A.T, np.eye(2, 1), np.eye(2), [[NOISE]])
    assert design.value == pytest.approx(P.trace(), rel=1e-9)


@pytest.mark.parametrize("penalty", [1e12, 1e36])
@pytest.mark.parametrize(("horizon", "times"), [(None, None), (2, None), (2, [0.5, 2])])
def test_dense_gramians(penalty, horizon, times):
    case = Case("mass", 12, penalty=penalty)
    sensors = osn.PointSensors(noise_variance=case.gains**2, times=times)
    found = osn.Problem(case.system(horizon=horizon), sensors).evaluate([0, 2]).information
    found = (found * case.units * case.units[:, None])[np.ix_(case.free, case.free)]
    seen = case.C[[0, 2]].T @ case.C[[0, 2]]
    ends = [linalg.expm(case.A * time) for time in times or [horizon or 1e4]]
    expected = sum(end.T @ seen @ end for end in ends)
    if times is None:
        expected = linalg.solve_continuous_lyapunov(case.A.T, expected - seen)
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("followed_inputs", [0, 24])
def test_reduced_gramians(followed_inputs):
    case = Case("driven", 40, penalty=1e20)
    with method_sizes(followed_inputs=followed_inputs):
        small = case.system(sparse.csr_array).reduced(4, purpose="gramian")
    sensors = osn.PointSensors(noise_variance=case.gains**2)
    V = (small.basis / case.units[:, None])[case.free]
    for i, row in enumerate(case.C):
        expected = V.T @ linalg.solve_continuous_lyapunov(case.A.T, -np.outer(row, row)) @ V
        found = osn.Problem(small, sensors).evaluate([i]).information
        np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def warm(x):
    return np.exp(-40 * ((x - 0.3) ** 2).sum(axis=0))


def shared_noise(distance):
    return NOISE * np.exp(-distance)


def plate(diffusivity=0.1, **options):
    return osn.HeatPlate(skfem.MeshTri().refined(3), diffusivity, disturbance=warm, **options)


def test_a_boundary_that_is_held_by_its_transfer_coefficient():
    sides = dict.fromkeys(["left", "right", "top", "bottom"], {"transfer": 1e20, "ambient": 0})
    criterion = osn.KalmanTrace(lambda x: x[0] > 0.7)
    held, fixed = (
        osn.select(system, 1, sensors=EVEN, criterion=criterion)
        for system in (plate(boundary=sides), plate())
    )
    assert held.reduction is not None and fixed.reduction is None
    assert held.value == pytest.approx(fixed.value, rel=1e-6)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (plate, {"sensors": osn.PointSensors(noise_covariance=shared_noise)}),
        (plate, {"sensors": EVEN, "prior": 10.0}),
        (lambda: osn.Scenarios([plate(), plate(0.2)]), {"sensors": EVEN}),
        (
            lambda: osn.LTISystem(sparse.csr_array(np.eye(40) + rod(40) / 50), B=bump(40), dt=1),
            {"sensors": EVEN, "criterion": osn.KalmanTrace(predicted=True)},
        ),
    ],
    ids=["correlated", "prior", "scenarios", "predicted"],
)
@pytest.mark.parametrize("followed_inputs", [0, 24])
def test_the_filter_does_as_well_on_the_full_model(system, options, followed_inputs):
    with method_sizes(unreduced_filter_states=0, followed_inputs=followed_inputs):
        problem = osn.Problem(system(), **{"criterion": osn.KalmanTrace()} | options)
        design = problem.evaluate([12, 13, 30])
        found = full_trace(problem, problem.space.layout_of(design))
    assert found == pytest.approx(design.value, rel=1e-6)
    assert pickle.loads(pickle.dumps(design)) == design


def test_a_reduction_that_is_worse_than_it_says_is_found_out(monkeypatch):
    reduce = osn.systems.reduced.reduce

    def careless(system, needs, most):
        small = reduce(system, needs, order=3)
        small.error = 1e-7
        return small

    monkeypatch.setattr(osn.systems.reduced, "reduce", careless)
    case = Case("driven", 72)
    with pytest.warns(UserWarning, match="more exact calculation.*reduced model"):
        design = case.select(case.system(sparse.csr_array))
    assert "more exact calculation" in design.status and design.bound < case.best()


def test_each_weight_gets_a_model_of_its_own():
    case = Case("driven", 72)
    system = case.system(sparse.csr_array)
    for part in np.arange(72) >= 36, np.arange(72) < 36:
        case.weight, case.criterion = 1.0 * part, osn.KalmanTrace(part / case.units**2)
        with warnings.catch_warnings(action="error"):
            design = case.select(system)
        assert design.value == pytest.approx(case.trace(design.indices), rel=1e-6)
