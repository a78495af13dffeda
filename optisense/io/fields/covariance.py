"""A covariance matrix from a file, and how to tell it from snapshots and from a system."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Floats
from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ...fields.field import GaussianField
from ..atomic import as_path
from ..binary.arrays import Stored, open_arrays, require_numbers
from ..files import check_size, format_of, reading
from ..models.market import is_market, market_files, read_market
from ..models.matrices import holds_system
from ..siting.stations import station_coordinates, station_key, station_table
from ..tables.table import Table, read_table

_POSITIONS = "positions?|coord.*|points|locations?|xyz?"
_NAMES = "stations?|sites?|(station_?)?names|labels"
_INVERSE = "prior|.*(precision|information|fisher|inv).*"


@dataclass(frozen=True)
class StoredCovariance:
    """A file's matrix, not yet checked, and what the file says about its sites."""

    path: Path
    matrix: Any
    variable: str | None = None
    names: Sequence[str] | None = None
    positions: Floats | None = None


def read_field(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    stations: str | os.PathLike[str] | None = None,
    mean: Any = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: float | None = None,
) -> GaussianField:
    """The field whose covariance is in a file. The options are those of `read_snapshots`."""
    stored = stored_covariance(as_path(path), True, variable, sheet, encoding, decimal, max_bytes)
    assert stored is not None
    return field_of(stored, stations, encoding, decimal, mean)


def field_of(
    stored: StoredCovariance,
    stations: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    mean: Any = 0,
) -> GaussianField:
    """The field, with the coordinates in the table `stations`, or else with the file's own."""
    matrix, names = stored.matrix, stored.names
    positions: Any = stored.positions
    if stations is not None:
        import pandas

        table = station_table(stations, encoding, decimal)
        with reading(stations, "a table"):
            names, columns = station_coordinates(table, names, matrix.shape[0])
        positions = pandas.DataFrame(columns, names)
    elif names is not None:
        import pandas

        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = pandas.DataFrame(dense, list(names), list(names))
    with reading(stored.path, "a covariance"):
        return GaussianField(matrix, positions, mean)


def stored_covariance(
    path: Path,
    insist: bool,
    variable: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: float | None = None,
) -> StoredCovariance | None:
    """The file's covariance. Unless we `insist`, None if the file seems to hold something else."""
    if not insist and path.is_dir():
        return None
    if is_market(path):
        if not insist and _has_siblings(path):
            return None
        matrix = read_market(path, max_bytes)
        return StoredCovariance(path, matrix) if insist or _resembles(matrix) else None
    try:
        form = format_of(path)
    except InvalidInputError:
        if insist:
            raise
        return None  # it may be a pattern, or compressed snapshots
    if form in ("text", "xlsx"):
        if not insist and form == "text" and _too_long(path):
            return None
        try:
            table = read_table(path, sheet, encoding, decimal, max_bytes)
            with reading(path, form):
                return _from_table(path, table, insist)
        except InvalidInputError:
            if insist:
                raise
            return None  # the reader of snapshots says what is wrong
    if not insist and (
        form in ("NetCDF", "GRIB", "Parquet") or holds_system(path, variable, max_bytes)
    ):
        return None
    with open_arrays(path, max_bytes) as stored:
        return _from_arrays(path, stored, variable, insist, max_bytes)


def _has_siblings(path: Path) -> bool:
    """Whether a Matrix Market file is one of a system's several."""
    with suppress(InvalidInputError):
        return len(market_files(path)) > 1
    return False


def _too_long(path: Path) -> bool:
    """Whether a text file has too many lines for a square table of its size."""
    with reading(path, "text"), path.open("rb") as file:
        lines = sum(len(line.strip(b"\0\r\n\t ,;")) > 0 for line in file)
    return max(lines - 100, 0) ** 2 > path.stat().st_size


def _resembles(matrix: Any) -> bool:
    """Whether a square matrix is all but symmetric, with variances on its diagonal."""
    if matrix.shape != (matrix.shape[0],) * 2 or matrix.dtype.kind not in "fiu":
        return False
    matrix = matrix.astype(float, copy=False)
    if not hasattr(matrix, "toarray"):  # gaps are reported later, and say nothing here
        known = np.isfinite(matrix) & np.isfinite(matrix.T)
        matrix = np.where(known, matrix, 0.0)
    diagonal = matrix.diagonal()
    if not diagonal.any() or not (diagonal >= 0).all():
        return False
    # Snapshots may vary little about a large mean, so it is their range that counts.
    return bool(abs(matrix - matrix.T).max() <= 1e-3 * (matrix.max() - matrix.min()))


def _own(name: str) -> str:
    """A variable's name within its struct or group."""
    return re.split("[./]", name)[-1].lower()


def _from_arrays(
    path: Path,
    stored: dict[str, Stored],
    variable: str | None,
    insist: bool,
    max_bytes: float | None,
) -> StoredCovariance | None:
    def square(name: str) -> bool:
        shape = stored[name].shape
        return len(shape) == 2 and shape[0] == shape[1]

    def load(name: str) -> Any:
        check_size(require_numbers(stored, name).size, repr(name), max_bytes)
        return stored[name].load()

    if variable is None:
        names = [
            name
            for name, item in stored.items()
            if item.holds == "numbers" and sum(size > 1 for size in item.shape) > 1
            if len(stored) == 1 or not re.fullmatch(f"{_POSITIONS}|mask", _own(name))
        ]
    else:
        names = [name for name in stored if variable == name]
        names = names or [name for name in stored if variable.lower() in (name.lower(), _own(name))]
    if not insist and not all(square(name) and stored[name].holds == "numbers" for name in names):
        return None
    if variable is not None and insist and not names:
        require_numbers(stored, variable)
    matrices = {name: load(name) for name in names if square(name)}
    likely = [name for name, matrix in matrices.items() if _resembles(matrix)]
    if not (found := likely or (list(matrices) if insist else [])):
        if not insist:
            return None
        shapes = listing(f"{name} {stored[name].shape}" for name in names or stored)
        raise InvalidInputError(f"a covariance is a square matrix, and there is only {shapes}")
    if len(found) > 1:
        raise InvalidInputError(
            f"there are several square matrices ({listing(found)}); choose one with variable="
        )
    name, count = found[0], matrices[found[0]].shape[0]
    if not insist and re.fullmatch(_INVERSE, _own(name)):
        warn(f"{path}: {name!r} is taken as a covariance; if it is information, save its inverse")

    labels = positions = None
    for other, item in stored.items():
        if item.holds == "text" and item.shape == (count,) and re.fullmatch(_NAMES, _own(other)):
            labels = np.asarray(item.load()).astype(str).tolist()
        elif item.holds == "numbers" and other != name and re.fullmatch(_POSITIONS, _own(other)):
            if item.shape[:1] == (count,) and len(item.shape) <= 2:
                positions = load(other)
            elif item.shape[1:] == (count,):
                positions = load(other).T
    return StoredCovariance(path, matrices[name], name, labels, positions)


def _from_table(path: Path, table: Table, insist: bool) -> StoredCovariance | None:
    """A square of numbers, with names above it, beside it, in both places or in neither."""
    if matched := _matched_square(table):
        return StoredCovariance(path, _mirrored(matched[0]), names=matched[1])

    used = [k for k, cells in enumerate(table.columns) if table.headed or set(cells) != {""}]
    height, width = len(table.lines), len(used)
    left, top = int(width == height + 1), int(height == width + 1 and not table.headed)
    if height - top != width - left:
        raise InvalidInputError(
            f"a covariance is square, and the table has {height} rows and {width} columns; give a "
            "row and a column for each site, and at most one more of each for their names"
        )
    matrix = _mirrored(table.numbers(used[left:])[top:])
    if not insist and not _resembles(matrix):
        return None
    above = [table.texts(k)[0] for k in used] if top else None
    above = _naming(table.header[left:] if table.headed else above)
    beside = _naming(table.texts(used[0]) if left else None)
    if above and beside:
        warn(f"{path}: the rows are named otherwise than the columns, and are taken in their order")
    return StoredCovariance(path, matrix, names=above or beside)


def _matched_square(table: Table) -> tuple[Floats, list[str]] | None:
    """The matrix and its names, if one column names each row after another column."""
    columns = {station_key(name): k for k, name in enumerate(table.header)}
    if not table.headed or len(table.lines) >= len(columns):
        return None
    for k, heading in enumerate(table.header):
        if k and table.kind(k) != "text":
            continue
        own = [columns.get(station_key(name), k) for name in table.texts(k)]
        names = [table.header[column] for column in sorted(own)]
        if k not in own and len(set(own)) == len(own) > 1 and _naming(names):
            if heading.lower().lstrip("+-") in ("inf", "infinity"):  # no heading, but an entry
                raise InvalidInputError("the first entry is infinite; correct it")
            return table.numbers(sorted(own))[np.argsort(own)], names
    return None


def _mirrored(matrix: Floats) -> Floats:
    """The whole matrix, if only one triangle is filled in."""
    empty, size = np.isnan(matrix), len(matrix)
    half = (empty != empty.T).sum() == size * (size - 1)
    return np.where(empty, matrix.T, matrix) if half else matrix


def _naming(labels: list[str] | None) -> list[str] | None:
    """The labels, unless they only count from 0."""
    return None if labels is None or labels == [str(k) for k in range(len(labels))] else labels
