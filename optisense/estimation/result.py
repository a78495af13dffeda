"""What `Design.estimate` and `Design.validate` give."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import frozen
from .._types import Floats
from .states import Frame


class Estimate:
    """What `Design.estimate` gives.

    With an estimate for each row of readings, every array has the rows first.

    Attributes:
        value: The unknowns, in the coordinates of ``design.information``. For a Gaussian field,
            the posterior mean at each site or free node.
        covariance: That of the error of `value`, given the readings that were present.
        std: The square roots of its diagonal.
        field: The state at the nodes of a mesh, on the grid of a `PODROM` with NaN in its masked
            cells, or in the full states of a reduced model. None for parameters, and where `value`
            is the state itself.
        field_std: The standard deviation of `field`.
    """

    def __init__(
        self,
        what: str,
        frame: Frame,
        departures: np.ndarray,
        covariances: np.ndarray,
        which: np.ndarray | slice | int,
        series: bool,
    ) -> None:
        """Row `i` has the covariance ``covariances[which[i]]``."""
        self._what, self._frame, self._departures = what, frame, departures
        self._covariances, self._rows = covariances, slice(None) if series else 0
        self._which = which if series else 0
        self.value = frozen((frame.base[: len(departures)] + departures)[self._rows])

    @cached_property
    def std(self) -> np.ndarray:
        return frozen(np.sqrt(self._covariances.diagonal(axis1=1, axis2=2).clip(0))[self._which])

    @cached_property
    def covariance(self) -> np.ndarray:
        if len(self._covariances) == 1:
            return np.broadcast_to(self._covariances[0], (*self.value.shape, self.value.shape[-1]))
        return frozen(self._covariances[self._which])

    @cached_property
    def field(self) -> np.ndarray | None:
        if not self._frame.has_field:
            return None
        return frozen(self._frame.field(self._departures)[self._rows])

    @cached_property
    def field_std(self) -> np.ndarray | None:
        if not self._frame.has_field:
            return None
        return frozen(self._frame.spread(self._covariances)[self._which])

    def __repr__(self) -> str:
        if self.value.ndim > 1:
            rows, unknowns = self.value.shape[:2]
            return f"Estimate({self._what}, {rows} rows of {unknowns} unknowns)"
        shown = [f"{value:.6g} +- {std:.2g}" for value, std in zip(self.value[:8], self.std)]
        rest = f", and {len(self.value) - 8} more" * (len(self.value) > 8)
        return f"Estimate({self._what}: {', '.join(shown)}{rest})"


class Validation:
    """What `Design.validate` gives.

    Attributes:
        predicted: The covariance of the error that the design promises.
        observed: The sample covariance of `errors`.
        bias: Their mean.
        errors: The estimate less the truth, shaped ``(runs, unknowns)``.
    """

    def __init__(self, what: str, predicted: Floats, errors: Floats) -> None:
        self._what, self._predicted, self.errors = what, predicted.copy(), frozen(errors)
        self.bias = frozen(errors.mean(axis=0))

    @cached_property
    def predicted(self) -> Floats:
        return frozen(self._predicted)

    @cached_property
    def observed(self) -> Floats:
        centred = self.errors - self.bias
        return frozen(centred.T @ centred / (len(centred) - 1))

    def variances(self) -> tuple[Floats, Floats]:
        """The diagonals of `predicted` and `observed`."""
        return self.predicted.diagonal(), self.observed.diagonal()

    def table_columns(self) -> dict[str, Floats]:
        runs = len(self.errors)
        predicted, observed = self.variances()
        fourth = ((self.errors - self.bias) ** 4).mean(axis=0)
        # A state that no noise reaches has no variance, and none is observed.
        certain = predicted <= 0
        return {
            "predicted_variance": predicted,
            "observed_variance": observed,
            "variance_error": np.sqrt(
                (fourth - observed**2 * (runs - 3) / (runs - 1)).clip(0) / runs
            ),
            "ratio": np.where(certain, 1.0, observed / np.where(certain, 1.0, predicted)),
            "bias": self.bias,
            "bias_error": np.sqrt(observed / runs),
        }

    def unknown_names(self) -> list[str]:
        return [
            f"{'theta' if self._what == 'parameters' else 'x'}[{i}]" for i in range(len(self.bias))
        ]

    def to_frame(self) -> Any:
        """A table with a row per unknown. ``_error`` columns are Monte Carlo standard errors."""
        import pandas

        return pandas.DataFrame(
            self.table_columns(), pandas.Index(self.unknown_names(), name="unknown")
        )

    def plot(self) -> Any:
        """A figure of the errors against their predicted distribution, and of the variances."""
        from ..plotting.validation import plot_validation

        return plot_validation(self)

    def __repr__(self) -> str:
        columns, names = self.table_columns(), self.unknown_names()
        lines = [
            f"Validation({self._what}, {len(self.errors)} runs)",
            f"{'variance of':<12}{'predicted':>11}{'observed':>11}{'':11}{'ratio':>7}{'bias':>11}",
        ]
        for name, *row in list(zip(names, *columns.values()))[:12]:
            lines.append(
                "{:<12}{:>11.4g}{:>11.4g} +- {:<7.2g}{:>7.2f}{:>11.2g} +- {:.2g}".format(name, *row)
            )
        return "\n".join(lines + [f"and {len(names) - 12} more in to_frame()"] * (len(names) > 12))
