"""Use of the processor's cores.

A search makes thousands of calls on small matrices, which threaded BLAS slows down badly, and a few
passes over all candidates, which split cleanly into blocks. So BLAS runs on one thread during a
search, and the blocks share as many threads as BLAS had been given.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import numpy as np

from .._watch import checkpoint

_BLOCK_ENTRIES = 1 << 16  # a block's temporaries stay in the second-level cache
_MIN_BLOCKS_PER_THREAD = 2


_own = threading.local()


class _State:
    lock = threading.Lock()
    depth = 0
    threads = 1
    limiter: Any = None


if hasattr(os, "register_at_fork"):  # the thread that holds the lock does not exist in a child
    os.register_at_fork(after_in_child=lambda: setattr(_State, "lock", threading.Lock()))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """The helper threads of process `pid`; a forked child must not use its parent's."""
    return ThreadPoolExecutor(thread_name_prefix="optisense")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last concurrent user leaves."""
    with _State.lock:
        if _State.depth == 0:
            _State.threads = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
            _State.limiter = _blas().limit(limits=1)
        _State.depth += 1
    try:
        yield
    finally:
        with _State.lock:
            _State.depth -= 1
            if _State.depth == 0:
                _State.limiter.restore_original_limits()
                _State.threads = 1


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep this thread's work to one core, because other workers have the rest."""
    before, _own.alone = getattr(_own, "alone", False), True
    try:
        with serial_blas():
            yield
    finally:
        _own.alone = before


def blockwise(
    work: Callable[[slice], np.ndarray],
    count: int,
    width: int,
    *,
    parallel: bool = True,
) -> np.ndarray:
    """One number for each of `count` items, in blocks. An item touches `width` array entries."""
    checkpoint()
    size = max(8, _BLOCK_ENTRIES // max(width, 1))
    if count <= size:
        return work(slice(0, count))
    result = np.empty(count)
    starts = range(0, count, size)
    parallel = parallel and not getattr(_own, "alone", False)
    threads = max(1, min(_State.threads, len(starts) // _MIN_BLOCKS_PER_THREAD)) if parallel else 1

    def run(share: int) -> None:
        for start in starts[share::threads]:
            checkpoint()
            block = slice(start, min(start + size, count))
            result[block] = work(block)

    # The context carries the caller's `numpy.errstate`.
    helpers = [
        _pool(os.getpid()).submit(copy_context().run, run, share) for share in range(1, threads)
    ]
    run(0)
    for share, helper in enumerate(helpers, 1):
        if helper.cancel():  # never wait on a busy pool: the call may be nested
            run(share)
        else:
            helper.result()
    return result
