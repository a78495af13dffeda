"""Reading a mesh file whole, or not at all.

`meshio.read` prints its failures and exits the interpreter, and its readers only print a remark,
or never return, when a file stops short. So the readers are called directly, and completeness is
judged here from the file itself.
"""

from __future__ import annotations

import codecs
import gzip
import io
import json
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._warning import warn
from ...errors import InvalidInputError
from .abaqus import read_deck

if TYPE_CHECKING:
    import meshio

# What every complete file of a format contains, where its reader does not insist on it.
_CLOSING_WORDS = {"netgen": "endmesh", "permas": "$FIN", "su2": "NMARK", "mdpa": "End Elements"}
# The readers that wait for more at the end of a file, and whether they take bytes.
_WAITING_READERS = {"ansys": True, "mdpa": True, "ply": True, "off": False, "tecplot": False}
# Text formats that may end with the last cell's last node.
_OPEN_ENDED = ("abaqus", "avsucd", "flac3d", "medit", "obj", "off", "ply", "tecplot")
# Formats with neither counts nor closing words: only spare nodes hint that lines are lost.
_UNCOUNTED = ("abaqus", "obj")
# Under NumPy 2, meshio writes the numbers of some text formats as "np.int64(3)".
_NUMPY_SCALAR = re.compile(r"np\.(?:u?int|float)\d+\(([^()]*)\)")
_GMSH_SECTION = re.compile(rb"\s*\$(\S*)")
_MDPA_DATA = re.compile(r"^Begin (Elemental|Nodal)Data (skfem:.*?)\s*$((?s:.*?))^End \1Data", re.M)


class Archive(NamedTuple):
    """A mesh as scikit-fem holds it, from `Mesh.save_npz` or `skfem.io.json`."""

    p: np.ndarray
    t: np.ndarray
    boundaries: dict[str, np.ndarray]
    subdomains: dict[str, np.ndarray]


def read_mesh_file(path: Path) -> meshio.Mesh | Archive:
    """The contents of a mesh file in one of meshio's formats or of scikit-fem's own."""
    if not path.is_file():
        raise InvalidInputError(f"there is no mesh file at {path}")
    if not path.stat().st_size:
        raise InvalidInputError(f"the mesh file {path} is empty")
    try:
        return _parse(path)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path} cannot be read as a mesh: {error}") from None
    except UnicodeDecodeError:
        reason = "its text is not UTF-8; save it in that encoding"
    except EOFError as error:
        reason = f"it is cut short: {error}"
    except Exception as error:
        reason = f"{type(error).__name__}: {error}" if str(error) else "no reader accepts it"
    raise InvalidInputError(
        f"{path} cannot be read as a mesh ({' '.join(reason.split())[:200]}); check that it is "
        "complete and in a format that meshio reads, such as Gmsh's .msh or .vtu"
    )


def _parse(path: Path) -> meshio.Mesh | Archive:
    import meshio
    from meshio._helpers import _filetypes_from_path

    if path.suffix.lower() == ".npz":
        return _read_npz(path)
    if path.suffix.lower() == ".json":
        return _read_json(path)
    with path.open("rb") as file:
        head = file.read(256)
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if wide else "utf-8-sig"
    words = head.decode(encoding, "replace").split()
    if words[:1] == ["$MeshFormat"] and words[2:3] == ["0"]:
        return _read_gmsh_text(path, encoding)
    if words[:1] in (["$MeshFormat"], ["$Comments"]):
        return _read_as(path, "gmsh")
    *others, last = _filetypes_from_path(path)
    for name in others:
        try:
            return _read_as(path, name)
        except meshio.ReadError:
            continue
    return _read_as(path, last)


def _read_npz(path: Path) -> Archive:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as data:
        boundaries = {key[2:]: data[key] for key in data.files if key.startswith("b_")}
        subdomains = {key[2:]: data[key] for key in data.files if key.startswith("s_")}
        return Archive(data["doflocs"], data["t"], boundaries, subdomains)


def _read_json(path: Path) -> Archive:
    data = json.loads(path.read_bytes())
    boundaries, subdomains = (
        {name: np.array(members) for name, members in (data.get(key) or {}).items()}
        for key in ("boundaries", "subdomains")
    )
    return Archive(np.array(data["p"]).T, np.array(data["t"]).T, boundaries, subdomains)


def _read_gmsh_text(path: Path, encoding: str) -> meshio.Mesh:
    """A Gmsh text file, also as an editor may have saved it."""
    lines = _NUMPY_SCALAR.sub(r"\1", path.read_text(encoding)).split("\n")
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, path.name)
        with clean.open("w", encoding="utf-8", newline="") as file:
            file.writelines(f"{text}\n" for line in lines if (text := line.strip()))
        return _read_as(clean, "gmsh")


def _read_as(path: Path, name: str) -> meshio.Mesh:
    """The file, read in the format that meshio knows by this name."""
    from meshio._helpers import reader_map

    if name == "gmsh":
        _check_sections(path.read_bytes())
    if name in _CLOSING_WORDS and _CLOSING_WORDS[name].encode() not in _contents(path):
        raise EOFError(f"{_CLOSING_WORDS[name]} is missing")
    if name == "tetgen":
        for part in path.with_suffix(".node"), path.with_suffix(".ele"):
            if not re.search(rb"^\s*\d", part.read_bytes(), re.M):
                raise EOFError(f"{part.name} has no numbers")
    if name in _WAITING_READERS:
        with _FiniteFile(io.FileIO(path)) as file:
            stream = file if _WAITING_READERS[name] else io.TextIOWrapper(file, "utf-8")
            data = reader_map[name](stream)
    elif name == "abaqus":
        data = read_deck(path)
    else:
        data = reader_map[name](str(path))
    if name == "mdpa":
        _add_mdpa_names(data, path.read_text("utf-8"))
    if name in _OPEN_ENDED and _contents(path)[-1:].isdigit():
        _check_last_cell(data)
    if name in _UNCOUNTED and data.cells:
        used = np.unique(np.concatenate([block.data.ravel() for block in data.cells]))
        if spare := len(data.points) - len(used):
            warn(f"{spare} nodes of {path} belong to no cell; check that the file is complete")
    return data


def _contents(path: Path) -> bytes:
    contents = path.read_bytes()
    return gzip.decompress(contents) if contents.startswith(b"\x1f\x8b") else contents


def _check_sections(contents: bytes) -> None:
    """Every ``$Section`` of a Gmsh file, text or binary, is closed by ``$EndSection``."""
    position = 0
    while section := _GMSH_SECTION.match(contents, position):
        closing = re.compile(rb"\$End" + re.escape(section[1]) + rb"(?!\S)")
        if not (end := closing.search(contents, section.end())):
            raise EOFError(f"the section ${section[1].decode(errors='replace')} is not closed")
        position = end.end()


def _check_last_cell(data: meshio.Mesh) -> None:
    """Tell a file that only lacks its last line break from one that lost digits of its last node.

    A shortened number names some other node, at which the cell has no neighbour across a side.
    """
    if not data.cells or not len(block := data.cells[-1]):
        return
    last, others = block.data[-1], block.data[:-1]
    around = others[(others == last[-1]).any(axis=1)]
    shared = np.isin(around, last).sum(axis=1)
    alone = all(other.dim < block.dim for other in data.cells[:-1])
    if alone and shared.size and not block.dim <= shared.max() < len(last):
        raise EOFError("it ends within a line, with a cell that does not fit its neighbours")


def _add_mdpa_names(data: meshio.Mesh, text: str) -> None:
    """meshio writes scikit-fem's names to a Kratos file, but does not read them back."""
    blocks = _MDPA_DATA.findall(_NUMPY_SCALAR.sub(r"\1", text))
    if len(blocks) != len(re.findall(r"^Begin \w+Data skfem:", text, re.M)):
        raise EOFError("a block of data is not closed")
    for kind, name, rows in blocks:
        values = np.array([row.split()[-1] for row in rows.strip().splitlines()], dtype=float)
        if kind == "Nodal":
            data.point_data[name] = values
        else:
            data.cell_data[name] = [values]


class _FiniteFile(io.BufferedReader):
    """A file that raises an error when it is asked for more again and again at its end."""

    _patience = 100

    def _counted(self, piece: bytes) -> bytes:
        self._patience -= not piece
        if self._patience < 0:
            raise EOFError("more data was announced")
        return piece

    def read(self, *size: Any) -> bytes:
        return self._counted(super().read(*size))

    def read1(self, *size: Any) -> bytes:
        return self._counted(super().read1(*size))

    def readline(self, *size: Any) -> bytes:
        return self._counted(super().readline(*size))
