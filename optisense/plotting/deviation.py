"""Backdrops of a field's standard deviation, before and after a design's readings."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._types import Floats
from ..design import Design
from ..estimation.posterior import Posterior, is_gaussian
from ..linalg.threads import serial_blas
from ..systems.base import System
from .backdrop import Backdrop, Cloud, Profile
from .grid import grid_backdrop
from .mesh import mesh_backdrop

_LABEL = "standard deviation"


def shows_deviation(design: Design) -> bool:
    """Whether the design is drawn over the deviation that its readings leave."""
    return design.problem is not None and is_gaussian(design.problem)


def deviation_backdrops(design: Design) -> list[Backdrop]:
    """The prior's deviation, and the posterior's."""
    problem = design.problem
    with serial_blas():
        posterior = Posterior(problem, problem.rows_of(design), design.weights)
        variances = posterior.prior_variance, posterior.variance()
    fields = [posterior.model.as_field(np.sqrt(part), deviation=True) for part in variances]
    return [_backdrop(problem.system, field) for field in fields]


def _backdrop(system: System, field: Floats) -> Backdrop:
    if (grid := system.site_grid) is not None and grid.axes:
        # The components of a vector field count together.
        lengths = np.linalg.norm(field.reshape(*grid.backdrop.shape, -1), axis=-1)
        return grid_backdrop(dataclasses.replace(grid, backdrop=lengths, title=_LABEL))
    positions, indices = system.site_positions(), np.arange(field.size)
    if system.site_mesh is not None:
        return mesh_backdrop(system.site_mesh, positions, field, _LABEL)
    if not (dim := positions.shape[1]):
        return Profile(indices, None, field.ravel(), _LABEL)
    if dim == 1:
        return Profile(indices, positions[:, 0], field, _LABEL)
    return Cloud(positions, field, list(range(min(dim, 3))), "xyz", _LABEL)
