"""The prior of a scikit-learn Gaussian process, in the units of its targets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..errors import InvalidInputError

_LEAST_NOISE = 1e-10  # for an alpha of 0, as a share of the variance: scikit-learn's usual jitter


class RegressorPrior(NamedTuple):
    """What a fitted `GaussianProcessRegressor` predicts far from its training points.

    Attributes:
        kernel: Its `kernel_`, with the standardisation of ``normalize_y=True`` undone.
        mean: The constant mean.
        noise: The variance of a reading's noise, which is its `alpha`.
        dim: The number of coordinates of a point.
    """

    kernel: Any
    mean: float
    noise: float
    dim: int

    @classmethod
    def of(cls, regressor: Any, axes: tuple[str, ...]) -> RegressorPrior:
        """`axes` names the columns of the field's positions, or is empty."""
        from sklearn.gaussian_process import GaussianProcessRegressor

        if not isinstance(regressor, GaussianProcessRegressor):
            raise InvalidInputError(
                f"covariance is a {type(regressor).__name__}; give a fitted "
                "GaussianProcessRegressor itself, such as a search's best_estimator_, or a "
                "pipeline's last step with the positions as the other steps transform them"
            )
        if not hasattr(regressor, "X_train_"):
            raise InvalidInputError(
                "covariance is a GaussianProcessRegressor that is not fitted; call its fit first, "
                "or give a kernel in the field's own units"
            )
        features = tuple(getattr(regressor, "feature_names_in_", ()))
        if features != axes and set(features) == set(axes):
            raise InvalidInputError(
                f"positions has the columns {list(axes)}, and the regressor was fitted to "
                f"{list(features)}; give positions[{list(features)}]"
            )
        # No public attribute holds the standardisation. Without it, these are 0 and 1.
        means, deviations = np.ravel(regressor._y_train_mean), np.ravel(regressor._y_train_std)
        if np.ptp(means) or np.ptp(deviations):
            raise InvalidInputError(
                f"the regressor has {len(means)} targets, each with its own mean and variance, "
                "and a field has one; fit it to one column of y"
            )
        unit = float(deviations[0]) ** 2
        noise = np.mean(regressor.alpha)
        noise = noise or _LEAST_NOISE * regressor.kernel_.diag(regressor.X_train_).mean()
        kernel = unit * regressor.kernel_
        return cls(kernel, float(means[0]), unit * float(noise), regressor.n_features_in_)
