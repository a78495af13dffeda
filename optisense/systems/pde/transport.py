"""The equations that users put on a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .coefficient import CoefficientLike
from .system import MeshSystem

if TYPE_CHECKING:
    import os

    import skfem


class AdvectionDiffusion(MeshSystem):
    """``s (dy/dt + v . grad y) = div(a grad y) + c y + f + b w(t)``, with white noise `w`.

    A coefficient is a number, or a function that names what it needs among `x`, `t` and `theta`,
    with `x` shaped ``(dim, n)``: ``lambda x, theta: theta[0] + theta[1] * x[0]``. It may also be
    an array with a value per cell or per node, the name of a field in the mesh file, or a dict
    from the names of subdomains to any of these.

    Args:
        mesh: A scikit-fem mesh, or the path of a file that meshio reads.
        diffusivity: `a`, nowhere negative: a scalar, a value for each axis, or a symmetric matrix.
        velocity: `v`, with one component per coordinate.
        reaction: `c`; negative for decay.
        disturbance: `b`, or a list of them with independent noises.
        capacity: `s`, positive. For heat it is the density times the specific heat.
        theta: The nominal values of the parameters to be estimated.
        source: `f`.
        initial: The state at time 0.
        boundary: The state on the whole boundary, or a dict from boundary names to conditions. A
            condition is a value of the state, ``{"flux": g}`` for ``a dy/dn = g``, or
            ``{"transfer": h, "ambient": u}`` for ``a dy/dn = h (u - y)``, with `n` pointing
            outwards. Parts left out are insulated.
        horizon: How long the sensors watch.
        n_steps: The number of time steps. None takes enough to keep the information within 1%.

    Attributes:
        mesh: The scikit-fem mesh, whose nodes are the sites.
        positions: The nodes, shaped ``(nodes, dim)``.
        theta: The nominal parameters, or None.

    Examples:
        The strength of a leak at ``x = 0.3`` in a channel is best measured downstream of it.

        >>> import optisense as osn
        >>> import numpy as np
        >>> import skfem
        >>> channel = osn.AdvectionDiffusion(
        ...     skfem.MeshLine(np.linspace(0, 1, 21)),
        ...     diffusivity=0.02,
        ...     velocity=1.0,
        ...     source=lambda x, theta: theta[0] * np.exp(-200 * (x[0] - 0.3) ** 2),
        ...     theta=[1.0],
        ... )
        >>> osn.select(channel, n_sensors=1).positions.round(2).tolist()
        [[0.4]]
    """


class HeatPlate(MeshSystem):
    """``capacity dy/dt = div(conductivity grad y) + source + disturbance w(t)`` on any mesh.

    This is `AdvectionDiffusion` with no flow and no reaction, and it has the same arguments and
    attributes.

    Examples:
        Two thermometers to estimate a conductivity that varies from left to right:

        >>> import optisense as osn
        >>> import skfem
        >>> plate = osn.HeatPlate(
        ...     skfem.MeshTri().refined(3),
        ...     conductivity=lambda x, theta: theta[0] + theta[1] * x[0],
        ...     theta=[0.1, 0.05],
        ...     source=1.0,
        ... )
        >>> sorted(osn.select(plate, n_sensors=2).positions.tolist())
        [[0.25, 0.5], [0.75, 0.5]]
    """

    _diffusivity_name = "conductivity"

    def __init__(
        self,
        mesh: skfem.Mesh | str | os.PathLike[str],
        conductivity: CoefficientLike,
        *,
        capacity: CoefficientLike = 1,
        disturbance: CoefficientLike | Sequence[CoefficientLike] | None = None,
        theta: ArrayLike | None = None,
        source: CoefficientLike = 0,
        initial: CoefficientLike = 0,
        boundary: CoefficientLike | Mapping[str, Any] = 0,
        horizon: float = 1.0,
        n_steps: int | None = None,
    ) -> None:
        super().__init__(
            mesh,
            conductivity,
            capacity=capacity,
            disturbance=disturbance,
            theta=theta,
            source=source,
            initial=initial,
            boundary=boundary,
            horizon=horizon,
            n_steps=n_steps,
        )
