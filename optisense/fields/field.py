"""A field that is known by its mean and covariance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import (
    array_with_gaps,
    flattened,
    frozen,
    layout_advice,
    per_site,
    point_rows,
    points_grid,
)
from .._sizes import SIZES
from .._types import Floats
from ..criteria.gaussian import PosteriorVariance
from ..data.grid import Grid
from ..errors import InvalidInputError
from ..gaussian.covariance import Covariance
from ..sensors.points import PointSensors
from ..systems.base import System
from .checks import matrix_covariance, point_covariance
from .model import FieldModel
from .regressor import RegressorPrior

if TYPE_CHECKING:
    from .fitted import FittedField


class GaussianField(System):
    """``x ~ N(mean, covariance)``: the unknown is the field at its sites, and sensors read it.

    The default criterion is `PosteriorVariance`. The covariance is the prior, so a problem on a
    field takes no ``prior=``.

    Args:
        covariance: A symmetric positive semidefinite matrix, which may be singular, sparse, or a
            DataFrame whose labels name the sites. Or a `Matern`, a function from an array of
            distances to covariances, a scikit-learn kernel, or a fitted `GaussianProcessRegressor`,
            whose prior is taken in the units of its targets. These four need `positions`, are
            never formed whole on many sites, and let `PointSensors` stand between the sites.
        positions: The sites' coordinates, shaped ``(sites, dim)``, or ``(*grid, dim)`` for results
            on that grid, or the output of ``numpy.meshgrid``. A DataFrame names the axes, and by
            an index of text the sites.
        mean: One number, one for each site, or a function of `x`, shaped ``(dim, sites)``. By
            default it is 0, or a regressor's own.

    Attributes:
        mean: The mean at each site.

    Examples:
        One sensor maps a line best from its middle.

        >>> import numpy as np
        >>> import optisense as osn
        >>> field = osn.GaussianField(osn.Matern(length=0.5), np.linspace(0, 1, 101))
        >>> osn.select(field, 1).positions.tolist()
        [[0.5]]
    """

    simultaneous_readings = True
    _noise: float | None = None

    def __init__(self, covariance: Any, positions: Any = None, mean: Any = None) -> None:
        names = None
        if hasattr(covariance, "columns"):
            if len(covariance) == len(covariance.columns):
                covariance = _in_order(covariance, covariance.columns, "the rows of covariance")
            names = _names(covariance.columns) or _names(covariance.index)
        axes: tuple[str, ...] = ()
        if hasattr(positions, "columns"):
            if names and _names(positions.index):
                positions = _in_order(positions, names, "positions")
            names, axes = names or _names(positions.index), _names(positions.columns) or ()
        count, dim, level = None, None, 0.0
        if callable(getattr(covariance, "fit", None)) and not callable(covariance):
            covariance, level, self._noise, dim = RegressorPrior.of(covariance, axes)
        elif not callable(covariance):
            if not isinstance(covariance, Covariance):
                covariance = matrix_covariance(covariance)
            count = covariance.count
        places = None
        if positions is not None:
            places = points_grid(positions, "positions", count, dim, doubt=True)
            self.positions = point_rows(flattened(places), "positions")

        self.covariance = self._at_sites(covariance, dim)
        count = self.covariance.count
        if self.positions is not None and len(self.positions) != count:
            raise InvalidInputError(
                f"positions has {len(self.positions)} rows, and the covariance {count} sites; "
                "give a row for each site" + layout_advice(self.positions.shape, "positions")
            )
        if names or axes or (places is not None and places.ndim > 2):
            if self.positions is None:  # stations without coordinates are only counted
                self.positions, axes = frozen(np.arange(count, dtype=float)[:, None]), ("index",)
            places = self.positions if places is None else places
            deviation = np.sqrt(self.covariance.diagonal()).reshape(places.shape[:-1])
            axes = axes or _axes(places.shape[-1])
            self.site_grid = Grid(axes, places, frozen(deviation), "standard deviation", names)
        if names and hasattr(mean, "iloc") and _names(mean.index):
            mean = _in_order(mean, names, "mean")
        self.mean = self.site_values(level if mean is None else mean, "mean")
        self.mean_function = mean if callable(mean) else None

    @staticmethod
    def fit(
        snapshots: Any,
        *,
        seasonal: bool = False,
        trend: bool = False,
        time_dim: str | int | None = None,
        positions: Any = None,
        member_dim: str | None = None,
        n_sensors: int | None = None,
        seed: int = 0,
    ) -> FittedField:
        """Learn a field from snapshots, with a localised covariance tuned on held-out times.

        Args:
            snapshots: An array shaped ``(time, *space)``, a DataFrame or an xarray object, with NaN
                for gaps. A list of these holds several runs, which count as more samples.
            seasonal: Remove a yearly cycle at each site. This needs dates.
            trend: Remove a straight line in time at each site.
            time_dim: The time axis, if it is neither first nor labelled as time.
            positions: The cells' coordinates, if the snapshots have none. A DataFrame names the
                axes, and by an index of text the stations.
            member_dim: An xarray dimension of runs or ensemble members.
            n_sensors: About how many sensors to tune for. By default 5 to 60.
            seed: Picks the cells on which a large field is tuned.
        """
        from .fitted import FittedField
        from .record import Record

        record = Record.of(snapshots, time_dim, positions, member_dim)
        return FittedField.of(record, seasonal, trend, n_sensors, seed)

    def _at_sites(self, covariance: Any, dim: int | None) -> Covariance:
        if isinstance(covariance, Covariance):
            return covariance
        if self.positions is None:
            raise InvalidInputError(
                "a covariance that is a function or a kernel needs the sites' coordinates; "
                "give positions"
            )
        if dim not in (None, self.positions.shape[1]):
            raise InvalidInputError(
                f"the regressor was fitted to points with {dim} coordinates, and positions has "
                f"{self.positions.shape[1]}; give positions shaped (sites, {dim})"
            )
        return point_covariance(covariance, self.positions)

    def site_values(self, given: Any, name: str) -> Floats:
        """A number, an array over the sites or grid cells, or a function of `x`, at each site.

        :meta private:
        """
        if callable(given):
            if self.positions is None:
                raise InvalidInputError(
                    f"{name} is a function of position, and this {self.name} has no positions; "
                    "give one number for each site"
                )
            given = given(self.positions.T.copy())
        numbering = self.site_numbering(self.covariance.count)
        return frozen(np.array(per_site(array_with_gaps(given, name), name, *numbering)))

    @property
    def learnt_noise(self) -> float | None:
        """The noise variance of sensors that state none, if the field has learnt one.

        :meta private:
        """
        return self._noise

    def default_sensors(self) -> PointSensors | None:
        """`PointSensors` with the learnt noise, if there is one."""
        return None if self.learnt_noise is None else PointSensors(noise_variance=self.learnt_noise)

    def default_criterion(self) -> PosteriorVariance:
        """`PosteriorVariance()`."""
        return PosteriorVariance()

    def gaussian_model(self, estimate: str, prior: Any, insist: bool) -> FieldModel:
        if prior is not None:
            raise self._second_prior()
        return FieldModel(self)

    def prior_information(self, prior: Any, size: int) -> Floats:
        raise self._second_prior()

    def _second_prior(self) -> InvalidInputError:
        return InvalidInputError(
            f"a {self.name}'s covariance is its prior already; leave out prior=, and state "
            "sensors that are in place with Require"
        )

    def factors(self, estimate: str) -> Floats:
        """The identity, since a sensor reads the unknown at its own site."""
        return np.eye(self._dense_count())

    def own_prior(self) -> Floats:
        return self.covariance.block(np.arange(self._dense_count()), slice(None))

    def _dense_count(self) -> int:
        if (count := self.covariance.count) > SIZES.dense_field_sites:
            raise InvalidInputError(
                f"this criterion or sensor model needs a matrix over all {count} sites of the "
                f"{self.name}, and the limit is {SIZES.dense_field_sites}; use PosteriorVariance, "
                "InformationGain or Entropy with point or patch sensors, or fewer sites"
            )
        return count


def _axes(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{k}" for k in range(dim))


def _names(labels: Any) -> tuple[str, ...] | None:
    """The labels of a pandas axis, unless they only count."""
    if list(labels) == list(range(len(labels))):
        return None
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InvalidInputError(f"the label {twice!r} is repeated; give each its own name")
    return names


def _in_order(frame: Any, labels: Any, what: str) -> Any:
    """The rows of a pandas object in the order of `labels`, if both have names."""
    own, wanted = _names(frame.index), _names(labels)
    if own is None or wanted is None or own == wanted:
        return frame
    rows = {name: row for row, name in enumerate(own)}
    if missing := [name for name in wanted if name not in rows]:
        raise InvalidInputError(
            f"the site {missing[0]!r} is missing from {what}; label them as the covariance's "
            "columns are"
        )
    return frame.iloc[[rows[name] for name in wanted]]
