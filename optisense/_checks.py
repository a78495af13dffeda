"""Validation of users' arguments. Every function returns a private copy or raises a named error."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._warning import warn
from .errors import InvalidInputError

STATE_BYTES = 512  # the vectors that any use of a sparse system keeps, for each row or column
_SPACE_DIM = 3  # points with more coordinates are settings of design variables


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


def points_array(
    value: ArrayLike, name: str, count: int | None = None, *, doubt: bool = False
) -> np.ndarray:
    """Points shaped ``(n, dim)``, from any of the layouts that `points_grid` takes."""
    return point_rows(flattened(points_grid(value, name, count, doubt=doubt)), name, count)


def flattened(points: np.ndarray) -> np.ndarray:
    """From ``(*grid, dim)`` to ``(n, dim)``."""
    return points.reshape(math.prod(points.shape[:-1]), points.shape[-1])


def point_rows(value: ArrayLike, name: str, count: int | None = None) -> np.ndarray:
    """Points that must have a row each already. A flat list is taken as points on a line."""
    points = real_array(value, name, (1, 2))
    if points.ndim == 1:
        points = points[:, None]
    if not len(points) or (count is not None and len(points) != count):
        rows = "at least one row" if count is None else f"{count} rows, one per candidate"
        raise InvalidInputError(
            f"{name} must be shaped (n, dim) with {rows}, but has shape {points.shape}"
            + layout_advice(points.shape, name)
        )
    return points


def points_grid(
    value: ArrayLike,
    name: str,
    count: int | None = None,
    dim: int | None = None,
    *,
    doubt: bool = False,
) -> np.ndarray:
    """Points shaped ``(*grid, dim)``. A flat list is taken as points on a line.

    Coordinates that come first are moved last, where `coordinates_last` can tell that they do.
    With `doubt`, nothing later will expose a wrong layout, so one that looks wrong gets a warning.
    """
    points = real_array(dense_mesh(value, name), name)
    if not points.ndim:
        raise InvalidInputError(f"{name} must be shaped (n, dim), but is a single number")
    if hasattr(value, "columns"):  # a table's columns are its coordinates
        return points

    def fits(shape: tuple[int, ...]) -> bool:
        return count in (None, math.prod(shape[:-1])) and dim in (None, shape[-1])

    points = frozen(np.ascontiguousarray(coordinates_last(points, fits)))
    if doubt and (count, dim) == (None, None) and _looks_transposed(points):
        *grid, width = points.shape
        warn(
            f"{name} is shaped {points.shape}, and is read as {math.prod(grid)} points with "
            f"{width} coordinates each{layout_advice(points.shape, name)}; if it is right as it "
            "is, give it as a DataFrame with a row for each point"
        )
    return points


def dense_mesh(value: Any, name: str) -> Any:
    """`value`, with the arrays of a sparse mesh grid or of ``numpy.ogrid`` spread over the grid."""
    if not isinstance(value, list | tuple) or not all(hasattr(item, "shape") for item in value):
        return value
    shapes = [item.shape for item in value]
    if len(set(shapes)) < 2:
        return value
    if all(len(shape) == 1 for shape in shapes):
        raise InvalidInputError(
            f"{name} must be a rectangular array, but holds vectors of different lengths; if they "
            'are the axes of a grid, give numpy.meshgrid(x, y, indexing="ij")'
        )
    if all(len(shape) == len(shapes) for shape in shapes):
        with contextlib.suppress(ValueError):  # which the check of the array then reports
            return np.broadcast_arrays(*value)
    return value


def coordinates_last(points: np.ndarray, fits: Callable[[tuple[int, ...]], bool]) -> np.ndarray:
    """`points`, with its first axis moved last if that is surely the one of the coordinates.

    It is so in what ``numpy.meshgrid`` gives. It is also so if the points lie in space, and only
    the shape with that axis last `fits` what is known of them.
    """
    if points.ndim < 2:
        return points.reshape(-1, 1)
    moved = np.moveaxis(points, 0, -1)
    if not fits(moved.shape):
        return points
    if fits(points.shape):
        return moved if _is_lattice(moved) and not _is_lattice(points) else points
    in_space = len(points) <= _SPACE_DIM < math.prod(points.shape[1:])
    return moved if in_space or _is_lattice(moved) else points


def check_dimension(points: np.ndarray, dim: int, owner: str) -> None:
    """Refuse `points` unless they have `dim` coordinates, as those of `owner` do."""
    if points.shape[1:] != (dim,):
        raise InvalidInputError(
            f"points must be shaped (n, {dim}) for this {owner}, not {points.shape}"
            + layout_advice(points.shape, "points")
        )


def layout_advice(shape: tuple[int, ...], name: str) -> str:
    """The end of a complaint about points of this shape, if their coordinates may come first."""
    if len(shape) < 2 or shape[-1] < 2:
        return ""
    return f"; if the coordinates come first, give numpy.stack({name}, axis=-1)"


def _is_lattice(points: np.ndarray) -> bool:
    """Whether each axis of a grid has one coordinate that changes along it, and along no other."""
    grid, dim = points.shape[:-1], points.shape[-1]
    if not points.size or not 2 <= len(grid) <= dim:
        return False
    axes = tuple(range(len(grid)))
    changes = np.array([np.diff(points, axis=axis).any(axis=axes) for axis in axes])
    return changes.sum(axis=0).max() <= 1 and np.array_equal(changes.sum(1), np.greater(grid, 1))


def _looks_transposed(points: np.ndarray) -> bool:
    """Whether there are more coordinates than space has, and hardly any points to choose from."""
    first, dim = len(points), points.shape[-1]
    few = first <= _SPACE_DIM or first**2 < dim
    return dim > _SPACE_DIM and first > 0 and few and not _is_lattice(points)


def semidefinite(value: ArrayLike, name: str, size: int | None = None) -> np.ndarray:
    """A symmetric positive semidefinite matrix, forgiving round-off.

    With `size` given, a number stands for that multiple of the identity and a vector for the
    diagonal.
    """
    matrix = real_array(value, name, 2 if size is None else (0, 1, 2))
    if size is not None and matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    given_size, size = size is not None, len(matrix) if size is None else size
    if matrix.shape != (size, size):
        raise InvalidInputError(f"{name} must be {size} x {size}, but has shape {matrix.shape}")
    slack = 1e-9 * np.abs(matrix).max(initial=0.0)
    skew = np.abs(matrix - matrix.T).max(initial=0.0)
    if skew > slack:
        raise InvalidInputError(
            f"{name} must be symmetric, but differs from its transpose by {skew:.3g}"
        )
    symmetric = (matrix + matrix.T) / 2
    lowest = np.linalg.eigvalsh(symmetric).min(initial=0.0)
    if lowest < -slack * size:
        raise InvalidInputError(
            f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}"
        )
    if given_size:
        warn_of_small_faults(matrix, name)
    return frozen(symmetric)


def warn_of_small_faults(matrix: Any, name: str) -> None:
    """Warn if a dense or sparse `matrix` is semidefinite only beside its largest entries.

    Such a fault is round-off if all unknowns have one unit, and a mistake if they do not.
    """
    diagonal = matrix.diagonal()
    scale = np.where(diagonal != 0, np.abs(diagonal), np.inf) ** -0.5
    scaled = matrix * scale * scale[:, None]
    skew, largest = abs(scaled - scaled.T).max(), abs(scaled).max()
    if diagonal.min() < 0 or skew > 1e-3 or largest > 1.001:
        warn(
            f"{name} is not symmetric and positive semidefinite among its small entries; if those "
            "are more than round-off, as for unknowns in other units, correct them"
        )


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
