"""Time limits, Ctrl-C and progress, on a clock that counts its own readings."""

import itertools
import types
from unittest import mock

import numpy as np
import pytest

import optisense as osn
from optisense import _watch


def counting_clock(interrupt_at=None):
    ticks = itertools.count()

    def perf_counter():
        if (now := next(ticks)) == interrupt_at:
            raise KeyboardInterrupt
        return now

    return mock.patch.object(_watch, "time", types.SimpleNamespace(perf_counter=perf_counter))


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    system = osn.Regression(rng.normal(size=(40, 2, 5)), rng.random((40, 2)))
    rules = [osn.Require([3]), osn.MinDistance(0.1)]
    return osn.Problem(system, criterion=osn.AOptimality(), n_sensors=5, constraints=rules)


@pytest.fixture(scope="module")
def optimum(problem):
    return osn.Exhaustive().select(problem).value


@pytest.mark.parametrize("moment", [1, 4, 12, 20, 30, 45])
def test_a_search_that_is_cut_short_gives_a_design_and_a_valid_bound(problem, optimum, moment):
    with counting_clock():
        timed = osn.Auto(time_limit=moment).select(problem)
    with counting_clock(interrupt_at=moment):
        interrupted = osn.Auto().select(problem)
    for design, word in (timed, "time_limit"), (interrupted, "interrupted"):
        assert design.outcome is osn.Outcome.STOPPED and word in design.reason
        assert design.bound <= optimum <= design.value * (1 + 1e-12) < np.inf
        assert design.value == pytest.approx(problem.evaluate(design.indices).value)


def test_ctrl_c_ends_a_whole_study(problem):
    with counting_clock(interrupt_at=3), pytest.raises(KeyboardInterrupt):
        osn.Study(problem.system, n_sensors=[5, 6]).run()


def test_a_density_stops_at_its_limit():
    problem = osn.Problem(osn.RandomLTI(6, 3000), osn.CellSensors(max_density=5))
    with counting_clock():
        design = osn.Auto(time_limit=0).select(problem)
    best = osn.Auto().select(problem)
    assert design.bound <= best.value < design.value


def test_progress_is_shown_only_on_request_away_from_a_terminal(problem, capsys):
    with counting_clock():
        quiet = osn.Auto().select(problem)
        assert not capsys.readouterr().err
        shown = osn.Auto(progress=True).select(problem)
    assert f"best {shown.value:.6g}, bound" in capsys.readouterr().err
    assert shown.indices.tolist() == quiet.indices.tolist()
