"""Dependences between regressors that hold as far as their digits go.

An intercept is the sum of the shares of a mixture. In single precision the two differ by 1e-7,
which double-precision algebra would take for information.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Floats
from ..linalg.cholesky import triangle

DOUBLE = 1e-14  # the relative error of a regressor that was computed in double precision
_SINGLE = float(np.finfo(np.float32).eps)
_SAMPLE = 2000  # rows, which are enough to rule a dependence out


def column_errors(given: Any, values: Floats) -> Floats:
    """The relative error of each regressor. `values` is the copy of `given` in double precision."""
    size = values.shape[-1]
    kinds = getattr(given, "dtypes", None)  # those of a table's columns
    if kinds is None or np.shape(kinds) != (size,):
        first = given[0] if isinstance(given, list | tuple) else given
        kinds = [getattr(first, "dtype", None)] * size
    known = {kind: _error(kind) for kind in set(kinds)}
    errors = np.array([known[kind] for kind in kinds])
    return np.full(size, _SINGLE) if errors.max() == DOUBLE and _was_single(values) else errors


def _error(kind: Any) -> float:
    name = str(kind).lower()
    return next((float(np.finfo(own).eps) for own in ("float16", "float32") if own in name), DOUBLE)


def _was_single(values: Floats) -> bool:
    """Whether they fill single precision exactly, with numbers that are no short decimals."""
    flat = values.ravel()
    some = flat[:: len(flat) // 200 | 1]
    with np.errstate(over="ignore"):
        if (some.astype(np.float32) != some).any():
            return False
        filled = some[np.ldexp(np.frexp(some)[0], 22) % 1 != 0]
        long = any(float(f"{value:.12e}") != value for value in filled.tolist())
        return long and bool((flat.astype(np.float32) == flat).all())


def dependences(rows: Floats, errors: Floats) -> Floats | None:
    """`T` such that ``rows @ T`` is exactly dependent wherever `rows` are so within their errors.

    The two differ by no more than those errors. None means that there is no such dependence.
    """
    from scipy.linalg import qr

    size = rows.shape[1]
    if len(rows) < size:
        return None
    if (step := len(rows) // (_SAMPLE + 2 * size)) > 1:
        R, _ = _in_errors(rows[::step], errors)
        if np.linalg.svd(R, compute_uv=False)[-1] > 30:
            return None
    R, units = _in_errors(rows, errors)
    if not (seen := np.flatnonzero(R.any(axis=0))).size:
        return None
    _, levels, axes = np.linalg.svd(R[:, seen])
    if not 0 < (count := int((levels < 1).sum())) < len(seen):
        return None
    tied = seen[qr(axes[-count:], mode="r", pivoting=True)[1][:count]]
    free = np.setdiff1d(seen, tied)
    inverse = np.linalg.pinv(R[:, free])
    fits, doubts = inverse @ R[:, tied], np.linalg.norm(inverse, axis=1)
    T = np.eye(size)
    for j, fit in zip(tied, fits.T):
        # Where the errors allow it, a coefficient is 0 or a round number, as it was meant to be.
        # The parameters that the dependence does not involve then stay estimable.
        ratio, error = units[j] / units[free], np.hypot(1.0, np.linalg.norm(fit))
        short = np.array([float(f"{value:.1e}") for value in fit * ratio]) / ratio
        neat = np.where(abs(short - fit) <= error * doubts, short, fit)
        neat[abs(fit) <= error * doubts] = 0.0
        if np.linalg.norm(R[:, free] @ neat - R[:, j]) <= np.hypot(1.0, np.linalg.norm(neat)):
            fit = neat
        T[j, j], T[free, j] = 0.0, fit * ratio
    return T


def _in_errors(rows: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """A factor of `rows`, with each column in units of its error, and those units.

    Rounding is relative, so each row counts alike, whatever the unit of its reading.
    """
    squares = rows**2
    sizes: Floats = np.ones(rows.shape[1])
    for _ in range(6):
        weights = 1 / _nonzero(squares @ (1 / sizes))
        sizes = _nonzero(weights @ squares)
    units = np.sqrt(sizes) * errors
    return triangle(rows * np.sqrt(weights)[:, None]) / units, units


def _nonzero(values: Floats) -> Floats:
    return np.where(values > 1e-290, values, 1.0)
