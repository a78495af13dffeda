"""The base class of the built-in systems."""

from __future__ import annotations

from abc import abstractmethod

from .._checks import one_of
from .._types import Floats
from ..linalg.gramian import ProductFactors
from .base import System
from .observation import ObservationOperator, expanded


class CompactSystem(System):
    """A system that computes its factors in compact form, and multiplies them out on request."""

    @abstractmethod
    def compact_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        """The noise-free factors of the sensors in `observation`.

        :meta private:
        """

    def factors(self, estimate: str) -> Floats:
        """The factors `Z_i`, shaped ``(sites, readings, unknowns)``.

        A row stands for the same reading at every site, so sites can be added or subtracted.
        """
        estimate = one_of(estimate, "estimate", self.estimates)
        return expanded(self.compact_factors(estimate, ObservationOperator(aligned=True)))

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        """A shortcut, which a subclass loses if it replaces `factors` or `sensitivities_at`.

        :meta private:
        """
        if observation.times is not None:
            return self.timed_factors(estimate, observation)
        return self.compact_factors(estimate, observation)
