"""The optimal-control step: the path that gathers the most, for one kind of vehicle."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import real_array
from ..._types import Floats
from ...errors import InvalidInputError
from ...information import Information
from .lattice import Lattice, SensitivityField, waypoint_weights
from .region import Region
from .upper_bound import upper_bound

# Takes a factor of a path's information. Gives a cost, and minus its gradient in that information.
Merit = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True, eq=False)
class Path:
    """Waypoints shaped ``(times, dim)``, any fixed start's number, and the vehicle's parameters."""

    X: Floats
    start: int | None = None
    parameters: Any = None


def sensitivity_merit(G: Floats) -> Merit:
    """Minus ``trace(G M)``."""
    return lambda rows: (-float(np.vdot(rows @ G, rows)), G)


def _subdivided(X: Floats, parts: int) -> Floats:
    """A polyline with each of its steps cut into equal parts."""
    places = np.arange(parts * (len(X) - 1) + 1) / parts
    return np.array([np.interp(places, np.arange(len(X)), axis) for axis in X.T]).T


class Motion(ABC):
    """The paths of one kind of vehicle on one system, with waypoints at `times`."""

    verifies_dynamics = True  # whether waypoints alone show that the vehicle can follow them
    not_fingerprinted = (
        "field",
    )  # left out of a run's fingerprint, since the lattice holds its numbers

    def __init__(
        self,
        field: SensitivityField,
        region: Region,
        times: Floats,
        spacing: float,
        starts: Floats | None,
        gain: float,
        seed: int,
        stride: int = 1,
    ) -> None:
        self.field, self.region, self.times = field, region, times
        self.starts, self.gain, self.seed = starts, gain, seed
        self._weights = waypoint_weights(field.times, times)
        step_weights = waypoint_weights(field.times, times[::stride])
        self.lattice = Lattice(field, region, spacing, self._weights, step_weights)
        self._stride = stride  # waypoints per step on the lattice
        if not self.lattice.allowed.any():
            raise InvalidInputError(
                "the obstacles leave no admissible region; remove some, or raise resolution"
            )

    def factor(self, X: Floats, times: Floats | None = None) -> Floats:
        """A factor of the information along a path, from the system's own sensitivities."""
        weights = self._weights if times is None else waypoint_weights(self.field.times, times)
        waypoint, sample = np.nonzero(weights)
        return (
            self.gain
            * np.sqrt(weights[waypoint, sample])[:, None]
            * self.field.at(X)[waypoint, sample]
        )

    def cost(self, X: Floats, merit: Merit) -> tuple[float, Floats]:
        """`merit` with the lattice's sensitivities, and its gradient in the waypoints."""
        rows, gradient = self.lattice.rows(X)
        value, G = merit(self.gain * rows)
        return value, -(self.gain**2) * gradient(G)

    def improved(self, path: Path, merit: Merit, unit: float) -> Path:
        """`path`, or a better one near it. `unit` is the size of a large change of `merit`."""
        options = [path, *self._descend(path, merit, unit or 1.0)]
        return min(options, key=lambda option: merit(self.factor(option.X))[0])

    @abstractmethod
    def proposals(self, G: Floats, start: int | None, rng: np.random.Generator) -> list[Path]:
        """Admissible paths with a high ``trace(G M)``, from one fixed start or from any."""

    @abstractmethod
    def _descend(self, path: Path, merit: Merit, unit: float) -> list[Path]:
        """The admissible results of a local search from `path`."""

    @abstractmethod
    def controls(self, path: Path) -> tuple[Floats, Floats]:
        """The controls and the vehicle's whole states at `times`."""

    def upper_bounds(self, G: Floats) -> tuple[float | None, float | None]:
        """Upper bounds on ``trace(G M)`` for any path and for a lattice path, where proven."""
        return None, None

    def resampled(self, given: Any, times: Floats | None) -> tuple[Floats, Floats]:
        """A user's paths and their times, with waypoints added until they are as close as ours."""
        paths = real_array(given, "trajectories")
        if (
            paths.ndim != 3
            or paths.shape[1] < 2
            or paths.shape[2] != self.region.dim
            or not len(paths)
        ):
            raise InvalidInputError(
                "mobile sensors are scored by trajectories shaped (vehicles, times, "
                f"{self.region.dim}) with at least two times, not {paths.shape}"
            )
        times = (
            np.linspace(self.times[0], self.times[-1], paths.shape[1]) if times is None else times
        )
        parts = -(-(len(self.times) - 1) // (len(times) - 1))
        finer = np.array([_subdivided(X, parts) for X in paths])
        return finer, _subdivided(times[:, None], parts)[:, 0]

    def violation(
        self, paths: Floats, times: Floats, weights: Floats, count: int | None
    ) -> str | None:
        """What makes a design infeasible, if anything. `count` asks for so many equal vehicles."""
        if abs(weights.sum() - 1) > 1e-9:
            return f"its weights sum to {weights.sum():g}, not 1"
        if count is not None and (len(weights) != count or np.ptp(weights) > 1e-12):
            return f"it does not have {count} vehicles of equal weight"
        if self.starts is not None and len(self.starts) == count:
            wanted, used = (
                points[np.lexsort(points.T)]
                for points in (self.starts[:, : paths.shape[2]], paths[:, 0])
            )
            if np.abs(wanted - used).max() > 1e-9 * self.region.extent:
                return "it does not use each of the starts once"
        return next(filter(None, (self.fault(X, times) for X in paths)), None)

    def fault(self, X: Floats, times: Floats) -> str | None:
        """What is wrong with a path, if anything."""
        if (
            self.starts is not None
            and np.abs(self.starts[:, : X.shape[1]] - X[0]).max(axis=1).min()
            > 1e-9 * self.region.extent
        ):
            return f"a path begins at {X[0].tolist()}, which is not one of the starts"
        return None if self.region.admits(X) else "a path leaves the admissible region"


class BoundedSpeed(Motion):
    """``dx/dt = u`` with ``|u_i| <= speed``: a global search on the lattice, then a smooth one."""

    def __init__(self, speed: float, sites: Information, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.speed, self._step, self._sites = speed, speed * (self.times[1] - self.times[0]), sites
        self._positions = self.field.system.site_positions()
        self._free_sites = np.flatnonzero(self.region.holds(self._positions))

    def proposals(self, G: Floats, start: int | None, rng: np.random.Generator) -> list[Path]:
        if self.starts is None:
            most_sensitive = self._free_sites[
                np.argsort(self._sites.sensitivity(G, self._free_sites))[-1:]
            ]
            paths = [
                Path(np.tile(point, (len(self.times), 1)))
                for point in self._positions[most_sensitive]
            ]
        else:
            numbers = range(len(self.starts)) if start is None else [start]
            paths = [
                Path(np.tile(self.starts[number], (len(self.times), 1)), number)
                for number in numbers
            ]
        return paths + self._routes(G, paths if self.starts is not None else [])[0]

    def _routes(self, G: Floats, origins: Sequence[Path]) -> tuple[list[Path], float | None]:
        """The best lattice path from any of the `origins`, or from anywhere, and its reward."""
        lattice = self.lattice
        if self._stride * self._step < lattice.spacing * (1 - 1e-9):
            return [], None  # too slow to reach another lattice point
        rewards = lattice.rewards(self.gain**2 * G)
        if not origins:
            X, reward = lattice.best_route(rewards)
            return [Path(_subdivided(X, self._stride))], reward
        entry: dict[bytes, Path] = {}  # the first step leads from a start to a corner of its cell
        entered = np.full(rewards.shape[1], -np.inf)
        for origin in origins:
            corners = lattice.near(origin.X[:1])[0][0]
            distances = np.abs(lattice.points[corners] - origin.X[0]).max(axis=1)
            corners = corners[lattice.allowed[corners] & (distances <= self._stride * self._step)]
            for corner in corners[
                self.region.passes(origin.X[:1].repeat(len(corners), 0), lattice.points[corners])
            ]:
                entry[lattice.points[corner].tobytes()], entered[corner] = origin, 0.0
        if not entry:
            return [], None
        rewards[1] += entered
        X = lattice.best_route(rewards[1:])[0]
        origin = entry[X[0].tobytes()]
        return [Path(_subdivided(np.vstack([origin.X[:1], X]), self._stride), origin.start)], None

    def _descend(self, path: Path, merit: Merit, unit: float) -> list[Path]:
        from scipy.optimize import minimize

        region, spacing, shape = self.region, self.lattice.spacing, path.X.shape
        length = min(self._step, 4 * spacing) or spacing
        scales = np.r_[length * np.sqrt(len(path.X)), np.full(len(path.X) - 1, length)][:, None]

        def waypoints(z: Floats) -> Floats:
            return np.cumsum(z.reshape(shape) * scales, axis=0)

        def cost(z: Floats) -> tuple[float, Floats]:
            free = waypoints(z)
            X = free.clip(region.low, region.high)  # which lengthens no step
            value, gradient = self.cost(X, merit)
            room, away = self.lattice.clearance(X)
            intrusion = np.minimum(room / spacing, 0.0)
            gradient = gradient / unit + 2 * intrusion[:, None] * away / (spacing * len(X))
            gradient = np.cumsum((gradient * (free == X))[::-1], axis=0)[::-1] * scales
            return 1e3 * (value / unit + intrusion @ intrusion / len(X)), 1e3 * gradient.ravel()

        low, high = np.full(shape, -self._step), np.full(shape, self._step)
        low[0], high[0] = (
            (region.low, region.high) if path.start is None else (path.X[0], path.X[0])
        )
        first = np.vstack([path.X[:1], np.diff(path.X, axis=0)]).clip(low, high)
        bounds = np.c_[(low / scales).ravel(), (high / scales).ravel()]
        found = minimize(
            cost,
            (first / scales).ravel(),
            jac=True,
            bounds=bounds,
            options={"maxfun": 60, "maxls": 8},
        )
        X = waypoints(found.x).clip(region.low, region.high)
        X[0] = X[0] if path.start is None else path.X[0]
        # Any blend of two paths keeps the speed limit, so one that grazes a wall can be drawn back.
        blends = (path.X + share * (X - path.X) for share in (1.0, 0.5, 0.2))
        return next(([Path(blend, path.start)] for blend in blends if region.admits(blend)), [])

    def controls(self, path: Path) -> tuple[Floats, Floats]:
        velocities = np.diff(path.X, axis=0) / np.diff(self.times)[:, None]
        return np.vstack([velocities, velocities[-1:]]), path.X

    def upper_bounds(self, G: Floats) -> tuple[float | None, float | None]:
        on_lattice = self._routes(G, [])[1] if self.starts is None else None
        if self.field.system.exact_mesh() is None:
            return None, on_lattice
        if self.speed == 0 and self.starts is None:
            return float(self._sites.sensitivity(G).max()), None
        return upper_bound(
            self.field, self.lattice, self.gain**2 * G, self._stride * self._step, self.starts
        ), on_lattice

    def fault(self, X: Floats, times: Floats) -> str | None:
        excess = np.abs(np.diff(X, axis=0)) - self.speed * np.diff(times)[:, None]
        if excess.max() > 1e-12 * max(self.region.extent, np.abs(X).max()):
            return f"a path exceeds max_speed={self.speed:g}"
        return super().fault(X, times)
