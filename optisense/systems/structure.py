"""Vibrating structures, given by their mass and stiffness matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import (
    frozen,
    index_array,
    integer,
    number,
    one_of,
    points_array,
    positive_array,
    real_array,
    real_matrix,
)
from .._sizes import SIZES
from .._types import Floats, Rows
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg.riccati import FilterModel
from .observation import ObservationOperator
from .regression import Regression
from .statespace import StateSpaceSystem
from .vibration import check_mass, lowest_modes, symmetric

if TYPE_CHECKING:
    from scipy.sparse import sparray

MEASURES = ("displacement", "velocity", "acceleration")
_DEFAULT_MODES = 20


class MultiaxialSystem(StateSpaceSystem):
    """A system in which each site reads `site_components` consecutive rows of `C`."""

    def read_states(self, observation: ObservationOperator, states: Floats) -> Floats:
        """What the sensors in `observation` read of each column of `states`.

        :meta private:
        """
        readings = (self.C @ states).reshape(-1, self.site_components, states.shape[1])
        return self.pick_sites(observation, readings)


class SecondOrderSystem(MultiaxialSystem):
    """A structure ``M q'' + D q' + K q = B w``, whose degrees of freedom are the candidates.

    The state is ``(q, q')``. If modes are left out, it is ``(z, z')`` with ``q = basis @ z``.

    Args:
        M: The mass matrix, dense or sparse, and positive definite.
        K: The stiffness matrix, positive semidefinite.
        damping: The damping ratio of all modes, a ratio for each of `modes`, or the matrix `D`.
        B: A column for each random force. None puts one on every degree of freedom.
        measures: What a sensor reads: ``"displacement"``, ``"velocity"`` or ``"acceleration"``.
        positions: The sites' coordinates, shaped ``(sites, dim)``.
        dofs: The degree of freedom that each site reads, or for triaxial sensors an array shaped
            ``(sites, 3)``. A design's indices count these sites. None offers every one.
        modes: How many of the lowest modes to compute, rigid-body ones included. By default all,
            or beyond 1,000 degrees of freedom 20, with a warning.
        rigid_body: False leaves the rigid-body modes out of the state and the mode shapes.
        horizon: How long the sensors watch. None means for ever, which needs every mode to decay.

    Attributes:
        frequencies: The undamped natural frequencies of the modes that are kept, in cycles per
            unit of time. Those of rigid-body modes are 0.
        basis: Orthonormal columns that span those modes; the identity if all are kept.

    Examples:
        Two masses hang on two springs, and the lower one moves most.

        >>> import optisense as osn
        >>> chain = osn.SecondOrderSystem([[1, 0], [0, 1]], [[2, -1], [-1, 1]])
        >>> chain.frequencies.round(3)
        array([0.098, 0.258])
        >>> osn.select(chain.mode_shapes(1), 1).indices
        array([1])
    """

    def __init__(
        self,
        M: ArrayLike | sparray,
        K: ArrayLike | sparray,
        damping: ArrayLike | sparray = 0.01,
        B: ArrayLike | sparray | None = None,
        measures: str = "displacement",
        positions: ArrayLike | None = None,
        *,
        dofs: ArrayLike | None = None,
        modes: int | None = None,
        rigid_body: bool = True,
        horizon: float | None = None,
    ) -> None:
        mass = symmetric(M, "the mass matrix M")
        size = mass.shape[0]
        stiffness = symmetric(K, "the stiffness matrix K", size)
        check_mass(mass)
        self.measures = one_of(measures, "measures", MEASURES)
        one_of(rigid_body, "rigid_body", (False, True))
        sites = _sites(dofs, size)
        self.site_components = sites.shape[1]
        if positions is not None:
            self.positions = points_array(positions, "positions", len(sites))
        if horizon is not None and horizon != np.inf:
            self.horizon = number(horizon, "horizon")

        omega, shapes = lowest_modes(mass, stiffness, _mode_count(modes, size))
        self._kept = kept = (omega > 0) | rigid_body
        if not kept.any():
            raise InvalidInputError(
                f"all {len(omega)} modes are rigid-body modes; raise modes=, or keep them"
            )
        if len(omega) < size:
            self.status_remark = f"only the lowest {len(omega)} of {size} modes are modelled"
        self.frequencies = frozen(omega[kept] / (2 * np.pi))
        # In an orthonormal basis, an error in z is as large as the error in q.
        self.basis = frozen(
            np.eye(size) if kept.sum() == size else np.linalg.qr(shapes[:, kept])[0]
        )
        self._shapes = shapes[sites.ravel()]

        # Modal coordinates obey e'' = -restoring @ (z, z') + forces @ w, and z = _from_modal @ e.
        self._from_modal = self.basis.T @ shapes[:, kept]
        to_modal = (mass @ shapes).T @ self.basis
        resistance = _modal_damping(damping, omega, shapes) @ to_modal
        restoring = np.hstack([omega[:, None] ** 2 * to_modal, resistance])
        still = np.zeros_like(to_modal)
        self._modal_readings = {
            "displacement": np.hstack([to_modal, still]),
            "velocity": np.hstack([still, to_modal]),
            "acceleration": -restoring,
        }[measures]
        order = len(self.frequencies)
        rates = np.eye(order, 2 * order, order)
        self.A = frozen(np.vstack([rates, -self._from_modal @ restoring[kept]]))
        forces = _modal_forces(B, shapes)
        self.B = frozen(self._inputs(forces))
        self.C = frozen(self._shapes @ self._modal_readings)
        if measures == "acceleration":
            # Rigid-body modes accelerate too, whether or not the state holds them.
            self.D = frozen(self._shapes @ forces)

    def mode_shapes(self, modes: int | ArrayLike | None = None) -> Regression:
        """The mode shapes at the sites, of unit modal mass, as a system to place sensors on.

        Its `F` is shaped ``(sites, modes)``, or ``(sites, axes, modes)``.

        Args:
            modes: How many of the lowest, or a list of their places in `frequencies`. By default
                all.
        """
        shapes, count = self._shapes[:, self._kept], len(self.frequencies)
        if modes is not None and np.ndim(modes) == 0:
            shapes = shapes[:, : integer(modes, "modes", 1, count)]
        elif modes is not None:
            if not len(chosen := index_array(modes, "modes")) or chosen.max() >= count:
                raise InvalidInputError(f"modes must list one or more of 0 to {count - 1}")
            shapes = shapes[:, chosen]
        if self.site_components > 1:
            shapes = shapes.reshape(-1, self.site_components, shapes.shape[1])
        return Regression(shapes, self.positions)

    def forced_at_sites(self) -> tuple[Floats, Floats, Floats | None]:
        """`B`, `C` and `D` for a force along each axis of each site.

        The outputs are at most one per mode, and have the same sum of squares as all readings.

        :meta private:
        """
        outputs, forces = np.linalg.qr(self._shapes, mode="r"), self._shapes.T
        direct = outputs @ forces if self.measures == "acceleration" else None
        return self._inputs(forces), outputs @ self._modal_readings, direct

    def dense_filter(self, weight: Any) -> FilterModel:
        """The matrices of a Kalman filter.

        :meta private:
        """
        if self.measures != "displacement":
            self._refuse_rigid(
                f"whose position no {self.measures} sensor can track", 'measures="displacement"'
            )
        return super().dense_filter(weight)

    def _check_stable(self, poles: Floats, norm: float) -> None:
        self._refuse_rigid("which no spring brings to rest", "a finite horizon=")
        super()._check_stable(poles, norm)

    def _refuse_rigid(self, fault: str, remedy: str) -> None:
        if count := int((self.frequencies == 0).sum()):
            raise InvalidInputError(
                f"the structure has {count} rigid-body mode{'s' * (count > 1)}, {fault}; "
                f"give it rigid_body=False, or {remedy}"
            )

    def _inputs(self, modal_forces: Floats) -> Floats:
        accelerations = self._from_modal @ modal_forces[self._kept]
        return np.vstack([np.zeros_like(accelerations), accelerations])


def _sites(dofs: ArrayLike | None, size: int) -> Rows:
    """The degrees of freedom, shaped ``(sites, axes)``."""
    if dofs is None:
        return np.arange(size)[:, None]
    shape = real_array(dofs, "dofs", (1, 2)).shape
    listed = index_array(np.ravel(dofs), "dofs")
    if not len(listed) or listed.max() >= size:
        raise InvalidInputError(
            f"dofs must list one or more of the degrees of freedom 0 to {size - 1}"
        )
    return listed.reshape(shape[0], -1)


def _mode_count(modes: int | None, size: int) -> int:
    if modes is not None:
        return integer(modes, "modes", 1, min(size, SIZES.structure_modes))
    if size <= SIZES.structure_modes:
        return size
    warn(
        f"the structure has {size} degrees of freedom, so only its lowest {_DEFAULT_MODES} modes "
        "are kept; choose how many with modes="
    )
    return _DEFAULT_MODES


def _modal_damping(damping: ArrayLike | sparray, omega: Floats, shapes: Floats) -> Floats:
    """The damping matrix in modal coordinates."""
    size, count = shapes.shape
    given = real_matrix if hasattr(damping, "tocsr") else real_array
    values = given(damping, "damping")
    if values.shape == (size, size):
        return shapes.T @ (values @ shapes)
    if values.shape not in ((), (count,)):
        raise InvalidInputError(
            f"damping must be one ratio, {count} ratios (one per mode) or a {size} x {size} "
            f"matrix, but has shape {values.shape}"
        )
    return np.diag(2 * positive_array(values, "damping", zero=True) * omega)


def _modal_forces(B: ArrayLike | sparray | None, shapes: Floats) -> Floats:
    """What each random force does to each mode."""
    size, count = shapes.shape
    if B is None:
        # A few forces with the same modal covariance stand in for one on every degree of freedom.
        return shapes.T if count == size else np.linalg.qr(shapes)[1].T
    forces = real_matrix(B, "B")
    forces = forces.T if np.ndim(B) == 1 else forces
    if forces.shape[0] != size or not forces.shape[1]:
        raise InvalidInputError(
            f"B must have {size} rows, one per degree of freedom, and a column per force, but has "
            f"shape {np.shape(B)}"
        )
    return (forces.T @ shapes).T
