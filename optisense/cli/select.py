"""``optisense select``: sensors for a field in a NetCDF file."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import optisense as osn

from .._checks import integer
from ..io.netcdf import read_netcdf
from ..io.record import design_record
from ..systems.labelled import time_dim_of

CRITERIA: dict[str, Any] = {"D": osn.DOptimality, "A": osn.AOptimality, "E": osn.EOptimality, "MV": osn.MVOptimality}
SELECTORS: dict[str, Any] = {
    "auto": osn.Auto,
    "greedy": osn.Greedy,
    "gradient-greedy": osn.GradientGreedy,
    "newton": osn.Newton,
    "sdp": osn.SDP,
    "swap": osn.Swap,
    "exhaustive": osn.Exhaustive,
    "random": osn.RandomSelector,
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "select",
        help="choose sensors for a field in a NetCDF file",
        description="Fit a reduced model to a field's snapshots, and choose the cells that observe it best.",
        epilog="example: optisense select sst.nc -n 10 --rank 10 --plot sensors.png",
    )
    add = parser.add_argument
    add("file", metavar="FILE", type=Path, help="a NetCDF file with a field over time and space")
    add("-n", "--n-sensors", type=int, required=True, metavar="N", help="the number of sensors")
    add("--rank", type=int, required=True, metavar="R", help="the number of modes in the model")
    add("--variable", metavar="NAME", help="the field, if the file has several")
    add("--time-dim", metavar="NAME", help="the time dimension, if its labels do not show it")
    add("--criterion", type=str.upper, choices=CRITERIA, default="D", help="what to minimise (default: D)")
    add("--selector", type=str.lower, choices=SELECTORS, default="auto", help="how to search (default: auto)")
    add("--seed", type=int, default=0, help="for whatever is random (default: 0)")
    add("--json", action="store_true", help="print the design as JSON")
    add("--plot", type=Path, metavar="IMAGE", help="save a picture of the sensors (.png, .pdf, .svg, ...)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    selector = SELECTORS[args.selector]()
    if hasattr(selector, "seed"):
        selector = dataclasses.replace(selector, seed=integer(args.seed, "--seed", 0))
    if args.plot:
        _check_picture(args.plot)
    field = read_netcdf(args.file, args.variable, args.time_dim)
    system = osn.PODROM(field, args.rank, time_dim=time_dim_of(field, args.time_dim, "--time-dim"), seed=args.seed)
    design = osn.select(system, args.n_sensors, criterion=CRITERIA[args.criterion](), selector=selector)
    record = design_record(design) | {"variable": str(field.name), "rank": args.rank, "candidates": len(system.C)}
    print(json.dumps(record, allow_nan=False) if args.json else _summary(record))
    if args.plot:
        _save_picture(design, args.plot)
    if record["value"] is None:
        raise osn.OptiSenseError(design.status)
    return 0


def _check_picture(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise osn.InvalidInputError(f"--plot {path} names no picture format; end it in .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise osn.InvalidInputError(f"--plot {path}: the folder {path.parent} does not exist")


def _save_picture(design: osn.Design, path: Path) -> None:
    from matplotlib import pyplot

    figure = design.plot().figure
    try:
        figure.savefig(path, dpi=150, bbox_inches="tight")
    finally:
        pyplot.close(figure)


def _summary(record: dict[str, Any]) -> str:
    rows = [["index", *record["axes"]]]
    rows += [[str(i), *(f"{x:.7g}" for x in place)] for i, place in zip(record["indices"], record["positions"])]
    widths = [max(map(len, column)) for column in zip(*rows)]
    value, bound, efficiency = record["value"], record["bound"], record["efficiency"]
    proven = "unknown" if efficiency is None else f"at least {math.floor(1e4 * efficiency + 1e-6) / 100:.2f}%"
    return "\n".join(
        [
            f"{record['variable']}: {len(rows) - 1} of {record['candidates']} cells, rank {record['rank']}, "
            f"chosen by {record['selector']}",
            "",
            *("  ".join(text.rjust(width) for text, width in zip(row, widths)) for row in rows),
            "",
            f"value       {'infinite' if value is None else format(value, '.6g')} ({record['criterion']})",
            f"bound       {'none proven' if bound is None else format(bound, '.6g')}",
            f"efficiency  {proven}",
            f"status      {record['status']}",
        ]
    )
