"""How well sensors tell mode shapes apart.

After Carne and Dohrmann, "A modal test design strategy for model correlation", International Modal
Analysis Conference.
"""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike

from .._checks import index_array
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..objectives.layout import LayoutObjective
from ..sensors.candidates import Candidates
from ..systems.base import System
from ..systems.observation import ObservationOperator, expanded
from ..systems.pod import PODROM
from ..systems.regression import Regression
from ..systems.structure import SecondOrderSystem
from .layout import LayoutCriterion
from .question import Question

_NODE = 1e-10  # below this share of its largest entry, a shape is round-off
_BATCH_ENTRIES = 1 << 18


class ModalAssurance(LayoutCriterion):
    """The largest off-diagonal MAC of the mode shapes at the sensors, from 0 to 1.

    The MAC of the shapes `a` and `b` is ``(a'b)^2 / (a'a b'b)``. A mode that no sensor sees scores
    1. The shapes are the columns of a `Regression`, or the modes of a `SecondOrderSystem` or a
    `PODROM`. The sensors' noise plays no part.

    Examples:
        The first two modes of a string are orthogonal at two points that mirror each other.

        >>> import numpy as np
        >>> import optisense as osn
        >>> x = np.array([0.1, 0.25, 0.4, 0.75])
        >>> string = osn.Regression(np.sin(np.pi * np.outer(x, [1, 2])))
        >>> osn.select(string, 2, criterion=osn.ModalAssurance()).indices
        array([1, 3])
    """

    estimate = "state"
    on_readings = "never"

    _offer: Candidates | None = None
    _shapes: Floats | None = None  # shaped (the user's site numbers, axes, modes)

    def bind(self, system: System) -> ModalAssurance:
        """The criterion for this system's mode shapes, which `score` and `matrix` need."""
        source = system.mode_shapes() if isinstance(system, SecondOrderSystem) else system
        if not isinstance(source, Regression | PODROM):
            raise InvalidInputError(
                f"{self.name} needs mode shapes, and this {system.name} has none; "
                "use a SecondOrderSystem, or Regression(shapes)"
            )
        offer = self._offer
        observation = ObservationOperator() if offer is None else offer.observation
        if observation is None:
            raise InvalidInputError(f"{self.name} needs point, patch or vector sensors")
        shapes = expanded(source.observed_factors("state", observation))
        if (modes := shapes.shape[2]) < 2:
            raise InvalidInputError(f"{self.name} compares modes, and there is one; give more")
        if offer is None:
            sites, count = source.site_numbering(len(shapes))
        else:
            sites, count = offer.indices[: offer.n_sites], offer.n_numbers
        peaks = np.abs(shapes).max(axis=(0, 1))
        if not peaks.all():
            raise InvalidInputError(f"mode {peaks.argmin()} is zero at every site; leave it out")
        scaled = (shapes / peaks).reshape(len(sites), -1, modes)
        bound = copy.copy(self)
        bound._shapes = np.zeros((count, *scaled.shape[1:]))
        bound._shapes[sites] = np.where(np.abs(scaled) > _NODE, scaled, 0.0)
        return bound

    def matrix(self, indices: ArrayLike) -> Floats:
        """The MAC of each pair of modes at the sites `indices`."""
        sites, count = index_array(indices, "indices"), len(self._bound_shapes())
        if not len(sites) or sites.max() >= count:
            raise InvalidInputError(f"indices must list one or more of the sites 0 to {count - 1}")
        return self._matrices(sites[None])[0]

    def score(self, indices: np.ndarray) -> float:
        """The largest entry of `matrix` off its diagonal."""
        return float(np.triu(self.matrix(indices), 1).max())

    def scores(self, layouts: np.ndarray) -> np.ndarray:
        """`score` for each row of a ``(k, p)`` array."""
        _, axes, modes = self._bound_shapes().shape
        step = max(1, _BATCH_ENTRIES // (modes * max(modes, axes * layouts.shape[1])))
        worst = np.empty(len(layouts))
        for start in range(0, len(layouts), step):
            entries = self._matrices(layouts[start : start + step]).reshape(-1, modes**2)
            entries[:, :: modes + 1] = 0.0
            worst[start : start + step] = entries.max(axis=1)
        return worst

    def among(self, offer: Candidates) -> ModalAssurance:
        """The criterion for these candidates, which may be patches or groups of a system's sites.

        :meta private:
        """
        placed = copy.copy(self)
        placed._offer = offer
        return placed

    def make_objective(self, question: Question) -> LayoutObjective:
        return LayoutCriterion.make_objective(self.among(question.offer), question)

    def _bound_shapes(self) -> Floats:
        if self._shapes is None:
            raise InvalidInputError(
                "ModalAssurance depends on the mode shapes; use ModalAssurance().bind(system) here"
            )
        return self._shapes

    def _matrices(self, layouts: Rows) -> Floats:
        shapes = self._bound_shapes()
        read = shapes[layouts].reshape(len(layouts), -1, shapes.shape[2])
        lengths = np.sqrt(np.einsum("kim,kim->km", read, read))
        unseen = lengths == 0
        read /= np.where(unseen, 1.0, lengths)[:, None]
        mac = np.minimum((read.transpose(0, 2, 1) @ read) ** 2, 1.0)
        mac[unseen] = mac.transpose(0, 2, 1)[unseen] = 1.0
        return mac
