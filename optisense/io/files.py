"""What every reader does first: tell the file's format, and keep to the size limit."""

from __future__ import annotations

import importlib
import os
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._checks import check_memory, number
from ..errors import InvalidInputError
from .atomic import as_path

MAX_BYTES = 8 * 2**30

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_BY_ENDING = {
    ".nc": "NetCDF",
    ".nc4": "NetCDF",
    ".npy": "npy",
    ".npz": "npz",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".parquet": "Parquet",
} | dict.fromkeys((".grib", ".grib1", ".grib2", ".grb", ".grb2"), "GRIB")
_UNZIPPERS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "lzma"}
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
)


class NoMatch(InvalidInputError):
    """A file holds nothing of the part that was asked for, though another file may."""


def check_size(size: float, what: str, max_bytes: float | None = None) -> None:
    """Refuse something that would take `size` bytes of memory, if that is over the limit."""
    remedy = "use a part of it, or raise the limit with max_bytes="
    if max_bytes is not None:
        check_memory(size, what, remedy, number(max_bytes, "max_bytes", infinite=True))
    elif size > 2**24:  # this is asked for every row of a sheet
        check_memory(size, what, remedy, MAX_BYTES)
        check_memory(size, what, "use a part of it")


class _Turn:
    """Threads take turns to read.

    The NetCDF library is not thread-safe. Nor are pandas and xarray, which swap the process's
    warning filters while they convert types, so that two threads can leave the wrong ones behind.
    """

    lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that holds the lock does not exist in a child
    os.register_at_fork(after_in_child=lambda: setattr(_Turn, "lock", threading.RLock()))


@contextmanager
def reading(path: str | os.PathLike[str], form: str) -> Iterator[None]:
    """Put the file's name before our errors, and turn a library's into one with a remedy."""
    try:
        with _Turn.lock:
            yield
    except InvalidInputError as error:
        if str(error).startswith(str(path)):
            raise
        kind = NoMatch if isinstance(error, NoMatch) else InvalidInputError
        raise kind(f"{path}: {error}") from None
    except MemoryError:
        raise InvalidInputError(
            f"{path} does not fit in the free memory; use a part of it"
        ) from None
    except (*_DAMAGE, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InvalidInputError(
            f"{path} cannot be read as {form} ({cause}); if it is truncated or damaged, copy it "
            "again"
        ) from None


def is_pattern(path: Path) -> bool:
    """Whether a path has wildcards, and is not itself the name of a file."""
    return not os.path.exists(path) and any(mark in str(path) for mark in "*?[")


def plain_name(path: Path) -> str:
    """A file's name without the ending of its compression."""
    return path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name


@contextmanager
def unzipped(path: Path, max_bytes: float | None) -> Iterator[Path]:
    """The file itself, or a temporary copy of its content if that is compressed.

    Errors inside the block name the user's file.
    """
    try:
        with path.open("rb") if path.is_file() else open(os.devnull, "rb") as file:
            head = file.read(8)
    except OSError:
        head = b""  # `format_of` says what is wrong
    module = next((name for mark, name in _UNZIPPERS.items() if head.startswith(mark)), None)
    if module is None:
        yield path
        return
    library = importlib.import_module(module)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, plain_name(path))
        with reading(path, module), library.open(path) as source, copy.open("wb") as target:
            try:
                # The stated length cannot be trusted, so the limit is checked on the way.
                while block := source.read(2**20):
                    check_size(target.tell() + len(block), "its unpacked content", max_bytes)
                    target.write(block)
            except getattr(library, "LZMAError", ()) as error:
                raise ValueError(error) from None
        try:
            yield copy
        except InvalidInputError as error:
            error.args = (str(error).replace(str(copy), str(path)),)
            raise


def folder_format(path: Path) -> str | None:
    """``"Zarr"`` or ``"Parquet"``, if the path is a folder that is one data set."""
    if any(os.path.isfile(path / mark) for mark in ("zarr.json", ".zgroup", ".zarray")):
        return "Zarr"
    return "Parquet" if os.path.isdir(path) and path.suffix.lower() == ".parquet" else None


def format_of(path: str | os.PathLike[str]) -> str:
    """The name of a file's format.

    It is ``"NetCDF"``, ``"npy"``, ``"npz"``, ``"MATLAB"``, ``"MATLAB v7.3"``, ``"HDF5"``,
    ``"GRIB"``, ``"Zarr"``, ``"Parquet"``, ``"xlsx"`` or ``"text"``.

    The content decides. The ending only tells NetCDF from other HDF5, and finds MATLAB v4, which
    has no mark.
    """
    path = as_path(path)
    if form := folder_format(path):
        return form
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InvalidInputError(f"{path} {cause}; give the path of a data file")
    try:
        with path.open("rb") as file:
            head = file.read(4096 + len(_HDF5))
    except OSError as error:
        raise InvalidInputError(f"{path} cannot be opened: {error.strerror}") from None
    ending = path.suffix.lower()
    if not head:
        raise InvalidInputError(f"{path} is empty; give a file that holds data")
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "NetCDF"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    # A GRIB message gives its edition in its eighth byte. A bulletin's heading may come before it.
    start = max(head.find(b"GRIB"), 0) if _BY_ENDING.get(ending) == "GRIB" else 0
    if head.startswith(b"GRIB", start) and head[start + 7 : start + 8] in (b"\x01", b"\x02"):
        return "GRIB"
    if head.startswith(b"PAR1\x15"):
        return "Parquet"
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        if head.startswith(b"MATLAB"):
            return "MATLAB v7.3"
        return "NetCDF" if ending in (".nc", ".nc4") else "HDF5"
    if ending == ".mat" or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with reading(path, ending[1:] or "a zip archive"), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "xlsx"
        if all(member.endswith(".npy") for member in members):
            return "npz"
    if head.startswith(b"\xd0\xcf\x11\xe0") or ending in (".ods", ".xlsb", ".numbers"):
        raise InvalidInputError(
            f"{path} is a workbook of another format, or has a password; save it as xlsx or CSV"
        )
    if head.startswith((b"PK\x03\x04", *_PACKED)):
        raise InvalidInputError(f"{path} is compressed, so unpack it first")
    if head[0] == 0x80 and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise InvalidInputError(
            f"{path} is a pickle, which is never loaded; save the numbers with numpy.save"
        )
    if ending in _BY_ENDING:
        raise InvalidInputError(
            f"{path} is not a {_BY_ENDING[ending]} file; convert it, or correct its ending"
        )
    return "text"
