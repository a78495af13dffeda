"""``optisense run``: a whole study from a TOML file."""

from __future__ import annotations

import argparse
import json
from typing import Any

from ..errors import InvalidInputError, OptiSenseError
from ..io.atomic import as_path
from ..io.results.record import results_record
from .outputs import add_outputs, checked_outputs, write_outputs
from .study_file import OUTPUTS, read_study
from .study_map import run_map
from .terminal import Progress, add_progress, show

_EXAMPLE = """\
a study file:
  n_sensors = [4, 8]
  criteria = ["D", "A"]
  selectors = ["greedy", "auto"]
  constraints = [{ kind = "exclude", indices = "x < 0.2 and y > 0.5" }]

  [system]
  kind = "heat-plate"
  mesh = { kind = "rectangle", cells = 16 }
  conductivity = "theta[0] + theta[1]*x"
  theta = [0.1, 0.3]
  source = 1

Each part is a kind and the keywords of its Python constructor. Paths start from
the file's folder. The manual's page 'Study files' lists the kinds.
"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        help="run a study that a TOML file describes",
        description="Run every combination of a study file's systems, criteria, selectors and "
        "counts.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("file", metavar="STUDY", type=as_path, help="a TOML file")
    parser.add_argument("--check", action="store_true", help="only check the keys, types and paths")
    group = parser.add_argument_group(
        "output", "These take the place of the same keys in the file's [output] table."
    )
    group.add_argument("--json", action="store_true", help="print the runs as JSON")
    add_outputs(group, OUTPUTS)
    add_progress(group)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    progress, file = Progress(args.progress), read_study(args.file)
    asked = {name: getattr(args, name) or file.outputs.get(name) for name in OUTPUTS}
    if file.mapping is not None:
        if asked["table"]:
            raise InvalidInputError("a study with a [map] has no table of runs; leave out --table")
        asked["maps"] = file.mapping.maps
    outputs = checked_outputs(asked, file.inputs)
    if args.check:
        show(
            [
                json.dumps({"runs": []})
                if args.json
                else f"{args.file}: the keys, types and paths are in order"
            ]
        )
        return 0
    progress("building the systems")
    if file.mapping is not None:
        run_map(file.mapping, *file.parts()[:2], outputs, args.json, progress)
        return 0
    study, axes = file.build()
    results = study.run(progress=progress.shown)
    record = results_record(results)
    show([json.dumps(record, allow_nan=False)] if args.json else repr(results).split("\n"))
    if len(results):
        write_outputs(results, outputs, results.plot_designs, axes, progress)
    if bad := [
        run["status"]
        for run in record["runs"]
        if run["design"] is None or run["design"]["value"] is None
    ]:
        raise OptiSenseError(
            f"{len(bad)} of {len(record['runs'])} runs gave no usable design; the first: {bad[0]}"
        )
    return 0
