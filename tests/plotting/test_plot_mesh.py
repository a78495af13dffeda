import dataclasses
from contextlib import nullcontext

import numpy as np
import pytest
import skfem
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import optisense as osn

GRID = np.linspace(0, 1, 6)
MESHES = {
    "line": skfem.MeshLine(GRID),
    "triangle": skfem.MeshTri.init_tensor(GRID, GRID),
    "quad": skfem.MeshQuad.init_tensor(GRID, GRID),
    "tetrahedron": skfem.MeshTet.init_tensor(GRID, GRID, GRID[:2]),
    "hexahedron": skfem.MeshHex.init_tensor(GRID, GRID, GRID[:2]),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def plate(kind):
    mesh = MESHES[kind]
    hole = np.abs(mesh.p[:2, mesh.t].mean(axis=1) - 0.5).max(axis=0) < 0.1
    # A hole cuts a line in two.
    with pytest.warns(UserWarning, match="2 disconnected") if kind == "line" else nullcontext():
        return osn.HeatPlate(
            mesh.remove_elements(np.flatnonzero(hole)),
            0.1,
            source=lambda x, t, theta: theta[0] * x[0] + theta[1] * t,
            theta=[1, 1],
            boundary={},
            n_steps=6,
        )


def sensors(ax):
    return next(item for item in ax.collections if item.get_label() == "sensors")


def pixel(ax, point):
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())
    x, y = ax.transData.transform(point)
    return picture[len(picture) - 1 - int(y), int(x), :3].tolist()


@pytest.mark.parametrize(("criterion", "power"), [(osn.DOptimality(), -1), (osn.AOptimality(), -2)])
def test_the_backdrop_is_the_sensitivity_function_of_the_design(criterion, power):
    system = plate("triangle")
    design = osn.select(system, 4, criterion=criterion)
    ax, Z = design.plot(), system.factors("parameters")
    expected = np.einsum("irm,mk,irk->i", Z, np.linalg.matrix_power(design.information, power), Z)
    assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-8)
    assert_array_equal(sensors(ax).get_offsets(), design.positions)


@pytest.mark.parametrize(
    ("kind", "model", "count"),
    [
        ("quad", osn.PointSensors(), 3),
        ("triangle", osn.PointSensors([[0.1, 0.1], [0.9, 0.2], [0.5, 0.9]]), 2),
        ("triangle", osn.CellSensors(3), None),
    ],
)
def test_a_hole_stays_empty(kind, model, count):
    ax = osn.select(plate(kind), count, sensors=model).plot()
    assert pixel(ax, (0.5, 0.5)) == [255] * 3 != pixel(ax, (0.5, 0.3))


def test_a_curve_breaks_at_a_gap_in_the_mesh():
    x = osn.select(plate("line"), 2).plot().lines[0].get_xdata()
    assert_allclose(x, np.insert(GRID, 3, np.nan))


@pytest.mark.parametrize("kind", ["line", "triangle", "quad"])
def test_cells_are_shaded_by_weight_over_cap(kind):
    system = plate(kind)
    design = osn.select(system, sensors=osn.CellSensors(2.3))
    cells = sensors(design.plot())
    assert_allclose(
        cells.get_facecolor()[:, 3], design.weights * system.mesh.nelements / 2.3, atol=0.005
    )
    assert_allclose(
        [path.vertices[:-1, 0].mean() for path in cells.get_paths()], design.positions[:, 0]
    )


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
def test_a_solid_is_drawn_in_3d_or_from_above(kind):
    design = osn.select(plate(kind), sensors=osn.CellSensors(4))
    solid, flat = design.plot(), design.plot(pyplot.subplots()[1])
    solid.figure.canvas.draw()
    assert solid.name == "3d"
    assert pixel(flat, (0.5, 0.5)) == [255] * 3
    red, green, _ = pixel(flat, design.positions[design.weights.argmax(), :2] + 0.02)
    assert red > 2 * green


@pytest.mark.parametrize("given", [False, True])
def test_each_stage_has_a_panel_on_one_scale(given):
    design = osn.select(
        plate("quad"), 2, sensors=osn.ScanningSensors(osn.PointSensors(), [0, 0.25, 1])
    )
    ax = design.plot(pyplot.subplots()[1] if given else None)
    panels = (ax.child_axes if given else ax.figure.axes)[:2]
    assert [panel.get_title() for panel in panels] == ["t = 0 to 0.25", "t = 0.25 to 1"]
    values = np.array([panel.collections[0].get_array() for panel in panels])
    for stage, panel in enumerate(panels):
        assert panel.collections[0].get_clim() == (values.min(), values.max())
        assert_array_equal(sensors(panel).get_offsets(), design.positions[design.stages == stage])


def test_a_density_without_a_mesh_shades_its_sites():
    points = np.random.default_rng(0).random((20, 2))
    design = osn.select(osn.Regression(points, positions=points), sensors=osn.CellSensors(3))
    assert_allclose(
        sensors(design.plot()).get_facecolor()[:, 3], design.weights * 20 / 3, atol=0.005
    )


def test_history_shows_the_finite_values_and_the_bound():
    design = osn.select(
        osn.Regression(np.random.default_rng(0).normal(size=(30, 3))), 6, selector=osn.Greedy()
    )
    ax = design.plot_history()
    search, returned, bound = ax.lines
    assert_array_equal(search.get_ydata(), [np.nan, np.nan, *design.history[2:]])
    assert (returned.get_ydata()[0], bound.get_ydata()[0]) == (design.value, design.bound)
    assert "infinite" in [text.get_text() for text in ax.get_legend().get_texts()]
    bare = dataclasses.replace(design, history=(), bound=None).plot_history()
    assert [line.get_ydata()[0] for line in bare.lines] == [design.value] * 2
    with pytest.raises(osn.InvalidInputError, match="one flat"):
        design.plot_history(pyplot.subplots(2)[1])
