"""What only some of the built-in systems have: scenarios, reductions, priors and meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._checks import semidefinite
from .._types import Floats
from .observation import NonlinearResponse

if TYPE_CHECKING:
    from .base import System


@dataclass(frozen=True, eq=False)
class FilterNeeds:
    """What a reduced model must be accurate for.

    Attributes:
        noise: The least noise variance of all sensors, or of each candidate.
        points: Where the candidates are, unless they are the system's sites.
        weight: That of the criterion.
    """

    noise: Floats
    points: Floats | None = None
    weight: Any = None


class Capabilities:
    """The part of `System` that built-in models override. Each default is that of a plain model."""

    @property
    def scenario_systems(self) -> tuple[System, ...]:
        """The models that one layout must serve, each with its own block of the information.

        :meta private:
        """
        return (cast("System", self),)

    @property
    def scenario_shares(self) -> Floats | None:
        """The weight of each scenario in the mean score; None scores the worst.

        :meta private:
        """
        return np.ones(1)

    def scenario_offers(self, offer: Callable[[System], Any]) -> list[Any]:
        """The candidates that `offer` makes for each scenario, checked to be the same ones.

        :meta private:
        """
        return [offer(cast("System", self))]

    def working_model(self, estimate: str, needs: FilterNeeds | None) -> System:
        """The system that a problem computes with: this one, or a reduced one with its sites.

        `needs` is None unless the sensors feed a Kalman filter.

        :meta private:
        """
        return cast("System", self)

    def feedthrough_inputs(self) -> int:
        """The number of process noises, if any of them reaches the readings directly; or else 0.

        :meta private:
        """
        return 0

    def reading_noise(self, inputs: int) -> System:
        """This system as a filter sees it, with `inputs` more columns in the state's factors.

        They hold `D`. Zeros fill them up, so that all scenarios have the same unknowns.

        :meta private:
        """
        return cast("System", self)

    def gaussian_model(self, estimate: str, prior: Any, insist: bool) -> System | None:
        """A `GaussianModel` of this system under `prior`, or None to use dense matrices.

        Unless the criterion does `insist`, a small system with a matrix as its prior gives None.

        :meta private:
        """
        return None

    def informed_model(self, estimate: str, prior: Any) -> System | None:
        """A small model that follows `prior`, if this one is too large for dense matrices.

        :meta private:
        """
        return None

    def own_prior(self) -> Floats | None:
        """The dense prior covariance of the unknowns of `factors`, if the system brings one.

        :meta private:
        """
        return None

    def site_areas(self) -> Floats | None:
        """How much of the domain each site stands for; None counts all alike.

        :meta private:
        """
        return None

    def before_reduction(self) -> tuple[System, Floats | None]:
        """The system that this one stands for, and the basis that lifts states to it, if any.

        :meta private:
        """
        return cast("System", self), None

    def prior_information(self, prior: ArrayLike, size: int) -> Floats:
        """The user's prior, checked, as information about the `size` unknowns.

        :meta private:
        """
        return semidefinite(prior, "prior", size)

    def replica(self, stretch: float) -> System:
        """The same model, with the steps of its differences multiplied by `stretch`.

        :meta private:
        """
        return cast("System", self)

    def exact_mesh(self) -> Any:
        """A mesh that is the domain, and whose elements interpolate the sensitivities; or None.

        :meta private:
        """
        return None

    def nonlinear_response(self, points: Floats, times: Floats) -> NonlinearResponse | None:
        """The readings as a function of the parameters; None if there are only sensitivities.

        :meta private:
        """
        return None
