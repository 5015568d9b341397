"""Finds a table's time stamps, in seconds wherever their unit is known."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import SysidError, unknown_name
from sysidkit.interfaces.table import Column, Table
from sysidkit.reading import dates
from sysidkit.reading.channels import find, fold, main_length

SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-12: "ps picosecond picoseconds",
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us μs usec microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds sek",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}
_TIME_WORD = r"(?:elapsed|test|rel|relative)?(?:time|zeit|temps|tiempo|tempo)(?:stamp|s|elapsed)?|elapsed|tout"
_STATED_STEP = {"ts", "dt", "increment", "sampletime", "samplingtime", "sampleinterval", "deltat"}
_STATED_RATE = {"fs", "samplerate", "samplingrate", "samplingfrequency"}


class Stamps(NamedTuple):
    values: Array
    unit: str
    """"s", or "" if the file does not say."""
    start: str
    """The date of the first sample, or of time 0, if the file has dates."""
    columns: tuple[Column, ...]


def stated_dt(table: Table) -> float | None:
    if table.dt is not None:
        return table.dt
    for name, value in table.constants.items():
        key = fold(name.rpartition(".")[2])
        if key in _STATED_STEP | _STATED_RATE and 0 < value < np.inf:
            return value if key in _STATED_STEP else 1 / value
    return None


def _unit_of(column: Column) -> str:
    """A time unit from the column's unit, or from the end of a name such as `time_ms`."""
    if column.unit:
        return "" if fold(column.unit) in ("-", "1") else fold(column.unit.partition(" since ")[0])
    match = re.fullmatch(rf"(?:{_TIME_WORD}|t)[_/ ]+(?:in )?(\w+)", column.name.rpartition(".")[2].casefold())
    return fold(match[1]) if match and fold(match[1]) in SECONDS else ""


def _kind(column: Column) -> str:
    if column.values.dtype.kind in "Mm":
        return "date" if column.values.dtype.kind == "M" else "clock"
    if column.is_numeric:
        return "number"
    first = str(column.values[0])
    return "clock" if dates.is_clock(first) else "date" if dates.is_date(first) else "text"


def _looks_like_time(column: Column, is_first: bool) -> bool:
    name, unit = column.name.rpartition(".")[2], _unit_of(column)
    if " since " in column.unit or re.fullmatch(_TIME_WORD, fold(name)) or (name == "t" and not column.unit):
        return True
    # A capital letter is more often a henry or a siemens, and a duration elsewhere in the table is a measurement.
    return unit in SECONDS and column.unit not in ("S", "H", "mS") and (is_first or not column.unit or name in "tT")


def find_stamps(
    table: Table, time: str | Sequence[str] | None, taken: Sequence[Column], unit: str | None, dayfirst: bool | None
) -> Stamps | None:
    """The stamps that `time` names, or else those of the columns that are plainly time. None if there are none."""
    if unit is not None and fold(unit) not in SECONDS:
        raise SysidError(unknown_name("time_unit", unit, ["ns", "us", "ms", "s", "min", "h", "d"]))
    length = len(taken[0].values) if taken else main_length(table.columns)
    spare = [column for column in table.columns if column not in taken and len(column.values) == length]
    dated, clocks = ([column for column in spare if _kind(column) == kind] for kind in ("date", "clock"))
    calendar = dated[:1] + (clocks[:1] if not dated or ":" not in str(dated[0].values[-1]) else [])
    if time is not None or table.time is not None:
        names = time or table.time or ()
        chosen = [find(table.columns, name) for name in ([names] if isinstance(names, str) else names)]
        chosen = calendar if len(chosen) == 1 and chosen[0] in calendar and _kind(chosen[0]) == "clock" else chosen
    else:
        numbers = [c for c in spare if _kind(c) in ("number", "text") and _looks_like_time(c, c is table.columns[0])]
        numbers.sort(key=lambda column: (not column.is_numeric, not re.fullmatch(_TIME_WORD, fold(column.name))))
        chosen = numbers[:1] or calendar
    if not chosen:
        return None
    for column in chosen:
        if column.problem:
            raise SysidError(column.problem)
        if _kind(column) == "text" or (len(chosen) > 1 and column.is_numeric):
            raise SysidError(
                f"The time column {column.name!r} starts with {str(column.values[0])!r}, which is no number or date in "
                "a known layout. Name another with the option time, or set time to false and give dt."
            )
    if not chosen[0].is_numeric:
        if unit is not None:
            raise SysidError(f"time_unit is for numbers, and the time column {chosen[0].name!r} holds dates.")
        return _from_calendar(chosen, dayfirst)
    return _from_numbers(chosen[0], unit, calendar)


def _checked(values: Array, column: Column) -> Array:
    if not np.isfinite(values).all():
        raise SysidError(
            f"The time column {column.name!r} has no value in data row {np.argmin(np.isfinite(values)) + 1}."
        )
    return values


def _from_calendar(columns: Sequence[Column], dayfirst: bool | None, rows: Any = slice(None)) -> Stamps:
    total: Any = np.timedelta64(0, "s")
    for column in columns:
        values = column.values[rows]
        if values.dtype.kind not in "Mm":
            texts = [str(value).strip() for value in values]
            is_clock = _kind(column) == "clock"
            values = (
                dates.parse_clock(texts, column.name) if is_clock else dates.parse_dates(texts, column.name, dayfirst)
            )
        if values.dtype.kind == "M" and np.asarray(total).dtype.kind == "M":
            raise SysidError("The option time names two columns of dates. Name a date and a clock time.")
        total = values + total
    is_dated = total.dtype.kind == "M"
    seconds = _checked((total - total[0] if is_dated else total) / np.timedelta64(1, "s"), columns[0])
    return Stamps(seconds, "s", str(np.datetime_as_string(total[0], unit="auto")) if is_dated else "", tuple(columns))


def _from_numbers(column: Column, given: str | None, calendar: Sequence[Column]) -> Stamps:
    values, unit = _checked(column.values.astype(float), column), _unit_of(column)
    if given is not None and unit in SECONDS and SECONDS[unit] != SECONDS[fold(given)]:
        raise SysidError(f"time_unit is {given!r}, but the file says that {column.name!r} is in {unit!r}.")
    unit = unit if given is None else fold(given)
    if " since " in column.unit and unit not in SECONDS:
        raise SysidError(f"The time unit {column.unit!r} has no fixed length. Set time to false and give dt.")
    scale = SECONDS.get(unit) or _scale_from_dates(values, calendar)
    return Stamps(values * (scale or 1.0), "s" if scale else "", column.unit.partition(" since ")[2], (column,))


def _scale_from_dates(values: Array, calendar: Sequence[Column]) -> float | None:
    """Where the file has the time again as dates, their span gives the unit of the bare numbers."""
    for dayfirst in (True, False) if calendar and values[-1] > values[0] else ():
        with contextlib.suppress(SysidError):
            ratio = np.ptp(_from_calendar(calendar, dayfirst, [0, -1]).values) / (values[-1] - values[0])
            for scale in SECONDS.values():
                if abs(ratio / scale - 1) < 0.1:
                    return scale
    return None
