"""The examples of Ucinski's two papers."""

from functools import cache

import numpy as np
import pytest
from helpers import CRITERIA, named

import optisense as osn

holed_plate, t_plate = cache(osn.examples.holed_plate), cache(osn.examples.t_plate)


def test_table_1():
    criteria = {"D": osn.DOptimality(), "E": osn.EOptimality(), "MV": osn.MVOptimality()}
    results = osn.Study(
        holed_plate(), criteria=criteria, selectors=osn.Exchange(), n_sensors=150
    ).run()
    table = results.cross_table().to_numpy()
    assert table.argmin(axis=0).tolist() == [0, 1, 2]
    assert all(
        d.value - osn.Newton().select(d.problem).bound < 0.005 * abs(d.value) for d in results
    )
    # An independent code on a mesh of 607 nodes; the nodes are the candidates, so the mesh matters.
    independent = [[-7.224, 0.377, 0.302], [-6.925, 0.296, 0.279], [-6.920, 0.320, 0.274]]
    np.testing.assert_allclose(table, independent, rtol=0.03)


def test_exchange_separates_support_from_the_rest():
    design = osn.select(holed_plate(), 150, selector=osn.Exchange())
    factors = holed_plate().factors("parameters")
    phi = np.einsum("ika,ab,ikb->i", factors, np.linalg.inv(design.information), factors)
    outside = np.delete(phi, design.indices).max()
    assert (
        outside - phi[design.indices].min() < outside**2
    )  # the second-order effect of moving a whole sensor


def test_scanning_determinants():
    designs = [
        osn.select(t_plate(), sensors=osn.ScanningSensors(osn.CellSensors(4.3), stages))
        for stages in (1, 5)
    ]
    still, scanning = (np.linalg.det(design.information) for design in designs)
    assert (still, scanning) == pytest.approx((161, 326), rel=0.02)
    assert scanning / still == pytest.approx(2.03, abs=0.02)


@pytest.mark.parametrize("criterion", CRITERIA, ids=named)
def test_densities_are_bang_bang_and_certified(criterion):
    problem = osn.Problem(t_plate(), osn.ScanningSensors(osn.CellSensors(4.3), 5), criterion)
    design = osn.Auto().select(problem)
    (ax, bx), (ay, by) = np.diff(t_plate().mesh.p[:, t_plate().mesh.t], axis=1)
    areas = np.abs(ax * by - ay * bx)
    full = design.weights > (1 - 1e-9) * 4.3 * areas[design.indices] / areas.sum()
    assert design.efficiency > 0.999 and full.mean() > 0.97
    if (
        criterion.name == "DOptimality"
    ):  # Theorem 2: in each stage one level of phi separates full from empty
        factors = problem.sensors.factors(t_plate(), "parameters")
        phi = np.einsum(
            "ika,ab,ikb->i", factors, np.linalg.inv(design.information), factors
        ).reshape(5, -1)
        for stage, prices in enumerate(phi):
            own = design.stages == stage
            assert (
                prices[design.indices[own & full]].min()
                > 0.999 * np.delete(prices, design.indices[own]).max()
            )
