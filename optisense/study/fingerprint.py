"""A digest of everything that decides a run's result, so that a stored result is reused only if nothing changed.

The candidates enter by their numbers, so a change to a model is seen whatever caused it. Users' functions and
classes enter by their code and by what that code refers to. Where in doubt, digests differ and the run is repeated.
"""

from __future__ import annotations

import hashlib
import sys
import sysconfig
import types
import uuid
import warnings
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..problem import Problem
from ..selectors.base import Selector

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__"}


class Fingerprints:
    """Digests of runs. Each object is read once, so take them all before anything is solved."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, bytes]] = {}

    def of_run(self, problem: Problem, selector: Selector) -> str:
        objective = problem._objective
        parts = [problem._candidates, objective.kernel, objective.prior, problem.criterion.name, problem.constraints]
        parts += [problem.n_sensors, problem.estimate, problem._model._reduction, selector, _own_source()]
        if type(selector).__module__.partition(".")[0] != _PACKAGE:  # it may look at anything
            parts += [problem.system, problem.sensors, problem.criterion]
        return self._digest(parts).hex()

    def _digest(self, thing: Any) -> bytes:
        if isinstance(thing, _PLAIN):
            return hashlib.sha256(f"{type(thing).__name__} {thing!r}".encode(errors="replace")).digest()[:16]
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, b"cycle"
            digest = hashlib.sha256(type(thing).__name__.encode())
            if isinstance(thing, np.ndarray) and thing.dtype.kind != "O" and not np.ma.isMaskedArray(thing):
                digest.update(f"{thing.dtype} {thing.shape}".encode())
                digest.update(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
            elif isinstance(thing, set | frozenset):
                digest.update(b"".join(sorted(map(self._digest, thing))))
            else:
                digest.update(b"".join(map(self._digest, _parts(thing))))
            self._known[id(thing)] = thing, digest.digest()[:16]
        return self._known[id(thing)][1]


def _parts(thing: Any) -> list[Any]:
    """What `thing` is made of."""
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, dict | types.MappingProxyType):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property | cached_property | staticmethod | classmethod):
        return [getattr(thing, name, None) for name in ("fget", "func", "__func__")]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.ModuleType):
        return [thing.__name__, _release(thing.__name__)]
    if isinstance(thing, type):
        if (release := _release(thing.__module__)) is not None:
            return [thing.__module__, thing.__qualname__, release]
        return [thing.__qualname__, thing.__bases__, {k: v for k, v in vars(thing).items() if k not in _BOOKKEEPING}]
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if hasattr(thing, "tocsr"):
        matrix = thing.tocsr()
        return [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    cls = type(thing)
    if hasattr(thing, "__dict__") and (
        cls.__module__.partition(".")[0] == _PACKAGE or _release(cls.__module__) is None
    ):
        skipped = getattr(cls, "_transient", ())
        state = {k: v for k, v in vars(thing).items() if k not in skipped}
        return [cls, {k: v for k, v in sorted(state.items()) if not isinstance(getattr(cls, k, None), cached_property)}]
    try:
        import cloudpickle

        return [cls, cloudpickle.dumps(thing)]
    except Exception:
        warnings.warn(
            f"a {cls.__name__} cannot be compared between studies, so its runs are never reused", stacklevel=2
        )
        return [uuid.uuid4().bytes]


def _function_parts(function: types.FunctionType) -> list[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    if (release := _release(function.__globals__.get("__name__", ""))) is not None:
        return [function.__module__, function.__qualname__, release, closure, function.__defaults__]
    codes, names = [function.__code__], set()
    for code in codes:
        names |= set(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    modules = [value for value in [*used.values(), *closure] if isinstance(value, types.ModuleType)]
    own = [module for module in modules if _release(module.__name__) is None]
    attributes = [vars(module)[name] for module in own for name in sorted(names) if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used, attributes]


@cache
def _release(module: str) -> str | None:
    """The version of an installed library's module; None for the user's own code."""
    top = (module or "__main__").partition(".")[0]
    if top in sys.stdlib_module_names or top == _PACKAGE:
        return ""
    file = Path(getattr(sys.modules.get(top), "__file__", None) or ".")
    installed = top != "__main__" and any(file.is_relative_to(sysconfig.get_path(k)) for k in ("purelib", "platlib"))
    version = getattr(sys.modules.get(top), "__version__", None)
    return str(version) if installed and version else None


@cache
def _own_source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
