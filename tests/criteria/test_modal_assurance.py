"""The modal assurance criterion and its picture, against the definition."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest

import optisense as osn
from optisense.plotting import plot_mac

SHAPES = np.random.default_rng(0).standard_normal((8, 3, 4)) * [1e-9, 1, 1e3, 1e9]


def mac(shapes):
    modes = shapes.reshape(-1, shapes.shape[-1]).T
    return np.array([[(a @ b) ** 2 / (a @ a) / (b @ b) for a in modes] for b in modes])


def worst(shapes):
    return np.triu(mac(shapes), 1).max()


@pytest.mark.parametrize(
    "system, sensors, shapes",
    [
        (osn.Regression(SHAPES), None, SHAPES),
        (osn.Regression(SHAPES.reshape(24, 4)), osn.VectorSensors(components=3), SHAPES),
        (osn.Regression(SHAPES[:, 0]), osn.PointSensors(noise_variance=range(1, 9)), SHAPES[:, 0]),
        (
            osn.Regression(SHAPES, np.arange(8)),
            osn.PointSensors(points=[7, 5, 3, 1]),
            SHAPES[::-2],
        ),
    ],
)
def test_the_best_layout_is_that_of_brute_force(system, sensors, shapes):
    design = osn.select(system, 3, sensors=sensors, criterion=osn.ModalAssurance())
    least = min(worst(shapes[list(sites)]) for sites in combinations(range(len(shapes)), 3))
    assert design.value == pytest.approx(least) == worst(shapes[design.indices])


def test_a_structure_is_scored_on_its_modes_and_an_unseen_one_counts_as_the_worst():
    K = 2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)
    criterion = osn.ModalAssurance().bind(osn.SecondOrderSystem(np.eye(7), K, modes=4))
    exact = np.sin(np.pi / 8 * np.outer(np.arange(1, 8), np.arange(1, 5)))
    assert criterion.matrix([0, 2, 5]) == pytest.approx(mac(exact[[0, 2, 5]]))
    assert criterion.score(np.arange(7)) == pytest.approx(0)
    assert criterion.score([1, 3, 5]) == 1  # the nodes of the fourth mode


@pytest.mark.parametrize(
    "system, message",
    [
        (osn.RandomLTI(2, 4), "needs mode shapes"),
        (osn.Regression(np.ones((4, 1))), "there is one"),
        (osn.Regression(np.ones((4, 2)) * [1, 0]), "mode 1 is zero"),
    ],
)
def test_systems_without_modes_to_compare_are_refused(system, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.select(system, 2, criterion=osn.ModalAssurance())


def test_the_picture_shows_the_matrix_of_any_design():
    design = osn.select(osn.Regression(SHAPES), 2)
    ax = plot_mac(design)
    assert np.asarray(ax.images[0].get_array()) == pytest.approx(mac(SHAPES[design.indices]))
    assert f"{worst(SHAPES[design.indices]):.2g}" in ax.get_title()
    plt.close(ax.figure)
