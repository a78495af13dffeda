"""The constructors that a study file can name as the ``kind`` of a part."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import optisense as osn

from .._checks import check_memory, real_array
from .._warning import warn
from ..io.fields.covariance import read_field
from ..io.fields.sources import fitted
from ..io.models.matrices import read_system
from ..io.siting.sites import COORDINATES
from ..spaces.constraints import Constraint
from . import shapes
from .study_values import (
    distance_with_units,
)

if TYPE_CHECKING:
    from ..fields.fitted import FittedField


@dataclass(frozen=True)
class Kind:
    """A constructor, and in `passes_to` the functions to which it passes its ``**options``."""

    function: Callable[..., Any]
    passes_to: tuple[Callable[..., Any], ...] = ()

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        passed = [
            p for f in self.passes_to for p in _parameters(f).values() if p.default is not p.empty
        ]
        listed = [*passed, *_parameters(self.function).values()]
        return {
            p.name: p for p in listed if p.kind is not p.VAR_KEYWORD and not p.name.startswith("_")
        }


def _parameters(function: Callable[..., Any]) -> Any:
    return inspect.signature(function).parameters


def _snapshots(
    path: Path | list[Path], rank: int | None = None, *, _count: float | None, **options: Any
) -> osn.System:
    for_reader = {
        key: options.pop(key) for key in list(options) if key in _parameters(osn.read_snapshots)
    }
    return fitted(osn.read_snapshots(path, **for_reader), rank, _count, **options)


def fitted_field(
    path: Path | list[Path],
    seasonal: bool = False,
    trend: bool = False,
    seed: int = 0,
    *,
    units: str | None = None,
    _count: float | None = None,
    **options: Any,
) -> FittedField:
    """The Gaussian field of the snapshots in some files, tuned for about `_count` sensors."""
    # A covariance does not depend on the steps between the snapshots.
    snapshots = osn.read_snapshots(path, **{"uneven": "ignore", **options})
    if units is not None:
        if (stated := snapshots.attrs.get("units")) and stated != units:
            warn(f"the data state the units {stated!r}; they are called {units!r}, not converted")
        snapshots = snapshots.assign_attrs(units=units)
    count = None if _count is None else max(int(_count), 1)
    return osn.GaussianField.fit(
        snapshots, seasonal=seasonal, trend=trend, n_sensors=count, seed=seed
    )


def _min_distance(distance: float | str, units: str | None = None) -> Constraint:
    if isinstance(distance, str):
        distance, stated = distance_with_units(distance)
        units = units or stated
    return osn.MinDistance(distance, units)


def _gaussian_field(
    covariance: Any, positions: Any = None, grid: Any = None, stations: Any = None, mean: Any = 0
) -> osn.System:
    if sum(sites is not None for sites in (positions, grid, stations)) > 1:
        raise osn.InvalidInputError("positions, grid and stations each give the sites; keep one")
    if grid is not None:
        axes = [real_array(axis, "each axis of grid", 1) for axis in grid]
        check_memory(8 * len(axes) * math.prod(map(len, axes)), "the grid")
        positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) if axes else []
    if stations is not None:
        sites = osn.read_sites(stations)
        if not (columns := [name for name in COORDINATES if name in sites]):
            raise osn.InvalidInputError(
                f"{stations} has no coordinates; head them longitude and latitude, or x and y"
            )
        positions = (sites.set_index("name") if "name" in sites else sites)[columns]
    return osn.GaussianField(covariance, positions, mean)


def _reduced(system: Any, **options: Any) -> osn.System:
    if not hasattr(system, "reduced"):
        raise osn.InvalidInputError(f"a {system.name} has no states to reduce")
    return system.reduced(**options)


def _mode_shapes(system: Any, modes: Any = None) -> osn.System:
    if not isinstance(system, osn.SecondOrderSystem):
        raise osn.InvalidInputError(f"a {system.name} has no mode shapes; give a structure")
    return system.mode_shapes(modes)


def _mesh_file(path: Path) -> Path:
    return path


def _exported(base: type, suffix: str = "") -> dict[str, Kind]:
    """The package's subclasses of `base`, by name less `suffix`, as in ``gradient-greedy``."""
    classes = [
        item for name, item in vars(osn).items() if name in osn.__all__ and isinstance(item, type)
    ]
    return {
        re.sub("(?<=[a-z])(?=[A-Z])", "-", item.__name__.removesuffix(suffix)).lower(): Kind(item)
        for item in classes
        if issubclass(item, base) and item is not base
    }


@cache
def kinds(family: str) -> dict[str, Kind]:
    """The constructors of a family by name."""
    if family == "system":
        examples = [
            getattr(osn.examples, name) for name in osn.examples.__all__ if name != "unicycle"
        ]
        return {
            "snapshots": Kind(_snapshots, (osn.read_snapshots, osn.PODROM)),
            "fitted-field": Kind(fitted_field, (osn.read_snapshots,)),
            "matrices": Kind(read_system),
            "covariance": Kind(read_field),
            "gaussian-field": Kind(_gaussian_field),
            "lti": Kind(osn.LTISystem),
            "structure": Kind(osn.read_structure, (osn.SecondOrderSystem,)),
            "second-order": Kind(osn.SecondOrderSystem),
            "mode-shapes": Kind(_mode_shapes),
            "random": Kind(osn.RandomLTI),
            "regression": Kind(osn.Regression),
            "parametric": Kind(osn.ParametricModel),
            "heat-plate": Kind(osn.HeatPlate),
            "advection-diffusion": Kind(osn.AdvectionDiffusion),
            "scenarios": Kind(osn.Scenarios),
            "reduced": Kind(_reduced, (osn.LTISystem.reduced,)),
        } | _named(*examples)
    if family == "mesh":
        meshes = (
            shapes.interval,
            shapes.rectangle,
            shapes.box,
            shapes.disc,
            shapes.holed_square,
            shapes.t_shape,
        )
        return {"file": Kind(_mesh_file)} | _named(*meshes)
    if family == "vehicle":
        return {"custom": Kind(osn.Vehicle)} | _named(osn.examples.unicycle)
    if family == "kernel":
        return {"matern": Kind(osn.Matern)}
    if family == "criterion":
        criteria = {
            "D": osn.DOptimality,
            "A": osn.AOptimality,
            "E": osn.EOptimality,
            "MV": osn.MVOptimality,
            "kalman": osn.KalmanTrace,
            "posterior-variance": osn.PosteriorVariance,
            "information-gain": osn.InformationGain,
            "entropy": osn.Entropy,
            "mutual-information": osn.MutualInformation,
            "mac": osn.ModalAssurance,
        }
        return {name: Kind(item) for name, item in criteria.items()}
    if family == "constraint":
        return _exported(Constraint) | {"min-distance": Kind(_min_distance)}
    bases = {
        "sensors": (osn.SensorModel, "Sensors"),
        "selector": (osn.Selector, "Selector"),
    }
    return _exported(*bases[family])


def _named(*functions: Callable[..., Any]) -> dict[str, Kind]:
    return {function.__name__.replace("_", "-"): Kind(function) for function in functions}
