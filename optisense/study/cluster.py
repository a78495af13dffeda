"""Tasks on a Dask cluster, which tell when their worker has died.

Dask itself starts all the tasks of a dead worker again together, several times, and then blames
them all. That fails healthy runs, and a cluster may give up a worker that dies so often.
"""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class WorkerLostError(Exception):
    """A task had been started before, and never finished."""


class DaskExecutor:
    """Submits to a Dask client, and runs no task again that was cut short."""

    def __init__(self, client: Any) -> None:
        self._executor = client.get_executor(pure=False)

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future:
        return self._executor.submit(_attempt, f"optisense-{uuid.uuid4().hex}", work, *arguments)


def lost_worker(error: Exception) -> bool:
    """Whether a task failed because its Dask worker died, by its own fault or a neighbour's."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, WorkerLostError | distributed.KilledWorker)


def _attempt(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    from distributed import Event

    running = Event(name)  # kept by the scheduler, so it outlives the worker
    try:
        if running.is_set():
            raise WorkerLostError
        running.set()
        return work(*arguments)
    finally:
        running.clear()
