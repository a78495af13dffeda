"""The equation discretised in space, ``S dy/dt + K y = F``, and its derivatives by `theta`.

Everything that depends on the parameters is held as a jet: a sequence of the value and then its
derivative by each parameter, or of the value alone where those vanish or are not wanted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .boundary import Exchange, Prescribed
from .coefficient import Coefficient
from .quadrature import Quadrature

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array


@dataclass(frozen=True, eq=False)
class Model:
    """The terms of ``s (dy/dt + v . grad y) = div(a grad y) + c y + f`` on a mesh."""

    cells: Quadrature
    capacity: Coefficient
    diffusivity: Coefficient
    velocity: Coefficient
    reaction: Coefficient
    source: Coefficient
    initial: Prescribed
    prescribed: list[Prescribed]
    exchanges: list[Exchange]
    stretch: float = 1.0  # of the steps with which coefficients are differenced

    @cached_property
    def free(self) -> np.ndarray:
        """The nodes with unknown values: those of some cell, less those with a Dirichlet value."""
        free = np.zeros(self.cells.size, bool)
        free[self.initial.nodes] = True
        for part in self.prescribed:
            free[part.nodes] = False
        return np.flatnonzero(free)

    def operator_terms(self, argument: str) -> list[str]:
        """The names of the coefficients in `S` and `K` that depend on `argument`."""
        transfers = [part.transfer for part in self.exchanges]
        terms = [self.capacity, self.diffusivity, self.velocity, self.reaction, *transfers]
        return [term.name for term in terms if argument in term.needs]


class Operators(NamedTuple):
    """Jets of sparse matrices on all nodes.

    `load` takes a source's values at the quadrature points to their share of `F`, and the mass
    matrix `E` its values at the nodes. The storage matrix `S` is `E` weighted by the capacity.
    """

    S: list[csr_array]
    E: list[csr_array]
    K: list[csr_array]
    load: list[csc_array]


class Equations:
    """A model at one value of the parameters. Whatever does not depend on time is computed once."""

    def __init__(self, model: Model, theta: np.ndarray | None, derive: bool = False) -> None:
        self.model, self.theta = model, theta
        self.width = 1 + len(theta) if derive and theta is not None else 1
        self._varying = bool(model.operator_terms("t"))
        self._kept: dict[Any, tuple[float, Any]] = {}

    def operators(self, t: float) -> Operators:
        """The operators at time `t`: the very same object for as long as they do not change."""
        return self._keep("operators", t, self._varying, lambda: self._assemble(t))

    def force(self, t: float) -> np.ndarray:
        """The jet of `F`, shaped ``(nodes, width)``."""
        model, force = self.model, np.zeros((self.model.cells.size, self.width))
        if not model.source.vanishes:
            varying = self._varying or "t" in model.source.needs
            force += self._keep("source", t, varying, lambda: self._source(t))
        for part in model.exchanges:
            flux, transfer, ambient = (self._jet(term, part.facets.x, t) for term in part[1:])
            load = self._keep(
                part.facets, t, False, lambda facets=part.facets: facets.load(facets.shapes)
            )
            for inflow in (flux, _product(np.multiply, transfer, ambient)):
                force[:, : len(inflow)] += load @ np.transpose(inflow)
        return force

    def nodal(self, parts: list[Prescribed], t: float) -> np.ndarray:
        """The jet of prescribed values, shaped ``(nodes, width)`` and 0 elsewhere.

        Later parts prevail.
        """
        values = np.zeros((self.model.cells.size, self.width))
        for part in parts:
            jet = self._jet(part.value, part.x, t)
            values[part.nodes, : len(jet)] = jet.T
            values[part.nodes, len(jet) :] = 0.0
        return values

    def _keep(self, key: Any, t: float, varying: bool, compute: Callable[..., Any]) -> Any:
        if key not in self._kept or (varying and self._kept[key][0] != t):
            self._kept[key] = t, compute()
        return self._kept[key][1]

    def _jet(self, term: Coefficient, x: np.ndarray, t: float) -> np.ndarray:
        def compute() -> np.ndarray:
            values = term.values(x, t, self.theta)
            if self.theta is None or self.width == 1 or "theta" not in term.needs:
                return values[None]
            slopes = term.slopes(x, t, self.theta, values, self.model.stretch)
            return np.concatenate([values[None], slopes])

        return self._keep(term, t, "t" in term.needs, compute)

    def _source(self, t: float) -> np.ndarray:
        load = self.operators(t).load
        source = self._jet(self.model.source, self.model.cells.x, t)
        jet = _product(lambda L, f: L @ f, load, source)
        return np.pad(np.transpose(jet), ((0, 0), (0, self.width - len(jet))))

    def _assemble(self, t: float) -> Operators:
        model, cells = self.model, self.model.cells
        a = cells.spread(self._jet(model.diffusivity, cells.x, t))
        s = cells.spread(self._jet(model.capacity, cells.x, t))
        anisotropic = a.ndim > s.ndim
        c = cells.spread(self._jet(model.reaction, cells.x, t))
        model.diffusivity.check_sign(model.initial.x, t, self.theta)
        # The jets of the test functions, and of s v . grad phi - c phi for each shape function.
        test = [cells.shapes]
        transport = [] if model.reaction.vanishes else [-part * cells.shapes for part in c]
        if not model.velocity.vanishes:
            v = cells.spread(self._jet(model.velocity, cells.x, t))
            v = np.array(_product(np.multiply, s, v))
            along = [(part * cells.gradients).sum(axis=0) for part in v]
            transport = _sum(transport, along)
            # Streamline upwinding tests with phi + tau v . grad phi.
            if upwinding := _upwinding(_streamwise(a, v) if anisotropic else a, v, along):
                test = _sum(test, _product(np.multiply, upwinding, along))
        fluxes = (
            (part * cells.gradients).sum(axis=1) if anisotropic else part * cells.gradients
            for part in a
        )
        local: list[Any] = [sum(map(cells.products, flux, cells.gradients)) for flux in fluxes]
        if transport:
            local = _sum(local, _product(cells.products, test, transport))
        K = [cells.matrix(part) for part in local]
        for facets, _, transfer, _ in model.exchanges:
            if not transfer.vanishes:
                h = facets.spread(self._jet(transfer, facets.x, t))
                robin = [facets.products(part * facets.shapes, facets.shapes) for part in h]
                K = _sum(K, [facets.matrix(part) for part in robin])
        E = [cells.matrix(cells.products(part, cells.shapes)) for part in test]
        if model.capacity.constant is not None and model.capacity.constant.size == 1:
            S = [model.capacity.constant.item() * part for part in E]
        else:
            stored = _product(cells.products, test, [part * cells.shapes for part in s])
            S = [cells.matrix(part) for part in stored]
        return Operators(S, E, K, [cells.load(part) for part in test])


def _streamwise(a: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The jet of ``v . a v / |v|^2``: what a tensor diffuses along the flow."""
    flux = _product(lambda tensor, vector: (tensor * vector).sum(axis=1), a, v)
    squared = (v[0] ** 2).sum(axis=0)
    inverse = 1 / np.where(squared > 0, squared, 1.0)
    scale = [inverse, *(-2 * (v[0] * dv).sum(axis=0) * inverse * inverse for dv in v[1:])]
    energy = _product(lambda p, q: (p * q).sum(axis=0), v, flux)
    return np.array(_product(np.multiply, energy, scale))


def _upwinding(a: np.ndarray, v: np.ndarray, along: list[np.ndarray]) -> list[np.ndarray]:
    """The jet of the SUPG weight ``tau = h / (2 |v|) max(0, 1 - 1 / Pe)``; empty if all is 0.

    With the cell's length ``h = 2 |v| / sum |v . grad phi_i|`` along the flow,
    ``Pe = |v| h / (2 a)``. This is the least weight that stops wiggles, and it leaves the Galerkin
    method alone where that is stable.
    """
    # Brooks and Hughes, "Streamline upwind/Petrov-Galerkin formulations for convection dominated
    # flows with particular emphasis on the incompressible Navier-Stokes equations", Computer
    # Methods in Applied Mechanics and Engineering. Here tau = 1 / rate - a / |v|^2 where Pe > 1.
    rate, squared = np.abs(along[0]).sum(axis=-1, keepdims=True), (v[0] ** 2).sum(axis=0)
    active = squared > np.maximum(a[0], 0) * rate
    if not active.any():
        return []
    rate, squared = np.where(active, rate, 1.0), np.where(active, squared, 1.0)
    crossing, diffusion = [1 / rate], [1 / squared]
    for dv, change in zip(v[1:], along[1:]):
        # Where the flow runs along a side, round-off alone would choose between the two one-sided
        # derivatives.
        sign = np.sign(along[0]) * (np.abs(along[0]) > 1e-10 * rate)
        crossing.append(-(sign * change).sum(axis=-1, keepdims=True) / rate / rate)
        diffusion.append(-2 * (v[0] * dv).sum(axis=0) / squared / squared)
    return [active * part for part in _sum(crossing, _product(np.multiply, -a, diffusion))]


def _sum(left: Sequence[Any], right: Sequence[Any]) -> list[Any]:
    """The sum of two jets, of which the shorter is continued with zeros."""
    return [p + q for p, q in zip(left, right)] + [*left[len(right) :], *right[len(left) :]]


def _product(
    times: Callable[[Any, Any], Any],
    left: Sequence[Any] | np.ndarray,
    right: Sequence[Any] | np.ndarray,
) -> list[Any]:
    """The product rule, for a bilinear function of two jets."""
    by_left = [times(part, right[0]) for part in left[1:]]
    by_right = [times(left[0], part) for part in right[1:]]
    return [times(left[0], right[0]), *_sum(by_left, by_right)]
