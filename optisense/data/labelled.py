"""What an xarray object's labels say: which is the field, which axis is time, where cells lie."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InvalidInputError

if TYPE_CHECKING:
    import xarray

_TIME_NAME = re.compile(
    r"(.*_)?x?times?(_.*|\d+)?|t|date(time)?|timestamp|(time)?step|snapshot|frame", re.I
)
_CALENDAR_NAME = re.compile(r"year|month|week|day|hour|sample|record|dim_0", re.I)
_STATION_NAME = re.compile(r"(station|site|sensor)s?(_?(name|id|code)s?)?|names?", re.I)
_HELPER_LINKS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")

# Only names that are known to be geographic pass, so "grid_longitude" and "rlon" of a rotated pole
# do not.
_GEOGRAPHIC = (
    r"(nav_|geo_?|station[_ ]|site[_ ]|[xtu])?{}s?"
    r"(_(rho|psi|[uvtne]|deg|dd)|_?\d+| ?[(\[](deg|°).*)?"
)
LONGITUDE = re.compile(_GEOGRAPHIC.format("(lon|lng|long|longitude)"), re.I)
LATITUDE = re.compile(_GEOGRAPHIC.format("(lat|latitude)"), re.I)
GRID_PREFIX = "grid_"
_OF_GRID = re.compile(
    r"(?<![a-z-])(rotated|projected|projection|grid[_ ](lat|lon))|easting|northing", re.I
)
_NO_DEGREES = re.compile(r"[\d.e ]*(k?m|(kilo)?met(er|re)s?|f(ee|oo)?t|(micro)?rad(ians?)?)", re.I)


def listing(names: Iterable[Any]) -> str:
    return ", ".join(repr(str(name)) for name in names) or "none"


def field_of(
    dataset: xarray.Dataset, variable: str | None, time_dim: str | None, remedy: str
) -> xarray.DataArray:
    """The named variable of a dataset, or else its only field. `remedy` tells how to name one."""
    fields = _fields(dataset, variable, time_dim)
    if len(fields) > 1:
        raise InvalidInputError(
            f"there are several fields ({listing(fields)}); choose one with {remedy}"
        )
    return _placed(dataset, fields)[fields[0]]


def vector_field_of(
    dataset: xarray.Dataset, time_dim: str | None, component_dim: Hashable | None
) -> tuple[xarray.DataArray, Hashable | None]:
    """A dataset's only field, or all its fields as the components of one.

    Also returns the dimension of the components.
    """
    fields = _fields(dataset, None, time_dim)
    grids = {frozenset(dataset[name].dims) for name in fields}
    if len(fields) == 1 or component_dim is not None or len(grids) > 1:
        remedy = (
            "dataset[name], or components on one grid with dataset[[name, ...]] and no "
            "component_dim"
        )
        return field_of(dataset, None, time_dim, remedy), component_dim
    attributes = [dataset[name].attrs for name in fields]
    units = {str(attrs["units"]) for attrs in attributes if "units" in attrs}
    if len(units) > 1:
        raise InvalidInputError(
            f"there are several fields ({listing(fields)}) in different units "
            f"({listing(sorted(units))}); choose one with dataset[name], or scale them and give "
            "them the same units to use them as components"
        )
    # Longer than any name in the dataset, so that it clashes with none.
    dim = "component" + "_" * max(len(str(name)) for name in (*dataset.dims, *dataset.variables))
    components = _placed(dataset, fields)[fields]
    field = components.to_dataarray(dim, ", ".join(map(str, fields))).transpose(..., dim)
    field.attrs = {"units": units.pop()} if units else {}
    return field, dim


def _placed(dataset: xarray.Dataset, fields: list[Any]) -> xarray.Dataset:
    """The dataset with latitude, longitude, grid mapping and stations' names as coordinates.

    Files often store these as plain variables.
    """
    others = {name: item for name, item in dataset.data_vars.items() if name not in fields}
    mappings = {word for name in fields for word in _mapping_names(dataset[name])}
    places = [
        name
        for name, item in others.items()
        if geographic(item) or _STATION_NAME.fullmatch(str(name))
    ]
    projections = [name for name in others if name in mappings and not others[name].ndim]
    return dataset.set_coords(places + projections)


def _fields(dataset: xarray.Dataset, variable: str | None, time_dim: str | None) -> list[Any]:
    # Variables that another one names as its bounds, quality flags and the like are no fields.
    helpers = {
        word
        for item in dataset.variables.values()
        for link in _HELPER_LINKS
        for word in str(item.attrs.get(link, item.encoding.get(link, ""))).split()
    }
    fields = [
        name
        for name, item in dataset.data_vars.items()
        if item.ndim >= 2
        and item.dtype.kind in "fiuc"
        and name not in helpers
        and not re.search(r"(^|_)(bnds|bounds)($|_)", str(name), re.I)
        and geographic(item) is None
    ]
    if variable is not None:
        if variable not in dataset.data_vars:
            raise InvalidInputError(
                f"there is no variable {variable!r}; the fields are: {listing(fields)}"
            )
        fields = [variable]
    moving = [
        name
        for name in fields
        if (time_dim in dataset[name].dims if time_dim else time_dims(dataset[name]))
    ]
    fields = moving or fields
    if not fields:
        raise InvalidInputError(
            "no variable is a field of numbers over time and space; the variables are: "
            f"{listing(dataset.data_vars)}"
        )
    return fields


def time_dim_of(field: xarray.DataArray, time_dim: str | None, remedy: str) -> Hashable:
    """The named dimension, or else the only one that is labelled as time."""
    subject = "the field" if field.name is None else repr(str(field.name))
    if time_dim is not None:
        if time_dim not in field.dims:
            raise InvalidInputError(
                f"{subject} has no dimension {time_dim!r}; it has {listing(field.dims)}"
            )
        return time_dim
    found = time_dims(field)
    if len(found) != 1:
        cause = "several dimensions that look" if found else "no dimension that looks"
        raise InvalidInputError(
            f"{subject} has {cause} like time among {listing(found or field.dims)}; name it with "
            f"{remedy}"
        )
    return found[0]


def time_dims(field: xarray.DataArray) -> list[Hashable]:
    """The dimensions with the strongest evidence of being time."""
    # `read_snapshots` leaves this attribute where the user had to name the dimension.
    if str(field.attrs.get("time_dim")) in field.dims:
        return [field.attrs["time_dim"]]
    dated = [item.dims[0] for item in field.coords.values() if item.ndim == 1 and _is_time(item)]
    named = [dim for dim in field.dims if _TIME_NAME.fullmatch(str(dim))]
    hinted = [dim for dim in field.dims if _CALENDAR_NAME.fullmatch(str(dim))]
    dated_axes = [dim for dim in dated if dim in field.coords and _is_time(field[dim])]
    found = list(dict.fromkeys(dated_axes + named or dated)) or hinted
    return [dim for dim in found if field.sizes[dim] > 1] or found


def _is_time(item: xarray.DataArray) -> bool:
    return (
        item.dtype.kind in "Mm"
        or (item.dtype.kind == "O" and item.size > 0 and hasattr(item.values.flat[0], "timetuple"))
        or str(item.attrs.get("axis")).upper() == "T"
        or str(item.attrs.get("standard_name")) == "time"
        or " since " in str(item.attrs.get("units"))
    )


def times_of(field: xarray.DataArray, dim: Hashable) -> np.ndarray | None:
    """The snapshots' times as numbers in any one unit, or None if they are not given."""
    if dim not in field.coords or not field.sizes[dim]:
        return None
    times = field[dim].values
    if times.dtype.kind in "Mm":
        times = (times - times[0]) / np.timedelta64(1, "s")
    elif hasattr(times[0], "timetuple"):
        times = np.array([(time - times[0]).total_seconds() for time in times])
    return times.astype(float) if times.dtype.kind in "fiu" and np.isfinite(times).all() else None


def geographic(item: Any) -> str | None:
    """``"latitude"`` or ``"longitude"``, if that is what a variable holds."""
    units = str(item.attrs.get("units")).lower()
    for kind, name, compass in (
        ("latitude", "lat(itude)?", "n(orth)?"),
        ("longitude", "lon(g|gitude)?", "e(ast)?"),
    ):
        if (
            str(item.attrs.get("standard_name")) == kind
            or re.fullmatch(f"degrees?_?{compass}", units)
            or re.fullmatch(f"(nav_|x)?{name}s?", str(item.name), re.I)
        ):
            return kind
    return None


def _mapping_names(field: xarray.DataArray) -> list[str]:
    mapping = field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", ""))
    return str(mapping).replace(":", " ").split()


def _of_grid(item: xarray.DataArray, field: xarray.DataArray) -> bool:
    """Whether a coordinate is labelled as rotated or projected (CF conventions, section 5.6)."""
    standard, long = (str(item.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    if standard in ("latitude", "longitude"):
        return False
    compass = re.fullmatch("degrees?_?(n|north|e|east)", str(item.attrs.get("units")), re.I)
    if _OF_GRID.search(standard) or (_OF_GRID.search(long) and not (compass and item.ndim > 1)):
        return True
    # A grid mapping is about the grid's own axes; true positions on such a grid vary along both.
    if item.ndim != 1 or field.ndim < 3:
        return False
    mappings = [str(other.attrs.get("grid_mapping_name", "")) for other in field.coords.values()]
    if any("rotated" in name for name in (*mappings, *_mapping_names(field))):
        return True
    return not compass and any(name not in ("", "latitude_longitude") for name in mappings)


def _axis_name(item: xarray.DataArray, field: xarray.DataArray) -> str:
    """A coordinate's name, marked as the grid's own if it would wrongly pass for true degrees."""
    name = str(item.name)
    passes = LONGITUDE.fullmatch(name.strip()) or LATITUDE.fullmatch(name.strip())
    other_units = _NO_DEGREES.fullmatch(str(item.attrs.get("units")).strip())
    only_indices = name not in field.coords or field[name].dtype.kind not in "fiu"
    if passes and (only_indices or other_units or _of_grid(item, field)):
        return GRID_PREFIX + name
    return name


def names_of(field: xarray.DataArray, space: Sequence[Any]) -> tuple[str, ...] | None:
    """The labels of a list of stations, if it has any that tell them apart."""
    if len(space) != 1:
        return None
    along = [item for item in field.coords.values() if item.dims == tuple(space)]
    # The dimension's own coordinate comes first, and then one that CF marks as an identifier.
    along.sort(key=lambda item: (item.name != space[0], "cf_role" not in item.attrs))
    labels = (labels_of(item.values) for item in along if item.dtype.kind in "USOT")
    return next(filter(None, labels), None)


def labels_of(values: Iterable[Any]) -> tuple[str, ...] | None:
    """The values as names, if they are distinct strings."""
    labels = [
        value.decode(errors="replace") if isinstance(value, bytes) else value for value in values
    ]
    if all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels):
        return tuple(str(label).strip() for label in labels)
    return None


def coordinates_of(field: xarray.DataArray, space: list[str]) -> dict[str, np.ndarray]:
    """The cells' coordinates by name, each shaped like the grid, in the order of `space`."""
    usable = [
        item
        for item in field.coords.values()
        if item.ndim and set(item.dims) <= set(space) and item.dtype.kind in "fiu"
    ]
    joint = _joint_coordinates(sorted(usable, key=lambda item: _of_grid(item, field)))
    sizes = {dim: field.sizes[dim] for dim in space}
    columns = {}
    for dim in space:
        items = [item for item in joint if dim in item.dims]
        if not items:
            along = [item for item in usable if item.dims == (dim,)]
            items = [item for item in along if item.name == dim]
            if not items and len(along) == 1:
                items = along
        # A dimension with no coordinate is counted.
        for item in items or [field[dim].copy(data=np.arange(sizes[dim]))]:
            spread = item.variable.set_dims(sizes).transpose(*space)
            columns[_axis_name(item, field)] = spread.values
    return columns


def _joint_coordinates(usable: list[xarray.DataArray]) -> list[xarray.DataArray]:
    """Coordinates that only together place a cell, as on a curvilinear grid or at stations."""
    latitudes = [item for item in usable if geographic(item) == "latitude"]
    longitudes = [item for item in usable if geographic(item) == "longitude"]
    if latitudes and longitudes:
        return [latitudes[0], longitudes[0]]
    # A dimension that is itself a measured distance needs no others; one that only counts does.
    measured = {
        item.name
        for item in usable
        if item.dims == (item.name,) and (item.dtype.kind == "f" or "units" in item.attrs)
    }
    extra = [item for item in usable if item.dims != (item.name,) and not measured & set(item.dims)]
    cartesian = [
        item for item in extra if re.fullmatch(r"[xyz](c|_.*)?|.*_[xyz]", str(item.name), re.I)
    ]
    if len(cartesian) in (2, 3):
        return sorted(cartesian, key=lambda item: str(item.name).lower())
    curved = [item for item in extra if item.ndim > 1]
    return curved if curved and all(item.ndim == len(curved) for item in curved) else []
