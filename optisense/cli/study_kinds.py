"""The parts of a study file.

Each is a ``kind``, which names a constructor, and that constructor's own keywords.
"""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import optisense as osn

from .._checks import check_memory, real_array
from ..io.fields.covariance import read_field
from ..io.fields.sources import fitted
from ..io.formula import Formula, parse, suggestion
from ..io.models.matrices import read_system
from ..io.siting.regions import Naming
from ..io.siting.sites import COORDINATES
from ..spaces.constraints import Constraint
from . import shapes
from .study_values import (
    Call,
    Place,
    annotated_types,
    by_name,
    distance_with_units,
    each,
    input_path,
    input_paths,
    numbers,
    table,
    typed,
)

if TYPE_CHECKING:
    from ..fields.fitted import FittedField

Reader = Callable[[Any, Place], Any]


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
    _count: float | None = None,
    **options: Any,
) -> FittedField:
    """The Gaussian field of the snapshots in some files, tuned for about `_count` sensors."""
    # A covariance does not depend on the steps between the snapshots.
    snapshots = osn.read_snapshots(path, **{"uneven": "ignore", **options})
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


def _bare(name: str) -> str:
    return re.sub("[-_ ]", "", name).lower()


def part(family: str, value: Any, place: Place, extra: tuple[str, ...] = ()) -> Call:
    """Read a kind's name, or a table of `kind` and keywords. The caller reads `extra` keys."""
    known = kinds(family)
    given = {"kind": value} if isinstance(typed(value, place, "str", "table"), str) else value
    if "kind" not in given:
        # A misspelt key is the likelier fault, so it is looked for first.
        keys = {key for kind in known.values() for key in kind.parameters}
        table(given, place, {"kind", *extra, *keys})
        raise place.error(f"the key 'kind' is missing; give one of {', '.join(known)}")
    name = typed(given["kind"], place / "kind", "str")
    spellings = {
        _bare(text): kind for key, kind in known.items() for text in (kind.function.__name__, key)
    }
    if _bare(name) not in spellings:
        raise place.error(f"unknown kind {name!r}; {suggestion(name, known, 'kinds')}")
    kind = spellings[_bare(name)]
    return Call(place, kind.function, keywords_of(kind, given, place, ("kind", *extra)))


def keywords_of(
    kind: Kind, given: Any, place: Place, extra: tuple[str, ...] = ()
) -> dict[str, Any]:
    """A constructor's keywords from a table, checked."""
    parameters = kind.parameters
    required = [key for key, p in parameters.items() if p.default is p.empty]
    table(given, place, [*parameters, *extra], required)
    return {
        key: _reader(parameters[key])(given[key], place / key) for key in given if key in parameters
    }


def _reader(parameter: inspect.Parameter) -> Reader:
    """The reader of a keyword, which means the same in every kind.

    A keyword with no reader of its own and no plain type holds numbers.
    """
    if parameter.name == "path" and "list[Path]" in str(parameter.annotation):
        return input_paths
    if parameter.name in _READERS:
        return _READERS[parameter.name]
    plain = annotated_types(parameter)
    return (lambda value, place: typed(value, place, *plain)) if plain else numbers


def _formula(value: Any, place: Place, *variables: str, **options: Any) -> Formula:
    """A formula; from a list of formulas and numbers, one for the vector of them."""
    parts = each(lambda item, at: str(typed(item, at, "str", "float")))(value, place)
    with place.blamed():
        for text in parts if isinstance(parts, list) else ():
            parse(text)
        return Formula(
            parts if isinstance(parts, str) else f"[{', '.join(parts)}]", variables, **options
        )


def _coefficient(value: Any, place: Place) -> Any:
    items = value if isinstance(value, list) else [typed(value, place, "float", "str")]
    if any(isinstance(item, str) for item in items):
        return _formula(value, place, "x", "t", "theta")
    return numbers(value, place)


def _test(value: Any, place: Place) -> Formula:
    return _formula(typed(value, place, "str"), place, "x", test=True, complete=True)


def _boundary(value: Any, place: Place) -> Any:
    def condition(item: Any, at: Place) -> Any:
        if not isinstance(item, dict):
            return _coefficient(item, at)
        return by_name(_coefficient)(table(item, at, ("flux", "transfer", "ambient")), at)

    reader = by_name(condition) if isinstance(value, dict) else _coefficient
    return reader(value, place)


def _mesh(value: Any, place: Place) -> Any:
    if isinstance(value, str) and "." in value:
        return input_path(value, place)
    mesh = part("mesh", value, place, ("boundaries",))
    if isinstance(value, str) or "boundaries" not in value:
        return mesh
    tests = by_name(_test)(value["boundaries"], place / "boundaries")
    return Call(place / "boundaries", shapes.with_boundaries, {"mesh": mesh, "tests": tests})


def _obstacles(value: Any, place: Place) -> Any:
    def obstacle(item: Any, at: Place) -> Any:
        if isinstance(item, dict):
            return by_name(numbers)(table(item, at, ("center", "radius"), ("center", "radius")), at)
        return _test(item, at) if isinstance(item, str) else numbers(item, at)

    return each(obstacle)(typed(value, place, "list"), place)


def _region(value: Any, place: Place) -> Call:
    def region(given: Any, _naming: Naming) -> Any:
        return _naming.region(given)

    if isinstance(value, str) and re.search("[<>]", value) and not value.startswith("name:"):
        with place.blamed():
            parse(value)  # its names wait for the data
    sites = each(lambda item, at: typed(item, at, "int", "str"))(value, place)
    return Call(place, region, {"given": sites})


def kernel_or_numbers(value: Any, place: Place) -> Any:
    """A table with a `kind` is a kernel, and anything else an array."""
    if isinstance(value, dict) and value.keys() & {"kind", *kinds("kernel")["matern"].parameters}:
        return part("kernel", value, place)
    return numbers(value, place)


def _where(value: Any, place: Place) -> Any:
    if isinstance(value, dict):
        return by_name(each(_as("float", "str")))(value, place)
    return each(_as("str"))(value, place)


def _text_or(reader: Reader, text: Reader) -> Reader:
    return lambda value, place: (text if isinstance(value, str) else reader)(value, place)


def _as(*names: str) -> Reader:
    return lambda value, place: typed(value, place, *names)


def _listed(reader: Reader) -> Reader:
    return lambda value, place: each(reader)(typed(value, place, "list"), place)


def _function(*variables: str) -> Reader:
    return lambda value, place: _formula(value, place, *variables, complete=True)


_READERS: dict[str, Reader] = {
    **dict.fromkeys(
        ("conductivity", "diffusivity", "velocity", "reaction", "source", "initial"), _coefficient
    ),
    **dict.fromkeys(("response", "jacobian"), _function("x", "t", "theta")),
    **dict.fromkeys(("path", "stations"), input_path),
    **{family: partial(part, family) for family in ("system", "sensors", "vehicle")},
    "systems": _listed(partial(part, "system")),
    "disturbance": each(_coefficient),
    "boundary": _boundary,
    "mesh": _mesh,
    "domain": _test,
    "obstacles": _obstacles,
    "dynamics": _function("x", "u"),
    "noise_covariance": _text_or(numbers, _function("distance")),
    "covariance": _text_or(kernel_or_numbers, _function("distance")),
    **dict.fromkeys(("weight", "mean"), _text_or(numbers, _function("x"))),
    "grid": _listed(numbers),
    "predictions": _text_or(numbers, _as("str")),
    "grades": by_name(_listed(numbers)),
    "names": _listed(_as("str")),
    "indices": _region,
    "missing": each(_as("float", "str")),
    "where": _where,
}
