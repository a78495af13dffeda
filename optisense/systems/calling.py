"""Tabulating a user's function of position, time and parameters, however it likes to be called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_array, unmasked
from ..errors import InvalidInputError

STYLES = ("auto", False, "points", "times", "both", "broadcast")

_ADVICE = (
    "x[0] is the first coordinate; a function that takes all times at once needs "
    "vectorized='times' (one point a call) or vectorized='both' (all points)"
)


class AmbiguousCallError(InvalidInputError):
    """A function's value at a point depends on how it is called."""


@dataclass(frozen=True, eq=False)
class Tabulator:
    """Calls ``function(x, t, theta)``, of `width` numbers per point and time, in some `style`.

    The axes of an answer are recognised by their lengths. Where two would be equally long, the call
    is padded with a spare point or time, so that no order of axes can be mistaken for another.
    """

    function: Callable[..., Any]
    name: str
    style: str | bool
    width: int = 1

    def __call__(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Finite values, shaped ``(points, times, width)``."""
        with np.errstate(all="ignore"):
            table = getattr(self, f"_{self.style or 'singly'}")(points, times, theta)
        if not np.isfinite(table).all():
            i, k, j = np.argwhere(~np.isfinite(table))[0]
            raise InvalidInputError(
                f"{self.name} gave {'NaN' if np.isnan(table[i, k, j]) else 'infinity'} at "
                f"x={points[i].tolist()}, t={times[k]:g}, theta={theta.tolist()}; it must be "
                "finite at every point and time"
            )
        return table

    def _auto(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """All points at once where that works, provided that single points agree."""
        if len(points) == 1:
            return self._singly(points, times, theta)
        try:
            table = self._points(points, times, theta)
        except InvalidInputError:
            return self._singly(points, times, theta)
        if not np.isfinite(table).all():
            return table
        # The extremes join the sample, since a field that is zero almost everywhere agrees with
        # anything.
        peak, when, _ = np.unravel_index(np.abs(table).argmax(), table.shape)
        rows = np.unique([0, len(points) // 2, len(points) - 1, peak])
        steps = np.unique([len(times) // 2, when])
        together = table[np.ix_(rows, steps)]
        alone = self._singly(points[rows], times[steps], theta)
        slack = 1e-10 * np.abs(table).max(axis=(0, 1))
        if (wrong := np.argwhere(~(np.abs(together - alone) <= slack))).size:
            i, k, j = wrong[0]
            raise AmbiguousCallError(
                f"{self.name} gave {alone[i, k, j]:.12g} for x={points[rows[i]].tolist()} alone, "
                f"but {together[i, k, j]:.12g} among all points, as a sum or norm without axis=0 "
                "would; pass vectorized=False if it is written for one point, or "
                "vectorized='points' if for x shaped (dim, n)"
            )
        return table

    def _singly(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._each_point(
            points, lambda x: [self._ask(x, t, theta, {}) for t in times.tolist()]
        )

    def _points(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        x = _padded(points, {self.width, points.shape[1]}).T
        columns = [self._ask(x, t, theta, {"points": x.shape[1]}) for t in times.tolist()]
        return np.stack(columns, axis=1)[: len(points)]

    def _times(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        t = self._extended(times)
        table = self._each_point(points, lambda x: self._ask(x, t, theta, {"times": len(t)}))
        return table[:, : len(times)]

    def _both(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        t = self._extended(times)
        x = _padded(points, {self.width, points.shape[1], len(t)}).T
        table = self._ask(x, t, theta, {"points": x.shape[1], "times": len(t)})
        return table[: len(points), : len(times)]

    def _broadcast(self, points: np.ndarray, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        pairs = np.c_[np.repeat(points, len(times), axis=0), np.tile(times, len(points))]
        padded = _padded(pairs, {self.width, points.shape[1]}).T
        axes = {"pairs of point and time": padded.shape[1]}
        values = self._ask(padded[:-1], padded[-1], theta, axes)
        return values[: len(pairs)].reshape(len(points), len(times), self.width)

    def _extended(self, times: np.ndarray) -> np.ndarray:
        """`times`, one step longer if there are as many as parameters."""
        if len(times) == self.width > 1:
            return np.append(times, 2 * times[-1] - times[-2])
        return times

    def _each_point(self, points: np.ndarray, ask: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
        """`ask` at each point, as a number, a vector or a column: the first form that works."""
        forms = [points[:, 0]] * (points.shape[1] == 1) + [points, points[:, :, None]]
        errors = []
        for form in forms:
            try:
                first = ask(form[0])
            except InvalidInputError as error:
                errors.append(error)
            else:
                return np.array([first, *map(ask, form[1:])])
        raise errors[-2]  # that for a vector, the form that the user most likely meant

    def _ask(
        self, x: np.ndarray, t: np.ndarray | float, theta: np.ndarray, axes: dict[str, int]
    ) -> np.ndarray:
        """One call. The answer has the `axes`, then one of length `width`."""
        own_t = t.copy() if isinstance(t, np.ndarray) else t
        try:
            answer = self.function(x.copy(), own_t, theta.copy())
        except Exception as error:
            raise InvalidInputError(
                f"{self.name} raised {error!r} for {_arguments(x, t)}, theta={theta.tolist()}; "
                f"{_ADVICE}"
            ) from error
        values, wanted = self._numbers(answer), [*axes.values(), self.width]
        found = [length for length in values.shape if length != 1]
        if sorted(found) != sorted(length for length in wanted if length != 1):
            parts = axes | ({"parameters": self.width} if self.width > 1 else {})
            shape = " by ".join(f"{length} {what}" for what, length in parts.items())
            raise InvalidInputError(
                f"{self.name} gave shape {values.shape} for {_arguments(x, t)}, but must give "
                f"{f'values for {shape}' if shape else 'one number'}; {_ADVICE}"
            )
        order = [found.index(length) for length in wanted if length != 1]
        return values.squeeze().transpose(order).reshape(wanted)

    def _numbers(self, answer: Any) -> np.ndarray:
        """A real array, with NaN where masked.

        A list may mix numbers with arrays, as in ``[1, x[0]]``.
        """
        if isinstance(answer, float):
            return np.array(answer)
        if answer is None:
            raise InvalidInputError(f"{self.name} gave None; it must return its values")
        try:
            if isinstance(answer, list | tuple):
                answer = np.broadcast_arrays(*answer)
            values = unmasked(answer)
            finite = np.isfinite(values)
        except (TypeError, ValueError):
            raise InvalidInputError(
                f"{self.name} must give an array of numbers, not {answer!r:.80}"
            ) from None
        # NaN and infinity pass for now, so that the caller can report their point and time.
        checked = real_array(np.where(finite, values, 0), f"the value of {self.name}")
        return np.where(finite, checked, values.real)


def _padded(rows: np.ndarray, lengths: set[int]) -> np.ndarray:
    """`rows`, with the last repeated until their number is 1 or none of `lengths`."""
    while len(rows) > 1 and len(rows) in lengths:
        rows = np.vstack([rows, rows[-1]])
    return rows


def _arguments(x: np.ndarray, t: np.ndarray | float) -> str:
    place = f"x shaped {x.shape}" if x.ndim > 1 else f"x={x.tolist()}"
    return f"{place} and {f't shaped {np.shape(t)}' if np.ndim(t) else f't={t:g}'}"
