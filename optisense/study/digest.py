"""A hash of a Python object and of all that can be reached from it."""

from __future__ import annotations

import contextlib
import hashlib
import random
import sys
import types
from collections.abc import Iterator
from functools import cached_property
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

import numpy as np

from .libraries import PACKAGE, UnsureError, check_name, release
from .references import closure, references

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, type(...), type(NotImplemented)}
_BOOKKEEPING = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__"}
_BOOKKEEPING |= {"__orig_bases__", "__parameters__", "__annotate_func__", "__annotations_cache__"}
_MODULE_BOOKKEEPING = {"__builtins__", "__cached__", "__file__", "__loader__", "__path__"}
_MODULE_BOOKKEEPING |= {"__spec__", "__doc__", "__annotations__", "__warningregistry__"}
_DESCRIPTORS = (property, cached_property, staticmethod, classmethod, types.DynamicClassAttribute)
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)
_HEAP_TYPE = 1 << 9  # the flag that every class written in Python has


class Digests:
    """Hashes of objects, which must not change while this is in use.

    Attributes:
        met_user_code: Whether any of the objects so far held a function of the user's.
    """

    def __init__(self) -> None:
        self.met_user_code = False
        self._settled: dict[int, tuple[Any, bytes]] = {}
        # What leads back to an object that is still being read has a hash that leaves that object
        # out. Such a hash holds only within one call of `of`.
        self._looped: dict[int, tuple[Any, bytes]] = {}
        self._loops = 0

    def of(self, thing: Any) -> bytes:
        """The hash of `thing`. Raises `UnsureError` if it depends on what cannot be seen."""
        self._looped = {}
        try:
            return self._digest(thing)
        except UnsureError:
            raise
        except Exception as error:
            raise UnsureError(
                f"a part cannot be compared ({type(error).__name__}: {error})"
            ) from error

    def _digest(self, thing: Any) -> bytes:
        if type(thing) in _PLAIN:
            return hashlib.sha256(ascii(thing).encode()).digest()[:16]
        key = id(thing)
        if key in self._settled:
            return self._settled[key][1]
        if key in self._looped:
            self._loops += 1
            return self._looped[key][1]
        loops = self._loops
        self._looped[key] = thing, self._digest(f"loop to {len(self._looped)}")
        digest = hashlib.sha256(type(thing).__name__.encode())
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            digest.update(f"{thing.dtype} {thing.shape}".encode())
            digest.update(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
        elif type(thing) in (set, frozenset):
            digest.update(b"".join(sorted(map(self._digest, thing))))
        elif isinstance(thing, types.FunctionType) and _written_by_user(thing):
            digest.update(self._of_user_function(thing))
        else:
            digest.update(b"".join(map(self._digest, _parts(thing))))
        del self._looped[key]
        result = digest.digest()[:16]
        known = self._settled if loops == self._loops else self._looped
        known[key] = thing, result
        return result

    def _of_user_function(self, function: types.FunctionType) -> bytes:
        self.met_user_code = True
        package = sys.modules.get(str(function.__module__).partition(".")[0])
        parts: list[Any] = [
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
        ]
        parts += [function.__name__, str(getattr(package, "__version__", ""))]
        try:
            return self._digest([parts, references(function)])
        except UnsureError as doubt:
            if doubt.__cause__:
                raise
            raise UnsureError(f"in {function.__qualname__}, {doubt}") from doubt


def _written_by_user(function: types.FunctionType) -> bool:
    # Not `__module__`, which a decorator copies from the function that it wraps.
    return release(function.__globals__.get("__name__")) is None


def _parts(thing: Any) -> list[Any]:
    """What `thing` is made of."""
    cls = type(thing)
    if cls in (list, tuple):
        return list(thing)
    if cls in (dict, types.MappingProxyType):
        return [part for item in thing.items() for part in item]
    if isinstance(thing, np.dtype):
        return [str(thing)]
    if isinstance(thing, types.CodeType):
        signature = [thing.co_argcount, thing.co_kwonlyargcount, thing.co_flags, thing.co_varnames]
        names = [thing.co_names, thing.co_freevars, thing.co_cellvars]
        return [thing.co_code, thing.co_consts, thing.co_exceptiontable, *signature, *names]
    if isinstance(thing, types.ModuleType):
        return _module_parts(thing)
    if any(getattr(thing, "__self__", thing) is shared for shared in _shared_generators()):
        raise UnsureError("the global random generator is used, not one with a seed of its own")
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, _DESCRIPTORS):
        functions = [getattr(thing, name, None) for name in ("fget", "fset", "func", "__func__")]
        return [cls, *functions]
    if name := _library_name(thing):
        return name
    if isinstance(thing, type):
        return _class_parts(thing)
    if isinstance(thing, types.FunctionType):  # made by a library's function, such as a decorator
        made = [
            thing.__code__,
            thing.__defaults__,
            thing.__kwdefaults__,
            closure(thing),
            vars(thing),
        ]
        return [release(thing.__globals__["__name__"]), *made]
    return [cls, *_instance_parts(thing)]


def _shared_generators() -> tuple[object, object]:
    return vars(random)["_inst"], vars(np.random.mtrand)["_rand"]


def _library_name(thing: Any) -> list[Any] | None:
    """The name and version of a function, class or constant that a trusted library defines."""
    if isinstance(thing, np.ufunc):
        homes = ["numpy", "scipy.special._ufuncs"]
    elif isinstance(thing, types.FunctionType):
        homes = [thing.__globals__["__name__"], thing.__module__]
    else:
        homes = [getattr(thing, "__module__", None) or type(thing).__module__]
    if thing is open:
        check_name("open")
    for home in homes:
        if (version := release(home)) is None:
            continue
        members = getattr(sys.modules.get(home), "__dict__", {})
        names = [name for name, value in members.items() if value is thing]
        if isinstance(thing, type) and not thing.__flags__ & _HEAP_TYPE:
            names = [thing.__name__]
        if names:
            for name in names:
                check_name(name)
            return [home, names[0], version]
    return None


def _module_parts(module: types.ModuleType) -> list[Any]:
    if version := release(module.__name__):
        if module is random or module is np.random:
            raise UnsureError(f"the module {module.__name__!r} holds a global random generator")
        return [module.__name__, version]
    _check_not_compiled(module.__name__)
    return [sorted(item for item in vars(module).items() if item[0] not in _MODULE_BOOKKEEPING)]


def _class_parts(cls: type) -> list[Any]:
    if not cls.__flags__ & _HEAP_TYPE:
        raise UnsureError(f"the class {cls.__name__} is compiled")
    _check_not_compiled(cls.__module__)
    members = {
        k: v for k, v in vars(cls).items() if k not in _BOOKKEEPING and not isinstance(v, _SLOTS)
    }
    return [cls.__qualname__, type(cls), cls.__bases__, members]


def _check_not_compiled(module: str) -> None:
    file = str(getattr(sys.modules.get(module), "__file__", ""))
    if file.endswith(tuple(EXTENSION_SUFFIXES)) and release(module) is None:
        raise UnsureError(f"the module {module!r} is compiled")


def _instance_parts(thing: Any) -> list[Any]:
    cls = type(thing)
    trusted = release(cls.__module__) is not None and _library_name(cls)
    if isinstance(thing, np.ndarray):
        plain = np.asarray(thing)
        mask = np.ma.getmaskarray(thing) if np.ma.isMaskedArray(thing) else None
        numbers = plain.tolist() if plain.dtype.hasobject else plain
        return [plain.shape, numbers, mask, None if trusted else _attributes(thing)]
    if trusted and hasattr(thing, "tocsr"):
        matrix = thing.tocsr()
        return [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    if trusted and hasattr(thing, "__arrow_array__"):  # a column of pandas, maybe held by Arrow
        return [str(thing.dtype), thing.to_numpy(dtype=object, na_value=None)]
    if any(base.__module__.partition(".")[0] == PACKAGE for base in cls.__mro__):
        return [_attributes(thing), tuple(thing) if isinstance(thing, tuple) else None]
    if trusted and callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ()):
        return [_attributes(thing)]  # as from `functools.cache`
    # A user's `__getstate__` may leave out what matters, so the attributes count as well.
    return [None if trusted else _attributes(thing), *_pickled(thing)]


def _attributes(thing: Any) -> list[tuple[str, Any]]:
    """An object's attributes, the same before and after its cached properties have been used.

    A class of ours lists under `not_fingerprinted` those that do not decide a result.
    """
    skipped, state = set(), {}
    for cls in type(thing).__mro__:
        ours = cls.__module__.partition(".")[0] == PACKAGE
        if ours:
            skipped |= set(vars(cls).get("not_fingerprinted", ()))
        for name, member in vars(cls).items():
            if ours and isinstance(member, cached_property):
                skipped.add(name)
            elif isinstance(member, cached_property | types.MemberDescriptorType):
                if name == "__weakref__":
                    continue
                # If it has no value, a run will find the same.
                with contextlib.suppress(Exception):
                    state[name] = getattr(thing, name)
    state |= getattr(thing, "__dict__", {})
    return sorted(item for item in state.items() if item[0] not in skipped)


def _pickled(thing: Any) -> list[Any]:
    """What pickle would build `thing` from. Pickled bytes hold functions only by name."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:
        recipe = ""
    if isinstance(recipe, str):
        raise UnsureError(
            f"the {type(thing).__name__} {recipe}".strip() + " cannot be compared between studies"
        )
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]
