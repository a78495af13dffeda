"""Absurd sizes are refused by name, before anything of that size is made."""

import numpy as np
import pytest
from scipy import sparse

import optisense as osn
from optisense import _checks, examples
from optisense.cli import main, shapes


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(_checks, "memory", lambda: 2**30)


def plate(cells=4, **options):
    return osn.HeatPlate(
        shapes.rectangle(cells=cells), lambda theta: theta[0], theta=[1], source=1, **options
    )


MAKERS = [
    ("n_states", lambda n: osn.RandomLTI(n, 3)),
    ("n_candidates", lambda n: osn.RandomLTI(3, n)),
    ("n_steps", lambda n: plate(n_steps=n)),
    ("stages", lambda n: osn.ScanningSensors(osn.PointSensors(), n)),
    ("knots", lambda n: osn.Vehicle(np.add, [(0, 1)], knots=n)),
    ("resolution", lambda n: osn.Problem(plate(), osn.MobileSensors(1, resolution=n))),
    ("resolution", examples.holed_plate),
    ("resolution", examples.t_plate),
    ("resolution", examples.moving_source),
    ("resolution", examples.advection_1d),
    ("cells", lambda n: shapes.interval(cells=n)),
]


@pytest.mark.parametrize("size", [10**8, 10**18, 10**400])
@pytest.mark.parametrize(("key", "make"), MAKERS)
def test_an_absurd_argument(key, make, size):
    with pytest.raises(osn.InvalidInputError, match=key):
        make(size)


def test_sizes_that_are_too_large_only_together():
    with pytest.raises(osn.InvalidInputError, match="n_steps=1000000 is too large"):
        plate(20, n_steps=10**6)
    with pytest.raises(osn.InvalidInputError, match="stages=100000, for 441 sites"):
        osn.Problem(plate(20), osn.ScanningSensors(osn.PointSensors(), 10**5), n_sensors=2)


def test_a_huge_matrix_that_holds_next_to_nothing(tmp_path, capsys):
    for A in (
        sparse.coo_array(([-1.0], ([0], [0])), (10**8, 10**8)),
        np.broadcast_to(1.0, (10**6, 10**6)),
    ):
        with pytest.raises(osn.InvalidInputError, match=r"A, shaped .* is too large"):
            osn.LTISystem(A)
    (tmp_path / "A.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{10**8} {10**8} 1\n1 1 -1\n"
    )
    assert main(["select", str(tmp_path / "A.mtx"), "-n", "2"]) == 1
    assert "A, shaped (100000000, 100000000), is too large" in capsys.readouterr().err
