"""The dual of a linear system, whose sensors are that system's actuators."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import instance, points_array
from .._setting import DUAL
from .._types import Floats
from .statespace import StateSpaceSystem
from .structure import MultiaxialSystem, SecondOrderSystem


class DualSystem(MultiaxialSystem):
    """``(A', C', B', D')`` for ``(A, B, C, D)``, which turns controllability into observability."""

    def __init__(self, system: StateSpaceSystem, positions: ArrayLike | None = None) -> None:
        instance(system, "system", StateSpaceSystem, "LTISystem(A, B=B)")
        system._check_noise()
        A, B, C, D = system.A, system.B, system.C, system.D
        if isinstance(system, SecondOrderSystem):
            B, C, D = system.forced_at_sites()
            self.positions, self.site_components = system.positions, system.site_components
        elif system.E is not None or B is None:
            # With E left in, the Gramian would be that of E x and not of x.
            system._check_size()
            A, B = system._solve_mass(A), system._solve_mass(np.eye(A.shape[0]) if B is None else B)
        self.A, self.B, self.C, self.D = A.T, C.T, B.T, None if D is None else D.T
        self.dt, self.horizon, self.status_remark = system.dt, system.horizon, system.status_remark
        if positions is not None:
            count = self.C.shape[0] // self.site_components
            self.positions = points_array(positions, "positions", count)
        self._primal = system

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return DUAL + self._primal.name

    def _check_stable(self, poles: Floats, norm: float) -> None:
        self._primal._check_stable(poles, norm)
