"""A digest of everything that decides a run's result.

A stored result is reused only if its digest is unchanged. The candidates enter by their numbers, so
a change to a model is seen whatever caused it. Users' functions and classes enter by their code and
by what that code refers to. Where in doubt, the run is repeated.
"""

from __future__ import annotations

import uuid
from functools import cached_property
from typing import Any

from .._setting import Setting
from .._warning import warn
from ..problem import Problem
from ..selectors.base import Selector
from ..sensors.base import Candidates, SensorModel
from ..systems.base import System
from .digest import Digests
from .libraries import UnsureError, own_release


class Fingerprints:
    """Digests of runs. Each object is read once, so take them all before anything is solved.

    Args:
        doubts: The reasons for repeating runs that the user has been told. New ones are added.
    """

    def __init__(self, doubts: set[str]) -> None:
        self._digests, self._doubts = Digests(), doubts

    def of_run(self, problem: Problem, selector: Selector) -> str:
        """The run's fingerprint; in doubt, one that no other run will have."""
        try:
            search = Digests()
            parts: list[Any] = [own_release(), search.of(selector), _statement(problem)]
            if search.met_user_code:  # it may look at anything
                parts += [problem.system, problem.sensors]
            return self._digests.of(parts).hex()
        except UnsureError as doubt:
            if str(doubt) not in self._doubts:
                self._doubts.add(str(doubt))
                warn(
                    f"runs that depend on this are never reused from the folder: {doubt}. "
                    "To resume them, do that before the study, "
                    "and give your code the resulting numbers"
                )
            return uuid.uuid4().hex


def _statement(problem: Problem) -> list[Any]:
    """All that a problem holds, but for the system and sensors, which its candidates stand for."""
    held = [
        value
        for name, value in vars(problem).items()
        if not isinstance(getattr(type(problem), name, None), cached_property)
        and not isinstance(value, System | SensorModel)
        and not _is_shared_store(value)
    ]
    return [held, problem.criterion.name, Setting.of(problem), problem.model.reduction_record]


def _is_shared_store(value: Any) -> bool:
    """Whether related problems keep their candidates here, so that it varies with the grid."""
    entries = value.values() if isinstance(value, dict) else ()
    lists = [entry for entry in entries if isinstance(entry, list)]
    return any(isinstance(item, Candidates) for items in lists for item in items)
