"""A noise covariance as users give it: a matrix over the candidates, or a function of distance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import frozen, real_array
from .._types import Floats, Rows
from ..errors import InvalidInputError

_SAMPLE = 128  # a kernel is tried on this many neighbours, and on as many sites from all over
_UNSHARED = 1e-4  # the share of a kernel's variance that is taken to be each sensor's own


class Implied(float):
    """A `noise_variance` that was not given: the least one that the other arguments imply."""


UNIT = Implied(1.0)


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    """The covariance of two arrays of sites: the shared part, plus `own` at the same site.

    `places` holds the sites' rows of the matrix `shared`, or their positions if it is a function.
    """

    shared: Any
    places: Floats | Rows
    own: Floats

    def __call__(self, first: Rows, second: Rows) -> Floats:
        if callable(self.shared):
            entries = _at(
                self.shared,
                np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in self.places.T)),
            )
        else:
            entries = self.shared[self.places[first], self.places[second]]
        return entries + (first == second) * self.own[first]


def checked_covariance(given: Any) -> tuple[Any, float]:
    """The function or the symmetrised matrix, and its least positive variance, or else 1."""
    if callable(given):
        variances = _at(given, np.zeros(2))
        _semidefinite(np.diag(variances))
    else:
        matrix = real_array(given, "noise_covariance")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
            raise InvalidInputError(
                "noise_covariance must be a square matrix or a function of distance, but has "
                f"shape {matrix.shape}; give independent noise as noise_variance="
            )
        given = _semidefinite(matrix)
        variances = given.diagonal()
    return given, float(variances[variances > 0].min()) if variances.any() else 1.0


def covariance_of(
    shared: Any, own: Floats, positions: Floats, indices: Rows, n_numbers: int
) -> NoiseCovariance:
    """A checked `noise_covariance` on the candidates `indices`, plus the variances `own`."""
    sites = np.arange(len(indices))
    if callable(shared):
        if not positions.shape[1]:
            raise InvalidInputError(
                "noise_covariance is a function of distance, and the system has no positions; "
                "give positions=, or a matrix"
            )
        covariance = NoiseCovariance(shared, np.asfortranarray(positions), own)
        near = np.argsort(np.linalg.norm(positions - positions[len(sites) // 2], axis=1))[:_SAMPLE]
        sample = np.union1d(near, sites[:: -(-len(sites) // _SAMPLE)])
        _semidefinite(covariance(sample[:, None], sample))
    elif len(shared) in (len(indices), n_numbers):
        covariance = NoiseCovariance(shared, indices if len(shared) == n_numbers else sites, own)
    else:
        grid = (
            f", or {n_numbers} x {n_numbers} (a row per grid cell)"
            if n_numbers != len(indices)
            else ""
        )
        raise InvalidInputError(
            f"noise_covariance must be {len(indices)} x {len(indices)} (a row per "
            f"candidate){grid}, but has shape {shared.shape}"
        )
    if (silent := indices[covariance(sites, sites) <= 0]).size:
        raise InvalidInputError(
            f"noise_covariance gives candidate {silent[0]} no noise; make its variance positive, "
            "or add noise_variance="
        )
    return covariance


def uncancelled(shared: Any, own: Floats | float) -> Floats | float:
    """About the least variance of each candidate's noise once that of all others is known.

    `shared` is a checked `noise_covariance`, and `own` the `noise_variance` that is added to it.
    """
    given = not isinstance(own, Implied)
    if callable(shared):  # the candidates' distances are not known here
        return own if given else _UNSHARED * own
    spread = np.sqrt(np.where(shared.diagonal() > 0, shared.diagonal(), 1.0))
    correlation = shared / spread / spread[:, None] + 1e-12 * np.eye(len(shared))
    least = shared.diagonal() / np.abs(np.linalg.inv(correlation).diagonal())
    return least + own if given and np.shape(own) in ((), least.shape) else least


def _at(engine: Any, distances: Floats) -> Floats:
    rule = (
        "noise_covariance gets an array of distances, and must return a covariance for each, "
        "as numpy.exp(-d) does"
    )
    try:
        values = engine(distances.ravel())
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{rule}; it raised {error!r}") from error
    values = real_array(values, "what noise_covariance returned")
    if values.shape not in ((), (distances.size,)):
        raise InvalidInputError(
            f"{rule}; for {distances.size} it returned the shape {values.shape}"
        )
    return np.broadcast_to(values, distances.size).reshape(distances.shape)


def _semidefinite(matrix: Floats) -> Floats:
    """Judged as a correlation, so that a fault among quiet sensors shows beside loud ones."""
    spread = np.sqrt(np.abs(matrix.diagonal()))
    spread[spread == 0] = spread.max() or 1.0
    scaled = matrix / spread / spread[:, None]
    skew = np.abs(scaled - scaled.T)
    if skew.max() > 1e-6:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InvalidInputError(
            f"noise_covariance must be symmetric, but has {matrix[i, j]:.6g} at [{i}, {j}] "
            f"and {matrix[j, i]:.6g} at [{j}, {i}]"
        )
    scaled = (scaled + scaled.T) / 2
    try:
        np.linalg.cholesky(scaled + 1e-8 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        raise InvalidInputError(
            "noise_covariance must be positive semidefinite, but its correlation matrix has the "
            f"eigenvalue {np.linalg.eigvalsh(scaled)[0]:.3g}; correct the matrix, or use a kernel "
            "such as exp(-distance / length)"
        ) from None
    return frozen((matrix + matrix.T) / 2)
