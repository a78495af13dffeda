"""The undamped modes of a structure, and the checks on its mass and stiffness matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_matrix
from .._types import Floats
from ..errors import InvalidInputError
from ..linalg.cholesky import EPS
from ..linalg.pencil import cholesky
from .statespace import dense

if TYPE_CHECKING:
    from scipy.sparse import sparray

_PRINTED = 1e-8  # the relative error of matrices that went through a text file
_INDEFINITE = (
    "the stiffness matrix K is not positive semidefinite, so the structure would buckle; "
    "check its sign, which is that of M q'' + D q' + K q = B w"
)


def symmetric(value: ArrayLike | sparray, name: str, size: int | None = None) -> Floats | sparray:
    """A symmetric matrix, with `size` rows if that is given. A sparse one stays sparse."""
    matrix = real_matrix(value, name)
    rows = matrix.shape[0] if size is None else size
    if matrix.shape != (rows, rows) or not rows:
        wanted = "square" if size is None else f"{size} x {size}, like M"
        raise InvalidInputError(f"{name} must be {wanted}, but has shape {matrix.shape}")
    if (skew := abs(matrix - matrix.T).max()) > _PRINTED * abs(matrix).max():
        raise InvalidInputError(
            f"{name} must be symmetric, but differs from its transpose by {skew:.3g}; "
            "if it holds one triangle, add the other"
        )
    return (matrix + matrix.T) / 2


def check_mass(M: Floats | sparray) -> None:
    """Refuse a mass matrix that is not positive definite."""
    from scipy import sparse

    masses = M.diagonal()
    if masses.min() <= 0:
        raise InvalidInputError(
            f"the mass matrix M is not positive definite: degree of freedom {masses.argmin()} has "
            f"the mass {masses.min():g}; give it a positive one, or condense it out"
        )
    # The margin catches a singular matrix whose last pivot is positive by round-off.
    if cholesky(sparse.csr_array(M) - sparse.diags(64 * EPS * masses)) is None:
        raise InvalidInputError(
            "the mass matrix M is not positive definite: some motion has no kinetic energy; "
            "check its entries, or condense the massless degrees of freedom out"
        )


def lowest_modes(M: Floats | sparray, K: Floats | sparray, count: int) -> tuple[Floats, Floats]:
    """Rising angular frequencies, and shapes of unit modal mass as columns.

    The frequency of a rigid-body mode is exactly 0.
    """
    from scipy.linalg import eigh

    stiffest = np.abs(K.diagonal() / M.diagonal()).max() or 1.0
    if 4 * count < M.shape[0]:
        shapes = _by_lanczos(M, K, count, stiffest)
    else:
        shapes = eigh(dense(K), dense(M))[1][:, :count]
    squares = np.einsum("ij,ij->j", shapes, K @ shapes)
    # A mode is rigid if its strain energy is lost in the round-off of the terms that sum to it.
    terms = np.einsum("ij,ij->j", abs(shapes), abs(K) @ abs(shapes)) + _PRINTED * stiffest
    if (squares < -_PRINTED * terms).any():
        raise InvalidInputError(_INDEFINITE)
    squares[squares < 4 * EPS * terms] = 0.0
    order = np.argsort(squares, kind="stable")
    signs = np.sign(shapes[abs(shapes).argmax(axis=0), np.arange(count)])
    return np.sqrt(squares[order]), (shapes * signs)[:, order]


def _by_lanczos(M: Floats | sparray, K: Floats | sparray, count: int, stiffest: float) -> Floats:
    """Shift and invert about a point just below zero, where a free structure's K is regular."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    mass, stiffness = sparse.csc_array(M), sparse.csc_array(K)
    for shift in stiffest * np.array([1e-13, _PRINTED]):
        if cholesky(stiffness + shift * mass) is not None:
            break
    else:
        raise InvalidInputError(_INDEFINITE)
    solve, rng = splu(sparse.csc_matrix(stiffness + shift * mass)).solve, np.random.default_rng(0)

    def lowest_besides(known: Floats, wanted: int) -> tuple[Floats, Floats]:
        momenta = mass @ known

        def respond(force: Floats) -> Floats:
            motion = solve(force - momenta @ (known.T @ force))
            return motion - known @ (momenta.T @ motion)

        inverse = LinearOperator(mass.shape, respond, dtype=float)
        start = rng.standard_normal(len(known))
        return eigsh(stiffness, wanted, mass, sigma=-shift, OPinv=inverse, v0=start)

    squares, shapes = lowest_besides(np.empty((M.shape[0], 0)), count)
    # Lanczos can skip copies of a repeated frequency, which symmetric structures have.
    for _ in range(count):
        square, shape = lowest_besides(shapes, 1)
        highest = squares.argmax()
        if square[0] + shift >= (squares[highest] + shift) * (1 - _PRINTED):
            break
        squares[highest], shapes[:, highest] = square[0], shape[:, 0]
    return shapes
