"""The forms in which a coefficient is given, each as a rule for its values at some points."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._checks import real_array, unmasked
from ...errors import InvalidInputError
from .domain import Domain, Field, Points

ARGUMENTS = ("x", "t", "theta")


class Kind(NamedTuple):
    """A scalar, a vector of `components`, or a scalar that may be a `tensor` of that order."""

    components: int = 0
    tensor: int = 0


class Expression:
    """A constant, an array on the mesh, the name of a field, or a function.

    Values have the points along their last axis.
    """

    def __init__(self, value: Any, name: str, kind: Kind, domain: Domain | None) -> None:
        self.name, self.kind = name, kind
        self.lengths = set() if domain is None else domain.lengths
        self.sizes = "" if domain is None else f"{domain.sizes}, "
        self.function = value if callable(value) else None
        self.constant: np.ndarray | None = None
        self.by_position: list[str] = []
        self.by_name: list[str] = []
        fields = {} if domain is None else domain.fields
        if callable(value):
            self.by_position, self.by_name = _arguments(value, name, fields)
        elif isinstance(value, str) and domain is not None:
            if value not in fields:
                raise InvalidInputError(
                    f"{name}: the mesh has no field named {value!r}; "
                    + (_listing(fields) or "only a mesh file with cell data or point data has any")
                )
        else:
            self.constant = real_array(value, name)
            self._check_shape(self.constant)
        self.field = value if isinstance(value, str) and self.constant is None else None
        asked = {*self.by_position, *self.by_name}
        self.needs, self.fields = asked & set(ARGUMENTS), asked - set(ARGUMENTS)
        self.vanishes = self.constant is not None and not self.constant.any()
        self.pointwise = bool(self.field is not None or asked - {"t", "theta"})

    def _check_shape(self, constant: np.ndarray) -> None:
        components, order = self.kind
        entries: list[tuple[int, ...]] = [(components,)] if components > 1 else [(), (1,)]
        entries += [(order,), (order, order)] if order else []
        shapes = [shape for n in self.lengths for e in entries for shape in ((n, *e), (*e, n))]
        if constant.size != 1 and constant.shape not in entries + shapes:
            single = f"{components} numbers" if components > 1 else "a number"
            matrix = f"a {order} by {order} matrix, " if order else ""
            raise InvalidInputError(
                f"{self.name} must be {single}{', ' if self.sizes else ' '}{matrix}{self.sizes}"
                f"or a function of x, t and theta, but has shape {constant.shape}"
            )

    def __call__(
        self, x: np.ndarray, at: Points | None, t: float, theta: np.ndarray | None
    ) -> np.ndarray:
        value: Any = self.constant
        if self.field is not None and at is not None:
            value = at.read(at.domain.fields[self.field])
        elif self.function is not None:
            if theta is None and "theta" in self.needs:
                raise InvalidInputError(
                    f"{self.name} depends on theta; give its nominal value as theta="
                )
            given = {"x": x, "t": t, "theta": theta}
            if at is not None:
                given |= {key: at.read(at.domain.fields[key]) for key in self.fields}
            positional = [given[key] for key in self.by_position]
            named = {key: given[key] for key in self.by_name}
            with np.errstate(all="ignore"):
                value = self.function(*positional, **named)
        return self._shaped(value, x.shape[1], at)

    def _shaped(self, value: Any, count: int, at: Points | None) -> np.ndarray:
        components, order = self.kind
        table = isinstance(value, np.ndarray) and value.ndim > 1
        if table and len(value) in self.lengths - {1, components, order}:
            value = np.moveaxis(value, 0, -1)  # it had a row for each cell or node
        if order and _length(value) == order:
            if all(_length(row) == order for row in value):
                return np.array([[self._scalar(a, count, at) for a in row] for row in value])
            diagonal = np.array([self._scalar(a, count, at) for a in value])
            return np.eye(order)[..., None] * diagonal
        if not components:
            return self._scalar(value, count, at)
        if (length := _length(value)) == components:
            return np.array([self._scalar(part, count, at) for part in value])
        if components == 1 or (length is None and value == 0):
            return np.tile(self._scalar(value, count, at), (components, 1))
        field = "" if self.field is None else f"the field {self.field!r} "
        length = np.size(value) // count if field else length
        raise InvalidInputError(
            f"{self.name} must have {components} components, one per coordinate, "
            f"but {field}has {1 if length is None else length}"
        )

    def _scalar(self, value: Any, count: int, at: Points | None) -> np.ndarray:
        try:
            array = unmasked(value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind == "c":
            array = real_array(array, self.name)
        if array.dtype.kind not in "biuf":
            raise InvalidInputError(f"{self.name} must return numbers, but returned {value!r:.60}")
        flat = array.astype(float).ravel()
        if flat.size == 1:
            return np.broadcast_to(flat, count)
        if array.shape in (flat.shape, (1, flat.size)):
            on_mesh = flat.size in self.lengths and not (self.pointwise and flat.size == count)
            if on_mesh and at is not None:
                return at.read(at.domain.field_of(flat, self.name))
            if flat.size == count:
                return flat
        if self.field is not None:
            raise InvalidInputError(
                f"{self.name} cannot be the field {self.field!r}, whose values have the shape "
                f"{array.shape[:-1]}; give a function that takes the field and picks from it"
            )
        raise InvalidInputError(
            f"{self.name} must return a number, or an array shaped like x[0], which is ({count},), "
            f"{self.sizes and 'or ' + self.sizes}but returned the shape {array.shape}"
        )


class Piecewise:
    """An `Expression` for each of some subdomains. A later one prevails where they overlap."""

    constant = None

    def __init__(
        self, values: Mapping[str, Any], name: str, kind: Kind, domain: Domain, everywhere: bool
    ) -> None:
        self.kind = kind
        self.owner = np.full(domain.mesh.nelements, -1)
        for i, key in enumerate(values):
            self.owner[domain.cells_of(key, name)] = i
        if everywhere and (bare := self.owner < 0).any():
            known = domain.mesh.subdomains or {}
            missing = ", ".join(repr(key) for key, cells in known.items() if bare[cells].any())
            raise InvalidInputError(
                f"{name} has no value on {bare.sum()} of the {bare.size} cells; "
                + (f"give one for {missing}" if missing else "put them in a subdomain too")
            )
        self.parts = [Expression(values[key], f"{name}[{key!r}]", kind, domain) for key in values]
        self.needs = {argument for part in self.parts for argument in part.needs}
        self.vanishes = all(part.vanishes for part in self.parts)
        self._shares: dict[Points, list[tuple[Expression, np.ndarray, np.ndarray, Points]]] = {}

    def __call__(
        self, x: np.ndarray, at: Points | None, t: float, theta: np.ndarray | None
    ) -> np.ndarray:
        assert at is not None
        if at not in self._shares:
            shares = [at.read(Field(1.0 * (self.owner == i), True)) for i in range(len(self.parts))]
            self._shares[at] = [
                (part, rows, share[rows], at.subset(rows))
                for part, share in zip(self.parts, shares)
                if (rows := np.flatnonzero(share)).size
            ]
        pieces = [
            (rows, share * part(inside.x, inside, t, theta))
            for part, rows, share, inside in self._shares[at]
        ]
        components, order = self.kind
        if anisotropic := any(values.ndim == 3 for _, values in pieces):
            unit = np.eye(order)[..., None]
            pieces = [(rows, a if a.ndim == 3 else unit * a) for rows, a in pieces]
        entry = (order, order) if anisotropic else (components,) if components else ()
        total = np.zeros((*entry, x.shape[1]))
        for rows, values in pieces:
            total[..., rows] += values
        return total


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) > 0 else None


def _listing(fields: Collection[str]) -> str:
    return f"the mesh file's fields are {', '.join(map(repr, sorted(fields)))}" if fields else ""


def _arguments(
    function: Callable[..., Any], name: str, fields: Collection[str]
) -> tuple[list[str], list[str]]:
    """What a function asks for by position, and what by name."""
    remedy = "name what it needs among x, t and theta, as in lambda x, theta: theta[0] * x[0]"
    remedy += f"; {_listing(fields)}" if fields else ""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"the arguments of {name} have no names; wrap it, and {remedy}"
        ) from None
    known = []
    for p in parameters:
        optional = p.default is not p.empty or (p.kind is p.VAR_POSITIONAL and len(parameters) > 1)
        if p.name in ARGUMENTS or (p.name in fields and not optional):
            known.append(p)
        elif not optional and p.kind is not p.VAR_KEYWORD:
            raise InvalidInputError(f"{name} has the unknown argument {p.name!r}; {remedy}")
    if not known and any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise InvalidInputError(f"the arguments of {name} have no names; wrap it, and {remedy}")
    by_position = [p.name for p in known if p.kind is p.POSITIONAL_ONLY]
    return by_position, [p.name for p in known if p.name not in by_position]
