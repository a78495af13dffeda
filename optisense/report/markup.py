"""Templates and tables, as all reports use them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def render(template: str, **page: Any) -> str:
    """The template filled in, with all text escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(page)


def table_of(frame: DataFrame) -> dict[str, Any]:
    """The header and the cells as text, and which columns hold numbers."""
    return {
        "header": ["site" if name == "index" else name for name in frame.columns],
        "numeric": [dtype.kind in "iuf" for dtype in frame.dtypes],
        "rows": list(zip(*(_cells(frame[name]) for name in frame.columns))),
    }


def _cells(column: Series) -> list[str]:
    """Numbers with equal decimals, enough for six digits of the largest and three of the spread."""
    values = column.tolist()
    if column.dtype.kind != "f" or not (largest := max(map(abs, values), default=0)):
        return [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    spread = max(values) - min(values) or largest
    digits = max(5 - math.floor(math.log10(largest)), 2 - math.floor(math.log10(spread)))
    if digits > 10 or largest > 1e12:
        return [f"{value:.10g}" for value in values]
    enough = (n for n in range(digits) if all(round(v, n) == round(v, digits) for v in values))
    decimals = next(enough, max(digits, 0))
    return [f"{value:z.{decimals}f}" for value in values]
