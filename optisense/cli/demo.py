"""``optisense demo``: a small study on a built-in system."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import PODROM, AOptimality, Auto, DOptimality, EOptimality, Greedy, MVOptimality, RandomSelector, Study
from ..errors import InvalidInputError

_SENSORS = 5


def add_parser(subparsers: Any) -> None:
    summary = "compare criteria and selectors on a built-in system, and save a picture"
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
        {"lake": _lake()},
        criteria={"D": DOptimality(), "A": AOptimality(), "E": EOptimality(), "MV": MVOptimality()},
        selectors={"Auto": Auto(), "Greedy": Greedy(), "Random": RandomSelector()},
        n_sensors=_SENSORS,
    ).run()
    chosen = results.where(selector="Auto")
    table = chosen.cross_table().droplevel(["system", "selector", "n_sensors"]).rename_axis("designed for")
    print(f"Placing {_SENSORS} sensors on a lake with an island. Lower values are better, and no layout can beat")
    print("the bound. Efficiency is the proven share of the best possible performance.\n")
    print(results)
    print("\nAuto's layouts under every criterion:\n")
    print(table.to_string(float_format="{:.6g}".format))
    figure = chosen.plot_designs()
    try:
        figure.savefig(output, dpi=120, bbox_inches="tight")
    except OSError as error:
        raise InvalidInputError(f"cannot write {output} ({error.strerror}); choose another --output") from None
    finally:
        pyplot.close(figure)
    print(f"\nSaved the layouts to {output}")
    return 0


def _check_output(output: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InvalidInputError(f"--output {output} names no picture format; end it in .png, .svg or .pdf")
    if not output.parent.is_dir():
        raise InvalidInputError(f"the folder {output.parent} does not exist; create it or choose another --output")


def _lake() -> PODROM:
    """A reduced model of five wave packets on an oval lake with an island."""
    import xarray

    xs, ys = np.linspace(0, 2, 60), np.linspace(0, 1, 30)
    t, y, x = np.meshgrid(np.arange(200), ys, xs, indexing="ij", sparse=True)
    rng = np.random.default_rng(0)
    height = np.zeros((t.size, y.size, x.size))
    for i, (east, north) in enumerate([(0.3, 0.5), (0.8, 0.8), (0.9, 0.2), (1.4, 0.75), (1.7, 0.4)]):
        kx, ky = rng.normal(0, 5, 2)
        envelope = np.exp(-((x - east) ** 2 + (y - north) ** 2) / 0.2)
        height += envelope * np.cos(kx * x + ky * y - 0.15 * (i + 1) * t)
    land = (np.hypot(x - 1, 2 * y - 1) > 1.02) | (np.hypot(x - 1.2, y - 0.45) < 0.16)
    field = xarray.DataArray(np.where(land, np.nan, height), {"y": ys, "x": xs}, ("time", "y", "x"), "wave height")
    return PODROM(field, rank=10, max_radius=0.9)
