"""What a user's function refers to, read from its bytecode, since it may have no source file."""

from __future__ import annotations

import builtins
import dis
import inspect
import itertools
import re
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from ..systems.base import System
from .libraries import HARMLESS, UnsureError, check_name, is_standard, release

_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_LOCAL = ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")


class _Step(NamedTuple):
    """One instruction, and where its expression starts in the source."""

    operation: str
    argument: Any
    start: tuple[int | None, ...] | None


def closure(function: FunctionType) -> dict[str, Any]:
    """The variables that a function takes from the functions around it."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return variables


def references(function: FunctionType) -> list[Any]:
    """The values of the globals, enclosed variables and imports that `function` uses.

    Of a module, only the attributes that are named count, unless the module itself is passed on.
    """
    enclosed = closure(function)
    modules = {name: [value] for name, value in enclosed.items() if isinstance(value, ModuleType)}
    found: list[Any] = [{name: value for name, value in enclosed.items() if name not in modules}]
    bodies = [list(_steps(code)) for code in _nested(function.__code__)]
    for steps in bodies:
        for value, target in _imports(steps, function.__globals__):
            if isinstance(value, ModuleType) and target.operation in ("STORE_FAST", "STORE_DEREF"):
                modules.setdefault(target.argument, []).append(value)
            else:
                found.append(value)
    for steps in bodies:
        found += _loaded(steps, vars(builtins) | function.__globals__, modules)
    _check_indirect_readers(found)
    return found


def _check_indirect_readers(values: list[Any]) -> None:
    """Refuse what can read a file although its name does not say so."""
    looks_up = any(value is getattr for value in values)
    for value in values:
        if looks_up and isinstance(value, ModuleType) and release(value.__name__):
            raise UnsureError(f"'getattr' can take any function of {value.__name__!r}")
        is_system = isinstance(value, type) and issubclass(value, System)
        if is_system and "mesh" in inspect.signature(value).parameters:
            raise UnsureError(f"{value.__name__} can read its mesh from a file")


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _steps(code: CodeType) -> Iterator[_Step]:
    for instruction in dis.get_instructions(code):
        name, place = instruction.opname, instruction.positions
        start = (place.lineno, place.col_offset) if place else None
        if len(pair := re.findall("(?:LOAD|STORE)_FAST", name)) == 2:  # fused since Python 3.13
            yield from (
                _Step(part, variable, start) for part, variable in zip(pair, instruction.argval)
            )
        elif name not in ("EXTENDED_ARG", "PRECALL", "KW_NAMES", "PUSH_NULL"):
            yield _Step(name, instruction.argval, start)


def _imports(steps: list[_Step], namespace: dict[str, Any]) -> Iterator[tuple[Any, _Step]]:
    """Carry out the import statements, and give each value with the step that stores it."""
    for at, step in enumerate(steps):
        if step.operation != "IMPORT_NAME":
            continue
        level, names = steps[at - 2].argument, steps[at - 1].argument
        stores = (later for later in steps[at:] if later.operation.startswith("STORE_"))
        try:
            module = __import__(step.argument, namespace, None, names, level)
        except ImportError:  # the function may have a way round it
            yield f"no module {step.argument}", step
            continue
        if names:
            yield from ((_follow(module, [name]), store) for name, store in zip(names, stores))
        elif steps[at + 1].operation == "IMPORT_FROM":  # import package.module as name
            yield _follow(module, step.argument.split(".")[1:]), next(stores)
        else:
            yield module, next(stores)


def _loaded(
    steps: list[_Step], namespace: dict[str, Any], modules: dict[str, list[ModuleType]]
) -> Iterator[Any]:
    """The value of each dotted name that starts from a global or from an imported module."""
    for at, step in enumerate(steps):
        if step.operation in _ATTRIBUTE:
            continue
        following = (steps[later] for later in range(at + 1, len(steps)))
        attributes = itertools.takewhile(lambda s: s.operation in _ATTRIBUTE, following)
        names = [attribute.argument for attribute in attributes]
        if names[-1:] == ["open"] and _is_write_mode(steps[at + len(names) + 1]):  # path.open("a")
            names.pop()
        local = step.operation.startswith(_LOCAL)
        if step.operation in _GLOBAL and step.argument in namespace:
            if not (namespace[step.argument] is open and _opens_to_write(steps[at:])):
                yield _follow(namespace[step.argument], names)
        elif local and step.argument in modules:
            yield from (_follow(module, names) for module in modules[step.argument])
        else:  # the attributes of `self` are read with the object, so they may have any name
            for name in names[1:] if local and step.argument == "self" else names:
                check_name(name)


def _follow(value: Any, names: list[str]) -> Any:
    """The value of ``value.name.name``, as far as that leads through modules."""
    names = list(names)
    while names and isinstance(value, ModuleType):
        module, name = value.__name__, names.pop(0)
        if is_standard(module) and HARMLESS.fullmatch(f"{module}.{name}"):
            return f"{module}.{name}"
        if release(module):
            check_name(name)
        value = getattr(value, name)
    for name in names:
        check_name(name)
    return value


def _opens_to_write(steps: list[_Step]) -> bool:
    """Whether the steps start with a call like ``open(path, "a")``, as for a log."""
    for at, step in enumerate(steps):
        if step.operation in ("CALL", "CALL_KW") and step.start == steps[0].start:
            last = itertools.takewhile(lambda s: s.operation == "LOAD_CONST", reversed(steps[2:at]))
            return any(map(_is_write_mode, last))
    return False


def _is_write_mode(step: _Step) -> bool:
    return step.operation == "LOAD_CONST" and bool(re.fullmatch("[wax][bt]?", str(step.argument)))
