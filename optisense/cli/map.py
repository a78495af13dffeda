"""``optisense map``: the layout that maps a field best, tested on snapshots it has not seen."""

from __future__ import annotations

import argparse
import dataclasses
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import optisense as osn

from ..io.atomic import as_path
from ..io.siting.matching import offer_of
from ..io.siting.regions import Naming
from ..mapping.assessment import map_field
from ..mapping.request import Request
from .map_outputs import present
from .options import OUTPUTS, add_output, add_reading, add_search, add_siting
from .outputs import checked_outputs
from .siting import SNAPSHOTS, TEXT, Siting, blamed, flag, given, selector_of
from .study_kinds import fitted_field
from .study_values import matching
from .terminal import Progress, in_flags, typed_text

if TYPE_CHECKING:
    from ..fields.fitted import FittedField

_EXAMPLES = """\
examples:
  optisense map sst.nc -n 20 --seasonal --min-distance 500km --report report.html
  optisense map 'sst_*.nc' --target-error 0.4 --export layout.geojson
  optisense map wind.csv --stations stations.csv --network DUB,VAL,MAL --add 2
  optisense map pm10.csv --stations stations.csv --network all --close 10 --save model.osn
  optisense reconstruct model.osn readings.csv --output maps.nc
"""
_READING = (*TEXT, *SNAPSHOTS, "variable", "max_bytes", "units")
_REQUEST = ("n_sensors", "target_error", "add", "close", "folds", "seed")
_TABLE = re.compile(r"\.(csv|tsv|txt|xlsx|gz)$", re.IGNORECASE)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "map",
        help="choose the sensors that map a field best, and test them on held-out data",
        usage="%(prog)s FILE... (-n N | --target-error E | --budget TOTAL | --network SITES) "
        "[options]",
        description="Choose the sites from which the whole field is mapped best. The error is\n"
        "measured on blocks of time that took no part in the fit or the choice.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        type=as_path,
        help="snapshots on a grid, or the records of stations; several files, or a pattern",
    )
    add = parser.add_argument_group("the question").add_argument
    add_search(add, "with a --network, its stations count too")
    add(
        "--target-error",
        type=float,
        metavar="E",
        help="find the fewest sensors whose held-out error is at most this, in the data's units",
    )
    add(
        "--network",
        type=typed_text,
        metavar="SITES",
        help="the stations in place: SITES, a table of them, or 'all'. Alone, it scores them",
    )
    add("--add", type=int, metavar="K", help="add this many sensors to the network")
    add("--close", type=int, metavar="K", help="close the stations that are missed least")

    add = parser.add_argument_group("the model").add_argument
    add("--seasonal", action="store_true", help="fit a seasonal cycle, and map what it leaves")
    add("--trend", action="store_true", help="fit a linear trend, and map what it leaves")
    add("--folds", type=int, metavar="K", help="the blocks of time to hold out (default: 4)")
    add = parser.add_argument_group("reading the files").add_argument
    add_reading(add)
    add("--units", type=typed_text, help="the data's units, such as m/s, if the files state none")
    add_siting(parser, "of every sensor, for the choice of sites (default: fitted to the data)")
    add_output(parser)
    keywords = (*_READING, *_REQUEST, "network", "noise_variance", "seasonal", "trend")
    flags = {key: flag(key) for key in keywords} | {"positions": "--stations"}
    parser.set_defaults(run=partial(run, parser), reword=in_flags(flags))


def run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    if not given(args, ("n_sensors", "target_error", "budget", "network", "add", "close")):
        parser.error("give the number of sensors with -n, a --target-error, --budget or --network")
    progress, selector = Progress(args.progress), selector_of(args)
    request = Request(**given(args, (*_REQUEST, "network")))
    files = [Path(name) for pattern in args.files for name in matching(str(pattern))]
    inputs = *files, args.stations, args.sites, network_file(args.network)
    outputs = checked_outputs({name: getattr(args, name) for name in OUTPUTS}, inputs)
    table = None if args.sites is None else osn.read_sites(args.sites, **given(args, TEXT))

    progress(f"reading {files[0] if len(files) == 1 else f'{len(files)} files'}, and fitting")
    paths = files[0] if len(files) == 1 else files
    field = fitted_field(
        paths, args.seasonal, args.trend, args.seed, _count=args.n_sensors, **given(args, _READING)
    )
    siting = Siting.of(args, field, table, outputs)
    if args.network is not None:
        with blamed("--network"):
            network = network_of(args.network, field, siting.naming, **given(args, TEXT))
        request = dataclasses.replace(request, network=network)
    result = map_field(
        field,
        request,
        sensors=siting.sensors,
        constraints=siting.constraints,
        selector=selector,
        progress=progress,
    )
    present(result, files, outputs, args.json, progress, siting.unlisted)
    return 0


def network_file(network: object) -> Path | None:
    return as_path(network) if isinstance(network, str) and _TABLE.search(network) else None


def network_of(network: Any, field: FittedField, naming: Naming, **text: str) -> Any:
    """A network's stations, as `Require` takes them, from a table, sites or the word ``all``."""
    sites = field.record.cells
    if (file := network if isinstance(network, Path) else network_file(network)) is not None:
        unlisted = offer_of(osn.read_sites(file, **text), field).constraints
        return np.setdiff1d(sites, unlisted[0].indices) if unlisted else sites
    if network == "all" and not naming.matches(network):
        return sites
    return naming.region(network)
