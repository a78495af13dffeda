"""Quadratic meshes, Abaqus decks, and meshes that are not joined up."""

import warnings

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio

import optisense as osn
from optisense.systems.pde.mesh import load_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WALL = {"boundary": {"hot": 1, "cold": 0}, "horizon": 100, "n_steps": 40}


def quadratic(name):
    mesh = getattr(skfem, f"Mesh{name}2").from_mesh(getattr(skfem, f"Mesh{name}")().refined(1))
    ends = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}
    halves = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    return mesh.with_boundaries(ends).with_subdomains(halves)


def assert_two_layers(system):
    exact = np.interp(system.positions[:, 0], [0, 0.5, 1], [1, 0.75, 0])
    np.testing.assert_allclose(system.solve()[-1], exact, atol=1e-8)
    assert system.site_areas().sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["Tri", "Quad", "Tet", "Hex"])
def test_a_quadratic_mesh_keeps_its_nodes_names_and_cell_data(tmp_path, name):
    mesh = quadratic(name)
    k = np.where(mesh.p[0, mesh.t].mean(axis=0) < 0.5, 3.0, 1.0)
    mesh.save(tmp_path / "m.vtu", cell_data={"k": [k]})
    mesh.save_npz(tmp_path / "m.npz")
    for given, conductivity in (
        (mesh, k),
        (tmp_path / "m.vtu", "k"),
        (tmp_path / "m.npz", {"a": 3, "b": 1}),
    ):
        system = osn.HeatPlate(given, conductivity, **WALL)
        np.testing.assert_array_equal(system.positions, mesh.p.T)
        assert_two_layers(system)


def test_a_curved_boundary_is_followed_through_its_middle_nodes():
    disc = osn.HeatPlate(skfem.MeshTri2.init_circle(1), 1)
    assert disc.site_areas().sum() == pytest.approx(8 * np.sin(np.pi / 8))


def rows(table):
    return "".join(f"{i}, {', '.join(map(str, row))}\n" for i, row in enumerate(table.tolist(), 1))


@pytest.mark.parametrize(("name", "element", "size"), [("Quad", "DC2D8", 8), ("Hex", "DC3D20", 20)])
def test_serendipity_cells_get_centres_after_the_nodes_of_the_file(tmp_path, name, element, size):
    data = to_meshio(quadratic(name))
    used, cells = np.unique(data.cells[0].data[:, :size], return_inverse=True)
    points, cells = data.points[used], cells.reshape(-1, size)
    text = f"*Node\n{rows(points)}*Element, type={element}\n{rows(cells + 1)}"
    for key, x in ("hot", 0), ("cold", 1):
        text += f"*Nset, nset={key}\n{', '.join(map(str, 1 + np.flatnonzero(points[:, 0] == x)))}\n"
    (tmp_path / "m.inp").write_text(text)
    k = np.where(points[cells, 0].mean(axis=1) < 0.5, 3, 1)
    with pytest.warns(UserWarning, match=f"{len(data.points) - len(used)} are added"):
        system = osn.HeatPlate(tmp_path / "m.inp", k, **WALL)
    np.testing.assert_array_equal(system.positions[: len(used)], points)
    assert {*map(tuple, system.positions)} == {*map(tuple, data.points)}
    assert_two_layers(system)


PART = """*Part, name=Tile
*Node
1, 0., 0.
2, 1., 0.
3, 1., 1.
7, 0., 1.
** a comment within the data
*Element, type=DC2D4, elset=All
5, 1, 2,
3, 7
*Nset, nset=Foot, generate
1, 2, 1
*Nset, nset=Corner
7,
*Solid Section, elset=ALL, material=Steel
*End Part
"""
ASSEMBLY = """*Include, input=part.inp
*Assembly, name=Assembly
*Instance, name=West, part=TILE
*End Instance
*Instance, name=East, part=Tile
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Nset, nset=Hot, instance=West
1, 7
*Surface, type=ELEMENT, name=Skin
East.All, S2
*End Assembly
"""


def test_a_deck_keeps_its_instances_sets_and_surfaces(tmp_path):
    (tmp_path / "part.inp").write_text(PART)
    (tmp_path / "m.inp").write_text(ASSEMBLY)
    mesh = load_mesh(tmp_path / "m.inp")
    placed = [[0, 1, 1, 0, 3, 3, 2, 2], [0, 0, 1, 1, 0, 1, 1, 0]]
    np.testing.assert_allclose(mesh.p, placed, atol=1e-14)
    nodes = {key: set(mesh.facets[:, facets].flat) for key, facets in mesh.boundaries.items()}
    assert nodes["Hot"] == nodes["left"] == {0, 3} and nodes["Skin"] == {5, 6}
    assert nodes["Foot"] == {0, 1, 4, 5} and nodes["East.Foot"] == {4, 5}
    cells = {key: members.tolist() for key, members in mesh.subdomains.items()}
    assert cells["Steel"] == cells["All"] == [0, 1] and cells["East"] == cells["East.All"] == [1]
    with pytest.raises(osn.InvalidInputError, match="'Corner' holds no whole side"):
        osn.HeatPlate(tmp_path / "part.inp", 1, boundary={"Corner": 1})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_deck_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "m.inp").write_text(PART.replace("Steel", "Dämmung"), encoding, newline="\r\n")
    assert load_mesh(tmp_path / "m.inp").subdomains["Dämmung"].tolist() == [0]


@pytest.mark.filterwarnings("error")
def test_a_code_page_matters_only_in_names(tmp_path):
    (tmp_path / "m.inp").write_text("*Heading\nWärme\n** Träger\n" + PART, "cp1252")
    assert "Steel" in load_mesh(tmp_path / "m.inp").subdomains
    (tmp_path / "m.inp").write_text(PART.replace("Steel", "Dämmung"), "cp1252")
    with pytest.warns(UserWarning, match="line 15 .* is not UTF-8"):
        load_mesh(tmp_path / "m.inp")


def test_parts_with_no_assembly_stand_where_they_were_drawn(tmp_path):
    (tmp_path / "m.inp").write_text(PART + PART.replace("Tile", "Far").replace(", 0., ", ", 2., "))
    with pytest.warns(UserWarning, match="2 disconnected pieces"):
        plate = osn.HeatPlate(tmp_path / "m.inp", {"Tile": 1, "Far": 2}, boundary={})
    assert plate.positions[:, 0].tolist() == [0, 1, 1, 0, 2, 1, 1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DC2D4", "DCAX4", "element type DCAX4 is unsupported"),
        ("*Element,", "*Ngen\n1, 7\n*Element,", r"\*NGEN generates"),
        ("3, 7\n", "3, 8\n", "node or set 8, which is undefined"),
        ("*End Part", "", r"cut short: \*End Part is missing"),
        ("*End Part", "*Include, input=m.inp", "includes itself"),
    ],
)
def test_a_deck_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "m.inp").write_text(PART.replace(old, new))
    with pytest.raises(osn.InvalidInputError, match=message):
        load_mesh(tmp_path / "m.inp")


def test_cell_data_follows_a_quadrilateral_that_is_halved(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    meshio.Mesh(np.array(points, float), cells, cell_data={"c": [[3.0], [8.0]]}).write(
        tmp_path / "m.vtu"
    )
    for capacity in "c", [3, 8]:
        plate = osn.HeatPlate(tmp_path / "m.vtu", 1, capacity=capacity, boundary={})
        assert plate.E.sum() == pytest.approx(3 + 8 / 2)


def test_unmerged_nodes_draw_a_warning():
    block = skfem.MeshTri().refined(2)
    mesh = skfem.MeshTri(np.c_[block.p, block.p + [[1 + 1e-7], [0]]], np.c_[block.t, block.t + 25])
    with pytest.warns(UserWarning, match="5 pairs of nodes coincide.* 2 disconnected pieces"):
        osn.HeatPlate(mesh, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        osn.HeatPlate(skfem.MeshLine(np.geomspace(1e-9, 1, 30)), 1)
