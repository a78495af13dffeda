"""Coordinates that come first are understood, warned of or refused, and never misread silently."""

import numpy as np
import pandas as pd
import pytest
import skfem

import optisense as osn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MATERN = osn.Matern(0.3)
AXES = np.linspace(0, 1, 5), np.linspace(0, 2, 4), np.linspace(1, 2, 3)
X, Y = np.meshgrid(*AXES[:2])
POINTS = np.c_[X.ravel(), Y.ravel()]
MESHES = {
    "tuple": np.meshgrid(*AXES[:2]),
    "list": list(np.meshgrid(*AXES[:2], indexing="ij")),
    "stacked": np.array(np.meshgrid(*AXES[:2])),
    "sparse": np.meshgrid(*AXES[:2], sparse=True),
    "three axes": np.meshgrid(*AXES),
    "three sparse axes": np.ogrid[:2, :3, :4],
    "as many points as axes": np.mgrid[:3, :3, :3],
    "two by two": np.mgrid[:2, :2],
    "four axes": np.mgrid[:2, :2, :2, :2],
    "a plane in space": [X, Y, 0 * X],
}


def snapshots(shape):
    return np.random.default_rng(0).normal(size=(8, *shape))


def line(x, t, theta):
    return theta[0] * x[0] + theta[1] * x[1]


# Each gives the positions that a part has made of its input, for sites on a grid of some shape.
COUNTED = {
    "matrix": lambda given, shape: osn.GaussianField(np.eye(np.prod(shape)), given).positions,
    "Regression": lambda given, shape: osn.Regression(np.eye(np.prod(shape)), given).positions,
    "LTISystem": lambda given, shape: (
        osn.LTISystem(-np.eye(np.prod(shape)), positions=given).positions
    ),
    "PODROM": lambda given, shape: osn.PODROM(snapshots(shape), 2, positions=given).positions,
    "flat PODROM": lambda given, shape: (
        osn.PODROM(snapshots([np.prod(shape)]), 2, positions=given).positions
    ),
}
OPEN = {
    "kernel": lambda given, shape: osn.GaussianField(MATERN, given).positions,
    "ParametricModel": lambda given, shape: osn.ParametricModel(line, [1, 1], given, [0]).positions,
}
SENSORS = {
    "points": lambda given, shape: osn.PointSensors(given).points,
    "patches": lambda given, shape: osn.PatchSensors(0.3, given).points,
}
PARTS = COUNTED | OPEN | SENSORS
FIRST = {
    "vectors": [X.ravel(), Y.ravel()],
    "mesh.p": skfem.MeshTri.init_tensor(*AXES[:2]).p,
    "curved grid": [X + Y, X * Y],
}


def turned(given):
    return np.stack(given, axis=-1)


@pytest.mark.parametrize("part", PARTS)
def test_a_mesh_grid_is_a_grid_in_both_layouts(part):
    for name, mesh in MESHES.items():
        last = np.stack(np.broadcast_arrays(*mesh), axis=-1)
        for given in mesh, last:
            found = PARTS[part](given, last.shape[:-1])
            assert np.array_equal(found, last.reshape(-1, len(mesh))), name


def test_a_field_keeps_the_grid_for_maps_and_constraints():
    field = osn.GaussianField(MATERN, (X, Y))
    design = osn.select(
        field, 2, constraints=[osn.Exclude(X < 0.7), osn.Exclude(lambda x: x[1] > 1)]
    )
    assert field.site_grid.backdrop.shape == X.shape
    assert (design.positions[:, 0] > 0.7).all() and (design.positions[:, 1] < 1).all()
    fitted = osn.GaussianField.fit(snapshots(X.shape), positions=MESHES["sparse"])
    assert np.array_equal(fitted.positions, POINTS)


@pytest.mark.parametrize("layout", FIRST)
@pytest.mark.parametrize("part", COUNTED)
def test_the_number_of_sites_settles_the_layout(part, layout):
    given = FIRST[layout]
    assert np.array_equal(COUNTED[part](given, X.shape), turned(given).reshape(-1, 2))


@pytest.mark.parametrize("layout", FIRST)
@pytest.mark.parametrize("part", OPEN)
def test_an_open_layout_gets_a_warning_whose_remedies_work(part, layout):
    given = FIRST[layout]
    with pytest.warns(UserWarning, match="give numpy.stack.*DataFrame"):
        as_it_is = OPEN[part](given, None)
    assert OPEN[part](turned(given), None).shape == (20, 2)
    assert np.array_equal(OPEN[part](pd.DataFrame(as_it_is), None), as_it_is)


@pytest.mark.parametrize("part", PARTS)
def test_few_points_in_many_variables_stay_as_they_are(part):
    for count in (4, 10) if part in OPEN else (2, 3, 4, 10):
        given = np.random.default_rng(0).random((count, 10))
        assert np.array_equal(PARTS[part](given, (count,)), given)


@pytest.mark.parametrize("layout", FIRST)
@pytest.mark.parametrize("sensors", [osn.PointSensors, lambda at: osn.PatchSensors(2.0, at)])
def test_sensors_points_in_columns_are_refused(sensors, layout):
    field, given = osn.GaussianField(MATERN, POINTS), FIRST[layout]
    with pytest.raises(osn.InvalidInputError, match=r"give numpy.stack\(points, axis=-1\)"):
        osn.Problem(field, sensors(given), n_sensors=2).evaluate([0, 1])
    assert len(osn.Problem(field, sensors(turned(given)), n_sensors=2).candidates) == 20


@pytest.mark.parametrize("part", PARTS)
def test_the_axes_of_a_grid_are_refused(part):
    with pytest.raises(osn.InvalidInputError, match="numpy.meshgrid"):
        PARTS[part](AXES[:2], (5, 4))


def test_a_grid_must_lie_as_the_snapshots_do():
    with pytest.raises(osn.InvalidInputError, match='indexing="ij"'):
        osn.PODROM(snapshots((5, 4)), 2, positions=(X, Y))
