"""Structures from files of mass and stiffness matrices."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from ..._checks import STATE_BYTES
from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ...systems.structure import SecondOrderSystem
from ..atomic import as_path
from ..binary.arrays import Stored, open_arrays, require_numbers
from ..files import check_size, format_of, is_pattern, plain_name, reading
from .market import is_market, require_single, state_files, stored_market, structure_files

_ARCHIVES = ("npz", "MATLAB", "MATLAB v7.3", "HDF5")


def read_structure(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    max_bytes: float | None = None,
    **options: Any,
) -> SecondOrderSystem:
    """The `SecondOrderSystem` of a file's `M` and `K`, and any `B` and damping `D` (or `E`).

    The candidates are degrees of freedom, so a matrix `C` plays no part.

    Args:
        path: A MATLAB, .npz or HDF5 file; or a folder of Matrix Market files, or any one of them.
            Their names differ only in the matrix's letter, as in ``beam_M.mtx`` and ``beam_K.mtx``.
            Letters may be in either case.
        variable: The struct or group that holds the matrices, if the file has several.
        max_bytes: The most memory that the matrices may take; 8 GiB by default.
        options: The keywords of `SecondOrderSystem`. `damping` and `B` replace the file's.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> np.savez("frame.npz", M=np.eye(2), K=[[2.0, -1.0], [-1.0, 1.0]])
        >>> osn.read_structure("frame.npz", measures="velocity").frequencies.round(3)
        array([0.098, 0.258])
    """
    path = as_path(path)
    if path.is_dir() or is_market(path):
        files = _chosen_files(path, variable)
        stored = {file.name: stored_market(file, max_bytes) for file in files.values()}
        names = {letter: file.name for letter, file in files.items()}
        found = _loaded(path, stored, names, options, max_bytes)
    elif format_of(path) in _ARCHIVES:
        with open_arrays(path, max_bytes) as stored:
            found = _loaded(path, stored, _chosen(stored, variable), options, max_bytes)
    else:
        raise InvalidInputError(
            f"{path} holds no named matrices; give a MATLAB, .npz, HDF5 or Matrix Market file, or "
            "pass the matrices to SecondOrderSystem"
        )
    with reading(path, "a structure"):
        return SecondOrderSystem(**found, **options)


def _loaded(
    path: Path,
    stored: dict[str, Stored],
    names: dict[str, str],
    options: dict[str, Any],
    max_bytes: float | None,
) -> dict[str, Any]:
    """The file's arguments for `SecondOrderSystem`, less those that `options` replace."""
    shapes = {letter: stored[name].shape for letter, name in names.items()}
    square = [letter for letter in "DEC" if shapes.get(letter) == shapes["M"]]
    # Where the damping is called E, a D of another shape is the feedthrough of the file's outputs.
    damping = "E" if "D" not in names or square[:1] == ["E"] else "D"
    keys = {"M": "M", "K": "K", "B": "B", "damping": damping}
    items = {
        key: require_numbers(stored, names[letter])
        for key, letter in keys.items()
        if letter in names and key not in options
    }
    size = sum(item.size + STATE_BYTES * max(item.shape, default=0) for item in items.values())
    check_size(size, "the structure", max_bytes)
    found = {
        key: item.load() for key, item in items.items() if key in ("M", "K") or 0 not in item.shape
    }
    if "C" in square and "damping" not in found | options:
        warn(f"{path}: {names['C']!r} is not used; if it is the damping matrix, name it D")
    if "E" in square and damping == "D" and "damping" not in options:
        warn(f"{path}: {names['E']!r} is not used; if it is the damping matrix, remove D")
    return found


def holds_structure(
    path: Path, variable: str | None = None, max_bytes: float | None = None
) -> bool:
    """Whether `path` is for `read_structure`: it has a square `M` and `K`, and no `A` by them."""
    if path.is_dir() or is_market(path):
        families = structure_files(path)
        own = {file for files in families if "A" not in files for file in files.values()}
        # An A within a structure's own names, as in wing_a_K.mtx, is no state matrix.
        return bool(own) and state_files(path) <= own
    if not path.is_file() or plain_name(path) != path.name or is_pattern(path):
        return False
    if format_of(path) not in _ARCHIVES:
        return False
    with open_arrays(path, max_bytes) as stored:
        return any(
            variable in (None, group) and "A" not in names and _square(stored[names["M"]])
            for group, names in _structures(stored).items()
        )


def _square(item: Stored) -> bool:
    return len(item.shape) == 2 and item.shape[0] == item.shape[1]


def _structures(stored: dict[str, Stored]) -> dict[str, dict[str, str]]:
    """For each struct or group that has an `M` and a `K`, its variables by name in capitals."""
    groups: dict[str, dict[str, str]] = {}
    for name in sorted(stored, reverse=True):  # so that M overwrites m
        own = re.split("[./]", name)[-1]
        groups.setdefault(name[: -len(own) - 1], {})[own.upper()] = name
    return {group: names for group, names in groups.items() if {"M", "K"} <= set(names)}


def _chosen(stored: dict[str, Stored], variable: str | None) -> dict[str, str]:
    if not (groups := _structures(stored)):
        raise InvalidInputError(
            f"there are no matrices M and K among the variables ({listing(stored)}); save the mass "
            "and the stiffness under those names"
        )
    if variable is None and (len(groups) == 1 or "" in groups):
        return groups[min(groups)]
    if variable is None or variable not in groups:
        named = listing(sorted(group or "the top level" for group in groups))
        raise InvalidInputError(f"variable= must name a struct or group with M and K: {named}")
    return groups[variable]


def _chosen_files(path: Path, variable: str | None) -> dict[str, Path]:
    """The Matrix Market files of the one structure that `path` stands for, by letter."""
    if variable is not None:
        raise InvalidInputError(
            f"{path}: Matrix Market files have no variables; leave out variable="
        )
    if not (families := structure_files(path)):
        raise InvalidInputError(
            f"{path}: there is no pair of Matrix Market files for M and K; name the files alike, "
            "as in M.mtx and K.mtx, beam_M.mtx and beam_K.mtx, or beam.M and beam.K"
        )
    if len(families) > 1:
        names = listing([files["K"].name for files in families])
        raise InvalidInputError(
            f"{path} stands for several structures ({names}); give the path of one of those files"
        )
    files = {key: file for key, file in families[0].items() if key != "A" and is_market(file)}
    require_single(files)
    return files
