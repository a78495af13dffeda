"""A coefficient of the equation: a number, or a function of `x`, `t` and `theta`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import frozen, real_array, unmasked
from ...errors import InvalidInputError

CoefficientLike: TypeAlias = ArrayLike | Callable[..., Any]

_ARGUMENTS = ("x", "t", "theta")
_STEP = 6e-6  # balances truncation against round-off in a central difference


class Coefficient:
    """A scalar field, or a vector field with `components` entries.

    Attributes:
        needs: Which of `x`, `t` and `theta` it depends on.
        vanishes: Whether it is the constant 0.
    """

    def __init__(
        self, value: CoefficientLike, name: str, *, components: int = 0, signed: bool = True
    ) -> None:
        self.name, self.components, self.signed = name, components, signed
        self.function = value if callable(value) else None
        self.constant = None if callable(value) else real_array(value, name)
        self.by_position, self.by_name = _arguments(value, name) if callable(value) else ([], [])
        self.needs = {*self.by_position, *self.by_name}
        self.vanishes = self.constant is not None and not self.constant.any()
        constant = self.constant
        if constant is not None and constant.size != 1 and constant.shape != (components,):
            kind = f"{components} numbers" if components > 1 else "a number"
            raise InvalidInputError(
                f"{name} must be {kind} or a function of x, t and theta, but has shape "
                f"{constant.shape}"
            )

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
            slopes[j] = _derivative(
                lambda moved: self._evaluate(x, t, moved), theta, j, values, stretch
            )
            if not np.isfinite(slopes[j]).all():
                rule = f"needs a finite derivative by theta[{j}]"
                self._refuse(rule, ~np.isfinite(slopes[j]), values, x, t, theta)
        return slopes

    def _evaluate(self, x: np.ndarray, t: float, theta: np.ndarray | None) -> np.ndarray:
        value: Any = self.constant
        if self.function is not None:
            if theta is None and "theta" in self.needs:
                raise InvalidInputError(
                    f"{self.name} depends on theta; give its nominal value as theta="
                )
            given = {"x": x, "t": t, "theta": theta}
            positional = [given[key] for key in self.by_position]
            named = {key: given[key] for key in self.by_name}
            with np.errstate(all="ignore"):
                value = self.function(*positional, **named)
        count = x.shape[1]
        if not self.components:
            return self._field(value, count)
        listed = isinstance(value, list | tuple) or np.ndim(value) > 0
        if listed and len(value) == self.components:
            return np.array([self._field(part, count) for part in value])
        if self.components == 1 or (not listed and value == 0):
            return np.tile(self._field(value, count), (self.components, 1))
        raise InvalidInputError(
            f"{self.name} must have {self.components} components, one per coordinate, "
            f"but has {len(value) if listed else 1}"
        )

    def _field(self, value: Any, count: int) -> np.ndarray:
        try:
            array = unmasked(value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind == "c":
            array = real_array(array, self.name)
        if array.dtype.kind not in "biuf":
            raise InvalidInputError(f"{self.name} must return numbers, but returned {value!r:.60}")
        if array.size != 1 and array.shape not in ((count,), (1, count)):
            raise InvalidInputError(
                f"{self.name} must return a number, or an array shaped like x[0], which is "
                f"({count},), but returned the shape {array.shape}"
            )
        return np.broadcast_to(array.astype(float).ravel(), count)

    def _check_sign(
        self, values: np.ndarray, x: np.ndarray, t: float, theta: np.ndarray | None
    ) -> None:
        round_off = 1e-12 * np.abs(values).max(where=np.isfinite(values), initial=0.0)
        if (negative := values < -round_off).any():
            self._refuse("must not be negative", negative, values, x, t, theta)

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
        place = ", ".join(
            f"{key} = {_format(given[key])}" for key in _ARGUMENTS if key in self.needs
        )
        raise InvalidInputError(
            f"{self.name} {rule}, but is {found}" + (f" at {place}" if place else "")
        )


def _format(value: Any) -> str:
    return f"[{', '.join(map(_format, value))}]" if np.ndim(value) else f"{value:.6g}"


def _arguments(function: Callable[..., Any], name: str) -> tuple[list[str], list[str]]:
    """What a function asks for by position, and what by name."""
    remedy = "name what it needs among x, t and theta, as in lambda x, theta: theta[0] * x[0]"
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"the arguments of {name} have no names; wrap it, and {remedy}"
        ) from None
    for p in parameters:
        optional = p.default is not p.empty or (p.kind is p.VAR_POSITIONAL and len(parameters) > 1)
        if p.name not in _ARGUMENTS and not optional and p.kind is not p.VAR_KEYWORD:
            raise InvalidInputError(f"{name} has the unknown argument {p.name!r}; {remedy}")
    known = [p for p in parameters if p.name in _ARGUMENTS]
    if not known and any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise InvalidInputError(f"the arguments of {name} have no names; wrap it, and {remedy}")
    by_position = [p.name for p in known if p.kind is p.POSITIONAL_ONLY]
    return by_position, [p.name for p in known if p.name not in by_position]


def _derivative(
    function: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    j: int,
    at: np.ndarray,
    stretch: float,
) -> np.ndarray:
    """A central difference in ``theta[j]`` of a function whose value at `theta` is `at`.

    The parameter's size is only a first guess at its scale: it may be 0, or a coordinate far from
    the origin. So the step grows if the change drowns in round-off, and shrinks while the function
    bends within it. Each step is multiplied by `stretch`.
    """
    peak = np.abs(at).max(initial=0.0)
    noise = 1e-15 * peak

    def difference(step: float) -> tuple[np.ndarray, float, bool]:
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
            return (above - below) / (up[j] - down[j]), change, straight

    size = abs(theta[j])
    step = _STEP * (size or 1.0)
    slope, change, straight = difference(step)
    if straight and change < 1e6 * noise:
        wider = 1e9 * noise / change * step if change else _STEP
        if wider > 1e3 * step:
            other, _, fits = difference(wider)
            return other if fits else slope
    for _ in range(3):
        if straight or step < 1e-10 * size:
            break
        step /= 100
        slope, _, straight = difference(step)
    return slope
