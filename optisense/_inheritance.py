"""What a subclass inherits when it replaces the method that defines its parent.

A shortcut, such as a gradient or a compact form, is written for one definition. A class that
replaces the definition must not be served by the old shortcuts. This is settled once, when the
class is made, just as Python withdraws ``__hash__`` from a class that replaces ``__eq__``.
"""

from __future__ import annotations

import inspect


def fits(cls: type, shortcut: str, definition: str) -> bool:
    """Whether the attribute `shortcut` of `cls` was written for its present `definition`."""
    owner = next(base for base in cls.__mro__ if shortcut in vars(base) or definition in vars(base))
    if shortcut in vars(owner):
        return True
    # A mixin or an abstract class has no definition of its own, so it speaks for its subclasses.
    author = next(base for base in cls.__mro__ if shortcut in vars(base))
    return definition in getattr(author, "__abstractmethods__", (definition,))


def withdraw(cls: type, definition: str, base: type, *shortcuts: str) -> None:
    """Give `cls` the general versions in `base` of the `shortcuts` that no longer fit it."""
    for shortcut in shortcuts:
        if not fits(cls, shortcut, definition):
            setattr(cls, shortcut, inspect.getattr_static(base, shortcut))
