"""The columns that describe readings or the logger, and are no readings themselves."""

from __future__ import annotations

import re

import numpy as np

from ..tables.table import Table

QUANTITY = (
    "(aqs_)?parameter(_?(name|code|desc|description))?|param|data_?type|element|variable"
    "|quantity|pollutant|species|measurand|characteristic_?name"
)
UNIT = "units?(_of_measure(ment)?)?|uom"
MONITOR = "poc|(sensor|monitor|instrument|device)s?(_?(id|no|number))?|time_series_id"
VALUE = "values?|arithmetic_mean|sample_measurement|daily_.*_concentration|data_value"
FULL_NAME = "(local_)?(station|site|location)_?(name|nm)|name|location"
ABOUT = (
    "(.*_)?(id|code|cd|num|no|number|fips|count|percent|complete)|poc|mdl|elevation|elev|altitude"
)

_FLAG = r"(.*_)?([mqs]?_?flags?|qc|qa|qaqc|qf|quality|qualifiers?|status|cd|attributes)(_?\d+|_.*)?"
_RECORD = "rec(ord)?_?(no|nr|nbr|num|number|id)?|rn|row|line|scan|seq(uence)?|counter|no|nr|id"
_LOGGER = (
    r"(.*_)?(v_?batt?|batt?(ery|erie)?_?(m?v|volts?|voltage)?|(supply|logger)_?volt(s|age)?"
    r"|p_?temp|(panel|logger)_?t(emp)?|rssi)(_(m?v|c|min|max|avg|smp|level|percent|\d+))*"
)


def headed(table: Table, pattern: str) -> list[int]:
    """The columns whose heading fits the pattern."""
    fits = re.compile(pattern).fullmatch
    return [k for k, key in enumerate(table.keys) if fits(key)]


def housekeeping(table: Table) -> dict[int, str]:
    """The columns that tell of the logger or of the readings' quality, and what each one is."""
    found = dict.fromkeys(headed(table, _LOGGER), "the logger's state")
    for pattern, role in (_FLAG, "a quality flag"), (_RECORD, "a record counter"):
        found |= {k: role for k in headed(table, pattern) if not _has_fractions(table, k)}
    return found


def _has_fractions(table: Table, column: int) -> bool:
    if table.kind(column) != "number":
        return False
    values = table.floats(column)
    return bool((values[np.isfinite(values)] % 1 != 0).any())
