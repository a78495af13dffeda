"""Matrix Market files, and which of them make up one system or structure."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ...data.labelled import listing
from ...errors import InvalidInputError
from ..binary.arrays import Stored
from ..files import check_size, reading

if TYPE_CHECKING:
    from scipy import sparse

_LETTER = re.compile(r"(?<![A-Za-z])[ABCEabce](?![A-Za-z])|(?<=[a-z])[ABCE](?![A-Za-z])")
_BANNER = re.compile(r"\s*%+\s*matrixmarket\b(.*)", re.I)
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def is_market(path: Path) -> bool:
    """Whether a file has the ending or the first line of Matrix Market."""
    if not path.is_file():
        return False
    if _plain_name(path).lower().endswith((".mtx", ".mm")):
        return True
    try:
        with _opened(path) as file:
            return bool(_BANNER.match(file.read(256)))
    except (OSError, EOFError):
        return False


def market_files(path: Path) -> dict[str, Path]:
    """The file of each of A, B, C and E, from their folder or from any one of them."""
    related = _related(path)
    states = _state_files(related)
    whole = [family for family in related if any(("A", file) in family for file in states)]
    if not whole:
        if not path.is_dir() and not related:
            return {"A": path}
        raise InvalidInputError(
            f"{path}: there is no Matrix Market file for A; name the files alike, as in A.mtx and "
            "C.mtx, model_A.mtx and model_C.mtx, or model.A and model.C"
        )
    family = max(whole, key=len)
    if strangers := states - {file for _, file in family} if path.is_dir() else None:
        names = listing(sorted(file.name for file in states | strangers))
        raise InvalidInputError(
            f"{path} holds several systems ({names}); give the path of one of those files"
        )
    files = dict(family)
    for letter, file in family:
        if files[letter] != file:
            _refuse_twin(file)
    return files


def state_files(path: Path) -> set[Path]:
    """The files that may hold A, in the folder `path` or named like the file `path`."""
    return _state_files(_related(path))


def _state_files(families: list[list[tuple[str, Path]]]) -> set[Path]:
    named = (file for family in families for letter, file in family if letter == "A")
    return set(filter(is_market, named))


def _related(path: Path) -> list[list[tuple[str, Path]]]:
    """The sets of files, each with its letter, whose names differ only in an A, B, C or E."""
    folder = path if path.is_dir() else path.parent
    families: dict[tuple[str, str], list[tuple[str, Path]]] = {}
    for file in sorted(folder.iterdir()):
        name = _plain_name(file)
        for found in _LETTER.finditer(name):
            key = name[: found.start()].lower(), name[found.end() :].lower()
            families.setdefault(key, []).append((found[0].upper(), file))
    return [
        family
        for family in families.values()
        if path.is_dir() or path in [file for _, file in family]
    ]


def companions(files: dict[str, Path], letters: str) -> dict[str, Path]:
    """The files of further `letters` that are named like `files`, which `market_files` gave."""
    name, named = _plain_name(files["A"]), _by_name(files["A"].parent)
    for letter in _LETTER.finditer(name):
        family = _family(named, name, letter.start(), "".join(files) + letters)
        if files.keys() <= family.keys():
            return {key: file for key, file in family.items() if key in letters}
    return {}


def structure_files(path: Path) -> list[dict[str, Path]]:
    """The files by letter of each M and K in the folder `path`, or that the file `path` goes with.

    The letter may stand anywhere in the name, as it does in ``bcsstk01`` and ``bcsstm01``.
    """
    named = _by_name(path if path.is_dir() else path.parent)
    families = (
        _family(named, name, letter.start(), "MKABCDE")
        for name in named
        for letter in re.finditer("k", name)
    )
    return [
        family
        for family in families
        if path.is_dir() or path in family.values()
        if "M" in family and is_market(family["M"]) and is_market(family["K"])
    ]


def _by_name(folder: Path) -> dict[str, list[Path]]:
    """A folder's files by their names in lower case, without the ending of their compression."""
    named: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir()):
        named.setdefault(_plain_name(file).lower(), []).append(file)
    return named


def _family(named: dict[str, list[Path]], name: str, place: int, letters: str) -> dict[str, Path]:
    """The files whose names are `name` with one of `letters` at `place`."""
    wanted = {letter: f"{name[:place]}{letter}{name[place + 1 :]}".lower() for letter in letters}
    return {letter: named[own][0] for letter, own in wanted.items() if own in named}


def require_single(files: dict[str, Path]) -> None:
    """Refuse a matrix that has two files, such as a plain and a compressed one."""
    named = _by_name(next(iter(files.values())).parent)
    for file in files.values():
        if len(named[_plain_name(file).lower()]) > 1:
            _refuse_twin(file)


def _refuse_twin(file: Path) -> NoReturn:
    raise InvalidInputError(
        f"{file.parent} has another file for the same matrix as {file.name!r}; keep one of them"
    )


def stored_market(path: Path, max_bytes: float | None = None) -> Stored:
    """A Matrix Market file's matrix, read already, as if it were a variable of an archive."""
    matrix = read_market(path, max_bytes)
    return Stored((0, 0) if matrix is None else matrix.shape, "numbers", 0, lambda: matrix)


def read_market(path: Path, max_bytes: float | None = None) -> np.ndarray | sparse.sparray:
    """One matrix from a Matrix Market file.

    SciPy's reader gets tidy and checked text, since it reads ``1,5`` as 1 and ignores extra
    columns.
    """
    from scipy.io import mmread

    with reading(path, "Matrix Market"), _opened(path) as file:
        lines = (
            (number, text)
            for number, line in enumerate(iter(lambda: file.readline(1 << 16), ""), 1)
            if (text := line.strip())
        )
        banner = _BANNER.match(next(lines, (0, ""))[1])
        words = banner[1].lower().split() if banner else []
        if len(words) != 4 or words[2] not in _FIELDS:
            raise InvalidInputError(
                "the first line must be like '%%MatrixMarket matrix coordinate real general'"
            )
        sparse = words[1] == "coordinate"
        body = ((number, text) for number, text in lines if text[0] != "%")
        sizes = _row(
            *next(body, (2, "")),
            re.compile(" ".join([r"\d+"] * (2 + sparse))),
            "the matrix's sizes",
        )
        rows, columns, *stated = map(int, sizes.split())
        count = stated[0] if sparse else rows * columns
        check_size(
            8 * max(rows, columns) + (48 if sparse else 8) * count,
            f"the matrix, of {rows} x {columns},",
            max_bytes,
        )
        if not sparse and words[3] != "general":
            count = rows * (rows + (-1 if words[3] == "skew-symmetric" else 1)) // 2
        if words[3] != "general" and rows != columns:
            raise InvalidInputError(
                f"a {words[3]} matrix must be square, but this one is {rows} x {columns}"
            )
        entry = re.compile(" ".join([r"\d+"] * (2 * sparse) + [_NUMBER] * _FIELDS[words[2]]))
        words[2] = "real" if _FIELDS[words[2]] == 1 else words[2]
        tidy, found = io.BytesIO(), 0
        tidy.write(f"%%MatrixMarket {' '.join(words)}\n{sizes}\n".encode())
        for found, (number, text) in enumerate(body, 1):
            if found > count:
                raise InvalidInputError(
                    f"line {number} is past the {count} entries that the header states"
                )
            tidy.write(
                _row(number, text, entry, "one entry, with a decimal point").encode() + b"\n"
            )
        if found < count:
            raise ValueError(f"it ends after {found} of {count} entries")
        if not rows * columns:
            return None
        tidy.seek(0)
        return mmread(tidy)


def _row(number: int, text: str, pattern: re.Pattern[str], what: str) -> str:
    """A line in its plainest spelling. Fortran writes exponents with a D."""
    row = " ".join(text.lower().replace("d", "e").replace("+", "").replace("\u2212", "-").split())
    if not pattern.fullmatch(row):
        raise InvalidInputError(f"line {number} must hold {what}, but is {text[:60]!r}")
    return row


def _plain_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".gz" else path.name


def _opened(path: Path) -> io.TextIOWrapper:
    """Only comments can hold more than ASCII, so a code page does not matter."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return opener(path, "rt", encoding="utf-16" if wide else "utf-8-sig", errors="replace")
