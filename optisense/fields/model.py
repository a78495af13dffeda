"""What a problem computes with on a `GaussianField`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..gaussian.kernels import PointCovariance
from ..gaussian.readings import GaussianReadings, Target, Weight
from ..gaussian.sites import SiteReadings
from ..linalg.cholesky import lapack
from ..systems.gaussian import GaussianModel
from ..systems.observation import ObservationOperator
from ..systems.weights import site_weights

if TYPE_CHECKING:
    from .field import GaussianField


class FieldModel(GaussianModel):
    """The unknowns are the values of `field` at its sites."""

    simultaneous_readings = True

    def __init__(self, field: GaussianField) -> None:
        self.field, self.n_unknowns = field, field.covariance.count
        self.positions, self.site_grid = field.positions, field.site_grid
        self.learnt_noise = field.learnt_noise

    @property
    def name(self) -> str:
        return self.field.name

    def factors(self, estimate: str) -> Floats:
        return self.field.factors(estimate)

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.field.site_numbering(count)

    def site_areas(self) -> Floats | None:
        return self.field.site_areas()

    def readings(self, observation: ObservationOperator) -> GaussianReadings:
        from scipy import sparse

        covariance, mixing = self.field.covariance, observation.mixing
        if observation.times is not None:
            raise InvalidInputError(f"a {self.name} does not change in time; leave out times=")
        if observation.points is None:
            return SiteReadings(covariance, mixing)
        columns, others = self._located(observation.points)
        shape = len(columns), self.n_unknowns + len(others)
        picking = sparse.csr_array((np.ones(shape[0]), (np.arange(shape[0]), columns)), shape)
        mixing = picking if mixing is None else mixing @ picking
        if not len(others):
            return SiteReadings(covariance, mixing)
        assert isinstance(covariance, PointCovariance)
        wider = covariance.at(np.vstack([covariance.positions, others]))
        return ReadingsBetweenSites(covariance, SiteReadings(wider, mixing))

    def _located(self, points: Floats) -> tuple[Rows, Floats]:
        """Each point's number, and the points that are no sites, which are numbered after those."""
        from scipy.spatial import KDTree

        sites = self.site_positions(self.n_unknowns)
        anywhere = isinstance(self.field.covariance, PointCovariance)
        if not anywhere or points.shape[1] != sites.shape[1]:
            return self.matching_sites(sites, points), points[:0]
        distance, numbers = KDTree(sites).query(points)
        apart = distance > 1e-12 * np.abs(sites).max()
        others, which = np.unique(points[apart], axis=0, return_inverse=True)
        numbers[apart] = self.n_unknowns + which.ravel()
        return numbers, others

    def mean_weight(self, weight: Any) -> Weight:
        return site_weights(self, self.n_unknowns, weight)

    def trace_weight(self) -> Weight:
        return np.ones(self.n_unknowns)

    def prior_logdet(self) -> float:
        remedy = "use InformationGain(), which ranks layouts as DOptimality does"
        if (matrix := self.field.covariance.whole()) is None:
            raise InvalidInputError(
                "the determinant of a covariance is computed on at most "
                f"{SIZES.whole_kernel_sites} sites, and this one has {self.n_unknowns}; {remedy}"
            )
        L, failed = lapack().dpotrf(matrix, lower=1)
        # A pivot is the variance that a site keeps given those before it.
        pivots = L.diagonal() ** 2
        if failed or (pivots <= 1e-14 * len(L) * matrix.diagonal()).any():
            raise InvalidInputError(
                f"the covariance is singular, so it has no log determinant; {remedy}"
            )
        return float(np.log(pivots).sum())

    def prior_mean(self, given: Any = None) -> Floats:
        return self.field.mean if given is None else self.field.site_values(given, "prior_mean")

    def mean_readings(self, observation: ObservationOperator, mean: Floats) -> Floats:
        if observation.points is not None:
            numbers, others = self._located(observation.points)
            mean = np.concatenate([mean, self._mean_between(others, mean)])[numbers]
        return observation.mixed(mean)[:, None]

    def _mean_between(self, points: Floats, mean: Floats) -> Floats:
        """The mean between the sites: the field's own function, or else interpolated."""
        from scipy.interpolate import RBFInterpolator

        if not len(points) or not np.ptp(mean):
            return np.full(len(points), mean[0])
        if self.field.mean_function is not None and np.array_equal(mean, self.field.mean):
            return np.broadcast_to(self.field.mean_function(points.T.copy()), len(points))
        sites, first = np.unique(self.site_positions(), axis=0, return_index=True)
        return RBFInterpolator(sites, mean[first], neighbors=30, kernel="linear")(points)

    def as_field(self, values: Floats, deviation: bool = False) -> Floats:
        numbers, size = self.site_numbering(self.n_unknowns)
        field = np.full((*values.shape[:-1], size), np.nan)
        field[..., numbers] = values
        grid = self.site_grid
        return field if grid is None else field.reshape(*values.shape[:-1], *grid.backdrop.shape)


class ReadingsBetweenSites(SiteReadings):
    """Readings of a `wider` field, whose first sites are those of `covariance`, the unknowns."""

    def __init__(self, covariance: PointCovariance, wider: SiteReadings) -> None:
        super().__init__(covariance)
        self.wider, self.count = wider, wider.count

    def rows(self, sites: Rows) -> Floats:
        return self.wider.rows(sites)

    def block(self, sites: Rows) -> Floats:
        return self.wider.block(sites)

    def diagonal(self) -> Floats:
        return self.wider.diagonal()

    def cross(self, sites: Rows) -> Floats:
        return self.wider.cross(sites)[:, : self.n_unknowns]

    def make_target(self, weight: Weight) -> Target:
        return self.wider.make_target(np.pad(weight, (0, self.wider.n_unknowns - len(weight))))
