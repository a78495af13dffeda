"""``optisense reconstruct``: maps from new readings, with a saved model."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..io.atomic import as_path
from ..io.results.map_model import MapModel, load_model
from ..io.results.maps import write_maps
from ..io.results.readings import OPTIONS, read_readings
from .options import add_reading
from .outputs import checked_outputs
from .siting import flag, given
from .study_values import matching
from .terminal import in_flags, show


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reconstruct",
        help="map new readings with a model that 'map' saved",
        description="Map the whole field, with its deviations, from the readings of the sensors "
        "that 'optisense map --save MODEL' chose.",
    )
    parser.add_argument("model", metavar="MODEL", type=as_path, help="from 'optisense map --save'")
    parser.add_argument(
        "files",
        nargs="+",
        metavar="READINGS",
        type=as_path,
        help="a table with a column for each sensor, headed by its name or else its index; or "
        "snapshots on the model's grid",
    )
    parser.add_argument(
        "-o", "--output", required=True, type=as_path, metavar="FILE", help="the maps: .nc or .csv"
    )
    add_reading(parser.add_argument_group("reading the files").add_argument, fitting=False)
    parser.set_defaults(run=run, reword=in_flags({key: flag(key) for key in OPTIONS}))


def run(args: argparse.Namespace) -> int:
    files = [Path(name) for pattern in args.files for name in matching(str(pattern))]
    outputs = checked_outputs({"output": args.output}, [args.model, *files])
    model, paths = load_model(args.model), files[0] if len(files) == 1 else files
    count = reconstruct(model, paths, outputs["output"], **given(args, OPTIONS))
    show([f"wrote {count} {'map' if count == 1 else 'maps'} to {outputs['output']}"])
    return 0


def reconstruct(model: MapModel, paths: Path | list[Path], output: Path, **options: Any) -> int:
    """Write the maps of some files of readings, and return their number."""
    readings = read_readings(paths, model, **options)
    write_maps(model, readings, output)
    return len(readings)
