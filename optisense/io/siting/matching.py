"""A table of sites, matched to a system's own by name, index or position."""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._warning import warn
from ...errors import InvalidInputError
from ...spaces.constraints import Exclude
from ...systems.base import System
from ..formula import suggestion
from .regions import Naming
from .sites import COORDINATES
from .stations import station_key

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Offer:
    """What a table says about the candidates.

    Attributes:
        system: The system, with the table's positions if it had none.
        keywords: For `PointSensors`.
        constraints: Exclude the sites that the table leaves out.
        axes: The table's names for the coordinates, if they became the system's.
    """

    system: Any
    keywords: dict[str, Any]
    constraints: tuple[Exclude, ...] = ()
    axes: tuple[str, ...] | None = None

    def agrees(self, other: Offer) -> bool:
        """Whether one sensor model and one set of constraints serve both."""
        mine, theirs = (
            [*offer.keywords.values(), *(c.indices for c in offer.constraints)]
            for offer in (self, other)
        )
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))


def offer_of(table: pandas.DataFrame, system: System) -> Offer:
    """The candidates of a table from `read_sites`.

    On a system that can be read anywhere, coordinates make new candidates, counted by row.
    Otherwise the rows pick among the system's sites, which keep their numbers.
    """
    axes = tuple(name for name in COORDINATES if name in table)
    points = table[list(axes)].to_numpy(float)
    columns = {
        name: table[name].to_numpy(float) for name in ("price", "noise_variance") if name in table
    }
    names = [str(name) for name in table["name"]] if "name" in table else None
    own = system.site_positions()
    if axes and "index" not in table and own.size and system.contains_points(own[:1]) is not None:
        return Offer(system, {"points": points, **columns, **({"names": names} if names else {})})

    first: Any = system.scenario_systems[0]
    sites, size = system.site_numbering(
        len(own) or (first.C.shape[0] if hasattr(first, "C") else len(first.factors("state")))
    )
    naming = Naming.of(system)
    if names and naming.names:
        indices = _by_name(names, naming)
    elif "index" in table:
        indices = table["index"].to_numpy(int)
    elif axes and own.size:
        indices = sites[_by_position(points, axes, system, naming)]
    elif len(table) in (size, len(sites)):
        indices = np.arange(size) if len(table) == size else sites
    else:
        raise InvalidInputError(
            f"the table has {len(table)} rows for {len(sites)} sites, and nothing to match them "
            "by; add a column 'index', or give a row for each site in order"
        )
    _check_rows(indices, sites, size, names)

    # The sites that the table leaves out are excluded, so any valid value will do for them.
    keywords: dict[str, Any] = {
        name: _spread(values, indices, np.full(size, values.max()))
        for name, values in columns.items()
    }
    if names and not naming.names:
        numbered = np.array([f"#{i}" for i in range(size)], object)
        keywords["names"] = _spread(names, indices, numbered).tolist()
    left_out = np.setdiff1d(sites, indices)
    if axes and not own.size:
        if left_out.size:
            raise InvalidInputError(
                f"the system has no positions, and the table gives none for site {left_out[0]}; "
                f"list all {len(sites)} sites, or drop the coordinates"
            )
        system = copy.copy(system)
        system.positions = points[np.argsort(indices)]
        return Offer(system, keywords, axes=axes)
    return Offer(system, keywords, (Exclude(left_out),) if left_out.size else ())


def _spread(values: ArrayLike, indices: np.ndarray, filler: np.ndarray) -> np.ndarray:
    filler[indices] = values
    return filler


def _check_rows(indices: np.ndarray, sites: np.ndarray, size: int, names: list[str] | None) -> None:
    seen: dict[int, str] = {}
    for row, (index, usable) in enumerate(zip(indices.tolist(), np.isin(indices, sites))):
        label = repr(names[row]) if names else f"row {row + 1}"
        if not 0 <= index < size:
            raise InvalidInputError(
                f"{label} has the index {index}, outside the range 0 to {size - 1}"
            )
        if index in seen:
            raise InvalidInputError(
                f"{seen[index]} and {label} are both site {index}; keep one of them"
            )
        if not usable and len(indices) < size:
            raise InvalidInputError(
                f"{label} is site {index}, which has no data; remove it from the table"
            )
        seen[index] = label


def _by_name(names: list[str], naming: Naming) -> np.ndarray:
    known = defaultdict(list)
    for index, name in enumerate(naming.names):
        known[station_key(name)].append(index)
    indices = []
    for name in names:
        alike = known.get(station_key(name), [])
        found = [index for index in alike if naming.names[index] == name] or alike
        if not found:
            raise InvalidInputError(
                f"the data has no station {name!r}; "
                f"{suggestion(name, naming.names, 'stations', 12)}"
            )
        if len(found) > 1:
            raise InvalidInputError(
                f"the sites {found} are all named {name!r}; use a column 'index' instead of names"
            )
        indices += found
    return np.array(indices)


def _by_position(
    points: np.ndarray, axes: tuple[str, ...], system: System, naming: Naming
) -> np.ndarray:
    """The site at each point.

    On a grid that is the cell that holds the point, and elsewhere a site that it all but coincides
    with.
    """
    from scipy.spatial import KDTree

    own, grid = system.site_positions(), system.site_grid
    order = [naming.axes.get(name, -1) for name in axes]
    if sorted(order) != list(range(own.shape[1])):
        theirs = ", ".join(grid.axes if grid is not None else "xyz"[: own.shape[1]])
        raise InvalidInputError(
            f"the table has the coordinates {', '.join(axes)}, and the data has {theirs}; add a "
            "column 'index'"
        )
    points = points[:, np.argsort(order)]
    if "longitude" in axes:
        # Shift by whole turns to the data's own range, which may be 0 to 360 or -180 to 180.
        column = naming.axes["longitude"]
        middle = (own[:, column].min() + own[:, column].max()) / 2
        points[:, column] -= 360 * np.round((points[:, column] - middle) / 360)
    tree = KDTree(own)
    distances, rows = tree.query(points)
    if grid is not None and grid.backdrop.ndim > 1:
        steps = [
            np.linalg.norm(np.diff(grid.positions, axis=k), axis=-1)
            for k in range(grid.backdrop.ndim)
        ]
        # Just over half the diagonal of the largest cell.
        reach = 0.501 * np.linalg.norm([np.nanmax(step, initial=0) for step in steps])
    else:
        # A tenth of the way from the site to its nearest neighbour.
        reach = 0.1 * tree.query(own[rows], 2)[0][:, 1]
    if (far := np.flatnonzero(distances > reach)).size:
        raise InvalidInputError(
            f"row {far[0] + 1}, at {points[far[0]].tolist()}, is at no site with data; the "
            f"nearest is at {own[rows[far[0]]].tolist()}, so move it there or remove it"
        )
    if moved := np.count_nonzero(distances > 1e-3 * reach):
        warn(
            f"{moved} of the table's {len(points)} sites were moved to the nearest site with "
            f"data, by up to {distances.max():.3g}"
        )
    return rows
