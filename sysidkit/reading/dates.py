"""Dates and clock times that are written as text."""

import contextlib
import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sysidkit.errors import SysidError

_CLOCK = re.compile(r"(\d{1,4}):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
_YEARLESS = re.compile(r"(\d\d?/\d\d?) +(?=\d\d?:)")
_OTHER_DATE = re.compile(r"\d{4}[./-]\d\d?[./-]\d\d?|\d{8}[T ]\d|([A-Za-z]{3,9},? )?(\d\d?[ -])?[A-Za-z]{3,9}[ .,-]+\d")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+")
_ZONE_NAME = re.compile(r"(?<=[\dM]) (?![AP]M\b)([A-Z]{3,5})(?=$| \d{4}$)")
_OFFSET_PREFIX = re.compile(r" ?(?:GMT|UTC)([-+])(\d\d?):?(\d\d)?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00)")
_BLOCK_ROWS = 20_000  # pandas wants Python strings, which are large, so it gets this many at a time.


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.strip()))


def is_date(text: str) -> bool:
    text = text.strip()
    if _NUMERIC_DATE.match(text) or lacks_year(text):
        return True
    return bool(_OTHER_DATE.match(text) and re.search(r"\d{4}|\d:\d\d", text))


def lacks_year(text: str) -> bool:
    return bool(_YEARLESS.match(text.strip()))


def has_two_fields(text: str) -> bool:
    """Whether a clock time could be hours and minutes as well as minutes and seconds."""
    match = _CLOCK.fullmatch(text.strip())
    return bool(match and not match[3] and not match[4])


def parse_clock(values: Any, name: str, minutes_first: bool = False) -> Any:
    """Clock times as timedelta64. With `minutes_first`, one with two fields is minutes and seconds."""
    seconds = np.empty(len(values))
    for row, text in enumerate(values.tolist()):
        if not (match := _CLOCK.fullmatch(text.strip())):
            raise SysidError(f"The time column {name!r} has {text!r} in data row {row + 1}, which is no clock time.")
        first, second, third = (float((field or "0").replace(",", ".")) for field in match.groups()[:3])
        if match[4]:
            first = first % 12 + 12 * (match[4].lower() == "pm")
        is_short = minutes_first and not match[3]
        seconds[row] = 60 * first + second if is_short else 3600 * first + 60 * second + third
    return np.round(seconds * 1e9).astype("timedelta64[ns]")


def parse_dates(values: Any, name: str, dayfirst: bool | None, notes: list[str]) -> Any:
    """Dates as datetime64, in UTC if they carry an offset."""
    if re.match(r"\d{4}", str(values[0])) and not np.isnat(dates := _iso_dates(values)).any():
        return dates
    texts = [
        re.sub(r"(?<=:\d\d),(?=\d)", ".", text.strip()) if "," in text else text.strip() for text in values.tolist()
    ]
    is_yearless = lacks_year(texts[0])
    if is_yearless:
        year = 2000 if any(re.match(r"0?2/29|29/0?2", text) for text in texts) else 2001
        texts = [_YEARLESS.sub(rf"\1/{year} ", text) for text in texts]
    texts, summer_hours = _without_zone_names(texts, name)
    next_day = np.array(["24:00" in text and bool(_END_OF_DAY.search(text)) for text in texts])
    for row in np.flatnonzero(next_day).tolist():
        texts[row] = _END_OF_DAY.sub("00", texts[row])
    if _NUMERIC_DATE.match(texts[0]):
        texts = _year_first(texts, name, dayfirst, notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layouts = ["ISO8601", guess_datetime_format(texts[0]), "mixed"]
    for layout in filter(None, layouts):
        dates = _parsed(np.array(texts, dtype=object), layout)
        if not np.isnat(dates).any():
            dates = dates + (24 * next_day - summer_hours) * np.timedelta64(1, "h")
            return _across_new_year(dates) if is_yearless else dates
    row = int(np.isnat(dates).argmax())
    raise SysidError(f"The time column {name!r} has {str(values[row])!r} in data row {row + 1}, which is no date.")


def _iso_dates(texts: Any) -> Any:
    """numpy is several times as fast as pandas, but knows no zones and no other separators."""
    if _PLAIN_ISO.fullmatch(str(texts[0])) and np.strings.str_len(texts).max() <= len("2024-03-01 10:00:00.000000"):
        with warnings.catch_warnings(), contextlib.suppress(ValueError, Warning):
            warnings.simplefilter("error")
            return texts.astype("datetime64[us]")
    return _parsed(texts, "ISO8601")


def _parsed(texts: Any, layout: str) -> Any:
    """NaT where a text is not in the layout."""
    parts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for start in range(0, len(texts), _BLOCK_ROWS):
            block = pd.Index(texts[start : start + _BLOCK_ROWS].astype(object), dtype=object)
            dates = pd.to_datetime(block, format=layout, utc=True, errors="coerce", cache=False)
            parts.append(dates.tz_convert(None).to_numpy())
    return np.concatenate(parts)


def _across_new_year(dates: Any) -> Any:
    year = np.timedelta64(365, "D")
    return dates + year * np.cumsum(np.diff(dates, prepend=dates[0]) < -year / 2)


def _without_zone_names(texts: list[str], name: str) -> tuple[list[str], Any]:
    """A zone's name is often ambiguous, but only a change to or from summer time moves the steps: 1 in its rows."""
    if _OFFSET_PREFIX.search(texts[0]):  # pandas would take GMT+1 for an hour behind Greenwich.
        return [_OFFSET_PREFIX.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", text) for text in texts], 0
    if not _ZONE_NAME.search(texts[0]):
        return texts, 0
    zones = [match[1] if (match := _ZONE_NAME.search(text)) else "" for text in texts]
    bare = [_ZONE_NAME.sub("", text) for text in texts]
    if len(set(zones)) == 1:
        return bare, 0
    for winter in set(zones):
        for summer in (winter[:-2] + "DT", winter[:-1] + "ST", winter[:-1] + "SZ", "BST" if winter == "GMT" else None):
            if set(zones) == {winter, summer}:
                return bare, (np.array(zones) == summer).astype(int)
    raise SysidError(
        f"The time column {name!r} has the zones {sorted(set(zones))}. Write them as offsets, such as +01:00."
    )


def _year_first(texts: list[str], name: str, dayfirst: bool | None, notes: list[str]) -> list[str]:
    matches = [_NUMERIC_DATE.match(text) for text in texts]
    fields = {match[0]: (match[1], match[3], match[4]) for match in matches if match}
    order = _field_order(list(fields.values()), texts[0], name, dayfirst, notes)
    days = {written: _day(parts, order) for written, parts in fields.items()}
    result = []
    for row, (text, match) in enumerate(zip(texts, matches, strict=True), 1):
        if not match or not days[match[0]]:
            first = {"d": "day", "m": "month", "y": "year"}[order[0]]
            raise SysidError(
                f"The time column {name!r} has {text!r} in data row {row}, which is no date with the {first} first. "
                "Check the option dayfirst."
            )
        result.append(f"{days[match[0]]}{text[match.end() :].lstrip(',')}")
    return result


def _day(fields: tuple[str, str, str], order: str) -> datetime.date | None:
    """The date that the fields give in an order such as "dmy", if they give one."""
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("19" if int(year) > 68 else "20") + year  # As POSIX has it.
    try:
        return datetime.date(int(year), int(month), int(day)) if len(year) == 4 and len(day) <= 2 else None
    except ValueError:
        return None


def _field_order(
    fields: list[tuple[str, str, str]], example: str, name: str, dayfirst: bool | None, notes: list[str]
) -> str:
    """ "dmy", "mdy" or "ymd"."""
    if dayfirst:
        return "dmy"
    is_dotted = "." in example[:3]  # No locale writes the month first with dots.
    orders = ["mdy"] if dayfirst is False else ["dmy"] if is_dotted else ["dmy", "mdy"]
    spans = {}
    for order in [*orders, "ymd"]:
        days = [day for parts in fields if (day := _day(parts, order))]
        if len(days) == len(fields):
            spans[order] = max(days) - min(days)
    usual = [order for order in orders if order in spans]
    # In a log, the field that changes most often is the day. So the order that spans the least time is the likeliest.
    if "ymd" in spans and all(spans["ymd"] < spans[order] for order in usual):
        if usual:
            notes.append(
                f"The dates in {name!r}, such as {example!r}, were read with the year first. "
                "If the day is first, give the option dayfirst."
            )
        return "ymd"
    if len(usual) == 2 and any(int(first) != int(second) for first, second, _ in fields):
        raise SysidError(
            f"The dates in {name!r}, such as {example!r}, may have the day or the month first. "
            "Say which with the option dayfirst (true or false)."
        )
    if "ymd" in spans and usual == ["dmy"] and "-" in example[:3]:  # With dashes, the year often comes first.
        notes.append(
            f"The dates in {name!r}, such as {example!r}, were read with the day first and the year last. "
            "If the year is first, set the option dayfirst to false."
        )
    if usual:
        return usual[0]
    return "dmy" if "dmy" in orders and all(int(month) <= 12 for _, month, _ in fields) else orders[-1]
