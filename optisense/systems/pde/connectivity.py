"""Signs that a mesh is not joined up where its maker meant it to be."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn

if TYPE_CHECKING:
    import skfem

_COINCIDENT = 1e-3  # of the shortest edge, which allows for the rounding in a text file


def warn_of_gaps(mesh: skfem.Mesh) -> None:
    """Warn of nodes that coincide, and of pieces that share no node."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    size, used = mesh.p.shape[1], np.unique(mesh.t)
    shortest = min(
        np.linalg.norm(mesh.p[:, a] - mesh.p[:, b], axis=0).min()
        for a, b in combinations(mesh.t, 2)
    )
    tree = KDTree(mesh.p.T[used], balanced_tree=False)
    pairs = used[tree.query_pairs(_COINCIDENT * shortest, output_type="ndarray")]
    ends = mesh.t[:-1].ravel(), mesh.t[1:].ravel()
    links = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    pieces = connected_components(links, directed=False)[0] - (size - len(used))
    faults = []
    if len(pairs):
        a, b = min(pairs.tolist())
        count = "1 pair of nodes coincides" if len(pairs) == 1 else None
        count = count or f"{len(pairs)} pairs of nodes coincide"
        faults.append(f"{count} (nodes {a} and {b} at {mesh.p[:, a].tolist()})")
    if pieces > 1:
        faults.append(f"the mesh has {pieces} disconnected pieces")
    if faults:
        warn(
            f"{', and '.join(faults)}; nothing flows between cells that share no node, so merge "
            "the nodes where the parts should touch"
        )
