"""The values in a study file: their types, and the calls that they stand for.

The calls are put off until the whole file is checked.
"""

from __future__ import annotations

import glob
import inspect
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_memory, integer
from ..errors import InvalidInputError
from ..io.atomic import as_path
from ..io.binary.arrays import open_arrays, require_numbers
from ..io.files import check_size
from ..io.formula import suggestion
from ..io.models.market import is_market, read_market

if TYPE_CHECKING:
    from scipy import sparse

_MOST_LIST_BYTES = 2**29  # it is made while the file is checked, and copied later
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "int": ((int,), "a whole number"),
    "float": ((int, float), "a number"),
    "bool": ((bool,), "true or false"),
    "str": ((str,), "text in quotes"),
    "list": ((list,), "a list"),
    "table": ((dict,), "a table"),
}


@dataclass(frozen=True)
class Place:
    """Where a value stands in the file.

    The file's paths start from `folder`, and `inputs` collects them.
    """

    folder: Path
    inputs: list[Path]
    keys: str = ""

    def __truediv__(self, key: str | int) -> Place:
        if isinstance(key, int):
            step = f"[{key}]"
        else:
            step = f".{key}" if re.fullmatch(r"[\w-]+", key) else f".{key!r}"
        return Place(self.folder, self.inputs, (self.keys + step).removeprefix("."))

    def error(self, fault: object) -> InvalidInputError:
        return InvalidInputError(f"{self.keys}: {fault}" if self.keys else str(fault))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InvalidInputError as error:
            raise self.error(error) from None


@dataclass(frozen=True)
class Call:
    """A call that waits until the whole file is checked. Its keywords may hold other calls."""

    place: Place
    function: Callable[..., Any]
    keywords: dict[str, Any]


def built(value: Any, **context: Any) -> Any:
    """`value` with its calls made.

    A function that has a parameter ``_name`` gets the entry ``name`` of `context`.
    """
    if isinstance(value, dict):
        return {key: built(item, **context) for key, item in value.items()}
    if isinstance(value, list):
        return [built(item, **context) for item in value]
    if not isinstance(value, Call):
        return value
    asked = inspect.signature(value.function).parameters
    keywords = built(value.keywords, **context)
    keywords |= {f"_{key}": context[key] for key in context if f"_{key}" in asked}
    with value.place.blamed():
        return value.function(**keywords)


def typed(value: Any, place: Place, *names: str) -> Any:
    """A value of one of the named types."""
    if any(type(value) in _TYPES[name][0] for name in names):
        if type(value) is int and abs(value) >= 2**63:
            raise place.error("this number is too large")
        return value
    shown = {
        dict: "a table",
        list: "a list",
        bool: str(value).lower(),
        str: f"the text {value!r:.60}",
    }
    wanted = " or ".join(_TYPES[name][1] for name in names)
    raise place.error(f"must be {wanted}, but is {shown.get(type(value), value)}")


def annotated_types(parameter: inspect.Parameter) -> list[str]:
    """The plain types in a parameter's annotation."""
    return [name for name in str(parameter.annotation).split(" | ") if name in _TYPES]


def table(
    value: Any, place: Place, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    """A table with no unknown and no missing keys."""
    known = list(known)
    for key in typed(value, place, "table"):
        if key not in known:
            raise (place / key).error(f"unknown key; {suggestion(key, known, 'keys')}")
    for key in required:
        if key not in value:
            raise place.error(f"the key {key!r} is missing")
    return value


def each(reader: Callable[[Any, Place], Any]) -> Callable[[Any, Place], Any]:
    """A reader for one value or a list of them."""
    return lambda value, place: (
        [reader(item, place / i) for i, item in enumerate(value)]
        if isinstance(value, list)
        else reader(value, place)
    )


def by_name(reader: Callable[[Any, Place], Any]) -> Callable[[Any, Place], Mapping[str, Any]]:
    """A reader for a table whose keys the user chooses."""
    return lambda value, place: {
        key: reader(item, place / key) for key, item in typed(value, place, "table").items()
    }


def path_of(value: Any, place: Place) -> Path:
    """A path, from the study file's folder.

    Backslashes count as slashes, so that a study runs on any system.
    """
    if "\0" in typed(value, place, "str") or not value:
        raise place.error("must be the name of a file")
    return place.folder / as_path(value.replace("\\", "/"))


def input_path(value: Any, place: Place) -> Path:
    path = path_of(value, place)
    if not path.exists():
        raise place.error(f"{path} does not exist; paths start from the study file's folder")
    place.inputs.append(path)
    return path


def numbers(value: Any, place: Place) -> Any:
    """A number, lists of numbers, or a table that stands for them.

    ``{start, stop, count}`` is an even spacing, and ``{path, variable}`` an array in a file.
    """
    if isinstance(value, list):
        items = [numbers(item, place / i) for i, item in enumerate(value)]
        pending = any(isinstance(item, Call) for item in items)
        if not pending and len({np.shape(item) for item in items}) > 1:
            raise place.error("the rows must be equally long")
        return items
    if not isinstance(typed(value, place, "float", "list", "table"), dict):
        return value
    table(value, place, ("start", "stop", "count", "path", "variable"))
    if {"path", "variable"} & set(value):
        table(value, place, ("path", "variable"), ["path"])
        variable = None
        if "variable" in value:
            variable = typed(value["variable"], place / "variable", "str")
        path = input_path(value["path"], place / "path")
        return Call(place, stored_array, {"path": path, "variable": variable})
    table(value, place, value, ("start", "stop", "count"))
    start, stop, count = (
        typed(value[key], place / key, "float") for key in ("start", "stop", "count")
    )
    with place.blamed():
        size = 8 * integer(count, "count")
        check_memory(size, f"the list of count={count}", limit=_MOST_LIST_BYTES)
    return np.linspace(start, stop, int(count))


def distance_with_units(text: str) -> tuple[float, str | None]:
    """The arguments of `MinDistance`, from a text such as ``2.5`` or ``500km``."""
    bare = text.strip().lower()
    try:
        return float(bare.removesuffix("km")), "km" if bare.endswith("km") else None
    except ValueError:
        raise InvalidInputError(
            f"{text!r} is no distance; give a number in the units of the positions, or "
            "kilometres as in 500km"
        ) from None


def input_paths(value: Any, place: Place) -> Path | list[Path]:
    """A path, a pattern such as ``sst_*.nc``, or a list of those."""
    paths = []
    for item in value if isinstance(value, list) else [value]:
        path_of(item, place)
        pattern = os.path.expanduser(item.replace("\\", "/"))
        paths += [input_path(name, place) for name in matching(pattern, place.folder)]
    if not paths:
        raise place.error("the list is empty; name at least one file")
    return paths[0] if len(paths) == 1 else paths


def matching(pattern: str, folder: Path = Path()) -> list[str]:
    """The names that a pattern matches, or else the pattern itself."""
    if (folder / pattern).exists():
        return [pattern]
    return sorted(glob.glob(pattern, root_dir=folder, recursive=True)) or [pattern]


def stored_array(path: Path, variable: str | None = None) -> np.ndarray | sparse.sparray:
    """The named or only array of a file."""
    if is_market(path):
        return read_market(path)
    with open_arrays(path) as stored:
        if variable is None and len(stored) != 1:
            raise InvalidInputError(
                f"it must hold one array, or be given a variable among: {', '.join(stored)}"
            )
        name = next(iter(stored)) if variable is None else variable
        check_size(require_numbers(stored, name).size, repr(name))
        return stored[name].load()
