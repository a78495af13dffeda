"""The options of ``optisense select``, and the groups of them that other commands share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InvalidInputError
from ..io.atomic import as_path
from ..io.fields.sources import MOST_MODES
from ..systems.base import ESTIMATES
from .outputs import add_outputs
from .study_kinds import kinds
from .study_values import distance_with_units
from .terminal import add_progress, typed_text

CRITERIA: dict[str, Any] = {
    name.lower(): kind.function for name, kind in kinds("criterion").items()
}
SELECTORS: dict[str, Any] = {name: kind.function for name, kind in kinds("selector").items()}
OUTPUTS = ("save", "export", "plot", "report")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        type=as_path,
        help="snapshots (NetCDF, .npy, .npz, MATLAB, HDF5, CSV, xlsx), matrices A, B, C and E "
        "(MATLAB, .npz, HDF5, a Matrix Market file or their folder), or a covariance matrix",
    )
    add = parser.add_argument_group("the problem").add_argument
    add_search(add, "needed unless there is a --budget")
    add(
        "--criterion",
        type=str.lower,
        choices=CRITERIA,
        metavar="NAME",
        help="what to minimise of the error: D, its volume (default); A, its summed variance; E, "
        "its worst direction; MV, its worst unknown; kalman, its summed variance in a running "
        "Kalman filter. With a covariance or a prior: posterior-variance (default for a "
        "covariance), information-gain, entropy or mutual-information",
    )
    add(
        "--weight",
        type=typed_text,
        metavar="SITES",
        help="for posterior-variance, the region of interest, or a file with each site's weight",
    )
    add(
        "--estimate",
        type=lambda text: text.lower().replace("-", "_"),
        choices=[name for name in ESTIMATES if name in ("initial_state", "state")],
        metavar="WHAT",
        help="initial-state, from a series of readings (default); or state, from one reading or a "
        "Kalman filter",
    )
    add(
        "--prior",
        type=_prior,
        metavar="P",
        help="information at hand: a multiple of the identity, or a matrix's file",
    )

    add = parser.add_argument_group("the model").add_argument
    add(
        "--rank",
        type=int,
        metavar="R",
        help=f"the number of modes (default for snapshots: one per sensor, at most {MOST_MODES} "
        "and at most the data's rank); matrices are reduced to this many states",
    )
    add(
        "--horizon",
        type=float,
        metavar="T",
        help="how long sensors watch, in samples or time (default: for ever)",
    )
    add(
        "--dt",
        type=float,
        help="the matrices' sampling interval (default: the file's dt or Ts, or 0 for continuous)",
    )
    add(
        "--candidates",
        choices=("outputs", "states"),
        help="offer the rows of C (default), or every state",
    )

    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--holds",
        choices=("snapshots", "system", "covariance"),
        metavar="WHAT",
        help="snapshots, system or covariance (default: a symmetric matrix is a covariance)",
    )
    add_reading(add)

    noise = "of every sensor (default: 1); entropy and mutual-information allow 0"
    add_siting(parser, noise, repeats=True)
    add_output(parser)


def add_search(add: Callable[..., object], needed: str) -> None:
    add(
        "-n",
        "--n-sensors",
        type=int,
        metavar="N",
        help=f"the number of sensors; {needed}",
    )
    selectors = f"how to search: {', '.join(SELECTORS)} (default: auto)"
    add(
        "--selector",
        type=str.lower,
        choices=SELECTORS,
        default="auto",
        metavar="NAME",
        help=selectors,
    )
    add("--time-limit", type=float, metavar="SECONDS", help="then take the best design so far")
    add("--seed", type=int, default=0, help="for whatever is random (default: 0)")


def add_reading(add: Callable[..., object], fitting: bool = True) -> None:
    """The keywords of `read_snapshots`. Two of them matter only for `fitting` a model."""
    add(
        "--variable",
        type=typed_text,
        metavar="NAME",
        help="the field, the covariance or the struct of matrices, if there are several",
    )
    add(
        "--time-dim",
        type=_name_or_number,
        metavar="NAME",
        help="the time dimension, axis or column, if it is unclear",
    )
    add("--sheet", type=_name_or_number, metavar="NAME", help="the worksheet, if there are several")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1252")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, '.' or ',', if it is unclear",
    )
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add(
        "--max-bytes",
        type=float,
        metavar="BYTES",
        help="the most memory that the data may take (default: 8 GiB)",
    )
    add(
        "--missing",
        action="append",
        type=_number_or_text,
        metavar="CODE",
        help="a number or text that stands for a missing value, such as -999; repeat for more",
    )
    add(
        "--where",
        action="append",
        type=typed_text,
        metavar="NAME=VALUE",
        help="read only this part, as in level=500 or time=2001/2010; repeat for more",
    )
    if fitting:
        add(
            "--stations", type=as_path, metavar="TABLE", help="a table of the stations' coordinates"
        )
        add(
            "--uneven",
            choices=("interpolate", "ignore"),
            help="resample uneven time steps, or take them as even",
        )


def add_siting(parser: argparse.ArgumentParser, noise: str, repeats: bool = False) -> None:
    add = parser.add_argument_group("the sensors").add_argument
    add(
        "--sites",
        type=as_path,
        metavar="TABLE",
        help="the only candidates, by name, index or position, with any columns price and "
        "noise_variance",
    )
    add(
        "--noise-variance",
        type=float,
        metavar="V",
        help=noise,
    )
    if repeats:
        add("--repeats", type=int, metavar="N", help="the most sensors at one site (default: 1)")

    add = parser.add_argument_group(
        "constraints",
        "SITES is a list of indices, ranges and station names, as in 3,10-19,DUB,\n"
        "or a test of position, as in 'lat > 50 and lon < 10'. Repeat a flag for more.",
    ).add_argument
    repeated: dict[str, Any] = {"action": "append", "default": [], "type": typed_text}
    add(
        "--budget",
        type=float,
        metavar="TOTAL",
        help="the most that the sensors may cost; by default each costs 1",
    )
    add("--require", **repeated, metavar="SITES", help="put a sensor at each of these")
    add("--exclude", **repeated, metavar="SITES", help="put no sensor at these")
    add(
        "--min-distance",
        type=_distance,
        metavar="D",
        help="between any two sensors: in the units of the positions, or on the globe as in 500km",
    )
    add(
        "--region-limit",
        **repeated,
        nargs=2,
        metavar=("SITES", "MIN:MAX"),
        help="the count there: 1:3, 1:, :3 or 2",
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the design as JSON")
    add_outputs(group, OUTPUTS)
    add_progress(group)


def _distance(text: str) -> tuple[float, str | None]:
    try:
        return distance_with_units(text)
    except InvalidInputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return typed_text(text)


def _name_or_number(text: str) -> str | int:
    return int(text) if re.fullmatch("-?[0-9]{1,2}", text) else typed_text(text)


def _prior(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return as_path(text)
