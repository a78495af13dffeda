"""``optisense select``: sensors for the snapshots, matrices or covariance in a file."""

from __future__ import annotations

import argparse
import dataclasses
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import optisense as osn

from .._checks import integer, number
from .._naming import rounded_down
from .._warning import warn
from ..io.atomic import as_path
from ..io.fields.covariance import field_of, stored_covariance
from ..io.fields.sources import affordable, fitted
from ..io.models.market import is_market
from ..io.models.matrices import holds_system
from ..io.results.export import geographic_columns
from ..io.results.record import design_record
from ..io.siting.matching import Offer, offer_of
from ..io.siting.regions import Naming, unplaced
from .options import CRITERIA, OUTPUTS, SELECTORS, add_options
from .outputs import checked_outputs, write_outputs
from .study_values import stored_array
from .terminal import Progress, in_flags, printable, show

if TYPE_CHECKING:
    import pandas

    from ..spaces.constraints import Constraint

_EXAMPLES = """\
examples:
  optisense select sst.nc -n 10 --plot sensors.png
  optisense select wind.csv --stations stations.csv -n 4 --require DUB --report out.html
  optisense select wind.csv --sites prices.csv --budget 5000 --export layout.csv
  optisense select model.mat -n 3 --candidates states --criterion kalman --json
  optisense select covariance.csv -n 15 --criterion entropy --noise-variance 0
"""
_TEXT = ("encoding", "decimal")
_SNAPSHOTS = ("time_dim", "stations", "sheet", "dayfirst", "uneven")
_MATRICES = ("dt", "candidates")
_DYNAMICS = ("time_dim", "dayfirst", "uneven", *_MATRICES, "horizon", "rank")
_NOISELESS = ("entropy", "mutual-information")
_KEYWORDS = (
    *_TEXT,
    *_SNAPSHOTS,
    *_MATRICES,
    "variable",
    "max_bytes",
    "horizon",
    "rank",
    "prior",
    "noise_variance",
)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "select",
        help="choose sensors for the snapshots, matrices or covariance in a file",
        usage="%(prog)s FILE (-n N | --budget TOTAL) [options]",
        description="Choose the sites that best observe a field or a linear system, and prove how\n"
        "close to the best possible they are. A reduced model is fitted to snapshots.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_options(parser)
    flags = {key: _flag(key) for key in (*_KEYWORDS, "n_sensors", "estimate")}
    flags["positions"] = "--sites"
    parser.set_defaults(run=partial(run, parser), reword=in_flags(flags))


def run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    if args.n_sensors is None and args.budget is None:
        parser.error("give the number of sensors with -n, or a --budget")
    progress, selector = Progress(args.progress), _selector(args)
    prior_file = args.prior if isinstance(args.prior, Path) else None
    inputs = args.file, args.stations, args.sites, prior_file, _weight_file(args)
    outputs = checked_outputs({name: getattr(args, name) for name in OUTPUTS}, inputs)
    with _blamed("--prior"):
        prior = args.prior if prior_file is None else stored_array(prior_file)
    table = None if args.sites is None else osn.read_sites(args.sites, **_given(args, _TEXT))

    system, facts = _system(args, table, progress)
    with _blamed(f"--sites {args.sites}"):
        offer = Offer(system, {}) if table is None else offer_of(table, system)
    if args.noise_variance is not None and "noise_variance" in offer.keywords:
        raise osn.InvalidInputError(
            f"{args.sites} gives the noise variances, and so does --noise-variance; keep one"
        )
    sensors = osn.PointSensors(**offer.keywords, **_given(args, ["noise_variance"]))
    naming = Naming.of(offer.system, sensors, offer.axes)
    constraints = [*offer.constraints, *_constraints(args, naming)]
    if args.min_distance is not None and unplaced(system):
        raise osn.InvalidInputError(
            "--min-distance needs the stations' coordinates; give them with --stations"
        )
    if "export" in outputs and outputs["export"].suffix.lower() == ".geojson":
        _check_geographic(offer)

    progress("working out what each candidate can tell")
    with _blamed("--weight"):
        criterion = _criterion(args, offer.system, naming)
    problem = osn.Problem(
        offer.system, sensors, criterion, args.n_sensors, args.estimate, prior, constraints
    )
    unlisted = sum(len(rule.indices) for rule in offer.constraints)
    facts["candidates"] = len(problem.candidates) - unlisted
    progress(f"searching among {facts['candidates']} candidates")
    design = selector.select(problem)

    record = design_record(design) | facts | ({"axes": list(offer.axes)} if offer.axes else {})
    priced = args.budget is not None or "price" in offer.keywords
    if args.json:
        show([json.dumps(record, allow_nan=False)])
    else:
        show(_summary(record, args.file, priced, not unplaced(system)))
    write_outputs(design, outputs, lambda: design.plot().figure, offer.axes, progress)
    if record["value"] is None:
        singular = design.outcome is osn.Outcome.SINGULAR
        remedy = " (--prior gives a prior, and --rank a smaller model)" if singular else ""
        raise osn.OptiSenseError(design.status + remedy)
    return 0


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _given(args: argparse.Namespace, keywords: Iterable[str]) -> dict[str, Any]:
    return {key: getattr(args, key) for key in keywords if getattr(args, key) is not None}


@contextmanager
def _blamed(flag: str) -> Iterator[None]:
    try:
        yield
    except osn.InvalidInputError as error:
        raise osn.InvalidInputError(f"{flag}: {error}") from None


def _selector(args: argparse.Namespace) -> osn.Selector:
    """The selector, after the checks that need no data."""
    for key, value in _given(args, ("n_sensors", "rank")).items():
        integer(value, _flag(key))
    if args.noise_variance == 0 and args.criterion not in _NOISELESS:
        raise osn.InvalidInputError(
            "--noise-variance must be a positive number, unless --criterion is "
            + " or ".join(_NOISELESS)
        )
    for key, value in _given(args, ("budget", "min_distance", "dt", "noise_variance")).items():
        number(value, _flag(key), zero=True)
    selector, seed = SELECTORS[args.selector](), integer(args.seed, "--seed", 0)
    return dataclasses.replace(selector, seed=seed) if hasattr(selector, "seed") else selector


def _weight_file(args: argparse.Namespace) -> Path | None:
    named = args.weight is not None and re.search(r"\.(np[yz]|mat|mtx|h5|hdf5)$", args.weight, re.I)
    return as_path(args.weight) if named else None


def _criterion(
    args: argparse.Namespace, system: osn.System, naming: Naming
) -> osn.Criterion | None:
    """The criterion that the flags ask for, or None for the system's own."""
    if args.weight is None:
        return None if args.criterion is None else CRITERIA[args.criterion]()
    if args.criterion not in (None, "posterior-variance") or not isinstance(
        system, osn.GaussianField
    ):
        raise osn.InvalidInputError(
            "it goes with a covariance and posterior-variance; leave it out"
        )
    if (file := _weight_file(args)) is not None:
        return osn.PosteriorVariance(stored_array(file))
    region, count = naming.region(args.weight), len(system.mean)
    if callable(region):
        return osn.PosteriorVariance(region)
    if (last := max(region, default=0)) >= count:
        raise osn.InvalidInputError(f"{last} is outside the range 0 to {count - 1}")
    return osn.PosteriorVariance(np.isin(np.arange(count), region))


def _field(args: argparse.Namespace) -> tuple[osn.System, dict[str, Any]] | None:
    """The Gaussian field and what the output says about it, if the file holds a covariance."""
    told = args.holds == "covariance"
    if not told:
        # Flags that speak of time show that a symmetric matrix is meant as something else.
        timed = args.time_dim is not None or args.criterion == "kalman"
        if args.holds or timed or (is_market(args.file) and _given(args, _DYNAMICS)):
            return None
    options = _given(args, (*_TEXT, "variable", "sheet", "max_bytes"))
    if (stored := stored_covariance(args.file, insist=told, **options)) is None:
        return None
    for key in _given(args, _DYNAMICS):
        raise osn.InvalidInputError(
            f"{args.file} holds a covariance, to which {_flag(key)} does not apply; leave it out, "
            "or say what else it is with --holds"
        )
    field = field_of(stored, args.stations, **_given(args, _TEXT))
    return field, {"variable": stored.variable, "rank": None, "holds": "covariance"}


def _system(
    args: argparse.Namespace, table: pandas.DataFrame | None, progress: Progress
) -> tuple[osn.System, dict[str, Any]]:
    """The file's model, and what the output says about it."""
    progress(f"reading {args.file}")
    if (found := _field(args)) is not None:
        return found
    matrices = args.holds == "system"
    if args.holds is None:
        matrices = holds_system(args.file, args.variable, args.max_bytes)
    for key in _given(args, _SNAPSHOTS if matrices else _MATRICES):
        held = "the matrices of a system" if matrices else "snapshots"
        raise osn.InvalidInputError(
            f"{args.file} holds {held}, to which {_flag(key)} does not apply; leave it out"
        )
    common = _given(args, ("variable", "max_bytes"))
    if matrices:
        system: Any = osn.read_system(args.file, **common, **_given(args, (*_MATRICES, "horizon")))
        if (args.n_sensors or 0) > (rows := system.C.shape[0]) and rows < system.A.shape[0]:
            raise osn.InvalidInputError(
                f"-n is {args.n_sensors}, but the candidates are the rows of C, and it has "
                f"{rows}; lower -n, or choose among all {system.A.shape[0]} states with "
                "--candidates states"
            )
        if args.rank is not None:
            integer(args.rank, "--rank", 1, system.A.shape[0])
            progress(f"reducing {system.A.shape[0]} states to {args.rank}")
            purpose = "filter" if args.criterion == "kalman" else "gramian"
            noise = _given(args, ["noise_variance"])
            system = system.reduced(args.rank, purpose=purpose, seed=args.seed, **noise)
        return system, {"variable": args.variable, "rank": getattr(system, "order", None)}
    field = osn.read_snapshots(args.file, **common, **_given(args, (*_TEXT, *_SNAPSHOTS)))
    if field.shape == (len(field),) * 2 and args.holds is None and args.time_dim is None:
        warn(
            f"{args.file} holds a square array, which is taken as snapshots; say so with --holds "
            "snapshots, or check it as a covariance with --holds covariance"
        )
    price = table["price"] if table is not None and "price" in table else 1
    count = args.n_sensors or affordable(args.budget, price)
    progress(f"fitting a model to snapshots shaped {field.shape}")
    system = fitted(field, args.rank, count, horizon=args.horizon, seed=args.seed)
    variable = None if field.name is None else str(field.name)
    return system, {"variable": variable, "rank": len(system.A)}


def _constraints(args: argparse.Namespace, naming: Naming) -> Iterator[Constraint]:
    if args.budget is not None:
        yield osn.Budget(args.budget)
    if args.min_distance is not None:
        yield osn.MinDistance(args.min_distance)
    for key, rule in ("require", osn.Require), ("exclude", osn.Exclude):
        for sites in getattr(args, key):
            with _blamed(_flag(key)):
                yield rule(naming.region(sites))
    for sites, limits in args.region_limit:
        with _blamed("--region-limit"):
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


def _summary(record: dict[str, Any], file: Path, priced: bool, placed: bool) -> list[str]:
    """The lines that the command prints: a headline, the sensors, and how good they are."""
    subject = record["variable"] or file.name
    sites = "cells" if record["axes"] and not record["names"] else "sites"
    if "holds" in record:
        subject, sites = f"{subject}, read as a {record['holds']}", "sites"
    share = f"{len(record['indices'])} of {record['candidates']} {sites}"
    rank = f"rank {record['rank']}, " if record["rank"] else ""
    headline = f"{subject}: {share}, {rank}chosen by {record['selector']}"
    return [headline, "", *_sensor_lines(record, placed), "", *_fact_lines(record, priced)]


def _sensor_lines(record: dict[str, Any], placed: bool) -> list[str]:
    columns = [["index", *map(str, record["indices"])]]
    if record["names"]:
        columns.append(["name", *map(printable, record["names"])])
    for axis, values in zip(record["axes"] or (), zip(*record["positions"])):
        if placed and axis != "index":
            columns.append([printable(axis), *(f"{value:.7g}" for value in values)])
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns)]


def _fact_lines(record: dict[str, Any], priced: bool) -> list[str]:
    value = "infinite" if record["value"] is None else f"{record['value']:.6g}"
    facts = {
        "value": f"{value} ({record['criterion']})",
        "bound": "none proven" if record["bound"] is None else f"{record['bound']:.6g}",
        "efficiency": "unknown",
    }
    if record["efficiency"] is not None:
        facts["efficiency"] = f"at least {rounded_down(record['efficiency']):.2%}"
    if priced:
        facts["price"] = f"{record['price']:.10g}"
    if record["reduction"]:
        wording = "{order} of {full_order} states, with an error of {error:.2g}"
        facts["reduction"] = wording.format(**record["reduction"])
    facts["status"] = record["status"]
    return [f"{name:12}{text}" for name, text in facts.items() if text]
