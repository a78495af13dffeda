"""The container of saved results: a ZIP archive of one JSON manifest and NumPy arrays.

docs/sharing.md specifies it.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import numbers
import os
import zipfile
from typing import Any

import numpy as np

from ...errors import InvalidInputError
from ..atomic import atomic_write

MANIFEST = "optisense.json"
_MOST_MANIFEST_BYTES = 2**27
_MOST_BYTES = 2**31


class Text(str):
    """A label that could be saved only as its text. It equals any object that prints the same."""

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], content: Any) -> None:
    """Write `header` as plain JSON and `content` in tagged form. Equal arrays are stored once."""
    members: dict[str, bytes] = {}
    manifest = json.dumps(header | {"content": _encode(content, members)}, allow_nan=False).encode()
    members = {MANIFEST: manifest} | members
    _check_sizes(
        f"cannot save {path}: it would hold", len(manifest), sum(map(len, members.values()))
    )
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, data in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED, 1)


def _encode(value: Any, members: dict[str, bytes]) -> Any:
    if isinstance(value, Text):
        return {"$text": str(value)}
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else {"$float": str(float(value))}
    if isinstance(value, np.ndarray):
        kind = "<i8" if value.dtype.kind in "iu" else "<f4" if value.dtype == np.float32 else "<f8"
        stream = io.BytesIO()
        np.lib.format.write_array(
            stream, np.asarray(value, kind, order="C"), (1, 0), allow_pickle=False
        )
        name = f"arrays/{hashlib.sha256(stream.getbuffer()).hexdigest()[:24]}.npy"
        members.setdefault(name, stream.getvalue())
        return {"$array": name}
    if isinstance(value, dict):
        if all(type(key) is str and not key.startswith("$") for key in value):
            return {key: _encode(item, members) for key, item in value.items()}
        return {"$dict": [_encode(list(pair), members) for pair in value.items()]}
    if isinstance(value, list | tuple | frozenset):
        items = [_encode(item, members) for item in value]
        if isinstance(value, list):
            return items
        return {"$tuple" if isinstance(value, tuple) else "$set": items}
    return {"$text": str(value)}


def _check_sizes(subject: str, manifest: int, total: int) -> None:
    for size, most, part in (
        (manifest, _MOST_MANIFEST_BYTES, "of text"),
        (total, _MOST_BYTES, "in all"),
    ):
        if size > most:
            raise InvalidInputError(
                f"{subject} {size / 2**20:,.0f} MiB {part}, and the limit is {most / 2**20:,.0f} "
                "MiB; save a large study in parts, with results.where(...).save(path)"
            )


class Reader:
    """An open archive whose declared sizes have been checked. Nothing is read beyond them."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive = archive
        self._arrays: dict[str, np.ndarray] = {}
        total = sum(member.file_size for member in archive.infolist())
        _check_sizes(f"{name} unpacks to", archive.getinfo(MANIFEST).file_size, total)

    def manifest(self) -> Any:
        """The manifest as plain JSON."""
        return json.loads(self._bytes(MANIFEST))

    def decode(self, value: Any) -> Any:
        """What a part of the manifest stands for."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if not any(key.startswith("$") for key in value):
            return {key: self.decode(item) for key, item in value.items()}
        ((tag, item),) = value.items()
        makers: dict[str, Any] = {
            "$float": float,
            "$tuple": tuple,
            "$set": frozenset,
            "$dict": dict,
            "$text": Text,
        }
        return self._array(item) if tag == "$array" else makers[tag](self.decode(item))

    def _bytes(self, name: str) -> bytes:
        member = self._archive.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is neither stored nor deflated")
        with self._archive.open(member) as stream:
            return stream.read(member.file_size)

    def _array(self, name: str) -> np.ndarray:
        """A read-only view of a member's bytes, so that a false shape allocates nothing."""
        if name not in self._arrays:
            stream = io.BytesIO(data := self._bytes(name))
            np.lib.format.read_magic(stream)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
            if by_columns or dtype.str not in ("<i8", "<f4", "<f8"):
                raise ValueError(f"{name} is not an array of plain numbers in row order")
            self._arrays[name] = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape)
        return self._arrays[name]
