"""The sensitivities on a lattice: a smooth stand-in for local search, and a graph for global."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Floats, Mask, Rows
from ...information.base import quadratic_forms
from ...systems.base import System
from ...systems.fisher import time_weights
from .region import Region


class SensitivityField:
    """A system's sensitivities for one estimate, at its own `times`."""

    def __init__(self, system: System, estimate: str, times: Floats) -> None:
        self.system, self.estimate, self.times = system, estimate, times

    def at(self, points: Floats) -> Floats:
        """Shaped ``(points, times, unknowns)``."""
        return self.system.sampled_sensitivities(points, self.estimate, self.times)


def waypoint_weights(samples: Floats, times: Floats) -> Floats:
    """How much each time sample of the field counts at each waypoint, shaped ``(times, samples)``.

    A waypoint stands for the time that is nearer to it than to the others. A vehicle at rest so
    gets exactly the information of a stationary sensor.
    """
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    return np.array([time_weights(samples, start, end) for start, end in itertools.pairwise(edges)])


class Lattice:
    """Points `spacing` apart that cover the region's bounding box.

    `weights` are the `waypoint_weights` of a path, and `step_weights` those of the steps on the
    lattice.
    """

    def __init__(
        self,
        field: SensitivityField,
        region: Region,
        spacing: float,
        weights: Floats,
        step_weights: Floats,
    ) -> None:
        from scipy import ndimage, sparse

        self.region, self.spacing, self.weights = region, spacing, sparse.csr_array(step_weights)
        self.shape = tuple(
            np.maximum(np.ceil((region.high - region.low) / spacing - 1e-9), 1).astype(int) + 1
        )
        self.points = np.minimum(
            region.low + spacing * np.indices(self.shape).reshape(region.dim, -1).T, region.high
        )
        self.allowed = region.holds(self.points)
        self._strides = np.array(
            [int(np.prod(self.shape[axis + 1 :])) for axis in range(region.dim)]
        )
        self._around = np.array(list(itertools.product((-1, 0, 1), repeat=region.dim)))
        self._waypoint, self._sample = np.nonzero(weights)
        self._root_weight = np.sqrt(weights[self._waypoint, self._sample])[:, None]
        if self.allowed.any():  # a point outside takes the values of the nearest one inside
            outside = ~self.allowed.reshape(self.shape)
            nearest = ndimage.distance_transform_edt(
                outside, return_distances=False, return_indices=True
            )
            self._source = (np.cumsum(self.allowed) - 1)[
                self._strides @ nearest.reshape(region.dim, -1)
            ]
            self._g = field.at(self.points[self.allowed])

    def near(self, X: Floats) -> tuple[Rows, Floats, Floats]:
        """The lattice points around `X`, their quadratic B-spline weights, and the gradients.

        Linear weights would have their kinks, and so their maxima, on the lattice, and trap a local
        search there.
        """
        scaled = (X - self.region.low) / self.spacing
        centre = np.rint(scaled).astype(int)
        off, side = (scaled - centre)[:, None], self._around
        parts = np.where(side == 0, 0.75 - off**2, (0.5 + side * off) ** 2 / 2)
        rates = np.where(side == 0, -2 * off, side * 0.5 + off) / self.spacing
        slopes = [
            rates[..., k] * np.delete(parts, k, axis=2).prod(axis=2) for k in range(X.shape[1])
        ]
        points = (centre[:, None] + side).clip(0, np.array(self.shape) - 1) @ self._strides
        return points, parts.prod(axis=2), np.array(slopes)

    def rows(self, X: Floats) -> tuple[Floats, Any]:
        """A factor of the information along `X`, and the gradient of ``trace(G M)`` for any `G`."""
        corners, shares, slopes = self.near(X)
        g = (
            self._g[self._source[corners[self._waypoint]], self._sample[:, None]]
            * self._root_weight[..., None]
        )
        rows = np.einsum("rc,rcm->rm", shares[self._waypoint], g)

        def gradient(G: Floats) -> Floats:
            pull = (slopes[:, self._waypoint] * np.einsum("rcm,rm->rc", g, 2 * rows @ G)).sum(
                axis=2
            )
            return np.array([np.bincount(self._waypoint, part, len(X)) for part in pull], float).T

        return rows, gradient

    def gathered(self, X: Floats, G: Floats) -> Floats:
        """What each waypoint adds to ``trace(G M)``."""
        gains = quadratic_forms(self.rows(X)[0], G, None)
        return np.asarray(np.bincount(self._waypoint, gains, len(X)), dtype=float)

    def clearance(self, X: Floats) -> tuple[Floats, Floats]:
        """About how far each point is from the margin around the inner walls, with the gradient."""
        corners, shares, slopes = self.near(X)
        values = self._distance[corners]
        return (shares * values).sum(axis=1), (slopes * values).sum(axis=2).T

    @cached_property
    def _distance(self) -> Floats:
        from scipy.ndimage import distance_transform_edt

        free = self.allowed.copy()
        for offset, open_ in self.moves:  # both sides of a wall that is thinner than the spacing
            ends = (np.arange(len(free)) - offset).clip(0, len(free) - 1)
            free &= open_ | ~self.allowed[ends] | ~self._has_neighbour(offset)
        if free.all() or not free.any():
            return np.full(len(free), self.region.extent)
        grid = free.reshape(self.shape)
        signed = np.where(grid, distance_transform_edt(grid), 1 - distance_transform_edt(~grid))
        return self.spacing * (signed.ravel() - 1.5)

    def _has_neighbour(self, offset: int) -> Mask:
        """Which points lie one step, of this flat `offset`, beyond another."""
        ends = np.arange(len(self.points)) - offset
        steps = np.abs(self.points - self.points[ends.clip(0, len(ends) - 1)]).max(axis=1)
        return (ends >= 0) & (ends < len(ends)) & (steps <= self.spacing * (1 + 1e-9))

    @cached_property
    def moves(self) -> list[tuple[int, Mask]]:
        """For each step to a neighbour: its flat offset, and the points that it may reach."""
        offsets = {int(self._strides @ step) for step in self._around}
        moves = []
        for offset in sorted(offset for offset in offsets if offset > 0):
            open_ = self._has_neighbour(offset) & self.allowed & np.roll(self.allowed, offset)
            ends = np.flatnonzero(open_)
            open_[ends] = self.region.passes(self.points[ends - offset], self.points[ends])
            moves += [(offset, open_), (-offset, np.roll(open_, -offset))]
        return moves

    def rewards(self, G: Floats) -> Floats:
        """What each point adds to ``trace(G M)`` at each step's time; minus infinity outside."""
        rewards = np.full((self.weights.shape[0], len(self.points)), -np.inf)
        rewards[:, self.allowed] = self.weights @ sensitivity_function(self._g, G).T
        return rewards

    def best_route(self, rewards: Floats) -> tuple[Floats, float]:
        """The most rewarding lattice path, by dynamic programming. `rewards` is overwritten."""
        tolls = [(offset, np.where(open_, 0.0, -np.inf)) for offset, open_ in self.moves]
        for before, now in itertools.pairwise(rewards):
            best = before.copy()
            for offset, toll in tolls:
                np.maximum(best, np.roll(before, offset) + toll, out=best)
            now += best
        route = [int(rewards[-1].argmax())]
        for totals in rewards[-2::-1]:
            origins = [route[-1]] + [
                route[-1] - offset for offset, open_ in self.moves if open_[route[-1]]
            ]
            route.append(origins[int(totals[origins].argmax())])
        return self.points[route[::-1]], float(rewards[-1].max())


def sensitivity_function(g: Floats, G: Floats) -> Floats:
    """``g' G g`` for sensitivities shaped ``(points, times, m)``."""
    flat = g.reshape(-1, len(G))
    return quadratic_forms(flat, G, None).reshape(g.shape[:2])
