"""A Gaussian field that is learnt from snapshots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import array_with_gaps, frozen, integer
from .._types import Floats, Rows
from ..data.globe import lonlat_columns
from ..data.grid import Grid
from ..errors import InvalidInputError
from .baseline import Calendar
from .field import GaussianField
from .localised import LocalisedCovariance, Settings
from .moments import Moments, moments_of
from .record import Record, left_out_sentence
from .tuning import FOLDS, Calibration, tuned


class FittedField(GaussianField):
    """What `GaussianField.fit` returns. Sites are numbered as the flattened grid is.

    Attributes:
        record: The snapshots. A field from `from_arrays` has their labels only.
        noise_variance: The learnt noise of a reading, which sensors have unless given another.
        left_out: The names, or else indices, of the stations with too little data.
    """

    def __init__(
        self,
        record: Record,
        calendar: Calendar,
        settings: Settings,
        calibration: Calibration,
        moments: Moments | None = None,
    ) -> None:
        if moments is None:
            rows, terms = np.arange(len(record)), calendar.terms(record.times)
            moments = moments_of(record.values, rows, terms, record.weights)
        self.record, self.left_out = record, record.left_out
        self._calendar, self._settings = calendar, settings
        self._calibration, self._moments = calibration, moments
        self.covariance = LocalisedCovariance(moments.factor, moments.own, record.points, settings)
        self.positions, self.site_grid = record.positions, record.grid
        self.mean, self.mean_function = frozen(moments.coefficients[0].copy()), None
        self._unit = float(record.weights @ self.covariance.diagonal())
        if not self._unit > 0:
            raise InvalidInputError(
                "the snapshots are constant in time, so there is nothing to map; check the "
                "variable and its time axis"
            )
        self.noise_variance = settings.noise * self._unit

    @classmethod
    def of(
        cls, record: Record, seasonal: bool, trend: bool, n_sensors: int | None, seed: int
    ) -> FittedField:
        """Tune and fit.

        :meta private:
        """
        calendar = Calendar.of(record.times, seasonal, trend)
        count = None if n_sensors is None else integer(n_sensors, "n_sensors")
        terms = calendar.terms(record.times)
        return cls(record, calendar, *tuned(record, terms, count, integer(seed, "seed", 0)))

    @property
    def name(self) -> str:
        return "GaussianField"

    @property
    def rank(self) -> int:
        """How many modes of the snapshots the covariance is made from."""
        return self._moments.factor.shape[1]

    @property
    def settings(self) -> dict[str, Any]:
        """The tuned `modes`, `share`, `length`, kind of `distance`, and `noise` variance."""
        return self.to_arrays()["settings"] | {"noise": self.noise_variance}

    @property
    def assumptions(self) -> list[str]:
        """What the model takes for granted, in sentences."""
        record, calendar, settings = self.record, self._calendar, self._settings
        parts = ["mean"] + ["seasonal cycle"] * bool(calendar.harmonics)
        parts += ["linear trend"] * calendar.trend
        sentences = [
            "The field will go on varying as it did in the snapshots.",
            f"Sensors map the departure from each site's {' and '.join(parts)}, as fitted to the "
            "training snapshots.",
            self._localisation(),
            f"A reading has noise with a standard deviation of {np.sqrt(self.noise_variance):.2g}"
            f"{f' {record.units}'.rstrip()}, which also stands for what the covariance misses.",
            f"These settings gave the least error on {FOLDS} held-out blocks of time, and the "
            "deviations are scaled to the errors seen there.",
            "Every site counts alike." if record.areas is None else "Cells count by their area.",
        ]
        if settings.distance == "space" and lonlat_columns(record.grid.axes) is not None:
            sentences.append("Distances are chords of the globe, so longitudes wrap around.")
        if record.members > 1:
            sentences.append(f"The {record.members} runs or members are samples of one field.")
        if gaps := sum(np.count_nonzero(np.isnan(row)) for row in record.values):
            sentences.append(
                f"{100 * gaps / record.values.size:.2g}% of the readings are missing. They count "
                "as unknown, and as missing for reasons other than their value."
            )
        return sentences + ([left_out_sentence(self.left_out)] if self.left_out else [])

    def _localisation(self) -> str:
        modes, share, length, _, distance = self._settings
        if not share:
            return "The covariance between sites is that of the snapshots."
        reach = f"{float(f'{length:.3g}'):,.12g}"  # three digits, written out
        apart = "km apart" if lonlat_columns(self.record.grid.axes) else "units of position apart"
        sites = f"sites much more than {reach} {apart}"
        sites = sites if distance == "space" else "sites that are weakly correlated"
        beyond = f"Beyond the strongest {modes} of the field's patterns, the" if modes else "The"
        return f"{beyond} covariance between {sites} is damped by up to {share:.0%}."

    @property
    def learnt_noise(self) -> float:
        return self.noise_variance

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.record.cells, self.record.grid.backdrop.size

    def site_areas(self) -> Floats | None:
        return self.record.areas

    def expected(self, times: ArrayLike) -> Floats:
        """The mean with any cycle and trend, shaped ``(times, sites)``."""
        return self._calendar.terms(times) @ self._moments.coefficients

    def refit(self, rows: Rows | slice) -> FittedField:
        """The field from some of the snapshots alone, with the same sites and settings."""
        record = self.record.take(rows) if len(self.record) else self.record
        if len(record) < 2:
            raise InvalidInputError(
                f"refit needs 2 or more snapshots, and has {len(record)}; a saved field keeps none"
            )
        return FittedField(record, self._calendar, self._settings, self._calibration)

    def reconstruct(
        self, indices: ArrayLike, readings: ArrayLike, times: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """The field at all sites, and the calibrated standard deviation of its error.

        Args:
            indices: The sensors' cells, as in `Design.indices`.
            readings: Shaped ``(times, sensors)`` or ``(sensors,)``, with NaN for gaps. The results
                have sites in the place of sensors.
            times: When they were read, if the field has a seasonal cycle or a trend.
        """
        sites, given = self._sites(indices), array_with_gaps(readings, "readings")
        if given.ndim not in (1, 2) or given.shape[-1] != len(sites) or np.isinf(given).any():
            raise InvalidInputError(
                f"readings must be finite or NaN, and shaped (times, {len(sites)}) with a column "
                f"per sensor; they are shaped {given.shape}"
            )
        table = np.atleast_2d(given)
        means = self._baseline(times, len(table))
        surprises, deviations = table - means[:, sites], np.empty_like(means)
        cross, prior = self.covariance.block(sites, slice(None)), self.covariance.diagonal()
        # Nothing is known of a site that had no readings to fit, not even its level.
        floor = self.noise_variance + ~self._moments.known * (self._unit + self.mean.var())
        floor[self._moments.known & (prior == 0)] = 0
        patterns, owners = np.unique(~np.isnan(table), axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            rows, count = np.flatnonzero(owners.ravel() == number), int(seen.sum())
            joint = cross[:, sites][np.ix_(seen, seen)] + self.noise_variance * np.eye(count)
            whitening = np.linalg.inv(np.linalg.cholesky(joint))
            shapes = whitening @ cross[seen]
            means[rows] += surprises[np.ix_(rows, seen)] @ whitening.T @ shapes
            left = (prior - np.einsum("ij,ij->j", shapes, shapes)).clip(0)
            variances, read = left + floor, sites[seen]
            # At a sensor the map shares the noise of the reading, and differs from it by
            # noise * joint^-1 @ surprise, whose covariance is noise^2 * joint^-1.
            own = self.noise_variance**2 * np.einsum("ij,ij->j", whitening, whitening)
            variances[read] = np.where(prior[read] > 0, own, variances[read])
            deviations[rows] = self._calibration.factor(count) * np.sqrt(variances)
        return (means, deviations) if given.ndim == 2 else (means[0], deviations[0])

    def _sites(self, indices: ArrayLike) -> Rows:
        given, cells = np.asarray(indices), self.record.cells
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise InvalidInputError("indices must be a list of whole numbers, as Design.indices is")
        if (absent := given[~np.isin(given, cells)]).size:
            raise InvalidInputError(
                f"cell {absent[0]} is masked, left out or beyond the grid, so it has no sensor; "
                "remove it and its readings"
            )
        return np.searchsorted(cells, given)

    def _baseline(self, times: ArrayLike | None, count: int) -> Floats:
        if times is None and self._calendar.varies:
            raise InvalidInputError(
                "this field has a seasonal cycle or a trend; give the times of the readings"
            )
        means = self.expected(np.zeros(count) if times is None else times)
        if len(means) != count:
            raise InvalidInputError(
                f"there are {len(means)} times for {count} rows of readings; give one for each"
            )
        return means

    def to_arrays(self) -> dict[str, Any]:
        """The model without its snapshots, as plain arrays and JSON values."""
        # These keys are the format of saved files, so none is taken from a name in the code.
        record, grid = self.record, self.record.grid
        moments, settings, calendar = self._moments, self._settings, self._calendar
        coords = [[name, list(dims), attrs] for name, (dims, _, attrs) in record.coords.items()]
        return {
            "coefficients": moments.coefficients,
            "factor": moments.factor,
            "own": moments.own,
            "known": moments.known,
            "calibration_counts": self._calibration.counts,
            "calibration_factors": self._calibration.factors,
            **{f"coordinate_{k}": item[1] for k, item in enumerate(record.coords.values())},
            "settings": {
                "modes": settings.modes,
                "share": settings.share,
                "length": settings.length,
                "noise": settings.noise,
                "distance": settings.distance,
            },
            "calendar": {
                "harmonics": calendar.harmonics,
                "trend": calendar.trend,
                "dated": calendar.dated,
                "middle": calendar.middle,
                "span": calendar.span,
            },
            "cells": record.cells,
            "positions": grid.positions,
            "backdrop": grid.backdrop,
            "grid": {"axes": list(grid.axes), "title": grid.title, "names": list(grid.names or ())},
            "labels": [record.name, record.units, record.time_dim],
            "dims": list(record.dims),
            "coords": coords,
            "left_out": list(record.left_out),
            "members": record.members,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> FittedField:
        """The field that `to_arrays` described."""
        try:
            axes, title, names = (arrays["grid"][key] for key in ("axes", "title", "names"))
            places, backdrop, cells = arrays["positions"], arrays["backdrop"], arrays["cells"]
            grid = Grid(tuple(axes), places, backdrop, title, tuple(names) or None)
            coords = {
                name: (tuple(dims), arrays[f"coordinate_{k}"], attrs)
                for k, (name, dims, attrs) in enumerate(arrays["coords"])
            }
            name, units, time_dim = arrays["labels"]
            labels = name, units, time_dim, tuple(arrays["dims"]), coords, tuple(arrays["left_out"])
            values = np.empty((0, len(cells)))
            calendar, settings = arrays["calendar"], arrays["settings"]
            return cls(
                Record(values, np.empty(0), cells, grid, *labels, arrays["members"]),
                Calendar(
                    harmonics=calendar["harmonics"],
                    trend=calendar["trend"],
                    dated=calendar["dated"],
                    middle=calendar["middle"],
                    span=calendar["span"],
                ),
                Settings(
                    modes=settings["modes"],
                    share=settings["share"],
                    length=settings["length"],
                    noise=settings["noise"],
                    distance=settings["distance"],
                ),
                Calibration(
                    counts=arrays["calibration_counts"], factors=arrays["calibration_factors"]
                ),
                Moments(
                    coefficients=arrays["coefficients"],
                    factor=arrays["factor"],
                    own=arrays["own"],
                    known=arrays["known"],
                ),
            )
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InvalidInputError(
                f"these arrays are not a whole fitted field ({error!r}); fit and save it again"
            ) from error
