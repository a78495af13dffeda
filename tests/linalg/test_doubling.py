"""The doubling in factors, which solves the Riccati equations of models with many states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_continuous_are, solve_discrete_are

from optisense.linalg.cholesky import pivoted_factor
from optisense.linalg.doubling import doubled_in_factors
from optisense.linalg.riccati import FilterModel


def by_scipy(A, Q, C, discrete):
    solve = solve_discrete_are if discrete else solve_continuous_are
    return solve(A.T, C.T, Q, np.eye(len(C)))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    states=st.integers(1, 8),
    inputs=st.integers(1, 8),
    readings=st.integers(1, 10),
    edge=st.sampled_from([-0.5, -1e-3, 0.1]),
    strength=st.sampled_from([1e-2, 1.0, 30.0]),
    discrete=st.booleans(),
)
def test_it_agrees_with_scipy_in_any_units(
    seed, states, inputs, readings, edge, strength, discrete
):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((states, states)), rng.standard_normal((states, inputs))
    poles, C = np.linalg.eigvals(A), strength * rng.standard_normal((readings, states))
    if discrete:
        A *= (1 + edge) / np.abs(poles).max()
    else:
        A += (edge - poles.real.max()) * np.eye(states)
    units = 10.0 ** rng.integers(-4, 5, states)
    scaled, Q = A * units[:, None] / units, B @ B.T
    found = doubled_in_factors(
        scaled.T, (C / units).T, Q * np.outer(units, units), None if discrete else 1.0
    )
    expected = by_scipy(A, Q, C, discrete)
    assert np.abs(found / np.outer(units, units) - expected).max() <= 1e-8 * expected.trace()


@pytest.mark.parametrize("strength", [1e-2, 1.0, 100.0])
def test_a_lightly_damped_structure_keeps_nine_digits(strength):
    rng = np.random.default_rng(0)
    A = block_diag(*([[0, 1], [-w * w, -0.01 * w]] for w in np.geomspace(0.5, 60, 30)))
    model = FilterModel(A, rng.standard_normal((60, 2)), np.eye(60), False)
    C = strength * rng.standard_normal((3, 60))
    found = model.covariances(np.array([C.T @ C]))[0]
    assert found.trace() == pytest.approx(by_scipy(A, model.Q, C, False).trace(), rel=1e-9)


def test_without_readings_it_is_the_lyapunov_solution():
    found = doubled_in_factors(np.diag([-1.0, -4.0]), np.empty((2, 0)), np.eye(2), 2.0)
    assert found == pytest.approx(np.diag([1 / 2, 1 / 8]))


def test_a_growing_mode_that_is_unseen_has_no_covariance():
    model = FilterModel(np.diag(np.linspace(0.1, 1.1, 50)), np.eye(50), np.eye(50), True)
    M = np.diag(1.0 * (np.arange(50) < 49))
    assert np.isnan(model.covariances(M[None])).all()


@pytest.mark.parametrize("discrete", [False, True])
def test_a_newton_step_removes_a_small_error(discrete):
    rng = np.random.default_rng(1)
    A, C = 0.3 * rng.standard_normal((4, 4)), rng.standard_normal((2, 4))
    model = FilterModel(A, np.eye(4), np.eye(4), discrete)
    exact = by_scipy(A, model.Q, C, discrete)
    near = exact * (1 + 1e-6)
    assert np.abs(near + model.correction(C.T @ C, near) - exact).max() < 1e-10 * exact.trace()


def test_a_pivoted_factor_has_the_rank_of_its_matrix_in_any_units():
    rows = np.random.default_rng(2).standard_normal((3, 7)) * np.geomspace(1e-9, 1e9, 7)
    rows[:, 4] = 0.0
    Z = pivoted_factor(rows.T @ rows)
    assert Z.shape == (7, 3)
    np.testing.assert_allclose(Z @ Z.T, rows.T @ rows, rtol=1e-10)
