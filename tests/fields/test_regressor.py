"""A field from a fitted Gaussian process, against scikit-learn's own predictions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline

import optisense as osn

SITES = np.random.default_rng(0).random((14, 2))
TRAINED = np.arange(5)
Y = 3 + np.sin(4 * SITES[TRAINED, 0])
KERNEL = 2 * kernels.Matern([0.3, 0.6])


def fitted(y=Y, kernel=KERNEL, X=SITES[TRAINED], normalize_y=True, **options):
    model = GaussianProcessRegressor(kernel, normalize_y=normalize_y, optimizer=None, **options)
    return model.fit(X, y)


@pytest.mark.parametrize("kernel", [KERNEL, KERNEL + kernels.WhiteKernel(0.1)])
@pytest.mark.parametrize(("normalize_y", "unit"), [(False, 1), (True, 1e-6), (True, 1e6)])
def test_the_prior_is_what_the_regressor_predicts_far_away(kernel, normalize_y, unit):
    model = fitted(unit * Y[:, None], kernel, normalize_y=normalize_y)
    mean, covariance = model.predict(SITES + 1e3, return_cov=True)
    field = osn.GaussianField(model, SITES)
    np.testing.assert_allclose(field.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(field.own_prior(), covariance, rtol=1e-9)
    assert not osn.GaussianField(model, SITES, mean=0).mean.any()


@pytest.mark.parametrize("alpha", [0, 1e-10, 0.05, np.full(5, 0.05)])
def test_sensors_at_the_training_points_leave_the_regressor_s_variance(alpha):
    model = fitted(100 * Y, alpha=alpha)
    design = osn.Problem(osn.GaussianField(model, SITES), n_sensors=5).evaluate(TRAINED)
    variances = model.predict(SITES, return_cov=True)[1].diagonal()
    assert design.value == pytest.approx(variances.mean(), rel=1e-8)


def test_the_regressor_settles_the_layout_and_the_order_of_columns():
    assert np.array_equal(osn.GaussianField(fitted(), SITES.T).positions, SITES)
    table = pd.DataFrame(SITES, columns=["east", "north"])
    model = fitted(X=table[:5])
    with pytest.raises(osn.InvalidInputError, match=r"give positions\[\['east', 'north'\]\]"):
        osn.GaussianField(model, table[["north", "east"]])
    assert osn.GaussianField(model, table).site_grid.axes == ("east", "north")


@pytest.mark.parametrize(
    ("model", "positions", "cause"),
    [
        (fitted(np.c_[Y, 2 * Y]), SITES, "one column of y"),
        (fitted(kernel=kernels.RBF()), SITES[:, 0], "2 coordinates"),
        (fitted(), None, "give positions"),
        (make_pipeline(fitted()), SITES, "last step"),
    ],
)
def test_errors_name_the_cause(model, positions, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.GaussianField(model, positions)
