"""Kernels that numba compiles at their first use, and keeps on disk."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any


@cache
def compiled(kernel: Callable[..., Any], reorder: bool = False) -> Callable[..., Any]:
    """The machine code of `kernel`. The first call in a process takes about half a second.

    With `reorder`, the terms of a sum may be added in any order.
    """
    import numba

    fastmath = {"contract", "reassoc"} if reorder else {"contract"}
    dispatcher: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(kernel)
    # There may be no folder to hold the cache, or a later numba may arrange it in another way.
    with contextlib.suppress(Exception):
        from .kernel_cache import KernelCache

        dispatcher._cache = KernelCache(kernel)
    return dispatcher
