"""A fitted field with its layout, saved so that new readings can be mapped.

docs/file-format.md specifies the file.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design import Design
from ...errors import InvalidInputError
from ...fields.fitted import FittedField
from .store import MAP_FORMAT, read_saved, save_content, saved_design, stored_design


@dataclass(frozen=True, eq=False)
class MapModel:
    """A `field`, and the `design` whose sensors read it."""

    field: FittedField
    design: Design


def save_model(model: MapModel, path: str | os.PathLike[str]) -> None:
    field = {key: _stored(item) for key, item in model.field.to_arrays().items()}
    save_content(path, MAP_FORMAT, {"design": stored_design(model.design), "field": field})


def load_model(path: str | os.PathLike[str]) -> MapModel:
    def model(content: dict[str, Any]) -> MapModel:
        if "field" not in content:
            raise InvalidInputError(
                f"{path} holds no fitted field; save a model with 'optisense map --save'"
            )
        arrays = {key: _restored(item) for key, item in content["field"].items()}
        return MapModel(FittedField.from_arrays(arrays), saved_design(content["design"]))

    return read_saved(path, model)


def _stored(item: Any) -> Any:
    """The container holds arrays of numbers only, so any other array goes as its items."""
    if not isinstance(item, np.ndarray) or item.dtype.kind in "fiu":
        return item
    if item.dtype.kind in "bmM":
        return {"dtype": item.dtype.str, "items": item.astype(np.int64)}
    return {"dtype": "str", "items": item.astype(str).tolist()}


def _restored(item: Any) -> Any:
    if not isinstance(item, dict) or item.keys() != {"dtype", "items"}:
        return item
    if item["dtype"] == "str":
        return np.array(item["items"], dtype=str)
    if np.dtype(item["dtype"]).kind not in "bmM":
        raise ValueError(f"an array has the type {item['dtype']!r}")
    return item["items"].astype(item["dtype"])
