"""Finding the cells of the training snapshots in other data, by their labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._checks import array_with_gaps
from ..data import labelled
from ..errors import InvalidInputError

_COLUMN = "column"
_REMEDY = "label the data as in fit, or pass a plain array in the order of fit"
_Reading = tuple[np.ndarray, bool]


class _Key(NamedTuple):
    """One way to label cells: a value for each training cell, and the like in the new data."""

    name: str
    known: np.ndarray
    given: xr.Variable


class CellLabels:
    """The dimension names, coordinates or column names of the snapshots that `fit` was given."""

    def __init__(self, snapshots: Any, shape: tuple[int, ...]) -> None:
        self.shape, self.table = shape, hasattr(snapshots, "columns")
        self.time: Any = None
        self.variable: Any = None
        self.sizes: dict[Any, int] = {}
        self.coords: dict[str, xr.Variable] = {}
        if isinstance(snapshots, xr.Dataset):
            snapshots = labelled.vector_field_of(snapshots, None, None)[0]
        field = _table(snapshots) if self.table else snapshots
        if isinstance(field, xr.DataArray):
            self.time, self.variable = labelled.time_dim_of(field, None, "time_dim"), field.name
            self.sizes = {dim: size for dim, size in field.sizes.items() if dim != self.time}
            self.coords = {
                name: item.copy().load()
                for name, item in _coordinates(field).items()
                if item.ndim and self.time not in item.dims
            }

    def column_names(self) -> np.ndarray | None:
        """A table's column names, if all are strings."""
        names = self.coords[_COLUMN].values.astype(object) if self.table else None
        return names if names is not None and _is_text(names) else None

    def read(self, data: Any, cells: np.ndarray, name: str) -> _Reading:
        """The numbers in `data`, and whether its labels told where the `cells` are.

        If they did, the numbers are those of the `cells`, shaped ``(time, cells)`` or ``(cells,)``.
        Otherwise they are all of `data`, with time first.
        """
        table = hasattr(data, "columns") or isinstance(data, pd.Series)
        field = _table(data) if table else data
        if isinstance(field, xr.Dataset):
            variable = self.variable if self.variable in field.data_vars else None
            field = labelled.field_of(field, variable, None, "dataset[name]")
        if hasattr(data, "toarray"):
            raise InvalidInputError(
                f"{name} is sparse, so zeros cannot be told from missing values; "
                "pass a dense array, with NaN for what is missing"
            )
        if not isinstance(field, xr.DataArray):
            return _numbers(data, name), False
        keys = self._keys(field, table, cells)
        if not keys:
            return self._by_position(field, cells, name)
        space = {dim: field.sizes[dim] for key in keys for dim in key.given.dims}
        rest = [dim for dim in field.dims if dim not in space]
        if sum(field.sizes[dim] > 1 for dim in rest) > 1 or set(rest) & set(self.sizes):
            raise self._other_dimensions(field, name)
        places = _locate(keys, space, cells, name)
        values = field.transpose(*rest, *space).values
        times = [int(np.prod(values.shape[: len(rest)]))] if rest else []
        values = values.reshape(*times, int(np.prod(list(space.values()))))
        return _numbers(values[..., places], name), True

    def _keys(self, field: xr.DataArray, table: bool, cells: np.ndarray) -> list[_Key]:
        """The labels that `field` shares with the snapshots; none unless they tell cells apart."""
        if not self.sizes or (_unnamed(field.dims) and not field.coords):
            return []
        given = _coordinates(field)
        shared = {name: item for name, item in self.coords.items() if name in given}
        if table or self.table:  # their labels may be mere defaults, which `_station_keys` knows
            shared.pop(_COLUMN, None)
        # Along a dimension with an index or names, other coordinates only describe the cells.
        naming = {name: item for name, item in shared.items() if _names_cells(item)}
        named = {item.dims for item in naming.values()}
        shared = naming | {name: item for name, item in shared.items() if item.dims not in named}
        keys = [_Key(name, _flat(item, self.sizes), given[name]) for name, item in shared.items()]
        if not keys and len(self.sizes) == 1:
            keys = self._station_keys(field, table, cells)
        if keys and (_in_order(keys, cells) or _distinct(keys)):
            return keys
        # Without coordinates, a dimension's name and length are all that can be matched.
        for dim, size in self.sizes.items():
            along = _COLUMN if table and len(self.sizes) == 1 else dim
            if field.sizes.get(along) == size and (keys or not table):
                known = _flat(xr.Variable(dim, np.arange(size)), self.sizes)
                own = [item.values for item in shared.values() if item.dims == (dim,)]
                if not any(pd.Index(values).is_unique for values in own):
                    keys.append(_Key(f"{dim} number", known, xr.Variable(along, np.arange(size))))
        if keys and not _distinct(keys):
            raise self._other_dimensions(field, "the data")
        return keys

    def _station_keys(self, field: xr.DataArray, table: bool, cells: np.ndarray) -> list[_Key]:
        """The names of a list of stations, whatever their coordinate or axis is called."""
        times = {"time"} if table else {self.time, *labelled.time_dims(field)}
        pairs = [
            _Key("name", known.values, given)
            for known in self.coords.values()
            for given in _coordinates(field).values()
            if given.ndim == 1 and given.dims[0] not in times
        ]
        pairs = [key for key in pairs if _comparable(key, cells, table or self.table)]
        matches = [np.count_nonzero(_codes(key.known, key.given.values) >= 0) for key in pairs]
        return [pairs[np.argmax(matches)]] if pairs else []

    def _by_position(self, field: xr.DataArray, cells: np.ndarray, name: str) -> _Reading:
        """`read` for data whose labels tell at most which dimension is time."""
        times = [self.time] if self.time in field.dims else labelled.time_dims(field)[:1]
        if _unnamed(field.dims):
            return _numbers(field.values, name), False
        one_field = not times and field.ndim > 1 and field.shape == self.shape
        if (one_field or field.ndim > 2) and self.sizes and not _unnamed([self.time, *self.sizes]):
            raise self._other_dimensions(field, name)
        values = _numbers(field.transpose(*times, ...).values, name)
        return (values.ravel()[cells], True) if one_field else (values, False)

    def _other_dimensions(self, field: xr.DataArray, name: str) -> InvalidInputError:
        return InvalidInputError(
            f"the labels of {name}, with the dimensions {dict(field.sizes)}, do not tell which "
            f"cell is which: fit was given time and {self.sizes}; {_REMEDY}"
        )


def _table(table: Any) -> xr.DataArray:
    """A data frame, or one row of it, with the columns' labels as coordinates."""
    single = isinstance(table, pd.Series)
    columns = pd.Index(table.index) if single else table.columns
    columns = columns if isinstance(columns, pd.Index) else pd.Index(columns)
    levels = [name for name in columns.names if isinstance(name, str) and name != "time"]
    coords = {name: (_COLUMN, np.asarray(columns.get_level_values(name))) for name in levels}
    coords[_COLUMN] = (_COLUMN, np.asarray(columns.to_flat_index()))
    dims = [_COLUMN] if single else ["time", _COLUMN]
    labels = xr.Coordinates(coords, indexes={})
    return xr.DataArray(np.asarray(table), labels, dims, attrs={"time_dim": "time"})


def _coordinates(field: xr.DataArray) -> dict[str, xr.Variable]:
    """The coordinates by name. Latitude and longitude are known under any of their names."""
    kinds = {name: labelled.geographic(item) for name, item in field.coords.items()}
    found = {}
    for name, kind in kinds.items():
        stacked = name in field.dims and isinstance(field.indexes.get(name), pd.MultiIndex)
        if not stacked:
            unique = kind and list(kinds.values()).count(kind) == 1
            found[str(kind if unique else name)] = field.coords[name].variable
    return found


def _unnamed(dims: Sequence[Hashable]) -> bool:
    return list(dims) == [f"dim_{k}" for k in range(len(dims))]


def _flat(item: xr.Variable, sizes: dict[Any, int]) -> np.ndarray:
    return item.to_base_variable().set_dims(sizes).transpose(*sizes).values.ravel()


def _is_text(values: np.ndarray) -> bool:
    return all(isinstance(value, str | bytes) for value in values)


def _names_cells(item: xr.Variable) -> bool:
    if isinstance(item, xr.IndexVariable):
        return True
    return item.ndim == 1 and labelled.labels_of(item.values) is not None


def _comparable(key: _Key, cells: np.ndarray, table: bool) -> bool:
    """Whether two lists of labels are meant as names of the same stations."""
    known, given = key.known, key.given.values
    default = np.array_equal(given, np.arange(len(given)))
    if not table:
        numbered = given.dtype.kind in "iu" and not default and np.isin(given, known).all()
        return bool(numbered) or (_is_text(known) and _is_text(given))
    # Labels that count from 0 are pandas' default, and name nothing unless both sides count.
    counts = known.dtype.kind in "iu" and np.array_equal(np.sort(known), np.arange(len(known)))
    if default:
        return counts and bool(np.isin(known[cells], given).all())
    return given.dtype.kind in "iu" or not counts


def _distinct(keys: list[_Key]) -> bool:
    labels = pd.DataFrame({number: key.known for number, key in enumerate(keys)})
    return not labels.dropna().duplicated().any()


def _in_order(keys: list[_Key], cells: np.ndarray) -> bool:
    """Whether the data has just these cells, in this order."""
    along_one = len({key.given.dims for key in keys}) == 1
    return along_one and all(np.array_equal(key.known[cells], key.given.values) for key in keys)


def _codes(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A number for each label, or -1 if it is not known. Padding and encoding do not count."""

    def plain(label: Any) -> Any:
        label = label.decode(errors="replace") if isinstance(label, bytes) else label
        return label.strip() if isinstance(label, str) else label

    exact = {label: number for number, label in enumerate(known.tolist())}
    loose = {plain(label): number for label, number in exact.items()}
    return np.array([exact.get(label, loose.get(plain(label), -1)) for label in labels.tolist()])


def _scaled(name: str, known: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both lists as numbers that differ by less than 1 where the labels mean the same."""
    if {known.dtype.kind, given.dtype.kind} - set("fiu") or name == "name":
        return 2.0 * _codes(known, known), 2.0 * _codes(known, given)
    precision = max(np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0 for x in (known, given))
    ticks = np.unique(known[np.isfinite(known)]).astype(float)
    spacing = np.median(np.diff(ticks)) if len(ticks) > 1 else 1.0
    # Whole numbers must be equal; others may differ by round-off, or a thousandth of a cell.
    slack = max(precision * np.abs(ticks).max(initial=0), 1e-3 * spacing) if precision else 0.5
    given = given.astype(float)
    if name == "longitude" and len(ticks):
        west = ticks[0] - slack
        outside = (given < west) | (given > ticks[-1] + slack)
        given = np.where(outside, west + (given - west) % 360, given)
    return np.nan_to_num(known / float(slack), nan=1e30), np.nan_to_num(given / slack, nan=1e30)


def _locate(keys: list[_Key], space: dict[Any, int], cells: np.ndarray, name: str) -> np.ndarray:
    """Where each of the `cells` lies in the new data, flattened over `space`."""
    if _in_order(keys, cells):
        return np.arange(len(cells))
    known, given = zip(*(_scaled(key.name, key.known, _flat(key.given, space)) for key in keys))
    tree = KDTree(np.column_stack(given), balanced_tree=False)
    wanted = np.column_stack(known)[cells]
    # Matching labels differ by less than 1 in each key. The second nearest reveals a repeat.
    distances, places = tree.query(wanted, k=2, p=np.inf, distance_upper_bound=1)
    absent = np.isinf(distances[:, 0])
    tied = distances[:, 0] == distances[:, 1]
    for bad, fault in (absent, "lacks"), (tied, "repeats"):
        if bad.any():
            cell = cells[bad][0]
            label = ", ".join(f"{key.name} {key.known[cell]}" for key in keys)
            raise InvalidInputError(
                f"{name} {fault} {bad.sum()} of the {len(cells)} cells that are needed, such as "
                f"the one with {label}; {_REMEDY}, with NaN for what is missing"
            )
    return places[:, 0]


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype.kind == "O":
        values = np.where(pd.isna(values), np.nan, values)
    return array_with_gaps(values, name)
