"""State-space systems from files of matrices."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..._checks import STATE_BYTES, one_of
from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ...systems.lti import LTISystem
from ..atomic import as_path
from ..binary.arrays import Stored, open_arrays, require_numbers
from ..files import check_size, folder_format, format_of, is_pattern, plain_name, reading
from .market import companions, is_market, market_files, read_market, stored_market

_ARCHIVES = ("npz", "MATLAB", "MATLAB v7.3", "HDF5")


def read_system(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    horizon: float | None = None,
    variable: str | None = None,
    candidates: str = "outputs",
    positions: ArrayLike | None = None,
    max_bytes: float | None = None,
) -> LTISystem:
    """The `LTISystem` of a file's `A`, and any `B`, `C`, `D` and `E`, in any letter case.

    `D` is the feedthrough, and is left out with a warning if its shape does not fit `C` and `B`.
    Beside `M` and `K` it is taken for a damping matrix. That and other matrices play no part.

    Args:
        path: A MATLAB, .npz or HDF5 file; or a folder of Matrix Market files, or any one of them.
            Their names differ only in the matrix's letter, as in ``rail_A.mtx`` and ``rail_C.mtx``.
        dt: The sampling interval, or 0 for continuous time. By default the file's `dt` or `Ts`, or
            else 0.
        horizon: As in `LTISystem`.
        variable: The struct or group that holds the matrices, if the file has several.
        candidates: ``"outputs"`` for the rows of `C`, or ``"states"`` to ignore `C` and `D`, and
            offer every state.
        positions: The candidates' coordinates.
        max_bytes: The most memory that the matrices may take; 8 GiB by default.

    Examples:
        >>> import optisense as osn
        >>> import numpy as np
        >>> np.savez("model.npz", A=[[-2.0, 1.0], [0.0, -3.0]], C=[[1.0, 0.0]])
        >>> osn.read_system("model.npz").C.shape
        (1, 2)
        >>> osn.read_system("model.npz", candidates="states").C.shape
        (2, 2)
    """
    path = as_path(path)
    one_of(candidates, "candidates", ("outputs", "states"))
    letters = "ABCE" if candidates == "outputs" else "ABE"
    found: dict[str, Any]
    if path.is_dir() or is_market(path):
        if variable is not None:
            raise InvalidInputError(
                f"{path}: Matrix Market files have no variables; leave out variable="
            )
        files = {key: file for key, file in market_files(path).items() if key in letters}
        found = {key: read_market(file, max_bytes) for key, file in files.items()}
        others = companions(files, "DMK")
        if "D" in others and candidates == "outputs" and is_market(others["D"]):
            found |= _market_feedthrough(others["D"], found, {"M", "K"} <= others.keys(), max_bytes)
    elif format_of(path) in _ARCHIVES:
        found = _from_archive(path, letters, variable, max_bytes)
    else:
        raise InvalidInputError(
            f"{path} holds no named matrices; give a MATLAB, .npz, HDF5 or Matrix Market file"
        )
    stated = found.pop("dt", None)
    with reading(path, "a system"):
        if found.get("A") is None:
            raise InvalidInputError("A is empty; give a square matrix")
        if max_bytes is None:  # a few bytes of a sparse file can describe any number of states
            for letter, matrix in found.items():
                shape = getattr(matrix, "shape", ())
                check_size(STATE_BYTES * max(shape, default=0), f"{letter}, shaped {shape},")
        interval = stated if dt is None else dt
        return LTISystem(**found, dt=interval, horizon=horizon, positions=positions)


def holds_system(path: Path, variable: str | None = None, max_bytes: float | None = None) -> bool:
    """Whether `path` is for `read_system`: `A` is square, and `variable` names no snapshots."""
    if path.is_dir():
        return not folder_format(path) and any(map(is_market, path.iterdir()))
    if is_market(path):
        return True
    if plain_name(path) != path.name or is_pattern(path):  # only snapshots come in these ways
        return False
    if format_of(path) not in _ARCHIVES:
        return False
    with open_arrays(path, max_bytes) as stored:
        shapes = [stored[name].shape for name in stored if _split(name)[1] == "A"]
        square = any(len(shape) == 2 and shape[0] == shape[1] for shape in shapes)
        return square and variable not in stored


def _market_feedthrough(
    file: Path, found: dict[str, Any], damped: bool, max_bytes: float | None
) -> dict[str, Any]:
    """`D` from its file, if it is the feedthrough. A file that cannot be one need not be sound."""
    try:
        D = stored_market(file, max_bytes)
    except InvalidInputError as error:
        if not damped and all(found.get(letter) is not None for letter in "BC"):
            raise
        warn(f"{file.name} is not used, and could not be read: {error}")
        return {}
    return {"D": D.load()} if _is_feedthrough(D, found, damped, str(file)) else {}


def _is_feedthrough(D: Stored, found: dict[str, Any], damped: bool, label: str) -> bool:
    """Whether `D` is the feedthrough of the matrices `found`. If not, a warning says why.

    `damped` says that the file has `M` and `K` too, whose damping matrix is often called `D`.
    """
    misfit = _misfit(D, found)
    if damped and not misfit:
        warn(
            f"{label} is not used, since beside M and K it is taken for a damping matrix; if it "
            "is the feedthrough, save the system without M and K"
        )
    elif misfit and not damped and not _is_nothing(D):
        warn(f"{label} is not used as the feedthrough, since {misfit}")
    return not (misfit or damped)


def _misfit(D: Stored, found: dict[str, Any]) -> str | None:
    """Why `D` lacks a row per row of `C` and a column per column of `B`, with the remedy."""
    if D.holds != "numbers":
        return f"it holds {D.holds}; save it as a plain array of numbers"
    B, C = (getattr(found.get(letter), "shape", ()) for letter in "BC")
    if not B or not C:
        return f"there is no matrix {'C' if B else 'B'}; save both B and C with it"
    shape, wanted = tuple(D.shape), (C[0] if len(C) > 1 else 1, B[1] if len(B) > 1 else 1)
    if shape == wanted or (len(shape) < 2 and 1 in wanted and math.prod(shape) == max(wanted)):
        return None
    return (
        f"it is shaped {shape}; save it shaped {wanted}, with a row per row of C and a column per "
        "column of B"
    )


def _is_nothing(D: Stored) -> bool:
    """Whether `D` is empty or a single 0, as MATLAB's users write for no feedthrough."""
    size = math.prod(D.shape)
    return size == 0 or (size == 1 and D.holds == "numbers" and D.load().sum() == 0)


def _split(name: str) -> tuple[str, str]:
    """The struct or group, and the name within it in capitals."""
    own = re.split("[./]", name)[-1]
    return name[: -len(own) - 1], own.upper()


def _from_archive(
    path: Path, letters: str, variable: str | None, max_bytes: float | None
) -> dict[str, Any]:
    with open_arrays(path, max_bytes) as stored:
        group = _group(stored, variable)

        def named(key: str) -> str | None:
            names = [name for name in stored if _split(name) == (group, key)]
            return next((name for name in names if name.endswith(key)), names[0] if names else None)

        names = {letter: name for letter in letters if (name := named(letter))}
        items = {letter: require_numbers(stored, name) for letter, name in names.items()}
        size = sum(item.size + 8 * max(item.shape, default=0) for item in items.values())
        check_size(size, "the system", max_bytes)
        found = {letter: item.load() for letter, item in items.items() if 0 not in item.shape}
        if "C" in letters and (name := named("D")):
            D, damped = stored[name], bool(named("M") and named("K"))
            if _is_feedthrough(D, found, damped, f"{path}: {name!r}"):
                check_size(size + 8 * math.prod(D.shape), "the system", max_bytes)
                found["D"] = D.load()
        if "E" not in found and (mass := named("M")) and stored[mass].shape == items["A"].shape:
            warn(f"{path}: {mass!r} is not used; if it is the mass matrix, name it E")
        for name in filter(None, map(named, ("TS", "DT"))):
            if stored[name].holds == "numbers" and math.prod(stored[name].shape) == 1:
                interval = stored[name].load().item()
                # MATLAB marks a discrete system of unstated interval with -1.
                found["dt"] = 1.0 if interval == -1 else interval
        return found


def _group(stored: dict[str, Stored], variable: str | None) -> str:
    groups = list(dict.fromkeys(group for group, own in map(_split, stored) if own == "A"))
    if not groups:
        raise InvalidInputError(
            f"there is no matrix A among the variables ({listing(stored)}); save A, B, C and E as "
            "plain matrices, as [A, B, C, D, E] = dssdata(sys) gives them in MATLAB"
        )
    if variable is not None and variable not in groups:
        raise InvalidInputError(
            f"no struct or group {variable!r} holds a matrix A; those that do are: "
            f"{listing(filter(None, groups))}"
        )
    if variable is None and len(groups) > 1 and "" not in groups:
        raise InvalidInputError(
            f"there are several systems ({listing(groups)}); choose one with variable="
        )
    return min(groups) if variable is None else variable
