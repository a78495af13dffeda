"""Kernels that numba compiles at their first use, and keeps on disk."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any


@cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """The machine code of `kernel`. The first call in a process takes about half a second."""
    import numba

    njit = partial(numba.njit, nogil=True, fastmath={"contract"}, error_model="numpy")
    try:
        return njit(cache=True)(kernel)
    except RuntimeError:  # there is no folder to hold the cache
        return njit(cache=False)(kernel)
