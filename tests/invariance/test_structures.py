"""A structure's modes depend on no unit, storage or solver, nor on how its supports are given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import optisense as osn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = settings(max_examples=15)
SEEDS = st.integers(0, 10**6)
STORAGE = st.sampled_from([np.asarray, sparse.csr_array, sparse.coo_matrix])
# Of about 30 degrees of freedom, Lanczos finds 3 modes, and the dense solver 12 or all.
MODES = st.sampled_from([3, 12, None])


def beam(rng, lumped=False, n=18):
    """A free beam of unequal elements, with a deflection and a rotation at each node."""
    M, K = np.zeros((2, 2 * n + 2, 2 * n + 2))
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    for e, h in enumerate(rng.uniform(0.1, 0.2, n)):
        own, lengths = slice(2 * e, 2 * e + 4), np.outer([1, h, 1, h], [1, h, 1, h])
        K[own, own] += 1e3 / h**3 * bending * lengths
        M[own, own] += h / 420 * (np.diag([210, 5, 210, 5]) if lumped else inertia) * lengths
    return M, K


def in_units(units, *matrices):
    return [matrix * units * units[:, None] for matrix in matrices]


def supported(M, K, held, kind, penalty):
    M, K = M.copy(), K.copy()
    if kind in ("penalty", "large mass"):
        K[held, held] += penalty
        M[held, held] += penalty * (kind == "large mass")
    else:
        M[held] = M[:, held] = K[held] = K[:, held] = 0
        M[held, held], K[held, held] = kind == "ones", kind != "empty"
    return M, K


@QUICK
@given(
    SEEDS,
    st.sampled_from(["penalty", "large mass", "ones", "one in K", "empty"]),
    st.integers(16, 36),
    st.sampled_from([2, 5, 20]),
    st.booleans(),
    STORAGE,
    MODES,
)
def test_supports_of_any_kind_give_the_modes_without_them(
    seed, kind, decades, count, lumped, store, modes
):
    rng = np.random.default_rng(seed)
    M, K = beam(rng, lumped)
    held = np.append([0, 1], 2 + rng.choice(len(M) - 2, count - 2, replace=False))
    free, units = np.setdiff1d(np.arange(len(M)), held), 10 ** rng.uniform(-6, 6, len(M))
    matrices = in_units(units, *supported(M, K, held, kind, 10.0**decades))
    system = osn.SecondOrderSystem(*map(store, matrices), modes=modes)
    squares, exact = linalg.eigh(K[np.ix_(free, free)], M[np.ix_(free, free)])
    assert (2 * np.pi * system.frequencies) ** 2 == pytest.approx(squares[:modes], rel=1e-7)
    shapes = system.mode_shapes().F * units[:, None]
    overlaps = exact[:, :modes].T @ M[free] @ shapes
    assert abs(overlaps) == pytest.approx(np.eye(len(overlaps)), abs=1e-6)
    assert not shapes[held].any()


@QUICK
@given(SEEDS, st.sampled_from([0, 1, 2]), STORAGE, MODES)
def test_modes_and_readings_do_not_depend_on_units(seed, held, store, modes):
    rng = np.random.default_rng(seed)
    M, K = (matrix[held:, held:] for matrix in beam(rng))
    units, force = 10 ** rng.uniform(-6, 6, len(M)), rng.standard_normal(len(M))
    plain = osn.SecondOrderSystem(M, K, B=force, measures="velocity", modes=modes)
    other = osn.SecondOrderSystem(
        *map(store, in_units(units, M, K)), B=units * force, measures="velocity", modes=modes
    )
    assert np.count_nonzero(other.frequencies == 0) == 2 - held
    assert other.frequencies == pytest.approx(plain.frequencies, rel=1e-8, abs=0)
    elastic = other.mode_shapes().F[:, 2 - held :] * units[:, None]
    assert elastic == pytest.approx(plain.mode_shapes().F[:, 2 - held :], rel=1e-6, abs=1e-6)
    kick = plain.C @ plain.B
    assert units[:, None] * (other.C @ other.B) == pytest.approx(kick, abs=1e-7 * abs(kick).max())


@QUICK
@given(SEEDS, st.sampled_from([8, 10, 13, "float32"]), st.sampled_from([0, 1, 2]), STORAGE, MODES)
def test_rounded_matrices_keep_their_rigid_and_their_elastic_modes(
    seed, digits, held, store, modes
):
    rng = np.random.default_rng(seed)
    matrices = [matrix[held:, held:] for matrix in beam(rng, n=12)]
    exact = osn.SecondOrderSystem(*matrices, modes=modes, rigid_body=False)
    matrices = in_units(10 ** rng.uniform(-6, 6, len(matrices[0])), *matrices)
    printed = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    rounded = [A.astype(digits) if digits == "float32" else printed(A) for A in matrices]
    system = osn.SecondOrderSystem(*map(store, rounded), modes=modes, rigid_body=False)
    error = 1e-7 if digits == "float32" else 10.0 ** (1 - digits)
    assert system.frequencies == pytest.approx(exact.frequencies, rel=1e5 * error)


@QUICK
@given(SEEDS, st.integers(12, 36), st.sampled_from([0, 1]), STORAGE)
def test_one_triangle_is_refused_beside_any_penalty(seed, decades, which, store):
    rng = np.random.default_rng(seed)
    matrices = supported(*beam(rng), [0, 1], "large mass", 10.0**decades)
    matrices = in_units(10 ** rng.uniform(-6, 6, len(matrices[0])), *matrices)
    matrices[which] = np.tril(matrices[which])
    with pytest.raises(osn.InvalidInputError, match=f"{'MK'[which]} must be symmetric"):
        osn.SecondOrderSystem(*map(store, matrices))


@QUICK
@given(SEEDS, st.floats(-4, 4), STORAGE, MODES)
def test_soft_springs_and_uncoupled_oscillators_stay_modes(seed, decades, store, modes):
    rng = np.random.default_rng(seed)
    M, K = beam(rng)
    K[[0, -2], [0, -2]] += 0.01
    own = 1.5 * 10**decades
    M, K = linalg.block_diag(M, 1.0), linalg.block_diag(K, own)
    matrices = in_units(10 ** rng.uniform(-6, 6, len(M)), M, K)
    system = osn.SecondOrderSystem(*map(store, matrices), modes=modes)
    exact = 1 / linalg.eigvalsh(M, K + M)[::-1] - 1
    assert (2 * np.pi * system.frequencies) ** 2 == pytest.approx(exact[:modes], rel=1e-4)
