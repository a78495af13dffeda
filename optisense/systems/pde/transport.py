"""The equations that users put on a mesh."""

from __future__ import annotations

from typing import Any

from .system import MeshSystem


class AdvectionDiffusion(MeshSystem):
    """``dy/dt = div(a grad y) - v . grad y + c y + f + b w(t)`` on a mesh, with white noise `w`.

    A coefficient is a number, or a function that names what it needs among `x`, `t` and `theta`,
    with `x` shaped ``(dim, n)``: ``lambda x, theta: theta[0] + theta[1] * x[0]``.

    Args:
        mesh: A scikit-fem mesh of linear cells, or the path of a file that meshio reads.
        diffusivity: `a`, nowhere negative.
        velocity: `v`, with one component per coordinate.
        reaction: `c`; negative for decay.
        disturbance: `b`, or a list of them with independent noises.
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
    """


class HeatPlate(MeshSystem):
    """``dy/dt = div(conductivity grad y) + source + disturbance w(t)`` on a mesh of any dimension.

    This is `AdvectionDiffusion` with no flow and no reaction, and it has the same arguments and
    attributes.
    """

    _diffusivity_name = "conductivity"

    def __init__(
        self,
        mesh: Any,
        conductivity: Any,
        *,
        disturbance: Any = None,
        theta: Any = None,
        source: Any = 0,
        initial: Any = 0,
        boundary: Any = 0,
        horizon: float = 1.0,
        n_steps: int | None = None,
    ) -> None:
        super().__init__(
            mesh,
            conductivity,
            disturbance=disturbance,
            theta=theta,
            source=source,
            initial=initial,
            boundary=boundary,
            horizon=horizon,
            n_steps=n_steps,
        )
