"""Determinants by elimination in modal form, and the proof that all designs are singular."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import optisense as osn
from optisense._sizes import SIZES
from optisense.engines.determinant import DeterminantEngine
from optisense.linalg.cholesky import Cholesky
from optisense.problem.rank import condition_bounds


def gramian(A, C, discrete):
    if discrete:
        return solve_discrete_lyapunov(A.T, C.T @ C)
    return solve_continuous_lyapunov(A.T, -C.T @ C)


def overlapping(seed, discrete):
    """Real and complex modes that overlap too much for Hadamard's bound."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(18, 18))
    poles = np.linalg.eigvals(A)
    A = 0.97 * A / abs(poles).max() if discrete else A - (poles.real.max() + 0.1) * np.eye(18)
    return A, rng.normal(size=(1100, 18))


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize(
    ("chosen", "compiled"),
    [([3], False), ([3, 8], False), ([5, 5], False), ([3], True), ([5, 5], True), (range(8), True)],
)
def test_bounds_hold_for_every_candidate_and_meet_the_best(discrete, chosen, compiled, monkeypatch):
    monkeypatch.setattr(SIZES, "uncompiled_entries", 0 if compiled else np.inf)
    A, C = overlapping(len(chosen), discrete)
    objective = osn.Problem(osn.LTISystem(A, C, dt=int(discrete)), n_sensors=3).objective
    information, chosen = objective.information, np.array(chosen)
    Z, chol = information.factors(np.arange(len(C))), objective.cholesky(chosen)
    bounds = information.given(chosen).logdet_upper_bounds(chol, None)
    exact = -DeterminantEngine().added(chol, Z)
    assert (bounds >= exact).all()
    best = np.append(chosen, exact.argmax())
    assert bounds.max() == pytest.approx(
        np.linalg.slogdet(gramian(A, C[best], discrete))[1], abs=1e-2
    )
    assert bounds.max() == pytest.approx(exact.max(), abs=2e-4)


@pytest.mark.parametrize(("prior", "chosen"), [(1e-3, [3]), (10, [3, 4]), (None, range(7))])
def test_bounds_hold_beside_a_prior_and_beside_more_sensors(prior, chosen):
    A, C = overlapping(0, True)
    objective = osn.Problem(osn.LTISystem(A, C, dt=1), n_sensors=3, prior=prior).objective
    chosen, information = np.array(chosen), objective.information
    chol = objective.cholesky(chosen)
    exact = -DeterminantEngine().added(chol, information.factors(np.arange(len(C))))
    assert (information.given(chosen).logdet_upper_bounds(chol, None) >= exact).all()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 6), st.floats(0.01, 1))
def test_no_design_is_better_conditioned_than_the_least_bound(seed, sensors, width, decay):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(5, 6, 6)) * decay ** np.arange(6)[:, None] * rng.lognormal(size=(5, 1, 1))
    least = condition_bounds(Z, np.linalg.qr(rng.normal(size=(6, width)))[0], sensors).min()
    for rows in combinations_with_replacement(range(5), sensors):
        assert np.linalg.cond(np.linalg.qr(np.vstack(Z[list(rows)]))[1], "fro") >= 0.999 * least


def test_the_hessian_of_many_unknowns_is_near_the_exact_one():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(30, 20, 110)) * 0.6 ** np.arange(20)[:, None]
    M = Z.transpose(0, 2, 1) @ Z
    total = M.sum(axis=0) + np.eye(110)
    sensitivity, F = DeterminantEngine().derivatives(Cholesky.of_matrix(total), Z)
    X = np.linalg.solve(total, M)
    hessian = np.einsum("iab,jba->ij", X, X)
    np.testing.assert_allclose(sensitivity, X.trace(axis1=1, axis2=2), rtol=1e-10)
    np.testing.assert_allclose(F @ F.T, hessian, atol=1e-3 * hessian.max())
