"""The sensor model whose candidates are paths."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import check_memory, instance, integer, number, real_array
from ..._types import Floats
from ...errors import InvalidInputError
from ...systems.base import System
from ..base import Candidates, CompactSensors
from ..placed import require_geometry
from ..points import PointSensors
from .lattice import SensitivityField
from .motion import BoundedSpeed, Motion
from .region import Region
from .vehicle import Steering, Vehicle

_RESOLUTIONS = {1: 400, 2: 150, 3: 30}
_MOST_STEPS, _VEHICLE_STEPS = 600, 48


@dataclass(frozen=True, eq=False)
class MobileSensors(CompactSensors):
    """Sensors on vehicles.

    A path's information is ``int g(x(t), t) g(x(t), t)' dt / noise_variance``.

    With ``n_sensors=None`` the number of vehicles and their shares of the measuring budget are
    optimised too; with ``n_sensors=N`` there are `N` vehicles of weight ``1 / N``.

    Args:
        max_speed: The limit on each component of the velocity, for a vehicle with ``dx/dt = u``.
        vehicle: A `Vehicle` with dynamics of its own, instead of `max_speed`.
        starts: The points, shaped ``(n, dim)``, at which paths may begin; anywhere by default. If
            there are as many as `n_sensors`, each is used once. For a `vehicle`, whole states may
            be given.
        obstacles: Each is ``{"center": ..., "radius": ...}``, the corners of a polygon, or a
            function of `x`, shaped ``(dim, n)``, that is True inside the obstacle.
        noise_variance: Of a vehicle with weight 1.
        resolution: About how many lattice cells lie along the domain's longest side.
        seed: For the random starts of a `vehicle`'s search.
    """

    max_speed: float | None = None
    _: dataclasses.KW_ONLY
    vehicle: Vehicle | None = None
    starts: Any = None
    obstacles: Any = ()
    noise_variance: float = 1.0
    resolution: int | None = None
    seed: int = 0

    can_be_scanned = False

    def __post_init__(self) -> None:
        if (self.max_speed is None) == (self.vehicle is None):
            raise InvalidInputError(
                "give either max_speed or vehicle; a vehicle's control_bounds limit its speed"
            )
        if self.vehicle is None:
            number(self.max_speed, "max_speed", zero=True)
        else:
            instance(self.vehicle, "vehicle", Vehicle, "examples.unicycle()")
        if self.starts is not None:
            object.__setattr__(self, "starts", real_array(self.starts, "starts", (1, 2)))
        single = (
            callable(self.obstacles)
            or isinstance(self.obstacles, dict)
            or getattr(self.obstacles, "ndim", 0) == 2
        )
        object.__setattr__(
            self, "obstacles", (self.obstacles,) if single else tuple(self.obstacles)
        )
        number(self.noise_variance, "noise_variance")
        if self.resolution is not None:
            check_memory(
                8 * integer(self.resolution, "resolution", 2), f"resolution={self.resolution}"
            )
        integer(self.seed, "seed", 0)

    def _candidates(self, system: System, estimate: str) -> Candidates:
        """The sites, which stand for vehicles at rest, and the motion that gives other paths."""
        sites = require_geometry(system, "MobileSensors")
        if (
            system.readable_points(sites[:1]) is None
            or not np.ptp(sites, axis=0).all()
            or sites.shape[1] > 3
        ):
            raise InvalidInputError(
                "MobileSensors needs a geometry of one to three dimensions to move in, and this "
                f"{system.name} has only separate sites; use a PDE system or a ParametricModel "
                "with a response function, or implement contains_points"
            )
        if (times := system.sampled_times(estimate)) is None or len(times) < 2:
            raise InvalidInputError(
                "MobileSensors needs parameter sensitivities over a span of time, which this "
                f"{system.name} does not have for estimate={estimate!r}; give the system theta, "
                "or implement sensitivity_times and sensitivities_at"
            )
        if system.discrete_readings:
            raise InvalidInputError(
                "MobileSensors measure continuously; build the ParametricModel without "
                "discrete=True"
            )
        resting = PointSensors(noise_variance=self.noise_variance)._candidates(system, estimate)
        motion = self._motion(SensitivityField(system, estimate, times), resting)
        return dataclasses.replace(resting, kind="paths", motion=motion)

    def _motion(self, field: SensitivityField, resting: Candidates) -> Motion:
        region, span = Region(field.system, self.obstacles), (field.times[0], field.times[-1])
        starts, gain = self._starts(region), self.noise_variance**-0.5
        spacing = region.extent / (self.resolution or _RESOLUTIONS[region.dim])
        # The lattice holds every sensitivity at every time.
        points = np.prod(np.ceil((region.high - region.low) / spacing) + 1)
        per_point = len(field.times) * resting.information.size
        check_memory(8 * points * per_point, f"resolution={round(region.extent / spacing)}")
        if self.vehicle is not None:
            times = np.linspace(*span, max(_VEHICLE_STEPS, 4 * self.vehicle.knots) + 1)
            return Steering(self.vehicle, field, region, times, spacing, starts, gain, self.seed)
        # At full speed a vehicle moves one lattice cell per step.
        # One too fast for that is searched for at the speed that the steps allow,
        # and then refined at its own.
        speed = float(self.max_speed or 0.0)
        cells = speed * (span[1] - span[0]) / spacing
        steps = int(np.clip(np.rint(cells), 1, _MOST_STEPS))
        spacing *= cells / steps if 0.7 < cells <= _MOST_STEPS else 1.0
        # A slow one gets waypoints between those steps, so that its information is integrated as
        # finely as the field's.
        samples_per_step = np.rint((len(field.times) - 1) / steps)
        stride = int(np.clip(samples_per_step, 1, _MOST_STEPS // steps)) if speed else 1
        times = np.linspace(*span, stride * steps + 1)
        return BoundedSpeed(
            speed,
            resting.information,
            field,
            region,
            times,
            spacing,
            starts,
            gain,
            self.seed,
            stride,
        )

    def _starts(self, region: Region) -> Floats | None:
        if self.starts is None:
            return None
        starts = self.starts
        if starts.ndim == 1:
            starts = starts[:, None] if region.dim == 1 else starts[None]
        widths = {
            region.dim,
            region.dim + (np.shape(self.vehicle.state_bounds)[0] if self.vehicle else 0),
        }
        if starts.shape[1] not in widths or not len(starts):
            shapes = " or ".join(f"(n, {width})" for width in sorted(widths))
            raise InvalidInputError(f"starts must be shaped {shapes}, but has shape {starts.shape}")
        if not (inside := region.holds(starts[:, : region.dim])).all():
            i = int(inside.argmin())
            raise InvalidInputError(
                f"start {i} at {starts[i].tolist()} is outside the admissible region: beyond the "
                "domain, in a hole or in an obstacle; move it"
            )
        return starts
