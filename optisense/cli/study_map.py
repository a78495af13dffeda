"""The ``[map]`` table of a study file, which makes it do what ``optisense map`` does."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from ..io.results.map_model import MapModel
from ..io.siting.regions import Naming
from ..mapping.assessment import map_field
from ..mapping.request import Request
from .map import network_file, network_of
from .map_outputs import present
from .reconstruct import reconstruct
from .siting import blamed
from .study_kinds import fitted_field
from .study_values import Place, each, input_path, input_paths, path_of, table, typed
from .terminal import Progress

_NUMBERS = {"target_error": "float", "add": "int", "close": "int", "folds": "int", "seed": "int"}


@dataclasses.dataclass(frozen=True)
class MapPlan:
    """A checked ``[map]`` table.

    Attributes:
        request: The question. Its network is still as the file gives it.
        files: The snapshots.
        readings: New readings to map with the layout, if any.
        maps: Where their maps go.
    """

    request: Request
    files: list[Path]
    readings: Path | list[Path] | None
    maps: Path | None


def map_plan(document: dict[str, Any], plan: dict[str, Any], top: Place) -> MapPlan:
    """Check the table, and that the rest of the file asks for one layout on one fitted field."""
    place = top / "map"
    given = table(document["map"], place, (*_NUMBERS, "network", "readings", "maps"))
    for key in "criteria", "estimate", "prior":
        if key in document:
            raise (top / key).error("a [map] minimises the error of the map; leave this out")
    for key in "system", "selectors", "n_sensors":
        if len(plan.get(key, ())) > 1:
            raise (top / key).error("a [map] makes one layout; give only one")
    if (system := plan["system"][0][1]).function is not fitted_field:
        raise (top / "system").error("a [map] needs the kind 'fitted-field'")
    if "table" in document.get("output", {}):
        raise (top / "output" / "table").error("a [map] has no table of runs; leave this out")
    if ("readings" in given) != ("maps" in given):
        raise place.error("readings and maps go together; give both or neither")

    keywords = {k: typed(given[k], place / k, kind) for k, kind in _NUMBERS.items() if k in given}
    if network_file(network := given.get("network")) is not None:
        network = input_path(network, place / "network")
    elif network is not None:
        each(lambda item, at: typed(item, at, "int", "str"))(network, place / "network")
    with place.blamed():
        request = Request(plan.get("n_sensors", [None])[0], network=network, **keywords)
    files = system.keywords["path"]
    return MapPlan(
        request,
        files if isinstance(files, list) else [files],
        input_paths(given["readings"], place / "readings") if "readings" in given else None,
        path_of(given["maps"], place / "maps") if "maps" in given else None,
    )


def run_map(
    plan: MapPlan,
    parts: dict[str, Any],
    naming: Naming,
    outputs: dict[str, Path],
    as_json: bool,
    progress: Progress,
) -> None:
    """Answer the plan's question with the file's built `parts`, and map any new readings."""
    (field,), request = parts["system"].values(), plan.request
    if request.network is not None:
        with blamed("map.network"):
            network = network_of(request.network, field, naming)
        request = dataclasses.replace(request, network=network)
    result = map_field(
        field,
        request,
        sensors=parts["sensors"],
        constraints=parts["constraints"],
        selector=next(iter(parts.get("selectors", {}).values()), None),
        progress=progress,
    )
    own = {name: path for name, path in outputs.items() if name != "maps"}
    present(result, plan.files, own, as_json, progress)
    if plan.readings is not None:
        progress(f"writing {outputs['maps']}")
        reconstruct(MapModel(field, result.design), plan.readings, outputs["maps"])
