"""Why a design's value is infinite."""

from __future__ import annotations

from typing import Any

from ..linalg.root import Root


def diagnosis(problem: Any, root: Root) -> str:
    """The status of a design of infinite value, with the cause and the remedy."""
    return problem._objective.kernel.diagnosis(root)
