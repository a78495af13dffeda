"""Numba's cache on disk, made safe against a full disk and damaged files.

The cache only saves time. What cannot be read is compiled again and written over, and what cannot
be written is compiled again by the next process.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class KernelCache(FunctionCache):
    """The cache of one kernel. It raises no error."""

    def __init__(self, kernel: Callable[..., Any]) -> None:
        super().__init__(kernel)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends in a checksum, since garbled machine code would load and then crash."""

    def save(self, key: Any, data: Any) -> None:
        # The index is written first. If the disk then fills up, it points to code that was left
        # there for other types or by an earlier release. So the code says what it is for.
        super().save(key, (self._purpose(key), data))

    def load(self, key: Any) -> Any:
        purpose, data = super().load(key) or (None, None)
        return data if purpose == self._purpose(key) else None

    def _purpose(self, key: Any) -> tuple[Any, ...]:
        return self._version, self._source_stamp, key

    def _load_index(self) -> Any:
        return super()._load_index() if _intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _intact(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (draft := io.BytesIO())
        with super()._open_for_write(filepath) as stream:
            stream.write(_with_checksum(draft.getvalue()))


def _with_checksum(content: bytes) -> bytes:
    return content + hashlib.sha256(content).digest()


def _intact(path: str) -> bool:
    try:
        whole = Path(path).read_bytes()
    except OSError:
        return False
    return whole == _with_checksum(whole[: -hashlib.sha256().digest_size])
