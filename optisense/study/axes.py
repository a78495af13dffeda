"""The axes of a study's grid, each a dict from a unique label to an item."""

from __future__ import annotations

import itertools
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from .._checks import instance
from ..errors import InvalidInputError


def part_axis(given: Any, name: str, kind: type, example: str) -> dict[str, Any]:
    """Systems, criteria or selectors, labelled by their keys or else by their names."""
    listed = [given] if isinstance(given, kind) else _items(given, name)
    items = [instance(item, name, kind, example) for item in listed]
    labels = given if isinstance(given, Mapping) else [item.name for item in items]
    return dict(zip(unique_labels([str(label) for label in labels]), items))


def count_axis(given: Any) -> dict[Any, Any]:
    """Sensor counts, labelled by their keys or else by themselves. The problem checks the range."""
    counts = _items(given, "n_sensors")
    for count in counts:
        if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Real)):
            raise InvalidInputError(
                f"n_sensors must be a whole number or a list of them, but holds {count!r}"
            )
    counts = [
        int(count) if count is not None and float(count).is_integer() else count for count in counts
    ]
    return dict(zip(given if isinstance(given, Mapping) else counts, counts))


def _items(given: Any, name: str) -> list[Any]:
    if isinstance(given, Mapping):
        items = list(given.values())
    elif isinstance(given, set | frozenset):
        items = sorted(given, key=_numbers_first)
    elif getattr(given, "ndim", None) == 0:
        items = [given.item()]
    elif isinstance(given, Iterable) and not isinstance(given, str):
        items = list(given)
    else:
        items = [given]
    if not items:
        raise InvalidInputError(
            f"{name} is empty; give one item, a list, or a dict from labels to items"
        )
    return items


def _numbers_first(item: object) -> tuple[int, object]:
    return (0, item) if isinstance(item, numbers.Real) else (1, repr(item))


def unique_labels(labels: list[str]) -> list[str]:
    """`labels`, with those that are repeated numbered from 1."""
    repeats, taken, unique = Counter(labels), set(labels), []
    for label in labels:
        if repeats[label] > 1:
            label = next(new for i in itertools.count(1) if (new := f"{label} #{i}") not in taken)
            taken.add(label)
        unique.append(label)
    return unique
