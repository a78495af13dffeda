"""Boundary conditions, from the user's plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._checks import frozen
from ...errors import InvalidInputError
from .coefficient import Coefficient, CoefficientLike
from .mesh import named_facets
from .quadrature import Quadrature

if TYPE_CHECKING:
    import skfem


class Prescribed(NamedTuple):
    """``y = value`` at some nodes, whose coordinates are `x`."""

    nodes: np.ndarray
    x: np.ndarray
    value: Coefficient


class Exchange(NamedTuple):
    """``a dy/dn = flux + transfer (ambient - y)`` on some facets."""

    facets: Quadrature
    flux: Coefficient
    transfer: Coefficient
    ambient: Coefficient


def prescribe(mesh: skfem.Mesh, nodes: np.ndarray, value: CoefficientLike, name: str) -> Prescribed:
    nodes = np.unique(nodes)
    return Prescribed(nodes, frozen(mesh.p[:, nodes]), Coefficient(value, name))


def conditions(
    mesh: skfem.Mesh, boundary: CoefficientLike | Mapping[str, Any]
) -> tuple[list[Prescribed], list[Exchange]]:
    """The Dirichlet conditions, and the Neumann and Robin ones."""
    if not isinstance(boundary, Mapping):
        return [prescribe(mesh, mesh.facets[:, mesh.boundary_facets()], boundary, "boundary")], []
    known, prescribed, exchanges = named_facets(mesh), [], []
    for name, condition in boundary.items():
        if name not in known:
            listing = ", ".join(map(repr, sorted(known)))
            names = f"its boundaries are {listing}" if known else "it has no names"
            raise InvalidInputError(
                f"the mesh has no boundary named {name!r}; {names}. Name others with "
                "mesh.with_boundaries"
            )
        label = f"boundary[{name!r}]"
        if not isinstance(condition, Mapping):
            prescribed.append(prescribe(mesh, mesh.facets[:, known[name]], condition, label))
            continue
        keys = ("flux", "transfer", "ambient")
        lone_ambient = "ambient" in condition and "transfer" not in condition
        if not set(condition) <= set(keys) or lone_ambient:
            raise InvalidInputError(
                f"{label} has the keys {list(condition)}; give a plain value to fix the state, "
                f"{{'flux': g}} for an inflow, or {{'transfer': h, 'ambient': y}} for exchange "
                "with the surroundings"
            )
        parts = (
            Coefficient(condition.get(key, 0), f"{label}[{key!r}]", signed=key != "transfer")
            for key in keys
        )
        exchanges.append(Exchange(Quadrature(mesh, known[name]), *parts))
    return prescribed, exchanges
