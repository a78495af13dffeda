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
from .vibration import Vibration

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

    The state is ``(q, q')``. If modes or supports are left out, it is ``(z, z')`` with
    ``q = basis @ z``. Supports may stay in the matrices as penalties, as a lone 1 on the diagonals
    or as empty rows. They keep their numbers, and read nothing.

    Args:
        M: The mass matrix, dense or sparse, and positive definite but for the supports.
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
        vibration = Vibration(M, K)
        self.measures = one_of(measures, "measures", MEASURES)
        one_of(rigid_body, "rigid_body", (False, True))
        sites = _sites(dofs, vibration.size)
        self.site_components = sites.shape[1]
        if positions is not None:
            self.positions = points_array(positions, "positions", len(sites))
        if horizon is not None and horizon != np.inf:
            self.horizon = number(horizon, "horizon")

        omega, shapes = vibration.lowest_modes(_mode_count(modes, vibration), not rigid_body)
        self._kept = kept = (omega > 0) | rigid_body
        if not kept.any():
            raise InvalidInputError(
                f"all {len(omega)} modes are rigid-body modes; raise modes=, or keep them"
            )
        self.status_remark = _remark(vibration, len(omega))
        self.frequencies = frozen(omega[kept] / (2 * np.pi))
        self._shapes = shapes[sites.ravel()]

        # Modal coordinates obey e'' = -restoring @ (z, z') + forces @ w, and z = _from_modal @ e.
        to_modal = np.zeros((len(omega), len(self.frequencies)))
        basis, self._from_modal, to_modal[kept] = _coordinates(vibration, shapes[:, kept])
        self.basis = frozen(basis)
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


def _mode_count(modes: int | None, vibration: Vibration) -> int:
    if modes is not None:
        return integer(modes, "modes", 1, min(len(vibration.free), SIZES.structure_modes))
    if vibration.order <= SIZES.structure_modes:
        return vibration.order
    count = min(_DEFAULT_MODES, vibration.order)
    warn(
        f"the structure has {vibration.order} degrees of freedom, so only its lowest {count} modes "
        "are kept; choose how many with modes="
    )
    return count


def _remark(vibration: Vibration, count: int) -> str | None:
    """What the model leaves out."""
    size, remarks = len(vibration.free), []
    if held := vibration.size - size:
        remarks.append(f"supports hold {held} of the {vibration.size} degrees of freedom")
    if count < size:
        remarks.append(f"only the lowest {count} of {size} modes are modelled")
    return ", and ".join(remarks) or None


def _coordinates(vibration: Vibration, shapes: Floats) -> tuple[Floats, Floats, Floats]:
    """An orthonormal basis for the `shapes`, their coordinates in it, and the inverse of those.

    In an orthonormal basis, an error in `z` is as large as the error in `q`.
    """
    from scipy.linalg import solve_triangular

    basis, free = np.zeros(shapes.shape), vibration.free
    if shapes.shape[1] == len(free):
        basis[free, np.arange(len(free))] = 1.0
        return basis, shapes[free], vibration.momenta(shapes).T
    # With the largest rows first, QR keeps the digits of those in small units.
    rows = free[np.argsort(-abs(shapes[free]).max(axis=1), kind="stable")]
    Q, R = np.linalg.qr(shapes[rows])
    signs = np.where(R.diagonal() < 0, -1.0, 1.0)
    basis[rows], R = Q * signs, R * signs[:, None]
    return basis, R, solve_triangular(R, np.eye(len(R)))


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
