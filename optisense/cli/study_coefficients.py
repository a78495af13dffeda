"""What a study file adds to the models on a mesh: matrices of formulas, fields and subdomains."""

from __future__ import annotations

import ast
import math
from dataclasses import replace
from typing import Any

from ..errors import InvalidInputError
from ..io.formula import CARTESIAN, Formula, parse
from ..systems.pde.forms import ARGUMENTS
from ..systems.pde.mesh import load_domain
from . import shapes


class MatrixFormula(Formula):
    """A square matrix, from the list of its entries by rows."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        entries = super().__call__(*args, **kwargs)
        order = math.isqrt(len(entries))
        return entries.reshape(order, order, *entries.shape[1:])


def field_names(text: str) -> list[str]:
    """The names in a formula that can only be fields of the mesh file."""
    nodes = list(ast.walk(parse(text)))
    heads = [node.func for node in nodes if isinstance(node, ast.Call)]
    heads += [node.value for node in nodes if isinstance(node, ast.Subscript)]
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in heads}
    return sorted(names - {*ARGUMENTS, *CARTESIAN, "pi", "e"})


def with_names(
    mesh: Any,
    boundaries: dict[str, Formula] | None = None,
    subdomains: dict[str, Formula] | None = None,
) -> Any:
    """The mesh with its fields, and with names for the facets and cells that pass some tests."""
    domain = load_domain(mesh)
    named = shapes.with_boundaries(domain.mesh, boundaries) if boundaries else domain.mesh
    if subdomains:
        cells = {name: named.elements_satisfying(test) for name, test in subdomains.items()}
        if empty := [name for name in cells if not len(cells[name])]:
            raise InvalidInputError(f"no cell passes the test for {empty[0]!r}; widen it")
        named = named.with_subdomains(cells)
    return named if domain.parents is None else replace(domain, mesh=named)
