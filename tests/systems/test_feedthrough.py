import warnings

import control
import numpy as np
import pytest
from scipy import signal

import optisense as osn

PARTS = -np.eye(2), np.ones((2, 1)), np.eye(2)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace, signal.lti, signal.dlti])
def test_only_a_feedthrough_that_is_dropped_warns(make):
    model = make(*PARTS, [[0], [1e-9]])
    with pytest.warns(UserWarning, match="D is not zero") as caught:
        osn.LTISystem(model)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        osn.LTISystem(make(*PARTS, np.zeros((2, 1))))
        osn.LTISystem(model, C=[[1, 1]])
