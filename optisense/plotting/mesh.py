"""Backdrops for finite-element meshes. Only the cells are drawn, so holes stay empty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._types import Floats, Rows
from .backdrop import (
    COLORMAP,
    Backdrop,
    Cloud,
    Profile,
    keep_proportions,
    label_axes,
    proportion,
    share_colors,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D


def mesh_backdrop(mesh: Any, positions: Floats, values: Floats, title: str) -> Backdrop:
    """`values` at `positions`, which may be the nodes, the cells' centres or any points."""
    if len(mesh.p) == 1:
        return Rod(np.arange(len(values)), positions[:, 0], values, title, mesh)
    kind = Sheet if len(mesh.p) == 2 else Solid
    return kind(positions, values, list(range(len(mesh.p))), "xyz", title, mesh)


def _on_cells(mesh: Any, positions: Floats) -> bool:
    """Whether there is a position for each cell, in order, near its centre."""
    if len(positions) != mesh.t.shape[1]:
        return False
    corners = mesh.p.T[mesh.t]
    return bool((np.abs(positions - corners.mean(axis=0)) <= np.ptp(corners, axis=0) / 4).all())


def _polygons(ax: Axes, corners: Floats, **style: Any) -> Any:
    """Add polygons shaped ``(polygons, corners, dim)``, seen from above on flat axes."""
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    style = {"linewidths": 0, "antialiaseds": False, "rasterized": True} | style
    if ax.name == "3d":
        return ax.add_collection(Poly3DCollection(corners, **style), autolim=False)
    return ax.add_collection(PolyCollection(list(corners[..., :2]), **style))


@dataclass(frozen=True, eq=False)
class Rod(Profile):
    """A curve over a mesh of lines, broken where the mesh is."""

    mesh: Any

    def _ends(self) -> np.ndarray:
        return np.sort(self.mesh.p[0, self.mesh.t], axis=0).T

    def draw(self, ax: Axes) -> None:
        super().draw(ax)
        ends, line = np.sort(self._ends(), axis=0), ax.lines[-1]
        curve = np.asarray(line.get_xydata())
        gaps = np.searchsorted(curve[:, 0], ends[1:, 0][ends[1:, 0] > ends[:-1, 1]])
        line.set_data(np.insert(curve, gaps, np.nan, axis=0).T)
        ax.set_xlim(ends.min(), ends.max())

    def shade(self, ax: Axes, indices: Rows, positions: Floats, shares: Floats) -> None:
        if not _on_cells(self.mesh, self._curve()[:, :1]):
            return super().shade(ax, indices, positions, shares)
        x = self._ends()[indices][:, [0, 1, 1, 0]]
        corners = np.stack([x, np.broadcast_to([0, 0, 0.06, 0.06], x.shape)], axis=-1)
        _polygons(
            ax,
            corners,
            facecolors=share_colors()(shares),
            transform=ax.get_xaxis_transform(),
            label="sensors",
        )


@dataclass(frozen=True, eq=False)
class Sheet(Cloud):
    """A mesh of triangles or quadrilaterals."""

    mesh: Any

    @property
    def figure_size(self) -> tuple[float, float]:
        ratio = proportion(self.mesh.p.T) or 0.45
        return (float(np.clip(2 + 5 / ratio, 4.5, 9)), float(np.clip(1.2 + 7 * ratio, 3.5, 6.2)))

    def draw(self, ax: Axes) -> Any:
        nodes, cells = self.mesh.p.T, self.mesh.t.T
        ax.use_sticky_edges = False
        ax.margins(0.02)
        count = cells.max() + 1  # the cells' corners come first among the nodes
        if np.array_equal(self.positions[:count], nodes[:count]):
            triangles = cells
            if cells.shape[1] != 3:  # cut each quadrilateral along a diagonal
                triangles = np.vstack([cells[:, :3], cells[:, [2, 3, 0]]])
            x, y = self.positions.T
            image = ax.tripcolor(
                x,
                y,
                self.values,
                triangles=triangles,
                shading="gouraud",
                cmap=COLORMAP,
                rasterized=True,
            )
        elif _on_cells(self.mesh, self.positions):
            image = _polygons(ax, nodes[cells], array=self.values, cmap=COLORMAP)
            image.autoscale()
        else:
            _polygons(ax, nodes[cells], facecolors="0.88")
            image = super().draw(ax)
        image.set_label(self.title)
        ax.autoscale_view()
        label_axes(ax, "xy")
        ax.set_aspect("auto")
        keep_proportions(ax, nodes)
        return image

    def shade(self, ax: Axes, indices: Rows, positions: Floats, shares: Floats) -> None:
        if not _on_cells(self.mesh, self.positions):
            return super().shade(ax, indices, positions, shares)
        cells = self.mesh.p.T[self.mesh.t.T[indices]]
        _polygons(ax, cells, facecolors=share_colors()(shares), label="sensors")


@dataclass(frozen=True, eq=False)
class Solid(Cloud):
    """The candidates inside the see-through surface of a mesh of tetrahedra or hexahedra."""

    mesh: Any

    @property
    def figure_size(self) -> tuple[float, float]:
        return (8.0, 5.8)

    def _faces(self, facets: Rows) -> Floats:
        return self.mesh.p.T[self.mesh.facets.T[facets]]

    def draw(self, ax: Axes) -> Any:
        solid = ax.name == "3d"
        surface = self._faces(self.mesh.boundary_facets())
        _polygons(ax, surface, facecolors=(0.5, 0.5, 0.5, 0.1) if solid else "0.88")
        image = super().draw(ax)
        if solid:
            sides = np.ptp(self.mesh.p, axis=1)
            box = cast("Axes3D", ax)
            box.auto_scale_xyz(*self.mesh.p)
            box.set_box_aspect(np.maximum(sides, sides.max() / 4), zoom=0.9)
            ax.locator_params(nbins=4)
        return image

    def shade(self, ax: Axes, indices: Rows, positions: Floats, shares: Floats) -> None:
        """Draw the surface of the filled region, without the faces between equally full cells."""
        if not _on_cells(self.mesh, self.positions):
            return super().shade(ax, indices, positions, shares)
        filled = np.zeros(len(self.positions) + 1)  # the last entry is the outside, cell -1
        filled[indices] = shares
        sides = filled[self.mesh.f2t]
        facets = np.flatnonzero(np.ptp(sides, axis=0) > 0.01)
        colors = share_colors()(sides.max(axis=0)[facets])
        style = {
            "edgecolors": colors * (0.5, 0.5, 0.5, 1),
            "linewidths": 0.2,
            "antialiaseds": True,
            "zorder": 5,
        }
        _polygons(ax, self._faces(facets), facecolors=colors, label="sensors", **style)
