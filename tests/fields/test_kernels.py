import numpy as np
import pytest
from sklearn.gaussian_process import kernels

import optisense as osn
from optisense.gaussian.kernels import DistanceCovariance, KernelCovariance


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 3.7, 12, 15, np.inf])
def test_matern_agrees_with_scikit_learn(nu):
    r = np.geomspace(1e-8, 60, 2000)
    expected = 9 * kernels.Matern(0.7, nu=nu)(np.zeros((1, 1)), r[:, None])[0]
    matern = osn.Matern(0.7, 3, nu)
    np.testing.assert_allclose(matern(r), expected, rtol=0, atol=2e-13)
    assert matern(0) == 9
    assert matern(np.inf) == 0


def test_a_very_smooth_matern_nears_the_squared_exponential():
    r = np.linspace(0, 8, 200)
    np.testing.assert_allclose(osn.Matern(1, 1, 1e6)(r), np.exp(-(r**2) / 2), atol=1e-6)


@pytest.mark.parametrize("name", ["length", "std", "smoothness"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "1", [1, 2]])
def test_matern_names_a_bad_argument(name, value):
    with pytest.raises(osn.InvalidInputError, match=f"{name} must be one positive number"):
        osn.Matern(**{"length": 1, name: value})


def test_blocks_of_a_kernel_keep_its_white_part():
    points = np.random.default_rng(0).random((30, 2))
    points[7] = points[3]
    kernel = 2 * (kernels.RBF([0.3, 0.6]) + kernels.WhiteKernel(0.1)) + kernels.DotProduct()
    covariance, whole = KernelCovariance(kernel, points), kernel(points)
    first, second = np.array([7, 3, 20]), np.array([20, 7, 1, 7])
    np.testing.assert_allclose(covariance.block(first, second), whole[np.ix_(first, second)])
    np.testing.assert_allclose(covariance.block(first, slice(5, 25)), whole[first, 5:25])
    np.testing.assert_allclose(covariance.diagonal(), whole.diagonal())


def test_a_wide_block_is_assembled_from_pieces():
    x, first = np.linspace(0, 1, 9000), np.arange(0, 9000, 450)
    block = DistanceCovariance(osn.Matern(0.2, 1, 0.5), x[:, None]).block(first, slice(None))
    np.testing.assert_allclose(block, np.exp(-np.abs(x[first, None] - x) / 0.2))
