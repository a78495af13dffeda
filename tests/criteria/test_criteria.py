import cvxpy
import numpy as np
import pytest
from helpers import CRITERIA, at_most, criteria, definite, named, plain_value, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optisense as osn
from optisense.linalg.cholesky import Cholesky

sizes = st.integers(1, 6)
with_smooth = st.sampled_from(
    [*CRITERIA, osn.EOptimality().smoothed(0.1), osn.MVOptimality().smoothed(0.1)]
)


@given(seeds, sizes, criteria)
def test_values_follow_the_formulas(seed, size, criterion):
    M = definite(np.random.default_rng(seed), size)
    assert criterion.value(M) == pytest.approx(plain_value(criterion, M), rel=1e-9)
    assert criterion.expression(cvxpy.Constant(M)).value == pytest.approx(
        criterion.value(M), rel=1e-9
    )


@given(seeds, sizes, with_smooth, st.floats(0, 1))
def test_monotone_and_convex(seed, size, criterion, t):
    rng = np.random.default_rng(seed)
    M, N, z = definite(rng, size), definite(rng, size), rng.standard_normal(size)
    assert at_most(criterion.value(M + np.outer(z, z)), criterion.value(M))
    assert at_most(
        criterion.value(t * M + (1 - t) * N), t * criterion.value(M) + (1 - t) * criterion.value(N)
    )


@given(seeds, sizes, with_smooth)
def test_gradient_matches_differences(seed, size, criterion):
    rng = np.random.default_rng(seed)
    M, step = definite(rng, size), 1e-7 * (definite(rng, size) - definite(rng, size))
    difference = (criterion.value(M + step) - criterion.value(M - step)) / 2
    assert np.vdot(criterion.gradient(M), step) == pytest.approx(difference, rel=1e-4, abs=1e-13)


@given(seeds, sizes, criteria)
def test_newton_derivatives_match_differences(seed, size, criterion):
    rng = np.random.default_rng(seed)
    M, Z, direction = definite(rng, size), rng.standard_normal((4, 2, size)), rng.standard_normal(4)
    kernel = criterion.make_engine().smoothed(Cholesky.of_matrix(M), 0.3)
    step = 1e-7 * np.einsum("i,ika,ikb->ab", direction, Z, Z)
    up, down = Cholesky.of_matrix(M + step), Cholesky.of_matrix(M - step)
    prices, F = kernel.derivatives(Cholesky.of_matrix(M), Z)
    assert prices @ direction == pytest.approx(
        (kernel.value(down) - kernel.value(up)) / 2e-7, rel=1e-4, abs=1e-6
    )
    change = (kernel.derivatives(down, Z)[0] - kernel.derivatives(up, Z)[0]) / 2e-7
    assert_allclose(F @ (direction @ F), change, atol=1e-4 * np.abs(change).max())


@given(seeds, sizes, st.sampled_from([1e-9, 1e-2, 1.0]))
def test_smooth_forms_stay_within_the_papers_margin(seed, size, epsilon):
    M = definite(np.random.default_rng(seed), size)
    for criterion, exact in [
        (osn.EOptimality(), -np.linalg.eigvalsh(M)[0]),
        (osn.MVOptimality(), np.linalg.inv(M).diagonal().max()),
    ]:
        assert (
            -1e-10 <= criterion.smoothed(epsilon).value(M) - exact <= epsilon * np.log(size) + 1e-10
        )


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_singular_matrix(criterion):
    assert criterion.value(np.ones((3, 3))) == np.inf
    with pytest.raises(osn.InvalidInputError, match="singular"):
        criterion.gradient(np.ones((3, 3)))


def test_determinant_neither_underflows_nor_minds_units():
    assert osn.DOptimality().value(1e-20 * np.eye(60)) == pytest.approx(1200 * np.log(10))
    assert osn.DOptimality().value(np.diag([1e-30, 1e30])) == pytest.approx(0, abs=1e-12)
