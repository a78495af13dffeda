"""`Auto` reaches the best known exact designs, where polishing alone stops short."""

import itertools

import numpy as np
import pytest

import optisense as osn


@pytest.mark.parametrize(
    ("levels", "factors", "runs", "repeats", "known"),
    [(5, 3, 15, 1, 3.675918), (2, 7, 34, 1, 0.922328), (101, 2, 13, 13, 0.473485)],
)
def test_best_known_designs(levels, factors, runs, repeats, known):
    reach = 2 if levels == 5 else 1
    x = np.array(list(itertools.product(np.linspace(-reach, reach, levels), repeat=factors)))
    pairs = [(i, j) for i in range(factors) for j in range(i + (levels > 2))]
    X = np.column_stack([np.ones(len(x)), x, *(x[:, i] * x[:, j] for i, j in pairs)])
    design = osn.select(osn.Regression(X), runs, sensors=osn.PointSensors(repeats=repeats))
    counts = np.bincount(design.indices, design.weights, len(X))
    assert counts.sum() == runs and counts.max() <= repeats
    assert np.linalg.det((X.T * counts) @ X) ** (1 / X.shape[1]) / runs >= known
