import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from helpers import CRITERIA, named
from scipy import sparse

import optisense as osn

EXACT = [osn.Auto(), osn.Greedy(), osn.Swap(), osn.Exhaustive()]


@pytest.mark.parametrize("seed", range(3))
def test_more_sensors_than_modes_are_all_chosen_on_merit(seed):
    F = np.linalg.qr(np.random.default_rng(0).standard_normal((400, 6)))[0]
    problem = osn.Problem(osn.Regression(F), n_sensors=12)
    design = osn.Auto(seed=seed).select(problem)
    for old in design.indices:
        rest = design.information - np.outer(F[old], F[old])
        gains = np.einsum("ij,jk,ik->i", F, np.linalg.inv(rest), F)
        assert np.delete(gains, design.indices).max() <= gains[old]
    assert design.efficiency > 0.95


@pytest.mark.parametrize(
    "selector", [*EXACT, osn.GradientGreedy(), osn.Newton(), osn.SDP()], ids=named
)
def test_noise_outweighs_a_stronger_signal(selector):
    sensors = osn.PointSensors(noise_variance=[1, 16])
    assert osn.select(
        osn.Regression([[1], [3]]), 1, sensors=sensors, selector=selector
    ).indices.tolist() == [0]


@pytest.mark.parametrize("selector", EXACT, ids=named)
def test_a_optimal_pair(selector):
    system = osn.Regression([[10, 0], [9, 0.1], [0, 1]])
    assert set(osn.select(system, 2, criterion=osn.AOptimality(), selector=selector).indices) == {
        0,
        2,
    }


def test_complex_input_is_refused():
    rows = np.array([[1, 1j], [1, -1j]])
    for make in osn.Regression, osn.LTISystem, lambda A: osn.LTISystem(sparse.csr_array(A)):
        with pytest.raises(osn.InvalidInputError, match="complex input is unsupported"):
            make(rows)


def test_jordan_block_ranks():
    problem = osn.Problem(osn.LTISystem([[0.5, 1], [0, 0.5]], dt=1), n_sensors=1)
    first, second = problem.evaluate([0]), problem.evaluate([1])
    assert [np.linalg.matrix_rank(design.information) for design in (first, second)] == [2, 1]
    assert np.isfinite(first.value) and second.value == np.inf
    assert osn.Greedy().select(problem).indices.tolist() == [0]


@pytest.mark.parametrize(
    "A, dt, pole", [(np.diag([1.1, 0.5]), 1, r"1\.1"), ([[0, 1], [-1, 0]], None, r"0[+-]1j")]
)
def test_unstable_systems_need_a_horizon(A, dt, pole):
    with pytest.raises(osn.InvalidInputError, match=f"eigenvalue {pole} .*horizon="):
        osn.select(osn.LTISystem(A, dt=dt), 2)
    assert np.isfinite(osn.select(osn.LTISystem(A, dt=dt, horizon=10), 2).value)


def test_overflowing_horizon():
    with pytest.raises(osn.InvalidInputError, match="shorten horizon"):
        osn.select(osn.LTISystem(np.diag([2.0, 0.5]), dt=1, horizon=5000), 1)


def test_forgotten_dt():
    with pytest.raises(osn.InvalidInputError, match="dt= forgotten"):
        osn.select(osn.LTISystem(np.diag([0.9, 0.5])), 1)


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
@pytest.mark.parametrize("selector", [*EXACT, osn.GradientGreedy(), osn.Newton()], ids=named)
def test_numerically_singular_gramian(criterion, selector):
    system = osn.LTISystem(-np.diag(np.arange(1.0, 21)), np.ones((1, 20)))
    design = osn.select(system, 1, criterion=criterion, selector=selector)
    assert design.value == np.inf and np.isfinite(design.information).all()
    assert all(
        word in design.status for word in ("rank 12", "more sensors", "prior", "reduced model")
    )
    assert np.isfinite(
        osn.select(system, 1, criterion=criterion, selector=selector, prior=1e-6).value
    )


def test_ill_conditioned_value_is_the_cauchy_determinant():
    k = np.arange(1.0, 13)
    expected = (
        2 * np.log(np.abs(k[:, None] - k)[np.triu_indices(12, 1)]).sum()
        - np.log(k[:, None] + k).sum()
    )
    assert osn.select(osn.LTISystem(-np.diag(k), np.ones(12)), 1).value == pytest.approx(
        -expected, abs=1e-6
    )


def test_prior_asymmetric_by_round_off():
    rng = np.random.default_rng(0)
    G, Q = rng.standard_normal((5, 3)), np.diag(rng.random(3))
    prior = 1e6 * G @ Q @ G.T
    assert not np.array_equal(prior, prior.T)
    assert np.isfinite(osn.select(osn.RandomLTI(5, 10), 2, prior=prior).value)


@pytest.mark.parametrize("count", [0, -1, 2.5, 11, True, "3", None, np.nan])
def test_sensor_count_out_of_range(count):
    with pytest.raises(osn.InvalidInputError, match="n_sensors.*from 1 to 10"):
        osn.select(osn.RandomLTI(4, 10), count)


def small(**options):
    return osn.Problem(osn.Regression(np.eye(3)), **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: osn.LTISystem([[np.nan, 0], [0, 1]]), r"A contains NaN at \[0, 0\]"),
        (
            lambda: osn.LTISystem(np.eye(2), sparse.csr_array([[0, np.inf]])),
            r"C contains infinity at \[0, 1\]",
        ),
        (lambda: osn.LTISystem(np.ones((2, 3))), r"A must be square.*\(2, 3\)"),
        (lambda: osn.LTISystem(np.eye(2), np.ones((4, 3))), r"C must be shaped \(n, 2\).*\(4, 3\)"),
        (lambda: osn.LTISystem(np.eye(2), B=np.ones((3, 1))), r"B must be shaped \(2, n\)"),
        (lambda: osn.LTISystem(np.eye(2), dt=-1), "dt must be"),
        (lambda: osn.LTISystem(np.eye(2), dt=1, horizon=2.5), "horizon.*whole number"),
        (lambda: osn.LTISystem(np.eye(2), positions=[1, 2, 3]), "positions.*2 rows"),
        (lambda: osn.select(osn.LTISystem(-np.eye(2), E=np.diag([1, 0])), 1), "E is singular"),
        (lambda: osn.Regression([[1, 2], [3]]), "F must be a rectangular array"),
        (
            lambda: osn.PointSensors(noise_variance=[1, -2]),
            "noise_variance must be positive, but is -2 at index 1",
        ),
        (
            lambda: osn.Problem(osn.RandomLTI(2, 3), osn.PointSensors(noise_variance=0)),
            "noise_variance must be positive",
        ),
        (
            lambda: small(sensors=osn.PointSensors(noise_variance=[1, 2])),
            "noise_variance has 2 entries",
        ),
        (
            lambda: small(sensors=osn.PointSensors(noise_variance=[1, np.nan, 2])),
            "NaN at candidate 1",
        ),
        (lambda: small(sensors=osn.PointSensors(points=[0.5])), "no positions"),
        (lambda: small(prior=-np.eye(3)), "prior must be positive semidefinite"),
        (lambda: small(prior=np.triu(np.ones((3, 3)))), "prior must be symmetric"),
        (lambda: small(criterion=osn.DOptimality), r"pass an instance: DOptimality\(\)"),
        (lambda: small(estimate="initial_state"), "supports estimate='state'"),
        (lambda: small().evaluate([0, 3]), "3 is outside the range 0 to 2"),
        (lambda: small().evaluate([1, 1]), "1 is repeated"),
        (lambda: small().evaluate([-1]), "from 0 up"),
        (lambda: osn.Swap([0]).select(small(n_sensors=2)), "start is not a feasible design"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()


def test_inputs_are_copied_and_designs_are_immutable():
    F = np.random.default_rng(0).standard_normal((20, 3))
    system, before = osn.Regression(F), F.copy()
    design = osn.select(system, 4)
    assert np.array_equal(F, before)
    F[:] = 0
    assert osn.select(system, 4) == design
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.value = 0
    with pytest.raises(ValueError, match="read-only"):
        design.indices[0] = 0


def test_points_pick_sites_of_a_system_with_positions():
    system = osn.Regression([[1.0], [5], [3]], positions=[0, 0.5, 1])
    design = osn.select(system, 1, sensors=osn.PointSensors(points=[0, 1]))
    assert design.indices.tolist() == [1] and design.positions.tolist() == [[1]]
    with pytest.raises(osn.InvalidInputError, match=r"point 0 at \[0.4\]"):
        osn.select(system, 1, sensors=osn.PointSensors(points=[0.4]))


def test_import_loads_no_heavy_library():
    heavy = "scipy", "cvxpy", "pandas", "xarray", "matplotlib", "skfem", "sklearn"
    code = f"import sys, optisense; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
