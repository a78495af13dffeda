"""How tables and plots show the parts of a problem and a proven share."""

from __future__ import annotations

import dataclasses
import math
from typing import Any


def label(part: Any) -> str:
    """The class name, followed by those dataclass fields that differ from their defaults."""
    changed = []
    for field in dataclasses.fields(part) if dataclasses.is_dataclass(part) else ():
        value = getattr(part, field.name)
        plain = isinstance(value, bool | int | float | str | None)
        if field.repr and value is not field.default and not (plain and value == field.default):
            changed.append(f"{field.name}={value!r}" if plain else f"{field.name}=...")
    return type(part).__name__ + (f"({', '.join(changed)})" if changed else "")


def rounded_down(share: float, digits: int = 4) -> float:
    """A lower bound cut to `digits` decimals, so that it stays one. Only round-off is forgiven."""
    return math.floor(10**digits * share + 1e-6) / 10**digits if math.isfinite(share) else share


def proven(share: float) -> str:
    """A lower bound as a percentage with at most one decimal."""
    return f"{100 * rounded_down(share, 3):g}%"
