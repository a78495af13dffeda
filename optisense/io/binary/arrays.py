"""The arrays in NumPy, MATLAB and HDF5 files, listed from their headers before any is read."""

from __future__ import annotations

import math
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...data.labelled import listing
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import check_size, format_of, reading
from .packing import LIMITS, MARKS, PACKING, unpacked

if TYPE_CHECKING:
    import h5py
    from scipy import sparse

_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_COMPRESSED = 15  # the type of a deflated element in a MATLAB v5 file


@dataclass(frozen=True)
class Stored:
    """An array that is still in its file.

    Attributes:
        shape: As its author saw it, so that both MATLAB formats agree.
        holds: ``"numbers"``, ``"text"``, ``"dates"``, or a description of something that is never
            read.
        size: The bytes that it takes in memory, in double precision.
        load: Reads it, while the file is open. An HDF5 dataset is unpacked, with NaN where it is
            missing.
        attrs: What an HDF5 dataset's attributes say that it holds.
    """

    shape: tuple[int, ...]
    holds: str
    size: int
    load: Callable[[], Any]
    attrs: dict[str, Any] = field(default_factory=dict)


def require_numbers(stored: dict[str, Stored], name: str) -> Stored:
    """The array of this name, which must exist and hold numbers."""
    if name not in stored:
        raise InvalidInputError(
            f"there is no variable {name!r}; the variables are: {listing(stored)}"
        )
    if stored[name].holds != "numbers":
        raise InvalidInputError(
            f"{name!r} holds {stored[name].holds}; save it as a plain array of numbers"
        )
    return stored[name]


@contextmanager
def open_arrays(
    path: str | os.PathLike[str], max_bytes: float | None = None
) -> Iterator[dict[str, Stored]]:
    """A file's arrays by name. Errors inside the block are reported as this file's.

    MATLAB's sparse matrices load as CSC arrays, and its structs' fields are named
    ``"struct.field"``. HDF5 datasets are named by their paths, and the array of a .npy file by the
    file's stem.
    """
    form, path = format_of(path), as_path(path)
    with reading(path, form), ExitStack() as stack:
        if form == "npy":
            yield {path.stem: _npy(lambda: path.open("rb"), path.stat().st_size)}
        elif form == "npz":
            archive = stack.enter_context(zipfile.ZipFile(path))
            members = archive.infolist()
            yield {
                item.filename[:-4]: _npy(partial(archive.open, item), item.file_size)
                for item in members
            }
        elif form == "MATLAB":
            yield dict(_matlab5(stack.enter_context(path.open("rb")), max_bytes))
        elif form in ("MATLAB v7.3", "HDF5"):
            import h5py

            file = stack.enter_context(h5py.File(path, "r"))
            yield _hdf5(file, matlab=form != "HDF5")
        else:
            raise InvalidInputError(f"{path} is not a .npy, .npz, MATLAB or HDF5 file")


def _described(
    shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any], **attrs: Any
) -> Stored:
    others = {
        "U": "text",
        "S": "text",
        "M": "dates",
        "O": "pickled Python objects, which are never loaded",
    }
    if dtype.kind in "fiubc":
        holds = "numbers"
    else:
        holds = others.get(dtype.kind, f"values of the type {dtype}")
    return Stored(tuple(shape), holds, math.prod(shape) * max(dtype.itemsize, 8), load, **attrs)


def _npy(opened: Callable[[], IO[bytes]], length: int) -> Stored:
    with opened() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        present = length - file.tell()

    def load() -> np.ndarray:
        if (promised := math.prod(shape) * dtype.itemsize) > present:
            raise ValueError(f"its header promises {promised} bytes of data, and {present} follow")
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return _described(shape, dtype, load)


def _matlab5(file: IO[bytes], max_bytes: float | None) -> Iterator[tuple[str, Stored]]:
    from scipy.io import matlab

    def load(name: str, kind: str) -> np.ndarray | sparse.sparray:
        file.seek(0)
        try:
            return _as_class(matlab.loadmat(file, variable_names=[name])[name], kind)
        except matlab.MatReadError as error:
            raise ValueError(error) from None

    try:
        version, listed = matlab.matfile_version(file)[0], matlab.whosmat(file)
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    if version:
        lengths = _unpacked_lengths(file)
    else:  # version 4 has no compression, so no variable is longer than the file
        lengths = [os.fstat(file.fileno()).st_size] * len(listed)
    for (name, shape, kind), length in zip(listed, lengths):
        if kind in _MATLAB_TYPES:
            size = length if kind in ("sparse", "logical") else max(length, 8 * math.prod(shape))
            yield name, Stored(shape, "numbers", size, partial(load, name, kind))
        elif kind == "struct" and shape == (1, 1):
            check_size(length, f"the struct {name!r}", max_bytes)
            yield from _struct_fields(name, load(name, kind))
        elif not name.startswith("__"):
            yield name, Stored(shape, f"a MATLAB {kind}", length, partial(load, name, kind))


def _unpacked_lengths(file: IO[bytes]) -> list[int]:
    """The bytes of each variable in a MATLAB v5 file, from the tag that opens it."""
    file.seek(126)  # the header ends in two letters that show the byte order
    layout, lengths = "<II" if file.read(2) == b"IM" else ">II", []
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(layout, tag)
        if (end := file.tell() + length) > os.fstat(file.fileno()).st_size:
            raise ValueError("it ends before its data does")
        if kind == _COMPRESSED:
            # Inflate only the inner tag, which gives the length when unpacked.
            tag = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
            length = int.from_bytes(tag[4:], "little" if layout == "<II" else "big")
        lengths.append(length)
        file.seek(end)
    return lengths


def _as_class(value: np.ndarray | sparse.sparray, kind: str) -> np.ndarray | sparse.sparray:
    """MATLAB stores whole doubles in the smallest integer type that holds them."""
    from scipy import sparse

    if sparse.issparse(value):
        value = sparse.csc_array(value)
        value.check_format()
    if kind in _MATLAB_TYPES and value.dtype.kind != "c":
        return value.astype(_MATLAB_TYPES[kind], copy=False)
    return value


def _struct_fields(name: str, value: np.ndarray | sparse.sparray) -> Iterator[tuple[str, Stored]]:
    if value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _struct_fields(f"{name}.{key}", value[key].item())
    elif value.dtype.kind in "fiubc":
        count = value.nnz if hasattr(value, "nnz") else value.size
        yield name, Stored(value.shape, "numbers", 8 * count, partial(_as_class, value, "double"))


def _hdf5(file: h5py.File, matlab: bool) -> dict[str, Stored]:
    import h5py

    found: dict[str, Stored] = {}

    def visit(name: str, item: h5py.Dataset | h5py.Group) -> None:
        dataset = isinstance(item, h5py.Dataset)
        if dataset and (item.shape is None or item.external):
            found[name] = Stored((), "no data inside this file", 0, list)
        elif matlab and not name.startswith("#") and "MATLAB_class" in item.attrs:
            if dataset or "MATLAB_sparse" in item.attrs:
                found[name.replace("/", ".")] = _matlab73(item)
        elif dataset and not matlab:
            if h5py.check_string_dtype(item.dtype):
                found[name] = Stored(
                    item.shape,
                    "text",
                    64 * item.size,
                    lambda: np.array(item.asstr("utf-8")[()], str),
                )
            else:
                load = partial(_cf_values, item, name)
                found[name] = _described(item.shape, item.dtype, load, attrs=_cf_labels(item))

    file.visititems(visit)
    return found


def _cf_values(dataset: h5py.Dataset, name: str) -> np.ndarray:
    rules = {key: dataset.attrs[key] for key in (*MARKS, *LIMITS, *PACKING) if key in dataset.attrs}
    return unpacked(np.asarray(dataset[()]), rules, name)


def _cf_labels(dataset: h5py.Dataset) -> dict[str, Any]:
    return {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value
        for key in ("units", "standard_name", "long_name", "grid_mapping")
        for value in np.ravel(dataset.attrs.get(key, ()))[:1].tolist()
    }


def _matlab73(item: h5py.Dataset | h5py.Group) -> Stored:
    kind = np.asarray(item.attrs["MATLAB_class"]).astype(str).item()

    def values(dataset: h5py.Dataset) -> np.ndarray:
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def matrix() -> np.ndarray | sparse.sparray:
        from scipy import sparse

        # Compressed columns: `ir` has each entry's row, and `jc` where each column starts.
        # A matrix of zeros stores no entries.
        data: np.ndarray | list[float] = values(item["data"]) if "data" in item else []
        rows = item["ir"][()].astype(np.int64) if "data" in item else []
        starts = item["jc"][()].astype(np.int64)
        return _as_class(sparse.csc_array((data, rows, starts), shape=shape), kind)

    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1)
        size = sum(max(part.nbytes, 8 * part.size) for part in item.values())
        return Stored(shape, "numbers", size, matrix)
    if kind not in _MATLAB_TYPES:
        return Stored(item.shape[::-1], f"a MATLAB {kind}", 0, list)
    if item.attrs.get("MATLAB_empty"):  # the dataset holds the shape
        empty = np.zeros([int(size) for size in item[:32]] if 0 in item[:32] else (0, 0))
        return Stored(empty.shape, "numbers", 0, empty.copy)
    # HDF5 is in row order and MATLAB in column order, so the axes are stored reversed.
    size = max(item.nbytes, 8 * item.size)
    return Stored(item.shape[::-1], "numbers", size, lambda: _as_class(values(item).T, kind))
