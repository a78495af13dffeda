"""Central differences that find their own step, and notice where there is no derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from ..errors import InvalidInputError
from .calling import AmbiguousCallError

_RATIO = np.exp(2.0)  # not a round number, or values rounded to a few digits could agree by chance
_SETTLED, _USABLE = 1e-6, 1e-2
_SITE_SETTLED = 1e-4  # of a site's own slope; extrapolation leaves far less
_SITE_STEPS = 4  # the most further steps in each direction, for sites that have not settled
_ROUNDOFF = 8 * np.finfo(float).eps


class Derivative(NamedTuple):
    """The slopes, their relative error, and which of them are the mean of two at a kink."""

    slopes: Floats
    error: float
    kinks: Mask


class Quotient(NamedTuple):
    """A central difference, and the slope to the right less that to the left."""

    step: float
    slope: Floats
    bend: Floats


def derivative(
    function: Callable[[Floats], Floats],
    theta: Floats,
    centre: Floats,
    j: int,
    stretch: float = 1.0,
) -> Derivative:
    """The derivative of `function` by ``theta[j]``.

    `centre` is the function's value at `theta`, with a row for each site.

    A parameter's size only suggests the scale on which it acts: 1e-9 may be a diffusivity or an
    offset, and 0 says nothing. So the step shrinks, and then grows, until two neighbouring steps
    agree. Where the first two do, that takes four evaluations. All steps are multiplied by
    `stretch`.
    """
    size = abs(float(theta[j]))
    search = _Search(function, theta, centre, j)
    step = 1e-4 * stretch * (size or 1.0)
    first = search.quotient(step)
    search.walk(step, first, 1 / _RATIO, max(1e-14 * size, 1e-300) if size else 1e-30)
    search.walk(step, first, _RATIO, max(size, 1.0))
    if search.error <= _USABLE:
        return Derivative(search.settled_slopes(max(size, 1.0)), search.error, search.kinks())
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
    return Derivative(np.zeros_like(centre), 0.0, search.kinks())


def kinked(one: Quotient, other: Quotient, noise: Floats | float, slack: Floats | float) -> Mask:
    """Where the slopes on the two sides differ, and by the same amount at two steps.

    Curvature makes their difference shrink with the step, and `noise` in the values makes it grow.
    """
    jump = np.abs(one.bend)
    found = np.abs(one.bend - other.bend) < slack * jump
    if found.any():
        found &= jump > np.maximum(_USABLE * np.abs(one.slope), 100 * noise / one.step)
    return found


class _Search:
    """Walks along a ladder of steps, and keeps the `pair` of neighbours that agree best."""

    def __init__(
        self, function: Callable[[Floats], Floats], theta: Floats, centre: Floats, j: int
    ) -> None:
        self.function, self.theta, self.centre, self.j = function, theta, centre, j
        self.noise = _ROUNDOFF * np.abs(centre)
        self.pair: list[Quotient] = []  # the finer first; until two agree, the first two met
        self.error = np.inf
        self.failure: InvalidInputError | None = None
        self.moved = self.flat = False

    def quotient(self, step: float) -> Quotient | None:
        """The difference quotient, or None if the function fails or shows only round-off."""
        if (sides := self._sides(step)) is None:
            self.flat = False
            return None
        step, above, below = sides
        with np.errstate(over="ignore", invalid="ignore"):
            found = quotient_of(step, above, self.centre, below)
            if len(self.pair) < 2:
                self.pair.insert(0, found)
            if (np.abs(above - below) <= self.noise).all():
                self.flat = bool((np.abs(above - self.centre) <= self.noise).all())
                return None
        self.moved, self.flat = True, False
        return found if np.abs(found.slope).max() < 1e300 else None

    def _sides(self, step: float) -> tuple[float, Floats, Floats] | None:
        """The step as floating point takes it, and the values above and below."""
        shift = np.zeros(len(self.theta))
        size = abs(self.theta[self.j])
        shift[self.j] = step = (size + step) - size
        try:
            return step, self.function(self.theta + shift), self.function(self.theta - shift)
        except AmbiguousCallError:
            raise
        except InvalidInputError as error:
            self.failure = self.failure or error
            return None

    def walk(self, step: float, last: Quotient | None, ratio: float, limit: float) -> None:
        """Multiply `step` by `ratio` until `limit`. `last` is the quotient at `step`."""
        while self.error > _SETTLED:
            step *= ratio
            within_limit = step >= limit if ratio < 1 else step <= limit
            if not within_limit:
                return
            here = self.quotient(step)
            if here is None and (self.flat if ratio < 1 else last is not None):
                return
            if here is not None and last is not None:
                gaps, sizes = _gaps(here, last)
                if (error := gaps.max() / sizes.max()) < self.error:
                    self.pair, self.error = [here, last] if ratio < 1 else [last, here], error
                elif self.error <= _USABLE:
                    return
            last = here

    def settled_slopes(self, limit: float) -> Floats:
        """The slopes of `pair`, or of other steps at sites that need them.

        The largest slopes chose `pair`. A site whose readings are in a small unit had no say.
        """
        fine, coarse = self.pair
        slopes, (gaps, sizes) = _extrapolated(fine, coarse), _gaps(fine, coarse)
        errors = gaps / np.where(sizes > 0, sizes, 1.0)
        # The error must show against the site's own readings, or it is that of a slope near 0.
        readings = np.abs(self.centre).max(axis=1)
        unsettled = (gaps * coarse.step > 1e-9 * readings) & (sizes < _USABLE * sizes.max())
        # A finer step magnifies noise, so it must agree too well for that to be chance.
        walks = (fine, 1 / _RATIO, _SITE_SETTLED / 10), (coarse, _RATIO, _USABLE)
        for last, ratio, enough in walks:
            hopeful, before = unsettled & (errors > _SITE_SETTLED), errors
            for _ in range(_SITE_STEPS):
                if not hopeful.any() or last.step * ratio > limit:
                    break
                if (here := self.quotient(last.step * ratio)) is None:
                    break
                gaps, sizes = _gaps(here, last)
                now = np.divide(gaps, sizes, out=np.ones(len(gaps)), where=sizes > 0)
                better = hopeful & (now < np.minimum(errors, enough))
                slopes[better] = _extrapolated(here, last)[better]
                errors = np.where(better, now, errors)
                hopeful &= (errors > _SITE_SETTLED) & ((now < before / 2) | (before > 0.1))
                last, before = here, now
        return slopes

    def kinks(self) -> Mask:
        """Where the function has a kink. Only a suspicion costs two more evaluations."""
        found = np.zeros(self.centre.shape, dtype=bool)
        if len(self.pair) < 2:
            return found
        fine, coarse = self.pair
        with np.errstate(over="ignore", invalid="ignore"):
            # Noise agrees loosely by chance, but then it shows in the slopes too.
            clear = np.abs(fine.bend) > 10 * np.abs(fine.slope - coarse.slope).max()
            slack = np.where(clear, 0.05, 1e-3)
            found = kinked(fine, coarse, self.noise, slack)
            if found.any() and (sides := self._sides((fine.step * coarse.step) ** 0.5)):
                between = quotient_of(sides[0], sides[1], self.centre, sides[2])
                found &= kinked(fine, between, self.noise, slack)
        return found


def quotient_of(step: float, above: Floats, centre: Floats, below: Floats) -> Quotient:
    """From the values at a `step` to each side."""
    return Quotient(step, (above - below) / (2 * step), (above + below - 2 * centre) / step)


def _gaps(one: Quotient, other: Quotient) -> tuple[Floats, Floats]:
    """For each site, the largest difference between two slopes, and the largest slope."""
    sizes = np.maximum(np.abs(one.slope), np.abs(other.slope))
    return np.abs(one.slope - other.slope).max(axis=1), sizes.max(axis=1)


def _extrapolated(one: Quotient, other: Quotient) -> Floats:
    """Richardson's extrapolation, which cancels the error of second order."""
    return one.slope + (one.slope - other.slope) / ((other.step / one.step) ** 2 - 1)
