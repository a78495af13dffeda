"""``optisense demo``: four criteria compared on a plate with a hole."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from .. import AOptimality, Auto, DOptimality, EOptimality, MVOptimality, Study, examples
from ..io.atomic import as_path, writable
from .outputs import check_picture, save_picture

_SENSORS = 150


def add_parser(subparsers: Any) -> None:
    summary = "compare four criteria on a plate with a hole, and save a picture"
    parser = subparsers.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "--output",
        type=as_path,
        default=Path("optisense-demo.png"),
        metavar="PATH",
        help="where to save the picture (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    output = writable(args.output)
    check_picture(output, "--output")
    results = Study(
        {"plate": examples.holed_plate()},
        criteria={"D": DOptimality(), "A": AOptimality(), "E": EOptimality(), "MV": MVOptimality()},
        selectors={"Auto": Auto()},
        n_sensors=_SENSORS,
    ).run()
    table = (
        results.cross_table()
        .droplevel(["system", "selector", "n_sensors"])
        .rename_axis("designed for")
    )
    print(
        f"Placing {_SENSORS} sensors on a cooling plate with a hole, to estimate three parameters "
        "of its"
    )
    print(
        "conductivity. Lower values are better, and no layout can beat the bound. Efficiency is the"
    )
    print("proven share of the best possible performance.\n")
    print(results)
    print("\nEach layout under every criterion:\n")
    print(table.to_string(float_format="{:.6g}".format))
    save_picture(results.plot_designs(), output, dpi=120)
    print(f"\nSaved the layouts to {output}")
    return 0
