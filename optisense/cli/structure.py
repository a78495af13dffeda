"""What ``optisense select`` does with a file of mass and stiffness matrices."""

from __future__ import annotations

import argparse
from typing import Any

import optisense as osn

from .._checks import integer
from ..io.models.structures import holds_structure
from ..systems.structure import MEASURES
from .siting import SNAPSHOTS, flag, given

_KEYS = ("measures", "damping", "rigid_body")
STRUCTURE_FLAGS = {key: flag(key) for key in _KEYS} | {"modes": "--rank"}


def add_structure_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a structure, given by matrices M and K").add_argument
    add("--measures", choices=MEASURES, help="what a sensor reads (default: displacement)")
    add(
        "--damping",
        type=float,
        metavar="RATIO",
        help="the damping ratio of every mode (default: the file's matrix D, or else 0.01)",
    )
    add(
        "--rigid-body",
        action=argparse.BooleanOptionalAction,
        help="whether to keep the rigid-body modes (default: keep them)",
    )


def structure_of(args: argparse.Namespace) -> tuple[osn.System, dict[str, Any]] | None:
    """The structure and what the output says about it, if the file holds one."""
    options = given(args, _KEYS)
    if args.holds not in (None, "system") or not holds_structure(
        args.file, args.variable, args.max_bytes
    ):
        for key in options:
            raise osn.InvalidInputError(
                f"{flag(key)} is for a structure, and {args.file} is not read as one; leave it "
                "out, or give a file with the matrices M and K"
            )
        return None
    for key in given(args, (*SNAPSHOTS, "dt", "candidates")):
        raise osn.InvalidInputError(
            f"{args.file} holds a structure, to which {flag(key)} does not apply; leave it out"
        )
    options |= given(args, ("variable", "max_bytes", "horizon"))
    modes = None if args.rank is None else integer(args.rank, "--rank")
    structure = osn.read_structure(args.file, modes=modes, **options)
    # One reading says nothing of the rates in the state, so it is taken to be about the modes.
    system: osn.System = structure
    if args.estimate == "state" and args.criterion != "kalman":
        system = structure.mode_shapes()
    return system, {"variable": args.variable, "rank": len(structure.frequencies)}
