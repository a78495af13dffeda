"""Scales for the rows and columns of a matrix, which undo the units of its equations and states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

EVEN = 1e6  # a condition number that is not worth another scaling


def singular_mass() -> InvalidInputError:
    return InvalidInputError(
        "E is singular, and descriptor systems are unsupported; eliminate the algebraic equations "
        "first"
    )


def equilibrations(E: sparray | Floats) -> Iterator[tuple[Floats, Floats]]:
    """Divisors for the rows and the columns of a mass matrix, both as columns.

    The first pair is cheap, and usually enough.
    The second is the same in any units: Curtis and Reid, "On the automatic scaling of matrices for
    Gaussian elimination", IMA Journal of Applied Mathematics.
    """
    from scipy import sparse

    entries, size = sparse.coo_array(abs(E)), E.shape[0]
    entries.eliminate_zeros()
    i, j = entries.row, entries.col
    if min(len(np.unique(i)), len(np.unique(j))) < size:
        raise singular_mass()

    def to_largest_entries(columns: Floats) -> tuple[Floats, Floats]:
        rows, scaled = np.zeros(size), np.zeros(size)
        np.maximum.at(rows, i, entries.data / columns[j])
        np.maximum.at(scaled, j, entries.data / rows[i])
        return rows[:, None], scaled[:, None]

    yield to_largest_entries(np.ones(size))
    logs = logarithmic_fit(2 * size, i, size + j, np.log(entries.data), np.ones(len(i)))[2]
    yield to_largest_entries(np.exp(-logs[size:].clip(-300, 300)))


def solve_dense_mass(E: Floats, X: Floats) -> Floats:
    """``E^-1 X``. Singularity is judged free of units."""
    found = []
    for rows, columns in equilibrations(E):
        found.append((np.linalg.cond(E / rows / columns.T), rows, columns))
        if found[-1][0] < EVEN:
            break
    condition, rows, columns = min(found, key=lambda each: each[0])
    if not condition * len(E) * np.finfo(float).eps < 1:
        raise singular_mass()
    return np.linalg.solve(E / rows / columns.T, X / rows) / columns


def logarithmic_fit(
    size: int, i: np.ndarray, j: np.ndarray, differences: Floats, weights: Floats
) -> tuple[csr_array, Floats, Floats]:
    """The normal equations of ``u[i] - u[j] = differences``, and a solution `u`."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    unit = sparse.eye_array(size, format="csr")
    incidence = unit[i] - unit[j]
    laplacian = sparse.csr_array(incidence.T @ sparse.diags_array(weights) @ incidence)
    pushes, logs = incidence.T @ (weights * differences), np.zeros(size)
    if pushes.any():
        # Each connected part is pinned at its first member.
        firsts = np.unique(connected_components(laplacian, directed=False)[1], return_index=True)[1]
        pinned = sparse.csc_array(laplacian + unit[firsts].T @ unit[firsts])
        lu = splu(pinned, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        for _ in range(2):
            logs += lu.solve(incidence.T @ (weights * (differences - incidence @ logs)))
    return laplacian, pushes, logs
