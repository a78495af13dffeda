"""Saving and loading designs and study results.

Every file that was ever written must load in every later release. To change what a file holds,
raise `VERSION`, add to `_MIGRATIONS` a function that turns the previous version's content into the
new one, add a file of the new version to the tests, and extend the specification in
docs/sharing.md.
"""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar

import numpy as np

from ..._setting import Setting
from ...design import Design
from ...errors import InvalidInputError
from ...study.results import Results
from ...study.runs import Failure, Labels, Run
from ..atomic import as_path, writable
from .archive import MANIFEST, Reader, write_archive

VERSION = 1
FORMAT, MAP_FORMAT, MAP_VERSION = "optisense", "optisense-map", 1
# By the version that each starts from.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

Item = TypeVar("Item")

_NUMBER, _ARRAY = (float, int), np.ndarray
_DESIGN: dict[str, Any] = {
    **dict.fromkeys(["indices", "positions", "weights", "information"], _ARRAY),
    **dict.fromkeys(["value", "seconds"], _NUMBER),
    **dict.fromkeys(["bound", "efficiency", "price"], (_NUMBER, NoneType)),
    **dict.fromkeys(["status", "criterion", "selector"], str),
    **dict.fromkeys(["solver", "certificate"], (str, NoneType)),
    **dict.fromkeys(["names", "grades"], (tuple, NoneType)),
    **dict.fromkeys(["stages", "times", "trajectories", "controls", "states"], (_ARRAY, NoneType)),
    "history": tuple,
    "reduction": (dict, NoneType),
}
_SETTING: dict[str, Any] = {
    **dict.fromkeys(["system", "kind", "estimate"], str),
    **dict.fromkeys(["n_sensors", "n_candidates", "log_order"], (int, NoneType)),
    **dict.fromkeys(["edges", "sites"], (_ARRAY, NoneType)),
    "constraints": tuple,
    "axes": (tuple, NoneType),
}
_PROVENANCE: dict[str, Any] = {"seeds": dict, "versions": dict}
_LABELS: dict[str, Any] = {"system": str, "criterion": str, "selector": str, "n_sensors": object}
_FAILURE: dict[str, Any] = {"cause": str, "seconds": _NUMBER}
_OTHER_WRITERS = {".csv": "export", ".geojson": "export", ".html": "report"}


def save(item: Design | Results, path: str | os.PathLike[str]) -> None:
    """Write a design or a study's results to one file, atomically."""
    if isinstance(item, Design):
        content = {"design": stored_design(item)}
    else:
        versions = item.package_versions()
        runs = [_run_record(run, item) for run in item.grid_runs]
        content = {"results": {"versions": versions, "runs": runs}}
    save_content(path, FORMAT, content)


def save_content(path: str | os.PathLike[str], form: str, content: dict[str, Any]) -> None:
    """Write a file of one of the two formats, in its present version."""
    path = writable(path)
    if method := _OTHER_WRITERS.get(path.suffix.lower()):
        raise InvalidInputError(
            f"save writes OptiSense's own format; name the file .osn, or use {method} for {path}"
        )
    write_archive(path, {"format": form, "version": _latest(form)}, content)


def _latest(form: str) -> int:
    return MAP_VERSION if form == MAP_FORMAT else VERSION


def load(path: str | os.PathLike[str]) -> Any:
    """The design or study's results that `save` wrote to `path`, in this or an earlier release.

    The file holds data only, so loading runs no code from it. What is loaded has no `problem`
    attached. Of a model that ``optisense map`` saved, this gives the design.

    Examples:
        >>> import optisense as osn
        >>> problem = osn.Problem(osn.examples.fourth_order(), n_sensors=2)
        >>> design = osn.Exhaustive().select(problem)
        >>> design.save("design.osn")
        >>> loaded = osn.load("design.osn")
        >>> list(loaded.indices) == list(design.indices)
        True
        >>> print(f"{loaded.value:.2f}")
        16.27
    """
    return read_saved(path, _item)


def _item(content: dict[str, Any]) -> Design | Results:
    return saved_design(content["design"]) if "design" in content else _results(content["results"])


def read_saved(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Item]) -> Item:
    """What `build` makes of a file's content. Any fault in the file is named as such."""
    path = as_path(path)
    if not path.is_file():
        raise InvalidInputError(f"cannot load {path}: there is no such file")
    try:
        return build(_content(path))
    except InvalidInputError:
        raise
    except PermissionError as error:
        raise InvalidInputError(f"cannot load {path}: {error.strerror}") from None
    except MemoryError:
        raise InvalidInputError(f"cannot load {path}: it does not fit in the free memory") from None
    except Exception as error:
        # zipfile, zlib, json and NumPy each have several ways to report bad bytes.
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InvalidInputError(
            f"{path} is truncated or damaged ({cause or type(error).__name__}); copy or save it "
            "again"
        ) from None


def _content(path: Path) -> dict[str, Any]:
    """What the file holds, in the present version's form."""
    foreign = InvalidInputError(
        f"{path} is not an OptiSense file; load reads what design.save and results.save write"
    )
    with open(path, "rb") as stream:
        # A file cut off within the ZIP signature is damaged, not foreign.
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign
        if not zipfile.is_zipfile(stream):
            raise ValueError("its end is missing")
        with zipfile.ZipFile(stream) as archive:
            if MANIFEST not in archive.namelist():
                raise foreign
            reader = Reader(archive, str(path))
            manifest = reader.manifest()
            if not isinstance(manifest, dict) or manifest.get("format") not in (FORMAT, MAP_FORMAT):
                raise foreign
            version, latest = manifest["version"], _latest(manifest["format"])
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
            if version > latest:
                raise InvalidInputError(
                    f"{path} has format version {version}, which is newer than this release reads "
                    f"(up to {latest}); upgrade OptiSense"
                )
            content = reader.decode(manifest["content"])
    for earlier in range(version, latest):
        content = _MIGRATIONS[earlier](content)
    return content


def _record(item: Any, fields: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(item, name) for name in fields}


def _fields(record: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """The entries of `record` that `fields` lists, checked against its types."""
    for name, kind in fields.items():
        if not isinstance(record[name], kind):
            raise ValueError(f"{name} is a {type(record[name]).__name__}")
    return {name: record[name] for name in fields}


def stored_design(design: Design) -> dict[str, Any]:
    record = _record(design, _DESIGN)
    record |= {
        name: tuple(record[name])
        for name in ("history", "names", "grades")
        if record[name] is not None
    }
    return record | {"setting": _record(design.setting, _SETTING), "provenance": design.provenance}


def saved_design(record: dict[str, Any]) -> Design:
    fields = _fields(record, _DESIGN)
    if (fields["indices"].ndim, fields["positions"].ndim) != (1, 2):
        raise ValueError("indices or positions have the wrong shape")
    for name in "positions", "weights", "stages", "names", "grades", "trajectories":
        if fields[name] is not None and len(fields[name]) != len(fields["indices"]):
            raise ValueError(f"{name} and indices differ in length")
    setting = Setting(**_fields(record["setting"], _SETTING))
    return Design(**fields, _saved=(setting, _fields(record["provenance"], _PROVENANCE)))


def _run_record(run: Run, results: Results) -> dict[str, Any]:
    record: dict[str, Any] = {"labels": _record(run.labels, _LABELS)}
    if run.design is None:
        return record | {"failure": _record(run.outcome, _FAILURE)}
    scores = results.scores_of(run.labels, run.design)
    rows = [
        [criterion, score.cause if isinstance(score, Failure) else score]
        for criterion, score in scores.items()
    ]
    return record | {"design": stored_design(run.design), "scores": rows}


def _results(record: dict[str, Any]) -> Results:
    runs, scores = [], {}
    for run in record["runs"]:
        labels = Labels(**_fields(run["labels"], _LABELS))
        if "failure" in run:
            runs.append(Run(labels, Failure(**_fields(run["failure"], _FAILURE))))
        else:
            runs.append(Run(labels, saved_design(run["design"])))
            scores[labels] = {
                criterion: Failure(score) if isinstance(score, str) else float(score)
                for criterion, score in run["scores"]
            }
    return Results(runs, {}, scores, dict(record["versions"]))
