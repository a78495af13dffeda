import control
import numpy as np
import pytest
from helpers import gramian, random_system, seeds, stable
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal, sparse

import optisense as osn


def information(system, indices, **options):
    return osn.Problem(system, **options).evaluate(indices).information


def close(found, expected, tolerance=1e-9):
    assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


@given(seeds, st.integers(1, 9), st.integers(2, 14), st.booleans())
def test_infinite_horizon_matches_scipy(seed, size, count, discrete):
    rng = np.random.default_rng(seed)
    A, C = stable(rng, size, discrete), rng.standard_normal((count, size))
    close(information(osn.LTISystem(A, C, dt=0.1 * discrete), [0, 1]), gramian(A, C[:2], discrete))


@given(seeds, st.integers(1, 6), st.integers(1, 40), st.sampled_from([2, 9]))
def test_finite_steps_match_the_sum(seed, size, steps, count):
    rng = np.random.default_rng(seed)
    A, C = 1.2 * stable(rng, size), rng.standard_normal((count, size))
    rows = np.array([C[1] @ np.linalg.matrix_power(A, k) for k in range(steps)])
    close(information(osn.LTISystem(A, C, dt=1, horizon=steps), [1]), rows.T @ rows)


@given(seeds, st.integers(1, 5), st.floats(0.01, 6))
def test_finite_time_matches_quadrature(seed, size, horizon):
    rng = np.random.default_rng(seed)
    A, C = rng.standard_normal((size, size)), rng.standard_normal((6, size))
    expected = integrate.quad_vec(lambda t: np.outer(*2 * [C[3] @ linalg.expm(A * t)]), 0, horizon)[
        0
    ]
    close(information(osn.LTISystem(A, C, horizon=horizon), [3]), expected, 1e-8)


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("size", [2, 6, 12])
def test_defective_state_matrix(size, discrete):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    A = basis @ ((0.5 if discrete else -1.5) * np.eye(size) + np.eye(size, k=1)) @ basis.T
    close(
        information(osn.LTISystem(A, dt=int(discrete)), [0]), gramian(A, np.eye(size)[0], discrete)
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_matrix])
def test_mass_matrix_dense_or_sparse(form):
    rng = np.random.default_rng(1)
    A, E, C = (
        stable(rng, 5, False),
        np.eye(5) + 0.2 * rng.standard_normal((5, 5)),
        rng.standard_normal((7, 5)),
    )
    close(
        information(osn.LTISystem(form(E @ A), form(C), E=form(E)), [2, 5]),
        gramian(A, C[[2, 5]], False),
    )


def test_stiff_heat_equation():
    A = 1e4 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(80, 80))
    close(information(osn.LTISystem(A), [20]), gramian(A.toarray(), np.eye(80)[20], False))


def test_small_integer_types_do_not_overflow():
    A, C = (
        np.array([[-300, 200], [-200, -300]], dtype=np.int16),
        np.array([[200, 100]], dtype=np.uint8),
    )
    close(
        information(osn.LTISystem(sparse.csc_matrix(A), C), [0]), gramian(1.0 * A, 1.0 * C, False)
    )


@pytest.mark.parametrize("dt", [0, 0.5, True])
def test_state_space_objects(dt):
    rng = np.random.default_rng(2)
    parts = (
        stable(rng, 3, bool(dt)),
        rng.standard_normal((3, 1)),
        rng.standard_normal((4, 3)),
        np.zeros((4, 1)),
    )
    for model in control.ss(*parts, dt), signal.StateSpace(*parts, **({"dt": dt} if dt else {})):
        close(information(osn.LTISystem(model), [1]), gramian(parts[0], parts[2][1], bool(dt)))


@given(seeds)
def test_information_is_semidefinite_and_additive(seed):
    rng = np.random.default_rng(seed)
    (system, matrices), variance = random_system(rng, 6, 4), rng.uniform(0.1, 10, 6)
    problem = osn.Problem(
        system, sensors=osn.PointSensors(noise_variance=variance), prior=[1, 0, 2, 0]
    )
    whole, left, right = (problem.evaluate(part).information for part in ([0, 2, 5], [0], [2, 5]))
    close(whole, left + right - problem.prior)
    close(left - problem.prior, matrices[0] / variance[0])
    assert np.linalg.eigvalsh(left - problem.prior)[0] > -1e-12 * np.abs(left).max()


def test_state_estimate_uses_one_reading():
    C = np.array([[1.0, 2.0], [3.0, 4.0]])
    close(information(osn.LTISystem(np.eye(2), C), [1], estimate="state"), np.outer(C[1], C[1]))


@pytest.mark.parametrize("states, candidates", [(10, 50), (5, 20), (6, 4)])
def test_random_system_follows_the_recipe(states, candidates):
    system = osn.RandomLTI(states, candidates, seed=3)
    poles = np.log(np.linalg.eigvals(system.A).astype(complex)) / 0.01
    assert (
        (poles.real > -0.01).all()
        and (poles.real < 0).all()
        and np.abs(poles.imag).max() < 20 * np.pi
    )
    assert_allclose(linalg.svdvals(system.C), 1)
    assert np.array_equal(system.C, osn.RandomLTI(states, candidates, seed=3).C)
    close(information(system, [0]), gramian(system.A, system.C[0]), 1e-7)
