"""Reduced models fitted to snapshots of a field."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import frozen, integer, number
from .._types import Floats, Rows
from ..data.snapshots import Snapshots, clean_snapshots
from ..errors import InvalidInputError
from ..linalg.svd import singular_values, truncated_svd
from .observation import ObservationOperator
from .statespace import StateSpaceSystem


class PODROM(StateSpaceSystem):
    """``x[k+1] = A x[k] + B w[k]`` and ``y = mean + C x + v``, fitted to snapshots `y`.

    With the mean subtracted and a column per snapshot, ``Y ~ U S V'``. Then ``C = U``, the states
    are ``X = S V'``, and ``A = X[:, 1:] pinv(X[:, :-1])``, as in Yamada et al., "Efficient Sensor
    Node Selection for Observability Gramian Optimization", Sensors, 2023. ``B B'`` is the mean
    outer product of the one-step residuals of `A`.

    Args:
        snapshots: An array or masked array shaped ``(time, *space)``, a DataArray, or a Dataset,
            whose fields are the components if it has several. Cells that never have a value are no
            candidates, but count in the indices. Other gaps are filled by linear interpolation in
            time, with a warning.
        rank: The number of modes.
        max_radius: `A` is scaled down to this spectral radius if it exceeds it.
        time_dim: The name or number of the time axis. By default it is found from xarray's labels,
            and is the first axis of a plain array.
        component_dim: The name or number of the axis that holds the components of a vector field.
            `C` then has a row for each component of the first cell, then of the second, and so on.
        positions: The cells' coordinates, shaped ``(cells, dim)`` or ``(*space, dim)``. By default
            xarray's coordinates, or the grid indices of a plain array.
        horizon: The number of samples that the sensors watch; None means for ever.
        seed: Starts the iterative SVD that very large data gets.

    Attributes:
        mean: The mean over time, one entry per row of `C`.
        singular_values: The diagonal of `S`.

    Examples:
        A travelling wave has two modes.

        >>> import numpy as np
        >>> import optisense as osn
        >>> t, x = np.ogrid[:200, :50]
        >>> model = osn.PODROM(np.sin(0.2 * x - 0.3 * t), rank=2)
        >>> model.A.shape, model.C.shape
        ((2, 2), (50, 2))
    """

    def __init__(
        self,
        snapshots: Any,
        rank: int,
        max_radius: float = 0.99,
        *,
        time_dim: str | int | None = None,
        component_dim: str | int | None = None,
        positions: Any = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> None:
        max_radius = number(max_radius, "max_radius", infinite=True)
        self.seed = seed = integer(seed, "seed", 0)
        if horizon is not None and horizon != np.inf:
            self.horizon = integer(horizon, "horizon (in samples)")
        data = clean_snapshots(snapshots, time_dim, positions, component_dim)
        U, s, V = pod(data, rank, seed)

        # Fitted on V and then rescaled, so that weak modes are as accurate as strong ones.
        step = np.linalg.lstsq(V[:-1], V[1:], rcond=None)[0].T
        radius = np.abs(np.linalg.eigvals(step)).max()
        if radius > max_radius:
            step *= max_radius / radius
        residuals = (V[1:] - V[:-1] @ step.T) * s

        self.A = frozen(step * (s[:, None] / s))
        self.B = frozen(np.asarray(np.linalg.qr(residuals, mode="r")).T / np.sqrt(len(residuals)))
        self.C = frozen(U)
        self.dt = 1.0
        self.mean = data.mean
        self.singular_values = frozen(s)
        self.positions = data.positions
        self.site_grid = data.grid
        self.open_cells, self.site_components = data.cells, data.components
        # Where the rows of C lie in a flattened snapshot, with the components last, and its length.
        self.kept_entries = (
            data.cells[:, None] * data.components + np.arange(data.components)
        ).ravel()
        self.n_entries = data.grid.backdrop.size * data.components

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.open_cells, self.n_entries // self.site_components

    def read_states(self, observation: ObservationOperator, states: Floats) -> Floats:
        return self.pick_sites(
            observation, (self.C @ states).reshape(len(self.open_cells), self.site_components, -1)
        )


def pod(data: Snapshots, rank: Any, seed: int) -> tuple[Floats, Floats, Floats]:
    """The leading modes, shaped ``(cells, rank)``, their singular values and their time series."""
    Y = data.anomalies.T
    varies = Y.any(axis=1)
    if not varies.any():
        raise InvalidInputError(
            "the snapshots do not change in time, so they have no modes; check the time axis"
        )
    most = min(Y.shape[1] - 1, int(varies.sum()))

    try:
        wanted = integer(rank, "rank", 1, most)
    except InvalidInputError:
        found = min(most, data.significant(singular_values(Y)))
    else:
        U, s, V = truncated_svd(Y, wanted, seed)
        if (found := data.significant(s)) == wanted:
            U[~varies] = 0.0
            return np.ascontiguousarray(U), s, V
    if not found:
        raise InvalidInputError(
            "the snapshots change only by round-off, so they have no modes; check the time axis"
        )
    raise InvalidInputError(
        f"rank must be a whole number from 1 to {found}, but is {rank!r}: "
        f"less their mean, these {Y.shape[1]} snapshots of {len(Y)} cells have rank {found}"
    )
