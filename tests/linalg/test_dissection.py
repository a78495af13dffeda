"""Nested dissection against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from optisense.linalg.dissection import Dissection, Factors


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.sampled_from([0, 0.5, 1, 3, 100]), st.integers(0, 99))
def test_solves_and_entries_of_the_inverse_match_dense_algebra(size, degree, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((size, size)) * (rng.random((size, size)) < degree / size)
    A += np.diag(1 + np.abs(A).sum(axis=0) + np.abs(A).sum(axis=1))
    X, dissection = rng.standard_normal((size, 3)), Dissection(sparse.csr_array(A))
    factors = Factors(sparse.csr_array(A), dissection)
    np.testing.assert_allclose(A @ factors.solve(X), X, atol=1e-11)
    np.testing.assert_allclose(A.T @ factors.solve(X, "T"), X, atol=1e-11)

    S = sparse.csr_array(A + A.T)
    factors, inverse = Factors(S, dissection, definite=True), np.linalg.inv(A + A.T)
    entries = factors.selected_inverse(S).toarray()
    np.testing.assert_allclose(entries, inverse * (A + A.T != 0), atol=1e-13)
    root = factors.coloured(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-13)
    assert factors.logdet == pytest.approx(np.linalg.slogdet(A + A.T)[1])
