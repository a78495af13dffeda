"""What the engines of the Kalman trace share, with feedthrough and without."""

from __future__ import annotations

import copy
from abc import abstractmethod

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..linalg.riccati import FilterModel
from .base import Engine
from .cuts import Cut, Screened
from .steady import Filter

_USELESS = 1e-3  # the share of the error that sensors must remove to be worth no hint
_FAINT = 1e-12  # the share of a sensor's information that round-off may put on a mode


class FilterEngine(Engine):
    """The weighted error of the steady-state filter of `model`, after a reading or `predicted`."""

    needs_full_rank = False
    not_fingerprinted = ("_last", "_unaided")
    _unaided: tuple[Floats, float] | None = None  # the prior's Cholesky factor, and its value

    def __init__(self, model: FilterModel, predicted: bool = False) -> None:
        self.model, self.predicted = model, predicted and model.discrete
        self.states = len(model.A)

    @abstractmethod
    def filter(self, chol: Cholesky) -> Filter:
        """The steady state. The last one is kept."""

    def value(self, chol: Cholesky) -> float:
        undetectable = chol.singular and self.model.unseen(chol.R[:, : self.states])
        return np.inf if undetectable else self._trace(chol)

    def _trace(self, chol: Cholesky) -> float:
        return self.filter(chol).trace(self.predicted)

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        # The inequality in `conic` is linear in M and the inverse covariance together. So that
        # inverse is concave in M, and so is 1 / trace, whose tangent beats that of the trace.
        G = self.slope(chol := self._solvable(chol))
        if self.filter(chol).unsettled or not np.isfinite(G).all():
            return Cut.linear(np.zeros(G.shape), 0.0, 0.0)  # no variance is negative
        return Cut.reciprocal(G, self._trace(chol), float(np.vdot(G, chol.matrix)))

    def revealing(self, chol: Cholesky, information: Screened, rows: Rows) -> Rows:
        units, counts = self.model.units, np.zeros(len(rows))

        def read(G: Floats) -> Floats:
            return information.sensitivity(np.pad(G, (0, chol.size - self.states)), rows)

        faint = _FAINT * read(np.diag(units**2))
        for _, mode in self.model.unseen(chol.R[:, : self.states]):
            counts += read(np.outer(mode, mode.conj()).real) > faint
        return rows[counts == counts.max()]

    def _solvable(self, chol: Cholesky) -> Cholesky:
        """`chol`, or the least that must be added for a filter to exist.

        A cut is valid wherever it is taken.
        """
        units = np.pad(self.model.units, (0, chol.size - self.states), constant_values=1.0)
        natural = np.sqrt(self.model.natural_information[0]) * units[0]
        ridge, start = 1e-9 * max(np.abs(chol.R * units).max(), natural) / units, chol
        for _ in range(12):
            if self.filter(chol).exists:
                return chol
            chol = start.with_ridge(ridge := 10 * ridge)
        raise InvalidInputError(
            "the Riccati equation cannot be solved here; rescale the states or the noise"
        )

    def _ridge(self, natural: Floats, scale: Floats) -> Floats:
        """A negligible reading of each unknown, which the candidates see as strongly as `scale`."""
        ridge = 1e-6 * np.clip(natural, 0.03 * scale, scale)
        # An unknown that no candidate reads has borrowed the largest scale, in other units.
        return np.where(scale < scale.max(), ridge, np.minimum(ridge, 1e-6 * natural))

    def dear(self, size: int) -> bool:
        return self.states > SIZES.cheap_riccati_states

    def spares_ridge(self) -> bool:
        # A stable model has a filter whatever is read, and a ridge costs solves to confirm.
        return self.cuts_cheaply() and self.model.stable

    def remark(self, chol: Cholesky, unaided: Cholesky) -> str | None:
        if self._unaided is None or not np.array_equal(self._unaided[0], unaided.R):
            self._unaided = unaided.R, copy.copy(self).value(unaided)  # the last filter is kept
        if not (1 - _USELESS) * self._unaided[1] < self.value(chol) < np.inf:
            return None
        return (
            f"the sensors remove under {_USELESS:.1%} of the error that there is without them; "
            "check that noise_variance is in the squared units of the readings, and the size of "
            "the process noise"
        )
