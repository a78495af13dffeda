"""``optisense demo``: four criteria compared on a plate with a hole."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from .. import AOptimality, Auto, DOptimality, EOptimality, MVOptimality, Study, examples
from ..errors import InvalidInputError
from .outputs import check_picture

_SENSORS = 150


def add_parser(subparsers: Any) -> None:
    summary = "compare four criteria on a plate with a hole, and save a picture"
    parser = subparsers.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("optisense-demo.png"),
        metavar="PATH",
        help="where to save the picture (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from matplotlib import pyplot

    output = Path(args.output)
    _check_output(output)
    results = Study(
        {"plate": examples.holed_plate()},
        criteria={"D": DOptimality(), "A": AOptimality(), "E": EOptimality(), "MV": MVOptimality()},
        selectors={"Auto": Auto()},
        n_sensors=_SENSORS,
    ).run()
    table = results.cross_table().droplevel(["system", "selector", "n_sensors"]).rename_axis("designed for")
    print(f"Placing {_SENSORS} sensors on a cooling plate with a hole, to estimate three parameters of its")
    print("conductivity. Lower values are better, and no layout can beat the bound. Efficiency is the")
    print("proven share of the best possible performance.\n")
    print(results)
    print("\nEach layout under every criterion:\n")
    print(table.to_string(float_format="{:.6g}".format))
    figure = results.plot_designs()
    try:
        figure.savefig(output, dpi=120, bbox_inches="tight")
    except OSError as error:
        raise InvalidInputError(f"cannot write {output} ({error.strerror}); choose another --output") from None
    finally:
        pyplot.close(figure)
    print(f"\nSaved the layouts to {output}")
    return 0


def _check_output(output: Path) -> None:
    check_picture(output, "--output")
    if not output.parent.is_dir():
        raise InvalidInputError(f"the folder {output.parent} does not exist; create it or choose another --output")
