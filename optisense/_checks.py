"""Validation of users' arguments. Every function returns a private copy or raises a named error."""

from __future__ import annotations

import math
import numbers
import os
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InvalidInputError

STATE_BYTES = 512  # the vectors that any use of a sparse system keeps, for each row or column


def frozen(array: np.ndarray) -> np.ndarray:
    """Mark an array that we own as read-only, and return it."""
    array.setflags(write=False)
    return array


def memory() -> float:
    """The bytes of memory that this process can have at most."""
    if sys.platform == "win32":
        return 2.0**40  # the standard library cannot tell
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(allowed, installed) if allowed > 0 else installed


def check_memory(
    size: float, what: str, remedy: str = "lower it", limit: float | None = None
) -> None:
    """Refuse `what` if its `size` in bytes is over `limit`, by default all the memory."""
    limit = memory() if limit is None else limit
    if size > limit:
        raise InvalidInputError(
            f"{what} is too large: it would take {_amount(size)} of memory, and the limit is "
            f"{_amount(limit)}; {remedy}"
        )


def _amount(size: float) -> str:
    size = min(size, 1e300)  # a Python integer can exceed every float
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def real_array(
    value: ArrayLike, name: str, ndim: int | tuple[int, ...] | None = None
) -> np.ndarray:
    """A read-only, finite, double-precision copy of a dense or sparse array."""
    # A sparse or broadcast array can stand for far more than it holds.
    if isinstance(shape := getattr(value, "shape", None), tuple) and math.prod(shape) > 2**24:
        check_memory(8 * math.prod(shape), f"{name}, shaped {shape},", "use a part of it")
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InvalidInputError(f"{name} has masked entries; fill or remove them")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            if np.any(array.imag):
                raise _complex(name)
            array = array.real
        array = np.array(array, dtype=float, order="C")
    except InvalidInputError:
        raise
    except (TypeError, ValueError) as error:
        raise _not_numbers(name, error) from None
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and array.ndim not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise InvalidInputError(
            f"{name} must have {wanted} dimensions, but has shape {array.shape}"
        )
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0]) if array.ndim else ()
        raise _not_finite(name, array[where], where)
    return frozen(array)


def array_with_gaps(value: ArrayLike, name: str) -> np.ndarray:
    """Like `real_array`, but writable, and with NaN for missing or masked entries."""
    try:
        masked: np.ma.MaskedArray = np.ma.asarray(value)
        values = np.ma.filled(masked.astype(complex if masked.dtype.kind == "c" else float), np.nan)
    except (TypeError, ValueError) as error:
        raise _not_numbers(name, error) from None
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, real_array(np.where(gaps, 0.0, values), name))


def unmasked(value: Any) -> np.ndarray:
    """An unchecked array, with NaN for any masked entries."""
    return np.asarray(np.ma.filled(value * 1.0, np.nan) if np.ma.isMaskedArray(value) else value)


def real_matrix(value: Any, name: str) -> Any:
    """Like `real_array` for a matrix. A sparse one stays sparse (CSR); a vector becomes a row."""
    if not hasattr(value, "tocsr"):
        return np.atleast_2d(real_array(value, name, (0, 1, 2)))
    from scipy import sparse

    check_memory(
        STATE_BYTES * max(value.shape), f"{name}, shaped {value.shape},", "use a smaller model"
    )
    if value.dtype.kind == "c" and np.any(value.tocsr().data.imag):
        raise _complex(name)
    entries = sparse.coo_array(value.real, dtype=float, copy=True)
    bad = np.flatnonzero(~np.isfinite(entries.data))
    if bad.size:
        first = bad[0]
        where = int(entries.row[first]), int(entries.col[first])
        raise _not_finite(name, entries.data[first], where)
    return entries.tocsr()


def _not_numbers(name: str, error: Exception) -> InvalidInputError:
    return InvalidInputError(f"{name} must be a rectangular array of numbers ({error})")


def _complex(name: str) -> InvalidInputError:
    return InvalidInputError(
        f"{name} is complex, and complex input is unsupported; write the model in real form, "
        "with the real and imaginary parts as separate columns"
    )


def _not_finite(name: str, found: float, where: tuple[int, ...]) -> InvalidInputError:
    place = f" at {list(where)}" if where else ""
    kind = "NaN" if np.isnan(found) else "infinity"
    return InvalidInputError(f"{name} contains {kind}{place}; every entry must be finite")


def integer(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    """A whole number from `low` to `high`."""
    whole = (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and (isinstance(value, numbers.Integral) or float(value).is_integer())
    )
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InvalidInputError(f"{name} must be a whole number {span}, but is {value!r}")
    return int(value)


def number(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive number; `zero` and `infinite` admit the two ends of the range."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        value = math.inf if value > 0 else -math.inf
    fits = (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and (float(value) > 0 or (zero and value == 0))
        and (infinite or math.isfinite(value))
    )
    if not fits:
        kind = "zero or a positive number" if zero else "a positive number"
        raise InvalidInputError(f"{name} must be {kind}, but is {value!r}")
    return float(value)


def positive_array(value: ArrayLike, name: str, *, zero: bool = False) -> np.ndarray:
    """Positive numbers. NaN may stand for sites that are no candidates (see `per_site`)."""
    try:
        array = np.asarray(np.ma.filled(np.ma.asarray(value) * 1.0, np.nan))
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"{name} must be a number or an array of numbers, but is {value!r}"
        ) from None
    array = array_with_gaps(array, name) if array.ndim else real_array(array, name)
    bad = array < 0 if zero else array <= 0
    if bad.any():
        place = f" at index {int(np.flatnonzero(bad)[0])}" if array.ndim else ""
        rule = "must not be negative" if zero else "must be positive"
        raise InvalidInputError(f"{name} {rule}, but is {array[bad].flat[0]:g}{place}")
    return frozen(array)


def per_site(values: np.ndarray, name: str, indices: np.ndarray, n_sites: int) -> np.ndarray:
    """One value per candidate, from one for all, one each, or one per site of a masked grid."""
    flat = values.ravel()
    if flat.size == 1:
        picked = np.broadcast_to(flat, indices.shape)
    elif flat.size == n_sites:
        picked = flat[indices]
    elif flat.size == len(indices):
        picked = flat
    else:
        grid = f" or {n_sites} (one per grid cell)" if n_sites != len(indices) else ""
        raise InvalidInputError(
            f"{name} has {flat.size} entries; give one number, or {len(indices)} (one per "
            f"candidate){grid}"
        )
    if np.isnan(picked).any():
        site = indices[np.isnan(picked)][0]
        raise InvalidInputError(f"{name} is NaN at candidate {site}; every candidate needs a value")
    return picked


def index_array(value: ArrayLike | set[int] | frozenset[int], name: str) -> np.ndarray:
    """A flat array of non-negative whole numbers."""
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if np.asarray(value).dtype == bool and np.size(value):
        raise InvalidInputError(
            f"{name} must be whole numbers, not a mask; pass numpy.flatnonzero(mask)"
        )
    array = np.atleast_1d(real_array(value, name, (0, 1)))
    bad = (array < 0) | (array != np.floor(array))
    if bad.any():
        raise InvalidInputError(
            f"{name} must be whole numbers from 0 up, but include {array[bad][0]:g}"
        )
    return frozen(array.astype(np.intp))


def points_array(value: ArrayLike, name: str, count: int | None = None) -> np.ndarray:
    """Points shaped ``(n, dim)``. A flat list is taken as points on a line."""
    points = real_array(value, name, (1, 2))
    if points.ndim == 1:
        points = points[:, None]
    if not len(points) or (count is not None and len(points) != count):
        rows = "at least one row" if count is None else f"{count} rows, one per candidate"
        raise InvalidInputError(
            f"{name} must be shaped (n, dim) with {rows}, but has shape {points.shape}"
        )
    return points


def semidefinite(value: ArrayLike, name: str, size: int | None = None) -> np.ndarray:
    """A symmetric positive semidefinite matrix, forgiving round-off.

    With `size` given, a number stands for that multiple of the identity and a vector for the
    diagonal.
    """
    matrix = real_array(value, name, 2 if size is None else (0, 1, 2))
    if size is not None and matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    size = len(matrix) if size is None else size
    if matrix.shape != (size, size):
        raise InvalidInputError(f"{name} must be {size} x {size}, but has shape {matrix.shape}")
    slack = 1e-9 * np.abs(matrix).max(initial=0.0)
    skew = np.abs(matrix - matrix.T).max(initial=0.0)
    if skew > slack:
        raise InvalidInputError(
            f"{name} must be symmetric, but differs from its transpose by {skew:.3g}"
        )
    matrix = (matrix + matrix.T) / 2
    lowest = np.linalg.eigvalsh(matrix).min(initial=0.0)
    if lowest < -slack * size:
        raise InvalidInputError(
            f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}"
        )
    return frozen(matrix)


def instance(value: Any, name: str, kind: type, example: str) -> Any:
    """An instance of one of the base classes."""
    if isinstance(value, kind):
        return value
    if isinstance(value, type) and issubclass(value, kind):
        raise InvalidInputError(
            f"{name} is the class {value.__name__}; pass an instance: {value.__name__}()"
        )
    raise InvalidInputError(
        f"{name} must be a {kind.__name__}, such as {example}, not {type(value).__name__}"
    )


def one_of(value: Any, name: str, options: tuple[Any, ...]) -> Any:
    """One of a few named options."""
    if value not in options:
        raise InvalidInputError(
            f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}"
        )
    return value


def format_pole(pole: complex) -> str:
    """An eigenvalue as messages show it."""
    real = 0.0 if abs(pole.real) < 1e-12 * abs(pole) else pole.real
    return f"{real:.6g}" if pole.imag == 0 else f"{real:.6g}{pole.imag:+.6g}j"
