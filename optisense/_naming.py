"""Short labels for the parts of a problem, as tables and plots show them."""

from __future__ import annotations

import dataclasses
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
