"""A coefficient of the equation: its checked values, and their derivatives by `theta`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import frozen
from ..._warning import warn
from ...errors import InvalidInputError
from ..differences import Quotient, kinked, quotient_of
from .domain import Points
from .forms import ARGUMENTS, Expression, Kind, Piecewise

CoefficientLike: TypeAlias = ArrayLike | str | Callable[..., Any] | Mapping[str, Any]

_STEP = 6e-6  # balances truncation against round-off in a central difference


class Coefficient:
    """A scalar field, or a vector field with `components` entries.

    Args:
        at: Where on a mesh it is wanted. With that, it may be given by data on the mesh.
        signed: Whether it may be negative.
        material: Whether every subdomain needs a value, rather than being 0 when left out.
        positive: Whether 0 is refused too.
        tensor: Whether it may be a symmetric matrix. Its values are then ``(dim, dim, n)``.

    Attributes:
        needs: Which of `x`, `t` and `theta` it depends on.
        vanishes: Whether it is the constant 0.
    """

    not_fingerprinted = ("_kink_times",)

    def __init__(
        self,
        value: CoefficientLike,
        name: str,
        at: Points | None = None,
        *,
        components: int = 0,
        signed: bool = True,
        material: bool = False,
        positive: bool = False,
        tensor: bool = False,
    ) -> None:
        self.name, self.signed, self.positive = name, signed and not positive, positive
        self._at = self._nodes = at
        domain = None if at is None else at.domain
        dim = 1 if at is None else len(at.x)
        kind = Kind(components, dim if tensor and dim > 1 else 0)
        self._form: Expression | Piecewise
        if isinstance(value, Mapping) and domain is not None:
            self._form = Piecewise(value, name, kind, domain, material)
        else:
            self._form = Expression(value, name, kind, domain)
        self.needs, self.vanishes = self._form.needs, self._form.vanishes
        self.constant = self._form.constant
        self._kink_times: dict[int, set[float]] = {}

    def values(self, x: np.ndarray, t: float, theta: np.ndarray | None) -> np.ndarray:
        """The checked values at the points `x`, which is shaped ``(dim, n)``."""
        values = self._evaluate(x, t, theta)
        if not np.isfinite(values).all():
            self._refuse("must be finite", ~np.isfinite(values), values, x, t, theta)
        if not self.signed:
            self._check_sign(values, x, t, theta)
        return values

    def check_sign(self, x: np.ndarray, t: float, theta: np.ndarray | None) -> None:
        """Refuse negative values at points where a singularity would do no harm."""
        self._check_sign(self._evaluate(x, t, theta), x, t, theta)

    def slopes(
        self, x: np.ndarray, t: float, theta: np.ndarray, values: np.ndarray, stretch: float = 1.0
    ) -> np.ndarray:
        """The derivatives of `values` with respect to each parameter, along a new first axis."""
        slopes = np.zeros((len(theta), *values.shape))
        for j in range(len(theta) if "theta" in self.needs else 0):
            slopes[j], kink = _derivative(
                lambda moved: self._evaluate(x, t, moved), theta, j, values, stretch
            )
            if not np.isfinite(slopes[j]).all():
                rule = f"needs a finite derivative by theta[{j}]"
                self._refuse(rule, ~np.isfinite(slopes[j]), values, x, t, theta)
            if kink and stretch == 1:
                self._note_kink(j, theta[j], t)
        return slopes

    def _note_kink(self, j: int, value: float, t: float) -> None:
        """Warn once of a kink that lasts. The solution smooths out one at a single instant."""
        times, lasting = self._kink_times.setdefault(j, set()), 2 if "t" in self.needs else 1
        if len(times) < lasting:
            times.add(t)
            if len(times) == lasting:
                when = f" and t = {t:g}" if "t" in self.needs else ""
                warn(
                    f"{self.name} has a kink at theta[{j}] = {value:g}{when}, so its derivative is "
                    f"the mean of two slopes, which holds on neither side; move theta[{j}] a little"
                )

    def _evaluate(self, x: np.ndarray, t: float, theta: np.ndarray | None) -> np.ndarray:
        at = self._at
        if at is not None and self._nodes is not None and x is not at.x:
            # Away from its own points, a coefficient is asked for at nodes only.
            if not np.array_equal(x, self._nodes.x):
                self._nodes = at.domain.near(x)
            at = self._nodes
        return self._form(x, at, t, theta)

    def _check_sign(
        self, values: np.ndarray, x: np.ndarray, t: float, theta: np.ndarray | None
    ) -> None:
        round_off = 1e-12 * np.abs(values).max(where=np.isfinite(values), initial=0.0)
        rule = "must not be negative"
        if values.ndim == 3:
            values = np.where(np.isfinite(values).all(axis=(0, 1)), values, 0.0)
            # Single precision, as in many files, leaves this much asymmetry.
            if (skew := np.abs(values - values.swapaxes(0, 1)) > 1e6 * round_off).any():
                rule = "must be symmetric, so an entry must equal its mirror image"
                self._refuse(rule, skew, values, x, t, theta)
            values = np.linalg.eigvalsh(values.T)[:, 0]
            rule = "must be positive semidefinite, so its least eigenvalue must not be negative"
        if self.positive and (empty := values <= 0).any():
            self._refuse("must be positive", empty, values, x, t, theta)
        if (negative := values < -round_off).any():
            self._refuse(rule, negative, values, x, t, theta)

    def _refuse(
        self,
        rule: str,
        bad: np.ndarray,
        values: np.ndarray,
        x: np.ndarray,
        t: float,
        theta: np.ndarray | None,
    ) -> None:
        where = tuple(np.argwhere(bad)[0])
        found = "NaN" if np.isnan(values[where]) else f"{values[where]:.6g}"
        given = {"x": x[:, where[-1]], "t": t, "theta": theta}
        uniform = (values == values[..., :1]).all() or np.isnan(values).all()
        shown = self.needs if uniform else {"x", *self.needs}
        place = ", ".join(f"{key} = {_format(given[key])}" for key in ARGUMENTS if key in shown)
        raise InvalidInputError(
            f"{self.name} {rule}, but is {found}" + (f" at {place}" if place else "")
        )


def _format(value: Any) -> str:
    return f"[{', '.join(map(_format, value))}]" if np.ndim(value) else f"{value:.6g}"


def _derivative(
    function: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    j: int,
    at: np.ndarray,
    stretch: float,
) -> tuple[np.ndarray, bool]:
    """A central difference in ``theta[j]`` of a function whose value at `theta` is `at`.

    With it comes whether most of the values that change have a kink. A kink at a few points, such
    as the edge of a moving source, is smoothed out by the solution.

    The parameter's size is only a first guess at its scale: it may be 0, or a coordinate far from
    the origin. So the step grows if the change drowns in round-off, and shrinks while the function
    bends within it. Each step is multiplied by `stretch`.
    """
    peak = np.abs(at).max(initial=0.0)
    noise = 1e-15 * peak

    def difference(step: float) -> tuple[Quotient, float, bool]:
        """The quotient, the largest change, and whether the function is straight over the step."""
        up, down = theta.copy(), theta.copy()
        up[j] += stretch * step
        down[j] -= stretch * step
        above, below = function(frozen(up)), function(frozen(down))
        with np.errstate(all="ignore"):
            change = np.abs(above - below).max(initial=0.0)
            bend = np.abs(above + below - 2 * at).max(initial=0.0)
            if change > 1e-3 * peak:
                # A point of inflection hides the bend from a symmetric difference. So the value
                # half a step up is compared with the parabola through the three that are known.
                parabola = (3 * above + 6 * at - below) / 8
                bend += 100 * np.abs(function(frozen((theta + up) / 2)) - parabola).max(initial=0.0)
            straight = bool(np.isfinite(change) and bend <= 1e-4 * change + 16 * noise)
            half = (up[j] - down[j]) / 2
            return quotient_of(half, above, at, below), change, straight

    size = abs(theta[j])
    step = _STEP * (size or 1.0)
    first, change, straight = difference(step)
    if straight and change < 1e6 * noise:
        wider = 1e9 * noise / change * step if change else _STEP
        if wider > 1e3 * step:
            other, _, fits = difference(wider)
            return (other if fits else first).slope, False
    tried = [first]
    while not straight and step >= 1e-10 * size and len(tried) < 4:
        step /= 100
        finer, _, straight = difference(step)
        tried.append(finer)
    if straight or len(tried) < 2:
        return tried[-1].slope, False
    with np.errstate(all="ignore"):
        kinks = kinked(tried[1], first, noise, 0.05)
    changing = np.count_nonzero(kinks | (first.slope != 0))
    return tried[-1].slope, bool(2 * np.count_nonzero(kinks) > changing)
