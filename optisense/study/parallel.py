"""Runs on other processes or machines, through any `concurrent.futures` executor.

A system's problems travel as one parcel, which a worker keeps. A task names its parcel, and only if
the worker turns out not to have it is the task sent again with the parcel inside. So each worker
gets a system about once, and one that is replaced needs no special care.
"""

from __future__ import annotations

import dataclasses
import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..design import Design
from ..errors import InvalidInputError
from ..linalg.threads import single_threaded
from ..problem import Problem
from ..selectors.base import Selector
from .cluster import DaskExecutor, lost_worker
from .runs import Failure, solve

Outcomes = Generator[tuple[Any, Design | Failure], None, None]

_KEPT_PARCELS = 3
_parcels: dict[str, list[tuple[Problem, Selector]]] = {}  # in a worker
_lock = threading.Lock()


@dataclass
class Parcel:
    """The runs of one system. `tags` say which is which, and stay at home."""

    tags: list[Any]
    jobs: list[tuple[Problem, Selector]]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def contents(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(self.jobs)
        except Exception as error:
            raise InvalidInputError(
                f"the study cannot be sent to workers ({error}); "
                "keep open files and locks out of its parts, "
                "or run it without n_jobs and executor"
            ) from error


def _work(name: str, number: int, contents: bytes | None) -> Design | Failure | None:
    """One run, in a worker; None if the parcel is needed."""
    with _lock:
        if name not in _parcels:
            if contents is None:
                return None
            import cloudpickle

            _parcels[name] = cloudpickle.loads(contents)
            for old in list(_parcels)[:-_KEPT_PARCELS]:
                del _parcels[old]
        problem, selector = _parcels[name][number]
    with single_threaded():
        outcome = solve(problem, selector)
    return dataclasses.replace(outcome, problem=None) if isinstance(outcome, Design) else outcome


@dataclass
class _Task:
    parcel: Parcel
    number: int
    loaded: bool = False  # whether the parcel goes with it
    # A task that was in flight when a worker died runs alone, to show whether it is to blame.
    alone: bool = False


def run_parcels(
    parcels: Iterable[Parcel], executor: Any, workers: int, renew: Callable[[], Any] | None = None
) -> Outcomes:
    """Each run's tag and outcome, as they finish.

    `renew` replaces an executor that a dying worker has broken.
    """
    tasks = (_Task(parcel, number) for parcel in parcels for number in range(len(parcel.jobs)))
    again: deque[_Task] = deque()
    flying: dict[Future, tuple[_Task, Any]] = {}
    try:
        while True:
            while len(flying) < 2 * workers and not any(task.alone for task, _ in flying.values()):
                if again and again[0].alone and flying:
                    break
                task = again.popleft() if again else next(tasks, None)
                if task is None:
                    break
                flying[_submit(executor, task)] = task, executor
            if not flying:
                return
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                task, used = flying.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = Failure.of(error)
                    broken = renew is not None and isinstance(error, BrokenExecutor)
                    if renew and broken and used is executor:
                        executor = renew()
                    if broken or lost_worker(error):
                        if not task.alone:
                            again.append(dataclasses.replace(task, alone=True))
                            continue
                        outcome = Failure("its worker process died, perhaps for lack of memory")
                if outcome is None:
                    again.appendleft(dataclasses.replace(task, loaded=True))
                    continue
                if isinstance(outcome, Design):
                    outcome = dataclasses.replace(outcome, problem=task.parcel.jobs[task.number][0])
                yield task.parcel.tags[task.number], outcome
    finally:
        for future in flying:
            future.cancel()
        _parcels.clear()  # threads keep theirs in this process


def _submit(executor: Any, task: _Task) -> Future:
    contents = task.parcel.contents if task.loaded else None
    try:
        return executor.submit(_work, task.parcel.name, task.number, contents)
    except BrokenExecutor as error:
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def run_here(parcels: Iterable[Parcel]) -> Outcomes:
    """The same as `run_parcels`, one run after another in this process."""
    for parcel in parcels:
        for tag, job in zip(parcel.tags, parcel.jobs):
            yield tag, solve(*job)


def run_in_processes(parcels: Iterable[Parcel], count: int) -> Outcomes:
    """`run_parcels` on processes of our own.

    Those of loky need no ``if __name__`` guard in the user's script.
    """
    from multiprocessing import Pipe

    from loky import ProcessPoolExecutor

    from .lifeline import end_with_parent

    pools = []
    lifeline, held = Pipe(duplex=False)

    def renew() -> Any:
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        pool = ProcessPoolExecutor(
            count, initializer=end_with_parent, initargs=(lifeline,), env=limits
        )
        pools.append(pool)
        return pool

    try:
        yield from run_parcels(parcels, renew(), count, renew)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)
        held.close()
        lifeline.close()


def run_on(parcels: Iterable[Parcel], executor: Any) -> Outcomes:
    """`run_parcels` on a user's executor or Dask client, which is left open."""
    if hasattr(executor, "get_executor"):
        workers = max(sum(executor.nthreads().values()), 2)
        return run_parcels(parcels, DaskExecutor(executor), workers)
    if not callable(getattr(executor, "submit", None)):
        raise InvalidInputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    return run_parcels(parcels, executor, workers)
