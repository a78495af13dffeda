"""Reduced models against the full ones, solved densely by SciPy."""

import pickle
import warnings

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import optisense as osn
from optisense.linalg.adi import lasting_modes

KALMAN = osn.KalmanTrace()
N = 80
CHAIN = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N), format="csr")
UNIT = sparse.identity(N, format="csr")
PUSH = np.exp(-(((np.arange(N) - 25) / 6) ** 2))


def line(nodes):
    return skfem.MeshLine(np.linspace(0, 1, nodes))


def square(side):
    return skfem.MeshTri.init_tensor(np.linspace(0, 1, side), np.linspace(0, 1, side))


def bump(x):
    return np.exp(-40 * ((x - 0.3) ** 2).sum(axis=0))


def beside(block, noise):
    return osn.LTISystem(sparse.block_diag([np.array(block), CHAIN]), B=np.r_[noise, PUSH])


SYSTEMS = {
    "heat": lambda: osn.HeatPlate(square(11), 0.1, disturbance=[bump, 1.0]),
    "insulated": lambda: osn.HeatPlate(square(9), 0.1, disturbance=bump, boundary={}),
    "growing": lambda: osn.AdvectionDiffusion(square(11), 0.1, [0.1, 0], 6.0, disturbance=bump),
    "advected line": lambda: osn.AdvectionDiffusion(line(100), 1e-3, 1.0, disturbance=bump),
    "advected square": lambda: osn.AdvectionDiffusion(square(11), 1e-3, [1, 0.5], disturbance=bump),
    "discrete": lambda: osn.LTISystem(
        0.9 * UNIT + 0.3 * CHAIN + 0.1 * sparse.eye(N, k=-1), B=PUSH, dt=1
    ),
    "discrete growing": lambda: osn.LTISystem(1.002 * UNIT + 0.3 * CHAIN, B=PUSH, dt=1),
    "unsymmetric mass": lambda: osn.LTISystem(
        CHAIN[::-1], B=PUSH[::-1], E=(UNIT + 0.1 * CHAIN)[::-1]
    ),
    "unexcited oscillation": lambda: beside([[0.1, 30], [-30, 0.1]], [0, 0]),
    "double integrator": lambda: beside([[0, 1.0], [0, 0]], [0, 1]),
}


def standard(system):
    inverse = np.eye(system.A.shape[0]) if system.E is None else np.linalg.inv(system.E.toarray())
    return (
        inverse @ system.A,
        None if system.B is None else inverse @ system.B,
        sparse.csr_array(system.C).toarray(),
    )


def exact_trace(system, rows, noise=1.0, weight=None):
    A, B, _ = standard(system)
    R = noise * np.eye(len(rows))
    if system.dt is None:
        P = linalg.solve_continuous_are(A.T, rows.T, B @ B.T, R)
    else:
        P = linalg.solve_discrete_are(A.T, rows.T, B @ B.T, R)
        P = P - P @ rows.T @ np.linalg.solve(R + rows @ P @ rows.T, rows @ P)
    return np.trace(system._error_weight(weight) @ P)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_trace_is_within_the_estimate_and_lasting_poles_are_kept(name):
    system, noise, indices = SYSTEMS[name](), 1e-2, [0, 27, 38, 60]
    A, _, C = standard(system)
    small = system.reduced(noise_variance=noise)
    value = (
        osn.Problem(small, osn.PointSensors(noise_variance=noise), KALMAN).evaluate(indices).value
    )
    assert small.error <= 1e-6 and small.order <= len(A) // 2
    assert value == pytest.approx(exact_trace(system, C[indices], noise), rel=small.error)

    def lasting(matrix):
        poles = np.linalg.eigvals(matrix)
        return np.sort_complex(
            poles[(poles.real if system.dt is None else abs(poles) - 1) > -1e-6].round(6)
        )

    np.testing.assert_allclose(lasting(small.A), lasting(A), atol=2e-6)


@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_chain_of_integrators_is_kept_whole_however_round_off_splits_its_pole(seed, size, dt):
    skew = np.eye(size) + 0.4 * np.random.default_rng(seed).standard_normal((size, size))
    A = sparse.block_diag([skew @ np.eye(size, k=1) @ np.linalg.inv(skew), CHAIN])
    system = osn.LTISystem(sparse.identity(N + size) + 0.2 * A if dt else A, dt=dt)
    modes = lasting_modes(system._pencil(), np.random.default_rng(seed))
    assert modes.shape[1] == size and abs(modes[size:]).max() < 1e-5


def test_each_problem_warns_of_much_that_is_left_out_unless_the_reduction_was_asked_for():
    system = osn.LTISystem(sparse.diags(-(np.linspace(1, 2, 2001) ** 8)), horizon=1.0)
    for _ in range(2):
        with pytest.warns(UserWarning, match="2001 states.*efficiency are about") as caught:
            osn.Problem(system)
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        design = osn.Problem(system.reduced(3, purpose="gramian"), prior=1).evaluate([0])
    assert "reduced" not in design.status


def test_a_prior_on_the_whole_state_warns_even_where_little_signal_is_left_out():
    system = osn.LTISystem(
        sparse.diags(-(np.arange(1.0, 2002) ** 2)), np.eye(2, 2001) + np.eye(2, 2001, 2)
    )
    with warnings.catch_warnings(action="error"):
        assert osn.Problem(system).evaluate([0, 1]).reduction["error"] < 0.1
    with pytest.warns(UserWarning, match="prior's variance"):
        osn.Problem(system, criterion=osn.EOptimality(), prior=1)


@pytest.mark.parametrize("name", ["heat", "advected square", "discrete"])
def test_problems_reduce_unasked_and_choose_the_same_sensors(name):
    system = SYSTEMS[name]()
    A, B, C = standard(system)
    weight = system._error_weight(None).toarray()
    noise = np.linspace(0.01, 0.02, len(C))  # uneven, to break the ties of symmetry
    sites = np.arange(14, len(C) - 14, 4)
    options = {"n_sensors": 2, "selector": osn.Greedy()}
    dense = osn.LTISystem(A, C[sites], B, dt=system.dt)
    exact = osn.select(
        dense,
        sensors=osn.PointSensors(None, noise[sites]),
        criterion=osn.KalmanTrace(weight),
        **options,
    )
    if system.positions is None:
        system = osn.LTISystem(system.A, B=system.B, dt=system.dt, positions=np.arange(N))
    design = osn.select(
        system,
        sensors=osn.PointSensors(system.positions[sites], noise[sites]),
        criterion=KALMAN,
        **options,
    )
    assert exact.reduction is None and design.problem.system is system
    assert design.indices.tolist() == exact.indices.tolist()
    assert design.value == pytest.approx(exact.value, rel=design.reduction["error"])
    assert f"order {design.reduction['order']} of {len(A)}" in repr(design)
    assert osn.Problem(system, design.problem.sensors, KALMAN).model is design.problem.model
    assert (
        design.problem.replace(criterion=osn.DOptimality(), estimate="state", prior=1)
        .evaluate([0])
        .reduction
        is None
    )


@settings(max_examples=8, deadline=None)
@given(st.floats(-3, 0), st.floats(-1, 1), st.floats(0, 1), st.integers(-5, 2), st.integers(1, 68))
def test_the_estimate_holds_for_any_flow_and_sensor(diffusion, velocity, centre, noise, site):
    system = osn.AdvectionDiffusion(
        line(70), 10**diffusion, velocity, disturbance=lambda x: np.exp(-30 * (x[0] - centre) ** 2)
    )
    design = osn.Problem(system, osn.PointSensors(noise_variance=10.0**noise), KALMAN).evaluate(
        [site]
    )
    error = design.reduction["error"] if design.reduction else 1e-7
    assert design.value == pytest.approx(
        exact_trace(system, system.C[[site]].toarray(), 10.0**noise), rel=error
    )


def test_weights_priors_and_points_are_in_the_full_models_terms():
    system, points = SYSTEMS["heat"](), np.array([[0.33, 0.41], [0.72, 0.18]])
    prior, weight = np.linspace(0, 2, 81), lambda x: 1 + x[0]
    rows = np.vstack(
        [(system.interpolation_matrix(points) @ system.C).toarray(), np.diag(np.sqrt(prior))]
    )
    for form in (prior, np.diag(prior), sparse.diags(prior)):
        problem = osn.Problem(system, osn.PointSensors(points), osn.KalmanTrace(weight), prior=form)
        assert problem.evaluate([0, 1]).value == pytest.approx(
            exact_trace(system, rows, weight=weight), rel=1e-6
        )
    small = problem.model
    np.testing.assert_allclose(
        small.basis.T @ system._mass @ small.basis, np.eye(small.order), atol=1e-10
    )
    assert small.mesh is system.mesh and small.contains_points(
        np.array([[0.5, 0.5], [2, 0]])
    ).tolist() == [True, False]
    assert len(osn.Problem(small, osn.CellSensors(4), KALMAN).candidates) == system.mesh.nelements


@pytest.mark.parametrize(
    "name", ["heat", "insulated", "growing", "advected line", "discrete", "few outputs"]
)
def test_gramians_are_the_full_ones_on_the_basis(name):
    system = (
        osn.LTISystem(CHAIN + 0.2 * sparse.eye(N, k=-1) - 0.2 * UNIT, np.eye(N)[::9])
        if name == "few outputs"
        else SYSTEMS[name]()
    )
    (A, _, C), indices = standard(system), [1, 3, 6] if name == "few outputs" else [27, 38, 60]
    seen = C[indices].T @ C[indices]
    if system.dt:
        full = linalg.solve_discrete_lyapunov(A.T, seen)
    else:
        A = A - 1e-8 * np.eye(len(A))  # SciPy cannot take a pole at zero
        end = np.zeros(A.shape) if system.horizon is None else linalg.expm(A * system.horizon)
        full = linalg.solve_continuous_lyapunov(A.T, end.T @ seen @ end - seen)
    small = system.reduced(8, purpose="gramian")
    expected = small.basis.T @ full @ small.basis
    design = osn.Problem(small).evaluate(indices)
    np.testing.assert_allclose(design.information, expected, atol=1e-4 * abs(expected).max())
    assert small.order == 8 and np.isfinite(design.value)


def test_a_large_chain_keeps_its_slowest_modes_and_says_what_it_leaves_out():
    n = 2500
    system = osn.LTISystem(sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)))
    design = osn.select(system, 3, criterion=osn.AOptimality())
    assert "not the whole state" in design.status
    assert "patterns of a reduced model" in design.status
    rates, order = (
        4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2,
        design.reduction["order"],
    )
    np.testing.assert_allclose(
        np.sort(-np.linalg.eigvals(design.problem.model.A).real), rates[:order], rtol=1e-6
    )
    assert design.reduction["error"] == pytest.approx(
        (1 / rates[order:]).sum() / (1 / rates).sum(), rel=0.3
    )
    assert np.isfinite(design.value) and pickle.loads(pickle.dumps(design)) == design


def test_noise_on_every_state_stays_exact_or_warns():
    assert osn.Problem(osn.LTISystem(CHAIN), criterion=KALMAN).evaluate([3]).reduction is None
    rates = np.arange(1.0, 2002) ** 2
    with pytest.warns(UserWarning, match="2001 states.*estimated relative error"):
        design = osn.Problem(osn.LTISystem(sparse.diags(-rates)), criterion=KALMAN).evaluate([0])
    assert "reduced model" in design.status
    exact = np.sqrt(2) - 1 + (0.5 / rates[1:]).sum()
    assert (
        design.value == pytest.approx(exact, rel=design.reduction["error"])
        and design.reduction["error"] < 0.2
    )


@pytest.mark.parametrize("criterion", [KALMAN, osn.DOptimality()], ids=["Kalman", "D"])
@pytest.mark.parametrize(
    "corner", [np.zeros((2, 2)), np.ones((2, 2)), np.outer([0.1, 0.3], [0.7, 0.9])]
)
def test_a_large_singular_mass_is_refused(criterion, corner):
    E = sparse.block_diag([sparse.identity(2100), corner])
    with pytest.raises(osn.InvalidInputError, match="E is singular"):
        osn.select(osn.LTISystem(-sparse.identity(2102), E=E), 1, criterion=criterion)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SYSTEMS["heat"]().reduced(82), "order must be a whole number from 1 to 81"),
        (lambda: SYSTEMS["heat"]().reduced(purpose="D"), "purpose must be one of"),
        (lambda: SYSTEMS["growing"]().reduced(1), "order must be at least 3"),
        (lambda: osn.LTISystem(CHAIN, B=0 * PUSH).reduced(), "process noise is zero"),
        (lambda: osn.Problem(osn.HeatPlate(square(11), 1), criterion=KALMAN), "disturbance="),
        (
            lambda: osn.Problem(SYSTEMS["heat"]().reduced(purpose="gramian"), criterion=KALMAN),
            'purpose="filter"',
        ),
        (
            lambda: osn.Problem(osn.LTISystem(CHAIN + 0.002 * UNIT).reduced(purpose="gramian")),
            "horizon=",
        ),
        (
            lambda: osn.Problem(SYSTEMS["discrete"](), criterion=KALMAN, prior=CHAIN),
            "prior must be.*semidefinite",
        ),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()
