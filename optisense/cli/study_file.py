"""A whole study from a TOML file.

Reading checks every key and type; only `StudyFile.build` computes.
"""

from __future__ import annotations

import codecs
import dataclasses
import tomllib
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optisense as osn

from .._checks import integer, one_of
from ..errors import InvalidInputError
from ..io.fields.sources import affordable, own_sensors
from ..io.files import reading
from ..io.siting.matching import offer_of
from ..io.siting.regions import Naming, unplaced
from ..study.axes import unique_labels
from ..systems.base import ESTIMATES
from .study_kinds import Kind
from .study_map import MapPlan, map_plan
from .study_parts import kernel_or_numbers, keywords_of, part
from .study_values import Call, Place, built, each, input_path, path_of, table, typed

OUTPUTS = ("save", "export", "table", "plot", "report")

_AXES = {"system": "system", "criteria": "criterion", "selectors": "selector"}
_KEYS = (
    *_AXES,
    "sensors",
    "sites",
    "n_sensors",
    "estimate",
    "prior",
    "constraints",
    "map",
    "output",
)
_MOST_BYTES = 16 * 2**20


@dataclass(frozen=True)
class StudyFile:
    """A checked file.

    Attributes:
        path: Where it is.
        plan: `Study`'s keywords, with calls in place of the parts. An axis is a list of labels and
            parts.
        sites: The call that reads the table of sites, if there is one.
        outputs: The paths in its ``[output]`` table.
        inputs: The paths that it reads.
        mapping: Its ``[map]`` table, if it has one.
    """

    path: Path
    plan: dict[str, Any]
    sites: Call | None
    outputs: dict[str, Path]
    inputs: list[Path]
    mapping: MapPlan | None = None

    def build(self) -> tuple[osn.Study, tuple[str, ...] | None]:
        """The study, and the names of the coordinates if the table of sites gave them.

        The parts that are cheap to build come first.
        """
        options, _, axes = self.parts()
        try:
            return osn.Study(options.pop("system"), **options), axes
        except InvalidInputError as error:
            raise InvalidInputError(f"{self.path}: {error}") from None

    def parts(self) -> tuple[dict[str, Any], Naming, tuple[str, ...] | None]:
        """`Study`'s keywords, built; the names of the sites; and those of the coordinates."""
        try:
            return self._parts()
        except InvalidInputError as error:
            raise InvalidInputError(f"{self.path}: {error}") from None

    def _parts(self) -> tuple[dict[str, Any], Naming, tuple[str, ...] | None]:
        plan = dict(self.plan)
        systems = plan.pop("system")
        constraints = plan.pop("constraints")
        sensors = plan.pop("sensors")
        options: dict[str, Any] = {
            key: _axis(value) if key in _AXES else built(value) for key, value in plan.items()
        }
        sites = built(self.sites)
        systems = _axis(systems, count=self._count(sites))
        first, axes = next(iter(systems.values())), None
        if self.sites is not None:
            with self.sites.place.blamed():
                offers = {label: offer_of(sites, system) for label, system in systems.items()}
                offer = next(iter(offers.values()))
                if not all(offer.agrees(other) for other in offers.values()):
                    raise InvalidInputError(
                        "the table matches other sites in each system; study them one by one"
                    )
            systems = {label: own.system for label, own in offers.items()}
            if sensors is not None:
                sensors = _with(sensors, offer.keywords)
            elif offer.keywords:
                sensors = own_sensors(first, offer.keywords)
            constraints = [*constraints, *offer.constraints]
            axes = offer.axes
        sensors = built(sensors)
        naming = Naming.of(first, sensors, axes)
        if any(Naming.of(system, sensors, axes) != naming for system in systems.values()):
            naming = Naming(axes={})  # a name would mean something else in each system
        constraints = built(constraints, naming=naming)
        spaced = any(isinstance(rule, osn.MinDistance) for rule in constraints)
        if spaced and any(map(unplaced, systems.values())):
            raise InvalidInputError(
                "min-distance needs the stations' coordinates; give their table as stations"
            )
        options |= {"system": systems, "sensors": sensors, "constraints": constraints}
        return options, naming, axes

    def _count(self, sites: Any) -> float | None:
        """The most sensors that a run will place, roughly."""
        if counts := self.plan.get("n_sensors"):
            return max(counts)
        budgets = [
            call.keywords["total"] for call in self.plan["constraints"] if "total" in call.keywords
        ]
        price = self.plan["sensors"] and self.plan["sensors"].keywords.get("price")
        if sites is not None and "price" in sites:
            price = sites["price"]
        return affordable(min(budgets), 1.0 if price is None else built(price)) if budgets else None


def read_study(path: Path) -> StudyFile:
    """Read and check a study file."""
    document = _document(path)
    try:
        return _checked(path, document)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None
    except RecursionError:
        raise InvalidInputError(f"{path} is nested too deeply; simplify it") from None


def _document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InvalidInputError(
            f"{path} {'is no file' if path.exists() else 'does not exist'}; give a TOML study file"
        )
    with reading(path, "TOML"), path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InvalidInputError(
            f"{path} is over 16 MiB, too large for a study file; keep arrays in files of their own"
        )
    try:
        text = data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInputError(
            f"{path}: line {line} is not UTF-8 text; save the study file as UTF-8"
        ) from None
    except ValueError as error:
        # In double quotes, TOML takes the backslashes of a Windows path for escapes.
        escaped = "\\" in str(error) or "hex" in str(error)
        hint = "; write paths with / or in single quotes" if escaped else ""
        raise InvalidInputError(f"{path} is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InvalidInputError(f"{path} is nested too deeply; simplify it") from None


def _checked(path: Path, document: dict[str, Any]) -> StudyFile:
    top = Place(path.parent, [path])
    _check_order(document, top)
    table(document, top, _KEYS, ["system"])
    plan: dict[str, Any] = {
        key: _parts(document[key], top / key, _AXES[key]) for key in _AXES if key in document
    }
    plan["sensors"] = None  # the system's own
    if "sensors" in document:
        plan["sensors"] = part("sensors", document["sensors"], top / "sensors")
    rules = document.get("constraints", [])
    read_rules = each(lambda value, place: part("constraint", value, place))
    plan["constraints"] = _as_list(read_rules(rules, top / "constraints"))
    if "n_sensors" in document:
        plan["n_sensors"] = _as_list(each(_count)(document["n_sensors"], top / "n_sensors"))
    if "estimate" in document:
        estimate = typed(document["estimate"], top / "estimate", "str")
        plan["estimate"] = one_of(estimate, "estimate", ESTIMATES)
    if "prior" in document:
        plan["prior"] = kernel_or_numbers(document["prior"], top / "prior")
    sites = None
    if (given := document.get("sites")) is not None:
        place = top / "sites"
        if not isinstance(given, dict):
            given = {"path": str(input_path(given, place).absolute())}
        sites = Call(place, osn.read_sites, keywords_of(Kind(osn.read_sites), given, place))
    outputs = table(document.get("output", {}), top / "output", OUTPUTS)
    outputs = {key: path_of(value, top / "output" / key) for key, value in outputs.items()}
    mapping = map_plan(document, plan, top) if "map" in document else None
    return StudyFile(path, plan, sites, outputs, top.inputs, mapping)


def _check_order(document: dict[str, Any], top: Place) -> None:
    """In TOML a key below a ``[table]`` belongs to that table, which is easily overlooked."""
    for name, value in document.items():
        for item in _as_list(value):
            for key in (
                "n_sensors",
                "criteria",
                "selectors",
                "constraints",
                "estimate",
                "prior",
                "sites",
            ):
                if name in _KEYS and isinstance(item, dict) and key in item:
                    raise (top / name / key).error(
                        "this key belongs at the top of the file, above the first [table]"
                    )


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _count(value: Any, place: Place) -> int:
    typed(value, place, "int")
    with place.blamed():
        return integer(value, "a count")


def _parts(value: Any, place: Place, family: str) -> list[list[Any]]:
    """The items of an axis, each with its label, or None."""

    def labelled(item: Any, at: Place) -> list[Any]:
        call = part(family, item, at, ("label",))
        label = None
        if isinstance(item, dict) and "label" in item:
            label = typed(item["label"], at / "label", "str")
        if label is not None and any(unicodedata.category(char) == "Cc" for char in label):
            raise (at / "label").error("must have no control characters")
        return [label, call]

    if value == []:
        raise place.error("the list is empty; give at least one item")
    return each(labelled)(value, place) if isinstance(value, list) else [labelled(value, place)]


def _axis(parts: list[list[Any]], **context: Any) -> dict[str, Any]:
    labels, items = zip(*built(parts, **context))
    return dict(
        zip(unique_labels([label or item.name for label, item in zip(labels, items)]), items)
    )


def _with(sensors: Call, keywords: dict[str, Any]) -> Call:
    """The sensors, given the columns of the table of sites.

    Scanning sensors hand the columns on to the sensors that they switch.
    """
    if inner := sensors.keywords.get("sensors"):
        return dataclasses.replace(
            sensors, keywords=sensors.keywords | {"sensors": _with(inner, keywords)}
        )
    for key in keywords:
        if key in sensors.keywords:
            raise (sensors.place / key).error(
                "the table of sites gives this too; keep one of the two"
            )
        if key not in Kind(sensors.function).parameters:
            raise sensors.place.error(
                f"the table of sites gives {key}, which these sensors lack; drop that column"
            )
    return dataclasses.replace(sensors, keywords=sensors.keywords | keywords)
