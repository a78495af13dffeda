"""What ``select`` and ``map`` share: from flags to sensors and constraints, and their table."""

from __future__ import annotations

import argparse
import dataclasses
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import optisense as osn

from .._checks import integer, number
from ..io.fields.sources import own_sensors
from ..io.results.export import geographic_columns
from ..io.siting.matching import Offer, offer_of
from ..io.siting.regions import Naming, unplaced
from .options import SELECTORS
from .terminal import printable

if TYPE_CHECKING:
    import pandas

    from ..spaces.constraints import Constraint

TEXT = ("encoding", "decimal")
SNAPSHOTS = ("time_dim", "stations", "sheet", "dayfirst", "uneven", "missing", "where")


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def given(args: argparse.Namespace, keywords: Iterable[str]) -> dict[str, Any]:
    return {key: getattr(args, key) for key in keywords if getattr(args, key) is not None}


@contextmanager
def blamed(culprit: str) -> Iterator[None]:
    try:
        yield
    except osn.InvalidInputError as error:
        raise osn.InvalidInputError(f"{culprit}: {error}") from None


def selector_of(args: argparse.Namespace) -> osn.Selector:
    """The selector, after the shared checks that need no data."""
    if args.n_sensors is not None:
        integer(args.n_sensors, "--n-sensors")
    for key, value in given(args, ("budget", "noise_variance")).items():
        number(value, flag(key), zero=True)
    if args.min_distance is not None:
        number(args.min_distance[0], "--min-distance", zero=True)
    selector = SELECTORS[args.selector]()
    settings = {"seed": integer(args.seed, "--seed", 0), "progress": args.progress}
    if args.time_limit is not None:
        if not hasattr(selector, "time_limit"):
            raise osn.InvalidInputError(
                "--time-limit is for the selectors auto and branch-and-bound"
            )
        settings["time_limit"] = number(args.time_limit, "--time-limit", zero=True)
    known = {name: value for name, value in settings.items() if hasattr(selector, name)}
    return dataclasses.replace(selector, **known)


@dataclasses.dataclass(frozen=True)
class Siting:
    """Where sensors may go, as the flags and the table of sites say."""

    offer: Offer
    sensors: osn.SensorModel
    naming: Naming
    constraints: list[Constraint]

    @classmethod
    def of(
        cls,
        args: argparse.Namespace,
        system: osn.System,
        table: pandas.DataFrame | None,
        outputs: dict[str, Path],
    ) -> Siting:
        with blamed(f"--sites {args.sites}"):
            offer = Offer(system, {}) if table is None else offer_of(table, system)
        if args.noise_variance is not None and "noise_variance" in offer.keywords:
            raise osn.InvalidInputError(
                f"{args.sites} gives the noise variances, and so does --noise-variance; keep one"
            )
        sensors = own_sensors(system, offer.keywords | given(args, ["noise_variance"]))
        naming = Naming.of(offer.system, sensors, offer.axes)
        constraints = [*offer.constraints, *_constraints(args, naming)]
        if args.min_distance is not None and unplaced(system):
            raise osn.InvalidInputError(
                "--min-distance needs the stations' coordinates; give them with --stations"
            )
        if "export" in outputs and outputs["export"].suffix.lower() == ".geojson":
            _check_geographic(offer)
        return cls(offer, sensors, naming, constraints)

    @property
    def unlisted(self) -> int:
        """The number of sites that the table leaves out."""
        return sum(len(rule.indices) for rule in self.offer.constraints)


def _constraints(args: argparse.Namespace, naming: Naming) -> Iterator[Constraint]:
    if args.budget is not None:
        yield osn.Budget(args.budget)
    if args.min_distance is not None:
        yield osn.MinDistance(*args.min_distance)
    for key, rule in ("require", osn.Require), ("exclude", osn.Exclude):
        for sites in getattr(args, key):
            with blamed(flag(key)):
                yield rule(naming.region(sites))
    for sites, limits in args.region_limit:
        with blamed("--region-limit"):
            if not re.fullmatch("[0-9]{1,9}(:[0-9]{0,9})?|:[0-9]{1,9}", limits):
                raise osn.InvalidInputError(
                    f"the count must be like 1:3, 1:, :3 or 2, but is {limits!r}"
                )
            least, most = limits.split(":") if ":" in limits else (limits, limits)
            region = naming.region(sites)
            yield osn.RegionLimit(region, int(least or 0), int(most) if most else None)


def _check_geographic(offer: Offer) -> None:
    import pandas

    grid = offer.system.site_grid
    axes = list(offer.axes or (grid.axes if grid is not None else ()))
    try:
        geographic_columns(axes, pandas.DataFrame(dict(zip(axes, offer.system.site_positions().T))))
    except osn.InvalidInputError:
        raise osn.InvalidInputError(
            "--export: GeoJSON needs longitude and latitude in degrees, but the coordinates are "
            f"{axes or 'missing'}; export .csv, or pass --stations a table with longitude and "
            "latitude columns"
        ) from None


def sensor_lines(record: dict[str, Any], placed: bool) -> list[str]:
    columns = [["index", *map(str, record["indices"])]]
    if record["names"]:
        columns.append(["name", *map(printable, record["names"])])
    for axis, values in zip(record["axes"] or (), zip(*record["positions"])):
        if placed and axis != "index":
            columns.append([printable(axis), *(f"{value:.7g}" for value in values)])
    if max(record.get("weights", ()), default=1) > 1:
        columns.append(["repeats", *(f"{count:.0f}" for count in record["weights"])])
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns)]
