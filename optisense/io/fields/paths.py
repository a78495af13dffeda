"""The files that a path, a pattern, a folder or a list of these stands for."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..._warning import warn
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import folder_format, is_pattern, plain_name
from ..siting.sites import some

# The endings by which a folder's data files are known. Those of a line are one format.
_ENDINGS = (
    ".nc .nc4 .cdf",
    ".grib .grb .grib1 .grib2 .grb2",
    ".zarr",
    ".h5 .hdf5",
    ".parquet .pq",
    ".npy",
    ".npz",
    ".mat",
    ".csv .tsv",
    ".xlsx",
    ".dat",
    ".rdb",
    ".txt",
)


def data_files(given: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Each file once, in the order given. Patterns and folders are sorted, with 2 before 10."""
    single = isinstance(given, str | bytes | os.PathLike) or hasattr(given, "shape")
    several = isinstance(given, Iterable) and not single
    items: list = list(given) if several else [given]  # type: ignore[arg-type]
    if not items:
        raise InvalidInputError("the list of files is empty; give the path of a data file")
    found = [path for item in items for path in _expanded(as_path(item))]
    return list({os.path.realpath(path): path for path in found}.values())


def _expanded(path: Path) -> list[Path]:
    if os.path.isdir(path) and not folder_format(path):
        return _in_folder(path)
    if not is_pattern(path):
        return [path]
    matches = map(Path, glob.glob(str(path), recursive=True))
    files = [match for match in matches if match.is_file() or folder_format(match)]
    if not files:
        raise InvalidInputError(f"{path} does not exist, and no file matches it as a pattern")
    return sorted(files, key=_natural)


def _in_folder(folder: Path) -> list[Path]:
    """The files of the commonest format."""
    visible = sorted((path for path in folder.glob("*") if path.name[0] not in ".~"), key=_natural)
    groups = [
        [path for path in visible if Path(plain_name(path)).suffix.lower() in endings.split()]
        for endings in _ENDINGS
    ]
    chosen = max(groups, key=len)
    if not chosen:
        raise InvalidInputError(
            f"{folder} is not a file, and holds none of a known format; give the path of a data "
            "file, or a pattern"
        )
    if others := [path.name for group in groups if group is not chosen for path in group]:
        warn(f"left out the files of other formats in {folder}: {some(others)}")
    return chosen


def _natural(path: Path) -> list[str | int]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
