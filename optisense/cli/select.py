"""``optisense select``: sensors for the snapshots, matrices or covariance in a file."""

from __future__ import annotations

import argparse
import dataclasses
import json
import re
import textwrap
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
from ..io.results.record import design_record
from ..io.siting.regions import Naming, unplaced
from .options import CRITERIA, OUTPUTS, add_options
from .outputs import checked_outputs, write_outputs
from .siting import SNAPSHOTS, TEXT, Siting, blamed, flag, given, selector_of, sensor_lines
from .structure import STRUCTURE_FLAGS, add_structure_options, structure_of
from .study_values import stored_array
from .terminal import Progress, in_flags, show

if TYPE_CHECKING:
    import pandas
    import xarray


_EXAMPLES = """\
examples:
  optisense select sst.nc -n 10 --plot sensors.png
  optisense select wind.csv --stations stations.csv -n 4 --require DUB --report out.html
  optisense select wind.csv --sites prices.csv --budget 5000 --export layout.csv
  optisense select model.mat -n 3 --candidates states --criterion kalman --json
  optisense select covariance.csv -n 15 --criterion entropy --noise-variance 0
"""
_MATRICES = ("dt", "candidates")
_DYNAMICS = ("time_dim", "dayfirst", "uneven", "missing", "where", *_MATRICES, "horizon", "rank")
_MESHES = (".msh", ".inp", ".vtk", ".vtu", ".xdmf")
_NOISELESS = ("entropy", "mutual-information")
_KEYWORDS = (
    *TEXT,
    *SNAPSHOTS,
    *_MATRICES,
    "variable",
    "max_bytes",
    "horizon",
    "rank",
    "prior",
    "noise_variance",
    "repeats",
)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "select",
        help="choose sensors for the snapshots, matrices or covariance in a file",
        usage="%(prog)s FILE (-n N | --budget TOTAL) [options]",
        description="Choose the sites that best observe a field or a linear system, and prove how\n"
        "close to the best possible they are. A reduced model is fitted to snapshots,\n"
        "and the sensors recover its state. To map the field itself, use 'optisense map'.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_options(parser)
    add_structure_options(parser)
    flags = {key: flag(key) for key in (*_KEYWORDS, "n_sensors", "estimate")}
    flags["positions"] = "--sites"
    parser.set_defaults(run=partial(run, parser), reword=in_flags(flags | STRUCTURE_FLAGS))


def run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    if args.n_sensors is None and args.budget is None:
        parser.error("give the number of sensors with -n, or a --budget")
    progress, selector = Progress(args.progress), _selector(args)
    prior_file = args.prior if isinstance(args.prior, Path) else None
    inputs = args.file, args.stations, args.sites, prior_file, _weight_file(args)
    outputs = checked_outputs({name: getattr(args, name) for name in OUTPUTS}, inputs)
    with blamed("--prior"):
        prior = args.prior if prior_file is None else stored_array(prior_file)
    table = None if args.sites is None else osn.read_sites(args.sites, **given(args, TEXT))

    system, facts = _system(args, table, progress)
    siting = Siting.of(args, system, table, outputs)
    offer, naming = siting.offer, siting.naming

    progress("working out what each candidate can tell")
    with blamed("--weight"):
        criterion = _criterion(args, offer.system, naming)
    problem = osn.Problem(
        offer.system,
        _repeated(siting.sensors, args.repeats),
        criterion,
        args.n_sensors,
        args.estimate,
        prior,
        siting.constraints,
    )
    facts["candidates"] = len(problem.candidates) - siting.unlisted
    progress(f"searching among {facts['candidates']} candidates")
    design = selector.select(problem)

    record = design_record(design) | facts | ({"axes": list(offer.axes)} if offer.axes else {})
    priced = args.budget is not None or "price" in offer.keywords
    if args.json:
        show([json.dumps(record, allow_nan=False)])
    else:
        show(_summary(record, args.file, priced, not unplaced(system)))
        if "question" in facts:
            show(["", *textwrap.wrap(facts["question"], 88)])
    write_outputs(design, outputs, lambda: design.plot().figure, offer.axes, progress)
    if record["value"] is None:
        singular = design.outcome is osn.Outcome.SINGULAR
        remedy = ". --prior gives a prior, and --rank a smaller model" if singular else ""
        raise osn.OptiSenseError(design.status + remedy)
    return 0


def _repeated(sensors: osn.SensorModel, repeats: int | None) -> osn.SensorModel:
    if repeats is None:
        return sensors
    if not isinstance(sensors, osn.PointSensors):
        raise osn.InvalidInputError(
            f"--repeats is for point sensors, and this file has {type(sensors).__name__}; "
            "leave it out"
        )
    return dataclasses.replace(sensors, repeats=repeats)


def _selector(args: argparse.Namespace) -> osn.Selector:
    """The selector, after the checks that need no data."""
    if args.rank is not None:
        integer(args.rank, "--rank")
    if args.repeats is not None:
        integer(args.repeats, "--repeats")
    if args.noise_variance == 0 and args.criterion not in _NOISELESS:
        raise osn.InvalidInputError(
            "--noise-variance must be a positive number, unless --criterion is "
            + " or ".join(_NOISELESS)
        )
    if args.dt is not None:
        number(args.dt, "--dt", zero=True)
    return selector_of(args)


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
        if args.holds or timed or (is_market(args.file) and given(args, _DYNAMICS)):
            return None
    options = given(args, (*TEXT, "variable", "sheet", "max_bytes"))
    if (stored := stored_covariance(args.file, insist=told, **options)) is None:
        return None
    for key in given(args, _DYNAMICS):
        raise osn.InvalidInputError(
            f"{args.file} holds a covariance, to which {flag(key)} does not apply; leave it out, "
            "or say what else it is with --holds"
        )
    field = field_of(stored, args.stations, **given(args, TEXT))
    return field, {"variable": stored.variable, "rank": None, "holds": "covariance"}


def _system(
    args: argparse.Namespace, table: pandas.DataFrame | None, progress: Progress
) -> tuple[osn.System, dict[str, Any]]:
    """The file's model, and what the output says about it."""
    progress(f"reading {args.file}")
    if (found := structure_of(args) or _field(args)) is not None:
        return found
    matrices = args.holds == "system"
    if args.holds is None:
        matrices = holds_system(args.file, args.variable, args.max_bytes)
    for key in given(args, SNAPSHOTS if matrices else _MATRICES):
        held = "the matrices of a system" if matrices else "snapshots"
        raise osn.InvalidInputError(
            f"{args.file} holds {held}, to which {flag(key)} does not apply; leave it out"
        )
    if matrices:
        options = given(args, ("variable", "max_bytes", *_MATRICES, "horizon"))
        system: Any = osn.read_system(args.file, **options)
        rows = system.C.shape[0]
        if (args.n_sensors or 0) > rows * (args.repeats or 1) and rows < system.A.shape[0]:
            raise osn.InvalidInputError(
                f"-n is {args.n_sensors}, but the candidates are the rows of C, and it has "
                f"{rows}; lower -n, or choose among all {system.A.shape[0]} states with "
                "--candidates states"
            )
        if args.rank is not None:
            integer(args.rank, "--rank", 1, system.A.shape[0])
            progress(f"reducing {system.A.shape[0]} states to {args.rank}")
            purpose = "filter" if args.criterion == "kalman" else "gramian"
            noise = given(args, ["noise_variance"])
            system = system.reduced(args.rank, purpose=purpose, seed=args.seed, **noise)
        return system, {"variable": args.variable, "rank": getattr(system, "order", None)}
    field = _snapshots(args)
    price = table["price"] if table is not None and "price" in table else 1
    count = args.n_sensors or affordable(args.budget, price)
    progress(f"fitting a model to snapshots shaped {field.shape}")
    system = fitted(field, args.rank, count, horizon=args.horizon, seed=args.seed)
    variable = None if field.name is None else str(field.name)
    return system, {"variable": variable, "rank": len(system.A), "question": _question(args)}


def _snapshots(args: argparse.Namespace) -> xarray.DataArray:
    """The file's snapshots, with a word on what else it may hold."""
    options = given(args, ("variable", "max_bytes", *TEXT, *SNAPSHOTS))
    try:
        field = osn.read_snapshots(args.file, **options)
    except osn.InvalidInputError:
        if args.file.suffix.lower() not in _MESHES or not args.file.is_file():
            raise
        raise osn.InvalidInputError(
            f"{args.file} is a mesh, which needs an equation too; give it as the mesh of a "
            "heat-plate or advection-diffusion system in a study file, and use 'optisense run'"
        ) from None
    if args.holds is not None or args.time_dim is not None:
        return field
    if field.shape == (len(field),) * 2:
        warn(
            f"{args.file} holds a square array, which is taken as snapshots; say so with --holds "
            "snapshots, or check it as a covariance with --holds covariance"
        )
    if args.criterion == "mac":
        warn(
            f"{args.file} is taken as snapshots, to which modes are fitted; say so with --holds "
            "snapshots, or if it holds mode shapes, make them a regression system in a study file"
        )
    return field


def _question(args: argparse.Namespace) -> str:
    """What a design on snapshots is good for, and where to turn for a map."""
    aim = "recover the initial state of a noise-free model of the snapshots' leading modes"
    if args.criterion == "kalman":
        aim = "track a model of the snapshots' leading modes with a Kalman filter"
    elif args.estimate == "state":
        aim = "recover the snapshots' leading modes from one reading"
    return (
        f"These sensors are chosen to {aim}. The efficiency does not say how well they map the "
        "field. For that, use 'optisense map', which tests its layout on held-out snapshots."
    )


def _summary(record: dict[str, Any], file: Path, priced: bool, placed: bool) -> list[str]:
    """The lines that the command prints: a headline, the sensors, and how good they are."""
    subject = record["variable"] or file.name
    sites = "cells" if record["axes"] and not record["names"] else "sites"
    if "holds" in record:
        subject, sites = f"{subject}, read as a {record['holds']}", "sites"
    share = f"{len(record['indices'])} of {record['candidates']} {sites}"
    if (count := round(sum(record["weights"]))) > len(record["indices"]):
        share = f"{count} sensors at {share}"
    rank = f"rank {record['rank']}, " if record["rank"] else ""
    headline = f"{subject}: {share}, {rank}chosen by {record['selector']}"
    return [headline, "", *sensor_lines(record, placed), "", *_fact_lines(record, priced)]


def _fact_lines(record: dict[str, Any], priced: bool) -> list[str]:
    value = "infinite" if record["value"] is None else f"{record['value']:.6g}"
    facts = {
        "value": f"{value} ({record['criterion']})",
        "bound": "none proven" if record["bound"] is None else f"{record['bound']:.6g}",
        "efficiency": "unknown",
    }
    if record["efficiency"] is not None:
        share = rounded_down(record["efficiency"])
        facts["efficiency"] = f"at least {share:.2%}" if share < 1 else "100%"
    if priced:
        facts["price"] = f"{record['price']:.10g}"
    if record["reduction"]:
        wording = "{order} of {full_order} states, with an error of {error:.2g}"
        facts["reduction"] = wording.format(**record["reduction"])
    facts["status"] = record["status"]
    return [f"{name:12}{text}" for name, text in facts.items() if text]
