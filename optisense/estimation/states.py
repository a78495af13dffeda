"""How a layout's readings depend on a state, and the field that the state stands for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._checks import real_array
from .._types import Floats
from ..errors import InvalidInputError
from ..linalg.stiff import advance
from ..systems.observation import resampled
from .layout import Layout, check_room
from .view import FieldView, MeshView, view_of

_KNOWN_TIMES = 1001


def has_dynamics(layout: Layout) -> bool:
    """Whether the readings are a series in time that follows from the initial state."""
    model = layout.problem.model
    return (
        layout.problem.estimate == "initial_state"
        and model.reads_free_response
        and layout.observation is not None
    )


class Frame:
    """Estimators work with a departure from what is known, such as a mean or the effect of sources.

    At each of `times`, or at all if there is one row, the value is ``base + departure``, and the
    noise-free readings are `offset` plus those of the departure. `start` is the departure expected
    at time 0.
    """

    def __init__(
        self, layout: Layout, size: int, times: Floats | None = None, origin: Any = None
    ) -> None:
        problem, observation = layout.problem, layout.observation
        self._first = np.zeros(size) if origin is None else np.asarray(origin, dtype=float)
        self.base: Floats = self._first[None]
        self.offset: Floats = np.zeros((1, 1))
        self.start: Floats = np.zeros(size)
        self._view: Any = None
        # A system that brings its own prior has the field itself as its unknowns.
        self._own = problem.model.gaussian_model(problem.estimate, None, True)
        if self._own is not None:
            self.start = self._own.prior_mean()
            return
        if problem.estimate == "parameters" or problem.model.linear_dynamics() is None:
            return
        grid = _even(times)
        view = view_of(problem, grid)
        if not isinstance(view, MeshView | FieldView) and view.basis is None:
            return
        self._view, system = view, view.system
        self._known = (
            view.known[:1]
            if times is None or len(view.known) == 1
            else resampled(view.known, grid, times)
        )
        self.start = view.coordinates(view.initial - view.known[0], "initial")
        if isinstance(view, MeshView):
            if times is None and any(
                "t" in part.value.needs for part in system.weak_form.prescribed
            ):
                raise InvalidInputError(
                    "the boundary values depend on t; give times=, one for each row of readings"
                )
            if view.basis is None:
                free = system.weak_form.free
                self.base, self._first = self._known[:, free], view.known[0, free]
            if observation is not None:
                self.offset = (system.observation_matrix(observation) @ self._known.T).T
        elif isinstance(view, FieldView) and observation is not None:
            self.offset = system.pick_sites(
                observation, system.mean.reshape(len(system.open_cells), -1)
            ).reshape(1, -1)

    @property
    def has_field(self) -> bool:
        return self._view is not None or self._own is not None

    def departure(self, given: Any, name: str, rows: int | None = None) -> Floats:
        """From a number, a value or a field: at time 0, or at each of `rows` if that is given."""
        size, view = len(self.start), self._view
        if self._own is not None and np.shape(given) != (rows, size):
            given = self._own.prior_mean(given)
        shape = np.shape(real_array(given, name) if view is None else given)
        if not callable(given) and shape in ((), (size,), (rows, size)):
            values = real_array(given, name)
            return (
                values - self._first
                if rows is None
                else np.broadcast_to(values - self.base, (rows, size))
            )
        if view is None or (not callable(given) and np.size(given) != len(view.initial)):
            forms = f"({size},)" + ("" if rows is None else f" or ({rows}, {size})")
            field = "" if view is None else f", or a field of {len(view.initial)} values"
            raise InvalidInputError(
                f"{name} must be a number or shaped {forms}{field}, but has shape {shape}"
            )
        state = view.checked(given, name)
        if rows is None:
            return view.coordinates(state - view.known[0], name)
        return np.broadcast_to(
            [view.coordinates(state - known, name) for known in self._known], (rows, size)
        )

    def field(self, departures: Floats) -> Floats:
        """The field for each row of `departures`."""
        if self._own is not None:
            return self._own.as_field(departures)
        return self._shaped(self._known[: len(departures)] + self._view.lift(departures))

    def spread(self, covariances: Floats) -> Floats:
        """The field's standard deviation for each covariance."""
        if self._own is not None:
            return self._own.as_field(np.sqrt(covariances.diagonal(axis1=1, axis2=2)), True)
        modes = self._view.lift(np.eye(len(self.start)))
        variances = np.array(
            [np.einsum("ij,ij->j", covariance @ modes, modes) for covariance in covariances]
        )
        return self._shaped(np.where(np.isnan(self._known[0]), np.nan, np.sqrt(variances.clip(0))))

    def _shaped(self, fields: Floats) -> Floats:
        if not isinstance(self._view, FieldView):
            return fields
        system = self._view.system
        return fields.reshape(
            len(fields), *system.site_grid.backdrop.shape, *[-1] * (system.site_components > 1)
        )


def _even(times: Floats | None) -> Floats:
    """Evenly spaced times from 0 that cover `times`, and include them if they are even too."""
    if times is None or times[-1] <= 0:
        return np.array([0.0, 1e-6])
    steps = times[-1] / np.diff(times).min(initial=times[-1])
    count = (
        round(steps) + 1
        if steps < 2 * len(times) and abs(steps - round(steps)) < 1e-6
        else _KNOWN_TIMES
    )
    grid = np.linspace(0.0, times[-1], count)
    aligned = np.abs(times / grid[1] - np.rint(times / grid[1])).max() < 1e-6
    return grid if aligned else np.linspace(0.0, times[-1], _KNOWN_TIMES)


def transitions(times: Floats, over: Callable[[float], Any]) -> Iterator[Any]:
    """``over(step)`` for the step to each time, from 0. Steps equal up to round-off share it."""
    known: dict[str, Any] = {}
    for step in np.diff(times, prepend=0.0):
        if (key := f"{step:.10e}") not in known:
            if len(known) > 32:
                known.clear()
            known[key] = over(float(step))
        yield known[key]


def free_response(layout: Layout, times: Floats) -> Floats:
    """The derivative of the readings by the initial state, shaped ``(times, channels, states)``.

    In discrete time, `times` numbers the steps.
    """
    rows, F, starts = layout.problem.model.free_dynamics(layout.observation)
    check_room(len(times) * rows.size, "use fewer rows of readings, or system.reduced()")
    discrete, response = layout.problem.model.dt is not None, []
    with np.errstate(over="ignore", invalid="ignore"):
        for step in transitions(times, lambda h: advance(F, h, discrete)):
            rows = rows @ step
            if not np.abs(rows).max() < 1e150:
                raise InvalidInputError(
                    "the system is unstable, and its response overflows; use fewer readings"
                )
            response.append(rows if starts is None else rows @ starts)
    return np.array(response)
