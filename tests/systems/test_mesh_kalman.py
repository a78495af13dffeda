"""The Kalman trace on meshes."""

import numpy as np
import pytest
import skfem
from scipy.linalg import solve_continuous_are

import optisense as osn

MESH = skfem.MeshTri().refined(2)


def trace(system, weight=None):
    return osn.Problem(system, criterion=osn.KalmanTrace(weight)).evaluate([11, 22]).value


@pytest.mark.parametrize("nodal", [False, True])
def test_the_trace_is_the_weighted_l2_one(nodal):
    system = osn.AdvectionDiffusion(MESH, 0.1, [0.2, 0.1], disturbance=[1.0, lambda x: x[0]])
    inverse, C = np.linalg.inv(system.E.toarray()), system.C.toarray()
    A, B = inverse @ system.A, inverse @ system.B
    covariance = C @ solve_continuous_are(A.T, C[[11, 22]].T, B @ B.T, np.eye(2)) @ C.T
    basis = skfem.Basis(MESH, MESH.elem())
    plain = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
    weighted = skfem.BilinearForm(lambda u, v, w: (1 + w.x[1]) * u * v).assemble(basis)
    assert trace(system) == pytest.approx(np.trace(plain @ covariance))
    assert trace(system, 3) == pytest.approx(3 * trace(system))
    weight = 1 + MESH.p[1] if nodal else lambda x: 1 + x[1]
    assert trace(system, weight) == pytest.approx(np.trace(weighted @ covariance))


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (-1, "negative"),
        (lambda x: x[0] - 0.5, "negative"),
        ([1, 2], "one per node"),
        (lambda t: t, "depend on t"),
    ],
)
def test_a_bad_weight_is_named(weight, message):
    with pytest.raises(osn.InvalidInputError, match=f"weight.*{message}"):
        trace(osn.HeatPlate(MESH, 1.0, disturbance=1.0), weight)


def test_a_mesh_needs_a_disturbance():
    with pytest.raises(osn.InvalidInputError, match="disturbance="):
        trace(osn.HeatPlate(MESH, 1.0))
