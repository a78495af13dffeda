"""From what a user gives as a covariance to a `Covariance` that is known to be one."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import frozen, real_array, real_matrix
from .._sizes import SIZES
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..gaussian.covariance import Covariance, MatrixCovariance
from ..gaussian.kernels import DistanceCovariance, KernelCovariance, Matern, PointCovariance
from ..linalg.cholesky import lapack

# All three are in units of correlation, so that sites may differ in scale.
_SKEW = 1e-5  # what single precision or six printed digits leave of a symmetric matrix
_SHIFT = 1e-10  # covers the round-off in a singular matrix of doubles
_SINGLE = 1e-6  # the same for single precision, per root of the size
_SAMPLE = 200
_TILE = 256


class SparseCovariance(Covariance):
    """A sparse matrix that is too large to fill in."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.count = matrix, matrix.shape[0]

    def block(self, first: Rows, second: Rows | slice) -> Floats:
        return self.matrix[first][:, second].toarray()

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()


def matrix_covariance(given: Any) -> Covariance:
    """A dense or sparse matrix, checked. Round-off that spoils it is removed."""
    large = hasattr(given, "tocsr") and max(given.shape) > SIZES.whole_kernel_sites
    matrix = real_matrix(given, "covariance") if large else real_array(given, "covariance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InvalidInputError(
            f"covariance must be a square matrix, a Matern, a function of distance or a kernel, "
            f"but is shaped {matrix.shape}; for snapshots in rows, give numpy.cov(snapshots.T)"
        )
    if large:
        return SparseCovariance(_checked_sparse(matrix))
    matrix.setflags(write=True)
    remedy = "if it was rounded or estimated pair by pair, set its negative eigenvalues to 0"
    return MatrixCovariance(frozen(_semidefinite(matrix, "covariance", remedy)))


def point_covariance(function: Any, positions: Floats) -> PointCovariance:
    """A function of distance or a scikit-learn kernel, checked on a sample of the sites."""
    if isinstance(function, type):
        raise InvalidInputError(
            f"covariance is the class {function.__name__}; pass an instance, such as Matern(0.2)"
        )
    kind = KernelCovariance if hasattr(function, "diag") else DistanceCovariance
    covariance = kind(function, positions)
    if type(function) is Matern:
        return covariance
    # Some functions fail only between far sites, and others only between close ones.
    rng, count = np.random.default_rng(0), len(positions)
    spread = rng.choice(count, min(count, _SAMPLE), replace=False)
    close = np.argsort(np.linalg.norm(positions - positions[spread[0]], axis=1))[:_SAMPLE]
    sample = np.union1d(spread, close)
    try:
        matrix = covariance.block(sample, sample)
    except InvalidInputError:
        raise
    except (TypeError, ValueError) as error:
        wanted = (
            f"a kernel must take points with {positions.shape[1]} coordinates"
            if kind is KernelCovariance
            else "a function must take one array of distances, as numpy.exp does"
        )
        raise InvalidInputError(f"covariance cannot be evaluated ({error}); {wanted}") from error
    name = f"the covariance function, on {len(sample)} of the sites,"
    remedy = "not every function of distance is a covariance, but a Matern always is"
    _semidefinite(real_array(matrix, name).copy(), name, remedy)
    return covariance


def _scale(variances: Floats, name: str) -> Floats:
    """The standard deviations, raised where they are only round-off."""
    largest = variances.max()
    if variances.min() < -1e-14 * max(largest, 0):
        raise InvalidInputError(
            f"{name} must be positive semidefinite, but has the negative variance "
            f"{variances.min():.3g} on its diagonal; check its sign"
        )
    if not largest:
        raise InvalidInputError(
            f"{name} has only zeros on its diagonal, so nothing varies; give covariances, "
            "not distances or a variogram"
        )
    return np.sqrt(np.maximum(variances, 1e-12 * largest))


def _asymmetry(matrix: Any, i: int, j: int, name: str) -> InvalidInputError:
    return InvalidInputError(
        f"{name} must be symmetric, but has {matrix[i, j]:.6g} at [{i}, {j}] and "
        f"{matrix[j, i]:.6g} at [{j}, {i}]; give both triangles, with the rows and the columns "
        "in the same order"
    )


def _semidefinite(matrix: Floats, name: str, remedy: str) -> Floats:
    """`matrix`, which is overwritten, made exactly symmetric and semidefinite."""
    scale, size = _scale(matrix.diagonal(), name), len(matrix)
    correlation = np.zeros((size, size))  # only its lower triangle is read
    for top in range(0, size, _TILE):  # a transpose is quick on a tile that fits the cache
        for left in range(0, top + 1, _TILE):
            down, across = slice(top, top + _TILE), slice(left, left + _TILE)
            tile, mirror = matrix[down, across], matrix[across, down].T
            unit = np.outer(scale[down], scale[across])
            if not np.array_equal(tile, mirror):
                skew = np.abs(tile - mirror) / unit
                if skew.max() > _SKEW:
                    i, j = np.unravel_index(skew.argmax(), skew.shape)
                    raise _asymmetry(matrix, top + int(i), left + int(j), name)
                tile[:] = mirror[:] = (tile + mirror) / 2
            np.divide(tile, unit, out=correlation[down, across])
    correlation.flat[:: size + 1] += _SHIFT
    if not lapack().dpotrf(correlation.T, lower=0, overwrite_a=1, clean=0)[1]:
        np.fill_diagonal(matrix, matrix.diagonal().clip(0))
        return matrix

    levels, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    if levels[0] < -_SINGLE * (np.sqrt(size) + levels[-1] / 5):
        raise InvalidInputError(
            f"{name} must be positive semidefinite, but its correlations have the eigenvalue "
            f"{levels[0]:.3g}; {remedy}"
        )
    factor = scale[:, None] * axes * np.sqrt(levels.clip(0))
    return factor @ factor.T


def _checked_sparse(matrix: Any) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    unit = sparse.diags_array(1 / _scale(matrix.diagonal(), "covariance"))
    correlation = unit @ matrix @ unit
    skew = abs(correlation - correlation.T).tocoo()
    if skew.nnz and skew.data.max() > _SKEW:
        worst = skew.data.argmax()
        raise _asymmetry(matrix, skew.row[worst], skew.col[worst], "covariance")
    shifted = (correlation + correlation.T) / 2 + _SINGLE * sparse.eye_array(matrix.shape[0])
    # Without pivoting, the pivots have the signs of the eigenvalues.
    lu = splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    if (lu.U.diagonal() <= 0).any():
        raise InvalidInputError(
            "covariance must be positive semidefinite, but has a negative eigenvalue; to make a "
            "covariance sparse, taper it instead of dropping its small entries"
        )
    return ((matrix + matrix.T) / 2).tocsr()
