"""The seeds behind a design."""

from __future__ import annotations

import numbers
import re
from typing import Any

from ...design import Design
from ...selectors.base import BuiltinSelector


def seeds(design: Design) -> dict[str, Any]:
    """The seeds of the selector, the system and the sensors, for those that have one."""
    found: dict[str, Any] = {"selector": _selector_seed(design.selector)}
    if (problem := design.problem) is not None:
        members = [_seed(member) for member in problem.system.scenario_systems]
        several = len(members) > 1 and any(seed is not None for seed in members)
        found |= {"system": members if several else members[0], "sensors": _seed(problem.sensors)}
    return {part: seed for part, seed in found.items() if seed is not None}


def _seed(part: Any) -> int | None:
    seed = getattr(part, "seed", None)
    return int(seed) if isinstance(seed, numbers.Integral) else None


def _selector_seed(name: str) -> int | None:
    """A selector's name lists its seed unless that is the default."""
    if given := re.search(r"\bseed=(\d+)?", name):
        return None if given[1] is None else int(given[1])
    kinds = BuiltinSelector.__subclasses__()
    for kind in kinds:
        if kind.__name__ == name.partition("(")[0]:
            return _seed(kind)
        kinds.extend(kind.__subclasses__())
    return None
