"""Independent answers, in plain NumPy and SciPy, and small random problems."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy import linalg

import optisense as osn

FORMULAS = {
    "DOptimality": lambda M: -np.linalg.slogdet(M)[1],
    "AOptimality": lambda M: np.trace(np.linalg.inv(M)),
    "EOptimality": lambda M: 1 / np.linalg.eigvalsh(M)[0],
    "MVOptimality": lambda M: np.linalg.inv(M).diagonal().max(),
}
CRITERIA = [getattr(osn, name)() for name in FORMULAS]
SELECTORS = [
    osn.Auto(),
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Swap(),
    osn.Exchange(),
    osn.Newton(),
    osn.SDP(),
    osn.WynnFedorov(max_iterations=40),
    osn.SimplicialDecomposition(),
    osn.RandomSelector(),
    osn.Exhaustive(),
    osn.BranchAndBound(),
]

seeds = st.integers(0, 2**32 - 1)
criteria = st.sampled_from(CRITERIA)


def named(part):
    return part.name


def plain_value(criterion, M):
    return FORMULAS[criterion.name](M) if np.linalg.matrix_rank(M) == len(M) else np.inf


def definite(rng, size):
    G = rng.standard_normal((size + 2, size))
    return G.T @ G + 0.1 * np.eye(size)


def stable(rng, size, discrete=True):
    A = rng.standard_normal((size, size))
    poles = np.linalg.eigvals(A)
    if discrete:
        return A * rng.uniform(0.6, 0.98) / np.abs(poles).max()
    return A - (poles.real.max() + rng.uniform(0.05, 1)) * np.eye(size)


def gramian(A, C, discrete=True):
    C = np.atleast_2d(C)
    if discrete:
        return linalg.solve_discrete_lyapunov(A.T, C.T @ C)
    return linalg.solve_continuous_lyapunov(A.T, -C.T @ C)


def random_system(rng, count, size):
    """A system of a random kind, and the matrices of its candidates."""
    kind = rng.integers(4)
    if kind < 2:
        A, C = stable(rng, size, kind == 0), rng.standard_normal((count, size))
        return osn.LTISystem(A, C, dt=1 - kind), np.array([gramian(A, c, kind == 0) for c in C])
    F = rng.standard_normal((count, kind - 1, size))
    return osn.Regression(F), F.transpose(0, 2, 1) @ F


def brute_force(criterion, matrices, count, prior=0, keep=lambda subset: True):
    subsets = filter(keep, itertools.combinations(range(len(matrices)), count))
    return min(
        (plain_value(criterion, prior + matrices[list(s)].sum(axis=0)) for s in subsets),
        default=np.inf,
    )


def at_most(low, high, rtol=1e-8):
    return low <= high or low - high <= rtol * max(1.0, abs(high))
