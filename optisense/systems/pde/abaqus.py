"""The mesh of an Abaqus input deck: its parts where the assembly puts them, sets and surfaces.

meshio's own reader keeps only the last block of nodes, and knows no heat-transfer element.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._warning import warn
from ...errors import InvalidInputError

if TYPE_CHECKING:
    import meshio

# The families of elements, and their kinds of cell by the number of nodes.
_FAMILIES = {
    r"DCC?1D": {2: "line", 3: "line3"},
    r"DCC?2D|AC2D|CPS|CPEG?|DS|S|M3D": {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"},
    r"DCC?3D|AC3D|C3D": {4: "tetra", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
}
# The kind of a cell's faces, and the nodes of S1, S2 and so on, counted from 1.
_FACES = {
    "triangle": ("line", "1 2, 2 3, 3 1"),
    "triangle6": ("line3", "1 2 4, 2 3 5, 3 1 6"),
    "quad": ("line", "1 2, 2 3, 3 4, 4 1"),
    "quad8": ("line3", "1 2 5, 2 3 6, 3 4 7, 4 1 8"),
    "tetra": ("triangle", "1 2 3, 1 4 2, 2 4 3, 3 4 1"),
    "tetra10": ("triangle6", "1 2 3 5 6 7, 1 4 2 8 9 5, 2 4 3 9 10 6, 3 4 1 10 8 7"),
    "hexahedron": ("quad", "1 2 3 4, 5 8 7 6, 1 5 6 2, 2 6 7 3, 3 7 8 4, 4 8 5 1"),
    "hexahedron20": (
        "quad8",
        "1 2 3 4 9 10 11 12, 5 8 7 6 16 15 14 13, 1 5 6 2 17 13 18 9, 2 6 7 3 18 14 19 10, "
        "3 7 8 4 19 15 20 11, 4 8 5 1 20 16 17 12",
    ),
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_deck(path: Path) -> meshio.Mesh:
    """The nodes and elements of all instances, in the order of the file."""
    deck, cards = _Deck(), _cards(path)
    parts: dict[str, list[_Card]] = {}
    for card in cards:
        if card.keyword == "PART":
            parts[card.options["NAME"]] = _until("END PART", cards)
        elif card.keyword == "INSTANCE":
            spelt = {name.upper(): body for name, body in parts.items()}
            if (part := card.options.get("PART", "")).upper() not in spelt:
                raise InvalidInputError(f"it has an instance of the undefined part {part!r}")
            body = spelt[part.upper()] + _until("END INSTANCE", cards)
            deck.place(card.options["NAME"], body, card.rows)
        else:
            deck.read(card, "")
    if not deck.instances:  # with no assembly, each part stands where it was drawn
        for name, body in parts.items():
            deck.place(name, body, [])
    return deck.mesh()


def _lines(path: Path, within: tuple[Path, ...] = ()) -> Iterator[_Card | list[str]]:
    """The keyword lines and data lines of a file and of those that it includes."""
    if path.resolve() in within or not path.is_file():
        raise InvalidInputError(f"the included file {path} is missing, or includes itself")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = data.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    legible = True
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.startswith("**") or not line:
            continue
        words = [word.strip().strip('"') for word in line.rstrip(",").split(",")]
        if not line.startswith("*"):
            yield words
            continue
        if "\N{REPLACEMENT CHARACTER}" in line and legible:
            legible = False
            warn(
                f"line {number} of {path} is not UTF-8, so names with accents are garbled; save "
                "the deck in that encoding"
            )
        pairs = (word.partition("=") for word in words[1:])
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        keyword = " ".join(words[0][1:].upper().split())
        if keyword != "INCLUDE":
            yield _Card(keyword, options, [])
        if "INPUT" in options and keyword in ("INCLUDE", "NODE", "ELEMENT"):
            yield from _lines(path.parent / options["INPUT"], (*within, path.resolve()))


def _cards(path: Path) -> Iterator[_Card]:
    cards = [_Card("", {}, [])]
    for line in _lines(path):
        if isinstance(line, _Card):
            cards.append(line)
        elif "=" in line[0] and not cards[-1].rows:  # a keyword line that goes on
            pairs = (word.partition("=") for word in line)
            cards[-1].options.update({k.strip().upper(): v.strip(' "') for k, _, v in pairs})
        else:
            cards[-1].rows.append(line)
    return iter(cards)


def _until(closing: str, cards: Iterator[_Card]) -> list[_Card]:
    body: list[_Card] = []
    for card in cards:
        if card.keyword == closing:
            return body
        body.append(card)
    raise EOFError(f"*{closing.title()} is missing")


def _kind(element: str) -> str:
    from meshio.abaqus._abaqus import abaqus_to_meshio_type

    for family, kinds in _FAMILIES.items():
        if (match := re.fullmatch(rf"(?:{family})(\d+)[A-Z]*", element)) and int(match[1]) in kinds:
            return kinds[int(match[1])]
    if element not in abaqus_to_meshio_type:
        raise InvalidInputError(
            f"the element type {element} is unsupported; use plane or solid triangles, "
            "quadrilaterals, tetrahedra or hexahedra, such as DC2D4 or DC3D10"
        )
    return abaqus_to_meshio_type[element]


@dataclass
class _Numbered:
    """The labels and sets of nodes, or of elements. A scope is an instance's name, or empty."""

    noun: str
    labels: dict[tuple[str, int], int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    def find(self, scope: str, word: str) -> list[int]:
        """What a label or the name of a set stands for; either may start with ``instance.``."""
        instance, _, rest = word.upper().rpartition(".")
        for where, key in (scope.upper(), word.upper()), (instance, rest):
            if key.isdigit() and (where, int(key)) in self.labels:
                return [self.labels[where, int(key)]]
            if (where, key) in self.sets:
                return self.sets[where, key]
        raise InvalidInputError(f"it refers to the {self.noun} or set {word}, which is undefined")

    def add(self, scope: str, name: str, members: list[int]) -> None:
        for word in scope, name:
            self.spellings.setdefault(word.upper(), word)
        self.sets.setdefault((scope.upper(), name.upper()), []).extend(members)

    def named(self, qualify: bool) -> dict[str, np.ndarray]:
        """The sets of one name together, and with `qualify` each as ``instance.name`` too."""
        groups: dict[str, list[int]] = {}
        for (scope, key), members in self.sets.items():
            name = self.spellings[key]
            if not scope or ("", key) not in self.sets:
                groups.setdefault(name, []).extend(members)
            if scope and (qualify or ("", key) in self.sets):
                groups[f"{self.spellings[scope]}.{name}"] = members
        return {name: np.unique(members).astype(int) for name, members in groups.items()}


class _Deck:
    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.cells: list[tuple[str, list[int]]] = []
        self.instances: list[str] = []
        self.nodes, self.elements = _Numbered("node"), _Numbered("element")
        self.sections: list[tuple[str, str, str]] = []

    def place(self, name: str, body: list[_Card], placement: list[list[str]]) -> None:
        """Add an instance, which is first shifted and then turned about an axis."""
        from scipy.spatial.transform import Rotation

        first_node, first_cell = len(self.points), len(self.cells)
        self.instances.append(name)
        for card in body:
            self.read(card, name)
        self.elements.add("", name, list(range(first_cell, len(self.cells))))
        points = np.reshape(self.points[first_node:], (-1, 3))
        if placement:
            points = points + _coordinates(placement[0])
        if len(placement) > 1:
            start, end = _coordinates(placement[1][:3]), _coordinates(placement[1][3:6])
            axis = np.subtract(end, start) / np.linalg.norm(np.subtract(end, start))
            turn = Rotation.from_rotvec(float(placement[1][6]) * axis, degrees=True)
            points = turn.apply(points - start) + start
        self.points[first_node:] = points.tolist()

    def read(self, card: _Card, scope: str) -> None:
        keyword, options, rows = card
        if (keyword in _GENERATORS and rows) or (
            keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        ):
            raise InvalidInputError(
                f"*{keyword} generates or transforms the mesh, which is unsupported; write the "
                "deck with every node in Cartesian coordinates, and every element"
            )
        if keyword == "NODE":
            first = len(self.points)
            for label, *coordinates in rows:
                self.nodes.labels[scope.upper(), int(label)] = len(self.points)
                self.points.append(_coordinates(coordinates))
            if "NSET" in options:
                self.nodes.add(scope, options["NSET"], list(range(first, len(self.points))))
        elif keyword == "ELEMENT":
            self._read_elements(card, scope)
        elif keyword in ("NSET", "ELSET"):
            self._read_set(card, scope)
        elif keyword == "SURFACE":
            self._read_surface(card, scope)
        elif keyword.endswith(" SECTION") and {"ELSET", "MATERIAL"} <= set(options):
            self.sections.append((scope, options["ELSET"], options["MATERIAL"]))

    def _read_elements(self, card: _Card, scope: str) -> None:
        from meshio._common import num_nodes_per_cell

        kind, first = _kind(card.options["TYPE"].upper()), len(self.cells)
        words = [word for row in card.rows for word in row if word]
        width = 1 + num_nodes_per_cell[kind]
        if len(words) % width:
            raise EOFError(f"an element of type {card.options['TYPE']} lacks nodes")
        for start in range(0, len(words), width):
            nodes = [self.nodes.find(scope, word)[0] for word in words[start + 1 : start + width]]
            self.elements.labels[scope.upper(), int(words[start])] = len(self.cells)
            # Abaqus lists the middle node of a line second.
            self.cells.append((kind, [nodes[i] for i in (0, 2, 1)] if kind == "line3" else nodes))
        if "ELSET" in card.options:
            self.elements.add(scope, card.options["ELSET"], list(range(first, len(self.cells))))

    def _read_set(self, card: _Card, scope: str) -> None:
        keyword, options, rows = card
        table = self.nodes if keyword == "NSET" else self.elements
        source = options.get("INSTANCE", scope)
        if "GENERATE" in options:
            spans = [range(int(a), int(b) + 1, int(step[0]) if step else 1) for a, b, *step in rows]
            members = [
                number
                for (where, label), number in table.labels.items()
                if where == source.upper() and any(label in span for span in spans)
            ]
        else:
            members = [n for row in rows for word in row if word for n in table.find(source, word)]
        if keyword == "NSET" and "ELSET" in options:
            cells = self.elements.find(source, options["ELSET"])
            members += [node for cell in cells for node in self.cells[cell][1]]
        table.add(scope, options[keyword], members)

    def _read_surface(self, card: _Card, scope: str) -> None:
        """A surface becomes a set of nodes, or of new cells on the faces that it names."""
        name, form = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
        for word, *face in card.rows if form in ("NODE", "ELEMENT") else ():
            if form == "NODE":
                self.nodes.add(scope, name, self.nodes.find(scope, word))
                continue
            cells = [self.cells[cell] for cell in self.elements.find(scope, word)]
            side = re.fullmatch(r"[SE](\d)", face[0].upper()) if face else None
            if side is None or any(kind not in _FACES for kind, _ in cells):
                self.nodes.add(scope, name, [])  # so that asking for it is refused by name
                continue
            first = len(self.cells)
            for kind, nodes in cells:
                shape, faces = _FACES[kind]
                corners = faces.split(",")[int(side[1]) - 1].split()
                self.cells.append((shape, [nodes[int(k) - 1] for k in corners]))
            self.elements.add(scope, name, list(range(first, len(self.cells))))

    def mesh(self) -> meshio.Mesh:
        import meshio

        for scope, elset, material in self.sections:
            self.elements.add(scope, material, list(self.elements.find(scope, elset)))
        kinds = [kind for kind, _ in self.cells]
        starts = [i for i, kind in enumerate(kinds) if not i or kind != kinds[i - 1]]
        runs = list(zip(starts, [*starts[1:], len(kinds)]))
        blocks = [(kinds[a], np.array([nodes for _, nodes in self.cells[a:b]])) for a, b in runs]
        several = len(self.instances) > 1
        cell_sets = {
            name: [cells[(a <= cells) & (cells < b)] - a for a, b in runs]
            for name, cells in self.elements.named(several).items()
        }
        point_sets = self.nodes.named(several)
        points = np.reshape(self.points, (-1, 3))
        return meshio.Mesh(points, blocks, point_sets=point_sets, cell_sets=cell_sets, info="deck")


def _coordinates(words: list[str]) -> list[float]:
    """Three coordinates, of which those left out are 0. Fortran writes 1e3 as 1d3."""
    return [float(word.lower().replace("d", "e") or 0) for word in [*words, "", "", ""][:3]]
