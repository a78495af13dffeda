"""A Gaussian field's posterior variance, tried on fields that are drawn from the prior."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..gaussian.sites import semidefinite_factor
from .layout import Layout, check_room
from .posterior import Posterior
from .result import Validation

_MOST_CHECKED = 3000
_CERTAIN = 1e-9  # below this share of the prior's variance, an error is round-off
_Z_95 = 1.959964


class FieldValidation(Validation):
    """What `Design.validate` gives for a Gaussian field.

    Attributes:
        unknowns: Those that were checked, as places in `Estimate.value`: all, or a random sample
            of a large field. The columns of `errors` follow them.
        predicted_variance: The posterior variance of each.
        observed_variance: The sample variance of its errors.
        ratio: The mean squared error over the mean predicted variance.
        ratio_error: Its Monte Carlo standard error.
        coverage: The share of the errors that lie within their predicted 95% interval.
    """

    def __init__(self, what: str, posterior: Posterior, unknowns: Rows, errors: Floats) -> None:
        self._what, self._posterior = what, posterior
        self.unknowns, self.errors = frozen(unknowns), frozen(errors)
        self.bias = frozen(errors.mean(axis=0))
        variance = posterior.variance()[unknowns]
        uncertain = variance > _CERTAIN * posterior.prior_variance[unknowns]
        self.predicted_variance = frozen(np.where(uncertain, variance, 0.0))
        self.observed_variance = frozen(errors.var(axis=0, ddof=1))
        self.ratio, self.ratio_error, self.coverage = 1.0, 0.0, 1.0
        if uncertain.any():
            # Errors at neighbouring sites are correlated, but the runs are independent.
            ratios = (errors[:, uncertain] ** 2).sum(axis=1) / variance[uncertain].sum()
            self.ratio = float(ratios.mean())
            self.ratio_error = float(ratios.std(ddof=1) / np.sqrt(len(ratios)))
            self.coverage = float((np.abs(self.standard_errors()) <= _Z_95).mean())

    @cached_property
    def predicted(self) -> Floats:
        return frozen(self._posterior.covariance(self.unknowns))

    def standard_errors(self) -> Floats:
        """The errors in predicted deviations, at the unknowns that the readings do not fix."""
        uncertain = self.predicted_variance > 0
        return self.errors[:, uncertain] / np.sqrt(self.predicted_variance[uncertain])

    def variances(self) -> tuple[Floats, Floats]:
        return self.predicted_variance, self.observed_variance

    def table_columns(self) -> dict[str, Floats]:
        covered = np.ones(len(self.unknowns))
        within = np.abs(self.standard_errors()) <= _Z_95
        covered[self.predicted_variance > 0] = within.mean(axis=0)
        return super().table_columns() | {"coverage": covered}

    def unknown_names(self) -> list[str]:
        return [f"x[{i}]" for i in self.unknowns]

    def __repr__(self) -> str:
        checked, count = len(self.unknowns), self._posterior.model.n_unknowns
        where = f"{count:,}" if checked == count else f"{checked:,} of {count:,}"
        predicted = self.predicted_variance.mean()
        return (
            f"Validation({self._what}, {len(self.errors)} runs, {where} unknowns)\n"
            f"{'':<21}{'predicted':>11}{'observed':>11}\n"
            f"{'mean squared error':<21}{predicted:>11.4g}{predicted * self.ratio:>11.4g}"
            f" +- {predicted * self.ratio_error:.2g}\n"
            f"{'within 95% interval':<21}{0.95:>11.1%}{self.coverage:>11.1%}"
        )


def validate_field(
    layout: Layout, runs: int, rng: np.random.Generator, times: ArrayLike | None
) -> FieldValidation:
    """Draw fields and noise, estimate each field from its readings, and keep the errors."""
    problem, design = layout.problem, layout.design
    if layout.own_times(times) is None and times is not None:
        raise InvalidInputError(
            "leave out times; to try readings of a field at single times, give those to the "
            "sensors, as in PointSensors(times=...)"
        )
    posterior = Posterior(problem, problem.rows_of(design), design.weights)
    check_room(runs * min(posterior.model.n_unknowns, _MOST_CHECKED), "use fewer runs")
    unknowns, truth, readings = posterior.readings.sample(rng, posterior.sites, runs)
    if len(unknowns) > _MOST_CHECKED:
        some = np.sort(rng.choice(len(unknowns), _MOST_CHECKED, replace=False))
        unknowns, truth = unknowns[some], truth[:, some]
    colour = semidefinite_factor(posterior.noise)
    readings = readings + rng.standard_normal((runs, colour.shape[1])) @ colour.T
    whitener = posterior.whitener()
    found = (readings @ whitener.T) @ (whitener @ posterior.cross[:, unknowns])
    return FieldValidation(problem.estimate, posterior, unknowns, found - truth)
