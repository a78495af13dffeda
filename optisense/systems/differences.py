"""Central differences that find their own step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InvalidInputError
from .calling import AmbiguousCallError

_RATIO = np.exp(2.0)  # not a round number, or values rounded to a few digits could agree by chance
_SETTLED, _USABLE = 1e-6, 1e-2
_ROUNDOFF = 8 * np.finfo(float).eps


def derivative(
    function: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    centre: np.ndarray,
    j: int,
    stretch: float = 1.0,
) -> tuple[np.ndarray, float]:
    """The derivative of `function` by ``theta[j]``, and its relative error.

    `centre` is the function's value at `theta`.

    A parameter's size only suggests the scale on which it acts: 1e-9 may be a diffusivity or an
    offset, and 0 says nothing. So the step shrinks, and then grows, until two neighbouring steps
    agree. Where the first two do, that takes four evaluations. All steps are multiplied by
    `stretch`.
    """
    size = abs(float(theta[j]))
    search = _Search(function, theta, centre, j)
    step = 1e-4 * stretch * (size or 1.0)
    first = search.slope(step)
    search.walk(step, first, 1 / _RATIO, max(1e-14 * size, 1e-300) if size else 1e-30)
    search.walk(step, first, _RATIO, max(size, 1.0))
    if search.error <= _USABLE:
        return search.best, search.error
    if search.failure is not None and not search.moved:
        raise InvalidInputError(
            f"central differences need the response on both sides of theta[{j}] = {theta[j]:g}; "
            f"pass jacobian= or move theta. {search.failure}"
        ) from search.failure
    if search.moved:
        raise InvalidInputError(
            f"differences with respect to theta[{j}] do not settle at any step, so the response is "
            f"noisy, jumps or is stationary at {theta[j]:g}; compute it more accurately, move "
            "theta or pass jacobian="
        )
    return np.zeros_like(centre), 0.0


class _Search:
    """Walks along a ladder of steps, and keeps the estimate on which two neighbours agree best."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        theta: np.ndarray,
        centre: np.ndarray,
        j: int,
    ) -> None:
        self.function, self.theta, self.centre, self.j = function, theta, centre, j
        self.noise = _ROUNDOFF * np.abs(centre)
        self.best, self.error = centre, np.inf
        self.failure: InvalidInputError | None = None
        self.moved = self.flat = False

    def slope(self, step: float) -> np.ndarray | None:
        """The difference quotient, or None if the function fails or shows only round-off."""
        shift = np.zeros(len(self.theta))
        size = abs(self.theta[self.j])
        shift[self.j] = step = (size + step) - size  # a step that floating point takes exactly
        try:
            above, below = self.function(self.theta + shift), self.function(self.theta - shift)
        except AmbiguousCallError:
            raise
        except InvalidInputError as error:
            self.failure, self.flat = self.failure or error, False
            return None
        with np.errstate(over="ignore"):
            if (np.abs(above - below) <= self.noise).all():
                self.flat = bool((np.abs(above - self.centre) <= self.noise).all())
                return None
            self.moved, self.flat = True, False
            slope = (above - below) / (2 * step)
        return slope if np.abs(slope).max() < 1e300 else None

    def walk(self, step: float, last: np.ndarray | None, ratio: float, limit: float) -> None:
        """Multiply `step` by `ratio` until `limit`. `last` is the quotient at `step`."""
        while self.error > _SETTLED:
            step *= ratio
            within_limit = step >= limit if ratio < 1 else step <= limit
            if not within_limit:
                return
            slope = self.slope(step)
            if slope is None and (self.flat if ratio < 1 else last is not None):
                return
            if slope is not None and last is not None:
                error = np.abs(slope - last).max() / max(np.abs(slope).max(), np.abs(last).max())
                if error < self.error:
                    # Richardson's extrapolation, which cancels the error of second order.
                    self.best, self.error = last + (last - slope) / (ratio**2 - 1), error
                elif self.error <= _USABLE:
                    return
            last = slope
