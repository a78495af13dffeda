"""Boundary conditions, from the user's plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InvalidInputError
from .coefficient import Coefficient, CoefficientLike
from .domain import Domain
from .mesh import named_facets
from .quadrature import Quadrature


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


def prescribe(domain: Domain, nodes: np.ndarray, value: CoefficientLike, name: str) -> Prescribed:
    nodes = np.unique(nodes)
    at = domain.at_nodes(nodes)
    return Prescribed(nodes, at.x, Coefficient(value, name, at))


def conditions(
    domain: Domain, boundary: CoefficientLike | Mapping[str, Any]
) -> tuple[list[Prescribed], list[Exchange]]:
    """The Dirichlet conditions, and the Neumann and Robin ones."""
    mesh = domain.mesh
    if not isinstance(boundary, Mapping):
        outside = mesh.facets[:, mesh.boundary_facets()]
        return [prescribe(domain, outside, boundary, "boundary")], []
    known, prescribed, exchanges = named_facets(mesh), [], []
    for name, condition in boundary.items():
        if name not in known and name in (mesh.boundaries or {}):
            raise InvalidInputError(
                f"the boundary {name!r} holds no whole side of a cell; give it all the nodes of "
                "the sides that it should cover, or in an Abaqus surface name the faces"
            )
        if name not in known:
            listing = ", ".join(map(repr, sorted(known)))
            names = f"its boundaries are {listing}" if known else "it has no names"
            raise InvalidInputError(
                f"the mesh has no boundary named {name!r}; {names}. Name others with "
                "mesh.with_boundaries"
            )
        label = f"boundary[{name!r}]"
        if not isinstance(condition, Mapping):
            prescribed.append(prescribe(domain, mesh.facets[:, known[name]], condition, label))
            continue
        keys = ("flux", "transfer", "ambient")
        lone_ambient = "ambient" in condition and "transfer" not in condition
        if not set(condition) <= set(keys) or lone_ambient:
            raise InvalidInputError(
                f"{label} has the keys {list(condition)}; give a plain value to fix the state, "
                f"{{'flux': g}} for an inflow, or {{'transfer': h, 'ambient': y}} for exchange "
                "with the surroundings"
            )
        facets = Quadrature(mesh, known[name])
        at = domain.within(facets, known[name])
        parts = (
            Coefficient(condition.get(key, 0), f"{label}[{key!r}]", at, signed=key != "transfer")
            for key in keys
        )
        exchanges.append(Exchange(facets, *parts))
    return prescribed, exchanges
