"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import InvalidInputError, OptiSenseError


def as_path(path: str | os.PathLike[str]) -> Path:
    """The user's name for a file or folder, checked, and with ``~`` as the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InvalidInputError(f"path must be the path of a file, not {path!r:.60}")
    return Path(os.path.expanduser(os.fsdecode(path)))


def writable(path: str | os.PathLike[str]) -> Path:
    """`path`, checked to be a place for a file, so that long work can be refused early."""
    path = as_path(path)
    if not os.path.isdir(path.parent):
        raise InvalidInputError(
            f"cannot write {path}: the folder {path.parent} does not exist; create it first"
        )
    if os.path.exists(path) and not os.path.isfile(path):
        raise InvalidInputError(f"cannot write {path}: it is a folder or a device; name a file")
    return path


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream to a hidden file, which replaces `path` if the block ends without an error."""
    target = Path(os.path.realpath(writable(path)))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        # There may be no earlier file, or no modes on this file system.
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OptiSenseError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` atomically as UTF-8, with its line ends as they are."""
    with atomic_write(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))
