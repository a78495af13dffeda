"""Finished runs on disk, from which a study resumes."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path

from ..._warning import warn
from ...design import Design
from ...errors import InvalidInputError, OptiSenseError
from ...problem import Problem
from ..atomic import as_path
from .store import load


class Folder:
    """A saved design per run, named by the run's fingerprint. Each is written atomically."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            self.path = as_path(path).absolute()
            self.path.mkdir(parents=True, exist_ok=True)
        except (OSError, InvalidInputError) as error:
            raise InvalidInputError(
                f"folder={path!r} cannot be made ({error}); choose another"
            ) from None
        if not os.access(self.path, os.W_OK):
            raise InvalidInputError(f"folder={path!r} cannot be written to; choose another")

    def find(self, fingerprint: str, problem: Problem) -> Design | None:
        if not (file := self._file(fingerprint)).exists():
            return None
        try:
            return dataclasses.replace(load(file), problem=problem)
        except OptiSenseError as error:
            warn(f"{error}; that run is repeated")
            return None

    def keep(self, fingerprint: str, design: Design) -> None:
        try:
            design.save(self._file(fingerprint))
        except (OSError, OptiSenseError) as error:
            # The result is still in memory, so the study goes on.
            warn(f"a finished run could not be written to {self.path}: {error}")

    def _file(self, fingerprint: str) -> Path:
        return self.path / f"run-{fingerprint}.osn"
