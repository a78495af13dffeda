"""A design's own sensors: what they read, how noisy they are, and the shape of their readings."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import array_with_gaps, real_array
from .._types import Floats, Mask
from ..criteria.determinant import DOptimality
from ..criteria.gaussian import InformationGain
from ..design import Design
from ..errors import InvalidInputError
from ..information import CorrelatedInformation
from ..objectives.matrix import MatrixObjective
from ..systems.observation import ObservationOperator, expanded, factor_array
from .filter import factorise
from .posterior import is_gaussian

_MAX_ENTRIES = 1 << 27


def problem_of(design: Design, verb: str) -> Any:
    """The design's problem, which must be about one system."""
    if (problem := design.problem) is None:
        raise InvalidInputError(
            f"this design has no problem to {verb}; use problem.evaluate(design.indices)"
        )
    if problem.system.scenario_systems[0] is not problem.system:
        raise InvalidInputError(
            f"cannot {verb} with Scenarios, since readings come from one system; choose it with "
            "design.problem.replace(system=design.problem.system.systems[0]).evaluate(design)"
        )
    return problem


def _as_inversion(problem: Any, verb: str) -> Any:
    """The same problem as a Gaussian field, which knows what is read without the source."""
    if problem.prior is None or not problem.sensors.reads_gaussian_models:
        raise InvalidInputError(
            f"to {verb} a source, give the problem a prior=, and point or patch sensors"
        )
    return problem.replace(criterion=InformationGain())


def check_room(entries: int, remedy: str) -> None:
    if entries > _MAX_ENTRIES:
        raise InvalidInputError(
            f"this would hold {entries:,} numbers, and the limit is {_MAX_ENTRIES:,}; {remedy}"
        )


def checked_times(given: Any) -> Floats:
    times = np.atleast_1d(real_array(given, "times", (0, 1)))
    if not len(times) or (np.diff(times) <= 0).any():
        raise InvalidInputError(
            f"times must increase, with one for each row of readings, but are {times}"
        )
    return times


class Layout:
    """The chosen sensors, in the order of ``design.indices``.

    A channel is one component of one sensor.

    Attributes:
        observation: Reads these sensors alone. None for vehicles, and for a sensor model that only
            has factors.
        sites: Each sensor's place among the candidates' sites.
    """

    def __init__(self, design: Design, verb: str) -> None:
        self.design, self.problem = design, problem_of(design, verb)
        if self.problem.estimate == "source" and not is_gaussian(self.problem):
            self.problem = _as_inversion(self.problem, verb)
        self.count, candidates = len(design.indices), self.problem.offer
        if not self.count:
            raise InvalidInputError(
                f"this design has no sensors ({design.status}); choose at least one"
            )
        mobile = design.trajectories is not None
        self._rows = np.zeros(self.count, dtype=int) if mobile else self.problem.rows_of(design)
        self._variance = candidates.variance[self._rows].reshape(self.count, -1)
        self.sites = self._rows % candidates.n_sites
        self.observation = (
            None if mobile or candidates.observation is None else self._narrowed(candidates)
        )

    @cached_property
    def objective(self) -> MatrixObjective:
        """The problem's objective on a dense information matrix, which holds its prior."""
        form = self.problem.objective.matrix_form()
        return (form or self.problem.replace(criterion=DOptimality()).objective.matrix_form()).plain

    def own_times(self, given: Any = None) -> Floats | None:
        """When the sensors read, if they have their own times. Any `given` ones must agree."""
        own = getattr(self.problem.offer.observation, "times", None)
        if own is not None and given is not None:
            times = checked_times(given)
            if own.shape != times.shape or not np.allclose(own, times, rtol=1e-9, atol=0):
                raise InvalidInputError(
                    "these sensors read at their own times; leave out times, and mark a missing "
                    "reading with NaN"
                )
        return own

    def _narrowed(self, candidates: Any) -> ObservationOperator:
        from scipy import sparse

        group = self._variance.shape[1] if self.problem.model.site_components == 1 else 1
        points, mixing = candidates.observation.points, candidates.observation.mixing
        mixing = sparse.identity(candidates.n_sites * group) if mixing is None else mixing
        mixing = sparse.csr_array(mixing)[(self.sites[:, None] * group + np.arange(group)).ravel()]
        if points is None:
            return ObservationOperator(None, mixing)
        used = np.unique(mixing.indices)
        return ObservationOperator(points[used], mixing[:, used])

    def factors(self) -> Floats:
        """The noise-free factors, shaped ``(sensors, components, readings, unknowns)``."""
        problem = self.problem
        if self.observation is not None:
            factors = expanded(problem.model.observed_factors(problem.estimate, self.observation))
        elif problem.offer.edges is not None:
            factors = problem.offer.information.factors(self._rows)
        else:
            own = problem.sensors.factors(problem.model, problem.estimate)
            factors = factor_array(own, "factors")[self.sites]
        return factors.reshape(self.count, self._variance.shape[1], -1, factors.shape[-1])

    def noise(self, spans: Floats, channels: int) -> Noise:
        """The noise of samples with the quadrature weights `spans`, shaped ``(stages, times)``."""
        design, each = self.design, channels // self.count
        stages = np.zeros(self.count, dtype=int) if design.stages is None else design.stages
        information, correlation = self.problem.offer.information, None
        if isinstance(information, CorrelatedInformation):
            correlation = np.kron(
                information.correlation(self._rows[:, None], self._rows), np.eye(each)
            )
            precision = np.repeat(information.gain[self._rows] ** 2, each)
        else:
            precision = np.repeat(1 / self._variance.ravel(), channels // self._variance.size)
        return Noise(
            np.sqrt(np.repeat(spans[stages].T * design.weights, each, axis=1) * precision),
            correlation,
        )

    def table(
        self, readings: Any, channels: int, rows: int | None, rule: str
    ) -> tuple[Floats, bool]:
        """`readings` as ``(rows, channels)`` with NaN for gaps, and whether it was one bare row."""
        values = numbers(readings)
        row = (self.count,) if channels == self.count else (self.count, channels // self.count)
        bare, given = values.shape == row, values.shape
        if bare or (channels == 1 and values.ndim < 2):
            values = values.reshape(-1, *row)
        if values.shape[1:] != row or not len(values) or rows not in (None, len(values)):
            wanted = ", ".join(map(str, ("rows" if rows is None else rows, *row)))
            parts = "" if len(row) == 1 else ", and its components last"
            raise InvalidInputError(
                f"readings must be shaped ({wanted}), not {given}: {rule}, a column for each of "
                f"design.indices{parts}"
            )
        return values.reshape(len(values), math.prod(row)), bare


def numbers(readings: Any) -> Floats:
    """A copy in which NaN stands for every kind of missing reading."""
    if hasattr(readings, "iloc"):
        readings = readings.astype(object).where(readings.notna(), np.nan)
    return array_with_gaps(readings, "readings")


class Noise:
    """Noise that is white in time.

    `gain`, shaped ``(times, channels)``, is one over a sample's deviation, or 0 if it is not taken.
    """

    def __init__(self, gain: Floats, correlation: Floats | None) -> None:
        self.gain, self.correlation = gain, correlation
        self._whiteners: dict[bytes, Floats] = {}

    def at(self, rows: Any, present: Any = True) -> Noise:
        """The noise of some rows, without the readings that are not `present`."""
        other = Noise(self.gain[rows] * present, self.correlation)
        other._whiteners = self._whiteners
        return other

    def whiten(self, values: Floats) -> Floats:
        """From ``(times, channels, n)`` to rows with independent unit noise, or 0 if not taken."""
        taken = self.gain > 0
        white = np.where(taken[..., None], values, 0.0) * self.gain[..., None]
        if self.correlation is not None:
            patterns, which = np.unique(taken, axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                rows = which.ravel() == number
                white[rows] = self._whitener(pattern, self.correlation) @ white[rows]
        return white.reshape(-1, values.shape[-1])

    def _whitener(self, taken: Mask, correlation: Floats) -> Floats:
        if (matrix := self._whiteners.get(taken.tobytes())) is None:
            matrix = self._whiteners[taken.tobytes()] = np.zeros_like(correlation)
            if taken.any():
                inverse = factorise(correlation[np.ix_(taken, taken)])[1]
                matrix[: len(inverse), taken] = inverse
        return matrix

    def draw(self, rng: np.random.Generator, runs: int) -> Floats:
        """Samples shaped ``(times, channels, runs)``."""
        if self.correlation is None:
            unit = rng.standard_normal((runs, *self.gain.shape))
        else:
            colour = factorise(self.correlation)[0]
            unit = rng.standard_normal((runs, len(self.gain), colour.shape[1])) @ colour.T
        return np.moveaxis(unit / np.where(self.gain > 0, self.gain, np.inf), 0, -1)
