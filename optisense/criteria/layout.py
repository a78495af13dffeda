"""Criteria of the layout itself."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._inheritance import withdraw
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..objectives.layout import LayoutObjective
from .base import Criterion, checked_efficiency
from .question import Question


class LayoutCriterion(Criterion):
    """A score of where the sensors are, such as coverage, and not of their information matrix.

    A subclass implements `score`, and may take what it needs from the system in `bind`. Greedy
    steps, exchanges and enumeration search it, and only enumeration gives a bound.

    Attributes:
        monotone: Set it to True if one more sensor never raises the score. A budget is then spent
            in full, and `fewest_sensors` can prove a target to be out of reach.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> x = np.arange(9.0)
        >>> class Farthest(osn.LayoutCriterion):
        ...     def score(self, indices):  # the longest way to the nearest sensor
        ...         return np.abs(x[:, None] - x[indices]).min(axis=1).max()
        >>> design = osn.select(osn.Regression(x[:, None]), 3, criterion=Farthest())
        >>> design.indices, design.value, design.status
        (array([1, 4, 7]), 1.0, 'optimal')
    """

    monotone = False
    on_readings = "if large"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        withdraw(cls, "score", LayoutCriterion, "scores")

    @abstractmethod
    def score(self, indices: np.ndarray) -> float:
        """The score of one sensor or more, in rising order of their indices. Lower is better."""

    def scores(self, layouts: np.ndarray) -> np.ndarray:
        """`score` for each row of a ``(k, p)`` array. Override it for speed."""
        return np.array([self.score(indices) for indices in layouts], dtype=float)

    def value(self, M: np.ndarray) -> float:
        """Not defined: use `score`."""
        raise InvalidInputError(f"{self.name} scores a layout and not a matrix; use score(indices)")

    def make_objective(self, question: Question) -> LayoutObjective:
        offer, model = question.offer, question.model
        if offer.kind != "subset" or offer.stages > 1:
            raise InvalidInputError(
                f"{self.name} scores one set of sites; use point, patch or vector sensors"
            )
        bound: list[Any] = [self.bind(member) for member in model.scenario_systems]
        if all(criterion is bound[0] for criterion in bound):
            bound = bound[:1]
        return LayoutObjective(
            partial(_combined_scores, bound, model.scenario_shares),
            offer.indices,
            bool(self.monotone),
            partial(checked_efficiency, bound[0], min(question.sizes)),
            question.reported,
        )


def _combined_scores(
    criteria: Sequence[LayoutCriterion], shares: Floats | None, layouts: Rows
) -> Floats:
    """The weighted mean of the scenarios' scores, or without `shares` the worst."""
    scores = np.array([_checked_scores(criterion, layouts) for criterion in criteria])
    return scores.max(axis=0) if shares is None or len(criteria) == 1 else shares @ scores


def _checked_scores(criterion: LayoutCriterion, layouts: Rows) -> Floats:
    scores = np.asarray(criterion.scores(layouts.copy()), dtype=float)
    if scores.shape != (len(layouts),):
        raise InvalidInputError(
            f"{criterion.name} must give one number for each layout, but gave an array shaped "
            f"{scores.shape} for {len(layouts)}"
        )
    if (faulty := ~(scores > -np.inf)).any():
        raise InvalidInputError(
            f"{criterion.name}.score gave {scores[faulty][0]} for {layouts[faulty][0].tolist()}; "
            "return a number, or infinity for a layout that is of no use"
        )
    return scores
