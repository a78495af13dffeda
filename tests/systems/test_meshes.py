"""Reading meshes, and finding points in them."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import meshio
import numpy as np
import pytest
import skfem
import skfem.io.json
import skfem.io.meshio
from hypothesis import given
from hypothesis import strategies as st

import optisense as osn
from optisense.systems.pde.mesh import load_mesh

# A quadrilateral and two triangles on [0, 2] x [0, 1]. Node 1 belongs to no cell, and group 7 has
# no name.
MIXED = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée"
2 1 "plate"
$EndPhysicalNames
$Nodes
7
1 5 5 0
2 0 0 0
3 1 0 0
4 2 0 0
5 0 1 0
6 1 1 0
7 2 1 0
$EndNodes
$Elements
5
1 1 2 1 1 2 5
2 1 2 7 2 4 7
3 3 2 1 1 2 3 6 5
4 2 2 1 1 3 4 7
5 2 2 1 1 3 7 6
$EndElements
"""


def warped(mesh):
    """A graded mesh of the same unit box, whose cells are not parallelograms."""
    p = mesh.p**3
    return type(mesh)(p + 0.3 * p * (1 - p) * np.roll(p, 1, axis=0), mesh.t)


KINDS = (skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex)
BOXES = [osn.HeatPlate(warped(kind().refined(2)), 1) for kind in KINDS]


@given(st.sampled_from(BOXES), st.lists(st.floats(0, 1), min_size=3, max_size=30))
def test_interpolation_is_exact_for_linear_fields(system, numbers):
    dim = system.positions.shape[1]
    points = np.reshape(numbers[: len(numbers) // dim * dim], (-1, dim))
    reader = system.interpolation_matrix(points)
    np.testing.assert_allclose(reader @ system.positions, points, atol=1e-10)
    assert reader.data.min() > -1e-6
    assert not system.contains_points(points + 1.001).any()


@pytest.mark.parametrize("system", BOXES)
def test_cells_tile_the_domain(system):
    centres, volumes = system.domain_cells()
    assert volumes.sum() == pytest.approx(1)
    np.testing.assert_allclose(volumes @ centres, 0.5)
    assert system.contains_points(system.positions).all()


def test_the_hole_is_outside():
    system, points = osn.examples.holed_plate(), np.random.default_rng(0).random((3000, 2))
    radius = np.linalg.norm(points - 0.5, axis=1)
    inside = system.contains_points(points)
    assert inside[radius > 0.2].all() and not inside[radius < 0.198].any()
    with pytest.raises(
        osn.InvalidInputError, match=r"point 1 at \[0.5, 0.5\] lies outside the mesh or in a hole"
    ):
        osn.select(system, 1, sensors=osn.PointSensors([[0.1, 0.1], [0.5, 0.5]]))
    with pytest.raises(osn.InvalidInputError, match=r"shaped \(n, 2\)"):
        osn.select(system, 1, sensors=osn.PointSensors([0.1, 0.1]))


def test_a_point_off_a_line_is_named():
    with pytest.raises(osn.InvalidInputError, match=r"point 0 at \[-0.3\]"):
        osn.select(BOXES[0], 1, sensors=osn.PointSensors([-0.3, 0.3, 0.9]))


def test_map_coordinates_lose_nothing():
    mesh, offset = warped(skfem.MeshQuad().refined(3)), np.array([5e5, 6e6])
    near, far = (
        osn.HeatPlate(m, 1, boundary={"left": 1, "top": {"flux": 1}}, n_steps=4)
        for m in (mesh, mesh.translated(offset))
    )
    points = np.array([[0.3, 0.4], [1.0, 1.0]])
    np.testing.assert_allclose(
        far.response_at(points + offset), near.response_at(points), atol=1e-6
    )


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")],
)
def test_a_gmsh_file_keeps_its_numbering_and_names(tmp_path, encoding, newline):
    path = tmp_path / "plate.MSH"
    path.write_text(MIXED, encoding, newline=newline)
    system = osn.HeatPlate(
        path, 1, boundary={"entrée": 1, "7": {"flux": 2}}, horizon=100, n_steps=40
    )
    np.testing.assert_array_equal(system.positions[:3], [[5, 5], [0, 0], [1, 0]])
    np.testing.assert_allclose(system.solve()[-1], [0, 1, 3, 5, 1, 3, 5], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_every_cell_type_survives_a_file(tmp_path, kind):
    mesh = kind().refined(2)
    data = skfem.io.meshio.to_meshio(mesh, encode_cell_data=False)
    meshio.Mesh(np.pad(data.points, ((0, 0), (0, 3 - len(mesh.p)))), data.cells).write(
        tmp_path / "box.vtu"
    )
    read, built = (
        osn.HeatPlate(m, 1, boundary={"left": 1}, n_steps=2)
        for m in (str(tmp_path / "box.vtu"), mesh)
    )
    np.testing.assert_allclose(read.solve(), built.solve(), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("empty.msh", "", "is empty"),
        ("words.vtu", "no mesh", "cannot be read as a mesh"),
        ("plate.docx", "no mesh", "cannot be read as a mesh"),
        ("cut.msh", MIXED[:150], "cannot be read as a mesh"),
        ("unclosed.msh", MIXED.replace("$EndElements\n", ""), "cannot be read as a mesh"),
        (
            "curved.msh",
            MIXED.replace("4 2 2 1 1 3 4 7", "4 9 2 1 1 3 4 7 2 5 6"),
            "triangle6, which is unsupported",
        ),
        ("bent.msh", MIXED.replace("7 2 1 0", "7 2 1 1"), "2-D cells in 3-D space"),
        ("flat.msh", MIXED.replace("7 2 1 0", "7 3 0 0"), "cell 2 .* flat or folded"),
        ("loose.msh", MIXED.replace("7 2 4 7", "7 2 2 7"), "boundary '7' has a piece"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused_quietly(tmp_path, capsys, name, text, message):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.HeatPlate(tmp_path / name, 1)
    assert tuple(capsys.readouterr()) == ("", "")


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ("absent.msh", "no mesh file at absent.msh"),
        (np.zeros((3, 2)), "must be a scikit-fem mesh"),
        (skfem.MeshTri() * skfem.MeshLine(), "MeshWedge1, which is unsupported"),
    ],
    ids=["absent", "array", "wedge"],
)
def test_an_unsupported_mesh_is_named(mesh, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.HeatPlate(mesh, 1)


def named(mesh):
    sides = {"left": lambda x: (x[0] == 0) & (x[-1] < 0.5), "in:let": lambda x: x[-1] == 1}
    return mesh.with_boundaries(sides).with_subdomains({"core": lambda x: x[0] < 0.5})


def save(mesh, path, **options):
    if path.suffix == ".npz":
        mesh.save_npz(path)
    elif path.suffix == ".json":
        skfem.io.json.to_file(mesh, path)
    else:
        mesh.save(path, **options)
    return path


def names_in(mesh):
    """Each name's facets or cells, as sets of nodes."""
    return {
        name: set(map(frozenset, nodes[:, members].T.tolist()))
        for nodes, groups in ((mesh.facets, mesh.boundaries), (mesh.t, mesh.subdomains))
        for name, members in groups.items()
    }


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".msh", ".med", ".npz", ".json"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_names_that_scikit_fem_saved_are_read(tmp_path, kind, suffix):
    mesh = named(kind().refined(2))
    assert names_in(load_mesh(save(mesh, tmp_path / f"m{suffix}"))) == names_in(mesh)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.mdpa", {}),
        ("m.msh", {"file_format": "gmsh22", "binary": False}),
        ("m.exo", {"encode_point_data": True}),
    ],
)
def test_names_are_read_where_scikit_fem_itself_loses_them(tmp_path, name, options):
    mesh = named(skfem.MeshTri().refined(2))
    assert names_in(load_mesh(save(mesh, tmp_path / name, **options))) == names_in(mesh)


@pytest.mark.parametrize("name", ["m.vtu", "m.npz"])
def test_names_survive_unsorted_corners_interior_facets_and_lines(tmp_path, name):
    square = skfem.MeshTri().refined(2)
    turned = named(replace(square, t=square.t[[2, 0, 1]], sort_t=False))
    turned = turned.with_boundaries({"seam": lambda x: x[0] == 0.5}, boundaries_only=False)
    for mesh in turned, named(skfem.MeshLine().refined(2)):
        assert names_in(load_mesh(save(mesh, tmp_path / name))) == names_in(mesh)


def test_a_saved_boundary_is_not_the_side_of_the_box(tmp_path, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    mesh = named(skfem.MeshTri().refined(2))
    mesh.save(tmp_path / "m.vtu")
    read, built = (osn.HeatPlate(m, 1, boundary={"left": 1}, n_steps=2) for m in ("~/m.vtu", mesh))
    np.testing.assert_allclose(read.solve(), built.solve(), atol=1e-12)


def test_a_subdomain_follows_cells_that_are_halved_or_repeated(tmp_path):
    text = MIXED.replace("$Elements\n5", "$Elements\n6")
    (tmp_path / "m.msh").write_text(text.replace("$EndEl", "6 2 2 9 1 3 4 7\n$EndEl"), "utf-8")
    names = names_in(load_mesh(tmp_path / "m.msh"))
    assert len(names["plate"]) == 4 and names["9"] == {frozenset([2, 3, 6])}


@pytest.mark.parametrize(
    ("name", "options"),
    [("m.msh", {"file_format": f, "binary": b}) for f in ("gmsh22", "gmsh") for b in (False, True)]
    + [(f"m.{suffix}", {}) for suffix in ("vtu", "dat", "off", "vol", "post", "npz", "json")],
)
def test_a_truncated_file_is_refused(tmp_path, name, options):
    path = save(skfem.MeshTri().refined(2), tmp_path / name, **options)
    whole = path.read_bytes()
    for length in [*range(20, len(whole) - 2, len(whole) // 15), len(whole) - 2]:
        path.write_bytes(whole[:length])
        with pytest.raises(osn.InvalidInputError):
            load_mesh(path)


def test_a_file_that_states_no_length_is_judged_by_its_cells(tmp_path):
    mesh = skfem.MeshTri().refined(2)
    path = save(mesh, tmp_path / "m.inp")
    lines = path.read_text().splitlines()
    path.write_text("\n".join(lines))
    np.testing.assert_array_equal(load_mesh(path).t, mesh.t)
    path.write_text("\n".join(lines)[:-1])
    with pytest.raises(osn.InvalidInputError, match="cut short"):
        load_mesh(path)
    path.write_text("\n".join(lines[:-28]) + "\n")
    with pytest.warns(UserWarning, match="belong to no cell"):
        load_mesh(path)


def test_threads_read_without_touching_global_state(tmp_path, monkeypatch):
    (tmp_path / "whole.msh").write_text(MIXED, "utf-8")
    (tmp_path / "cut.msh").write_text(MIXED.removesuffix("$EndElements\n"), "utf-8")
    load_mesh(tmp_path / "whole.msh")
    reader, seen = meshio.gmsh.read, []

    def state():
        return sys.stdout, sys.stderr, id(warnings.filters), list(warnings.filters)

    def watched(path):
        seen.append(state())
        return reader(path)

    monkeypatch.setitem(meshio._helpers.reader_map, "gmsh", watched)
    before = state()
    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(load_mesh, tmp_path / name) for name in ["whole.msh", "cut.msh"] * 8]
    assert all(job.result().nelements == 4 for job in jobs[::2])
    assert all("$Elements is not closed" in str(job.exception()) for job in jobs[1::2])
    assert [*seen, state()] == [before] * 9
