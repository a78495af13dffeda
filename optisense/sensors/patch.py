"""Sensors that average the field over a footprint."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import number
from .._types import Floats
from ..errors import InvalidInputError
from ..systems.base import ObservationOperator, System
from ..systems.observation import reading_times
from .noise import UNIT
from .placed import PlacedSensors, Placement, require_geometry


@dataclass(frozen=True, eq=False)
class PatchSensors(PlacedSensors):
    """Each candidate reads the mean of the field within `radius` of its centre.

    The part of a footprint that lies outside the domain is left out of the mean. On a system that
    has only sites, the mean is over the sites in reach.

    Args:
        radius: The size of the footprint, in the units of the positions.
        points: The centres, shaped ``(n, dim)``. None takes the system's own sites.
        noise_variance: Of the averaged reading: one number, or one per candidate.
        price: The cost of a sensor, in the same forms.
        grades: Instead of those two, a dict from names to ``(noise_variance, price)``. A site takes
            at most one.
        noise_covariance: Noise that sensors share: a matrix over the candidates, or a function from
            an array of distances to covariances. It is the whole noise, unless a `noise_variance`
            is given to add to it.
        times: When each sensor is read. Each reading then has the `noise_variance`. None means that
            the sensors watch throughout the horizon.
    """

    radius: float
    points: Any = None
    noise_variance: Any = UNIT
    price: Any = 1.0
    grades: Any = field(default=None, kw_only=True)
    noise_covariance: Any = field(default=None, kw_only=True)
    times: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        number(self.radius, "radius")
        object.__setattr__(self, "times", reading_times(self.times))

    def _place(self, system: System) -> Placement:
        from scipy import sparse
        from scipy.spatial import KDTree

        sites = require_geometry(system, "PatchSensors", self.points)
        centres = sites if self.points is None else self.points
        weights: Floats
        if (inside := system.readable_points(centres)) is None:
            reach = KDTree(sites).query_ball_point(centres, self.radius)
            owners = np.repeat(np.arange(len(centres)), [len(found) for found in reach])
            points = None
            columns = np.concatenate([np.array(found, dtype=np.intp) for found in reach])
            weights, fault = np.ones(len(owners)), np.bincount(owners, minlength=len(centres)) == 0
        else:
            offsets, shares = _ball(sites.shape[1])
            points = (centres[:, None] + self.radius * offsets).reshape(-1, sites.shape[1])
            kept = np.flatnonzero(system.readable_points(points))  # type: ignore[arg-type]
            points, columns = points[kept], np.arange(len(kept))
            owners, weights, fault = kept // len(shares), shares[kept % len(shares)], ~inside
        if fault.any():
            i = int(fault.argmax())
            reason = (
                "has no site within the radius"
                if inside is None
                else "is outside the domain or in a hole"
            )
            raise InvalidInputError(
                f"point {i} at {centres[i].tolist()} {reason}; move or remove it"
            )
        weights = weights / np.bincount(owners, weights)[owners]
        shape = (len(centres), len(sites if points is None else points))
        mixing = sparse.csr_array((weights, (owners, columns)), shape)
        return Placement(ObservationOperator(points, mixing, times=self.times), self.points)


def _ball(dim: int) -> tuple[Floats, Floats]:
    """Gauss points and weights in the unit ball, after the centre, so that none is left empty."""
    from scipy.special import roots_sh_jacobi

    # Gauss-Jacobi in the radius, for the weight r^(dim - 1) on (0, 1).
    radii, shares = roots_sh_jacobi({1: 12, 2: 5, 3: 4}[dim], dim, dim)
    angles = (np.arange(16 if dim == 2 else 8) + 0.5) * np.pi / (8 if dim == 2 else 4)
    directions, spread = np.c_[np.cos(angles), np.sin(angles)], np.ones(len(angles))
    if dim == 1:
        directions, spread = np.array([[-1.0], [1.0]]), np.ones(2)
    elif dim == 3:
        heights, bands = np.polynomial.legendre.leggauss(4)
        rings = [
            np.c_[directions * np.sqrt(1 - height**2), np.full(len(angles), height)]
            for height in heights
        ]
        directions, spread = np.vstack(rings), np.repeat(bands, len(angles))
    offsets = (radii[:, None, None] * directions).reshape(-1, dim)
    return np.vstack([np.zeros(dim), offsets]), np.append(1e-15, np.outer(shares, spread))
