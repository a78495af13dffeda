"""An upper bound on ``trace(G M)`` for every admissible path on a mesh, on the lattice or off.

Rounding each waypoint of a path to the nearest lattice point gives a lattice path, if a step is no
longer than the spacing. So it is enough to reward each lattice point with the most that its box of
nearby points can earn, widened by the half step that a path can cover before or after a waypoint.
Within an element the sensitivity function is convex along each edge direction, and so peaks at a
node.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..._types import Floats, Rows
from .lattice import Lattice, SensitivityField, sensitivity_function

_MOST_NODES = 60_000


def upper_bound(
    field: SensitivityField, lattice: Lattice, G: Floats, step: float, starts: Floats | None
) -> float:
    """No path that moves at most `step` per axis between waypoints has a higher ``trace(G M)``."""
    from scipy.ndimage import maximum_filter

    given = field.system.exact_mesh()
    mesh, shape = type(given)(given.p, given.t), np.array(lattice.shape)
    while mesh.param() > lattice.spacing and mesh.nvertices * 2 ** len(shape) < _MOST_NODES:
        mesh = mesh.refined()
    used, corners = np.unique(mesh.t, return_inverse=True)
    nodes, corners = mesh.p.T[used], corners.reshape(mesh.t.shape)
    phi = np.concatenate(
        [
            sensitivity_function(field.at(part), G)
            for part in np.array_split(nodes, len(nodes) // 5000 + 1)
        ]
    )

    def box(points: Floats) -> Rows:
        return (
            np.floor((points - lattice.region.low) / lattice.spacing + 0.5)
            .astype(int)
            .clip(0, shape - 1)
        )

    half = min(step, lattice.spacing) / 2
    first, last = box(nodes[corners].min(axis=0) - half), box(nodes[corners].max(axis=0) + half)
    pairs = []  # each box, with the nodes of the elements that may reach into it
    for offset in itertools.product(*(range(width + 1) for width in (last - first).max(axis=0))):
        within = (first + offset <= last).all(axis=1)
        pairs.append(
            (
                np.ravel_multi_index((first[within] + offset).T, lattice.shape) * len(nodes)
                + corners[:, within]
            ).ravel()
        )
    boxes, members = np.divmod(np.unique(np.concatenate(pairs)), len(nodes))
    boxes, offsets = np.unique(boxes, return_index=True)
    peaks = np.array(
        [np.maximum.reduceat(sample[members], offsets) for sample in np.ascontiguousarray(phi.T)]
    )

    # A step longer than the spacing reaches into further boxes.
    further = min(int(np.ceil((step / lattice.spacing - 1) / 2 - 1e-9)), int(shape.max()))
    if further > 0:
        for sample in peaks:
            grid = np.zeros(lattice.shape)
            grid.flat[boxes] = sample
            sample[:] = maximum_filter(grid, 2 * further + 1).flat[boxes]

    totals = np.zeros(lattice.shape)
    if starts is not None:
        totals[:] = -np.inf
        totals[tuple(box(starts).T)] = 0.0
    reach = min(int(np.ceil(step / lattice.spacing - 1e-9)), int(shape.max()))
    for k, rewards in enumerate(lattice.weights @ peaks):
        arrived = maximum_filter(totals, 2 * reach + 1, mode="nearest") if k else totals
        totals = np.full(shape, -np.inf)
        totals.flat[boxes] = arrived.flat[boxes] + rewards
    return float(totals.max())
