"""Reading a part of a study file: its ``kind``, and the value of each keyword."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from ..io.formula import Formula, parse, suggestion
from ..io.siting.regions import Naming
from .study_coefficients import MatrixFormula, field_names, with_names
from .study_kinds import Kind, kinds
from .study_values import (
    Call,
    Place,
    annotated_types,
    by_name,
    each,
    input_path,
    input_paths,
    numbers,
    table,
    typed,
)

Reader = Callable[[Any, Place], Any]


def _bare(name: str) -> str:
    return re.sub("[-_ ]", "", name).lower()


def part(family: str, value: Any, place: Place, extra: tuple[str, ...] = ()) -> Call:
    """Read a kind's name, or a table of `kind` and keywords. The caller reads `extra` keys."""
    known = kinds(family)
    given = {"kind": value} if isinstance(typed(value, place, "str", "table"), str) else value
    if "kind" not in given:
        # A misspelt key is the likelier fault, so it is looked for first.
        keys = {key for kind in known.values() for key in kind.parameters}
        table(given, place, {"kind", *extra, *keys})
        raise place.error(f"the key 'kind' is missing; give one of {', '.join(known)}")
    name = typed(given["kind"], place / "kind", "str")
    spellings = {
        _bare(text): kind for key, kind in known.items() for text in (kind.function.__name__, key)
    }
    if _bare(name) not in spellings:
        raise place.error(f"unknown kind {name!r}; {suggestion(name, known, 'kinds')}")
    kind = spellings[_bare(name)]
    return Call(place, kind.function, keywords_of(kind, given, place, ("kind", *extra)))


def keywords_of(
    kind: Kind, given: Any, place: Place, extra: tuple[str, ...] = ()
) -> dict[str, Any]:
    """A constructor's keywords from a table, checked."""
    parameters = kind.parameters
    required = [key for key, p in parameters.items() if p.default is p.empty]
    table(given, place, [*parameters, *extra], required)
    readers = {key: _reader(parameters[key]) for key in given if key in parameters}
    if "mesh" in readers and _is_file(given["mesh"]):
        readers |= _coefficient_readers(fields=True)
    return {key: readers[key](given[key], place / key) for key in given if key in parameters}


def _reader(parameter: inspect.Parameter) -> Reader:
    """The reader of a keyword, which means the same in every kind.

    A keyword with no reader of its own and no plain type holds numbers.
    """
    if parameter.name == "path" and "list[Path]" in str(parameter.annotation):
        return input_paths
    if parameter.name in _READERS:
        return _READERS[parameter.name]
    plain = annotated_types(parameter)
    return (lambda value, place: typed(value, place, *plain)) if plain else numbers


def _formula(
    value: Any, place: Place, *variables: str, form: type[Formula] = Formula, **options: Any
) -> Formula:
    """A formula; from a list of formulas and numbers, one for the vector of them."""
    parts = each(lambda item, at: str(typed(item, at, "str", "float")))(value, place)
    with place.blamed():
        for text in parts if isinstance(parts, list) else ():
            parse(text)
        return form(
            parts if isinstance(parts, str) else f"[{', '.join(parts)}]", variables, **options
        )


def _coefficient(value: Any, place: Place, fields: bool = False) -> Any:
    """A coefficient on a mesh. With `fields`, its formulas may name those of the mesh file."""
    if isinstance(typed(value, place, "float", "str", "list", "table"), dict):
        if set(value) == {"field"} and isinstance(value["field"], str):
            return value["field"]
        if isinstance(value.get("path"), str) or {"start", "stop"} <= set(value):
            return numbers(value, place)
        return by_name(partial(_coefficient, fields=fields))(value, place)
    items = value if isinstance(value, list) else [value]
    matrix = all(isinstance(row, list) for row in items)
    entries = [entry for row in items for entry in row] if matrix else items
    if not (texts := [entry for entry in entries if isinstance(entry, str)]):
        return numbers(value, place)
    with place.blamed():
        names = sorted({name for text in texts if fields for name in field_names(text)})
    if not matrix:
        return _formula(value, place, "x", "t", "theta", *names)
    if any(len(row) != len(items) for row in items):
        raise place.error("a matrix must have as many entries in each row as it has rows")
    return _formula(entries, place, "x", "t", "theta", *names, form=MatrixFormula)


def _coefficient_readers(fields: bool) -> dict[str, Reader]:
    reader = partial(_coefficient, fields=fields)
    keys = ("capacity", "conductivity", "diffusivity", "velocity", "reaction", "source", "initial")
    return dict.fromkeys(keys, reader) | {
        "disturbance": each(reader),
        "boundary": partial(_boundary, coefficient=reader),
    }


def _test(value: Any, place: Place) -> Formula:
    return _formula(typed(value, place, "str"), place, "x", test=True, complete=True)


def _boundary(value: Any, place: Place, coefficient: Reader) -> Any:
    def condition(item: Any, at: Place) -> Any:
        if not isinstance(item, dict) or item.keys() & {"field", "path"}:
            return coefficient(item, at)
        return by_name(coefficient)(table(item, at, ("flux", "transfer", "ambient")), at)

    reader = by_name(condition) if isinstance(value, dict) else coefficient
    return reader(value, place)


def _is_file(mesh: Any) -> bool:
    return "." in mesh if isinstance(mesh, str) else isinstance(mesh, dict) and "path" in mesh


def _mesh(value: Any, place: Place) -> Any:
    if isinstance(value, str) and _is_file(value):
        return input_path(value, place)
    mesh = part("mesh", value, place, ("boundaries", "subdomains"))
    for key in ("boundaries", "subdomains"):
        if isinstance(value, dict) and key in value:
            tests = by_name(_test)(value[key], place / key)
            mesh = Call(place / key, with_names, {"mesh": mesh, key: tests})
    return mesh


def _obstacles(value: Any, place: Place) -> Any:
    def obstacle(item: Any, at: Place) -> Any:
        if isinstance(item, dict):
            return by_name(numbers)(table(item, at, ("center", "radius"), ("center", "radius")), at)
        return _test(item, at) if isinstance(item, str) else numbers(item, at)

    return each(obstacle)(typed(value, place, "list"), place)


def _region(value: Any, place: Place) -> Call:
    def region(given: Any, _naming: Naming) -> Any:
        return _naming.region(given)

    if isinstance(value, str) and re.search("[<>]", value) and not value.startswith("name:"):
        with place.blamed():
            parse(value)  # its names wait for the data
    sites = each(lambda item, at: typed(item, at, "int", "str"))(value, place)
    return Call(place, region, {"given": sites})


def kernel_or_numbers(value: Any, place: Place) -> Any:
    """A table with a `kind` is a kernel, and anything else an array."""
    if isinstance(value, dict) and value.keys() & {"kind", *kinds("kernel")["matern"].parameters}:
        return part("kernel", value, place)
    return numbers(value, place)


def _where(value: Any, place: Place) -> Any:
    if isinstance(value, dict):
        return by_name(each(_as("float", "str")))(value, place)
    return each(_as("str"))(value, place)


def _text_or(reader: Reader, text: Reader) -> Reader:
    return lambda value, place: (text if isinstance(value, str) else reader)(value, place)


def _as(*names: str) -> Reader:
    return lambda value, place: typed(value, place, *names)


def _listed(reader: Reader) -> Reader:
    return lambda value, place: each(reader)(typed(value, place, "list"), place)


def _function(*variables: str) -> Reader:
    return lambda value, place: _formula(value, place, *variables, complete=True)


_READERS: dict[str, Reader] = {
    **_coefficient_readers(fields=False),
    **dict.fromkeys(("response", "jacobian"), _function("x", "t", "theta")),
    **dict.fromkeys(("path", "stations"), input_path),
    **{family: partial(part, family) for family in ("system", "sensors", "vehicle")},
    "systems": _listed(partial(part, "system")),
    "mesh": _mesh,
    "domain": _test,
    "obstacles": _obstacles,
    "dynamics": _function("x", "u"),
    "noise_covariance": _text_or(numbers, _function("distance")),
    "covariance": _text_or(kernel_or_numbers, _function("distance")),
    **dict.fromkeys(("weight", "mean"), _text_or(numbers, _function("x"))),
    "grid": _listed(numbers),
    "predictions": _text_or(numbers, _as("str")),
    "grades": by_name(_listed(numbers)),
    "names": _listed(_as("str")),
    "indices": _region,
    "missing": each(_as("float", "str")),
    "where": _where,
}
