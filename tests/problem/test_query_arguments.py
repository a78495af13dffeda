import numpy as np
import pytest

import optisense as osn


@pytest.fixture
def problem():
    return osn.Problem(osn.Regression([[1, 0], [0, 1], [2, 0]]), n_sensors=2)


@pytest.mark.parametrize("below", [np.nan, "1", None])
def test_below_must_be_a_number(problem, below):
    with pytest.raises(osn.InvalidInputError, match="below must be a number"):
        problem.best_addition([1], below=below)
