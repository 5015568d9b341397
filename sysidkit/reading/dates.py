"""Dates and clock times that are written as text."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sysidkit.errors import SysidError

_CLOCK = re.compile(r"(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
_OTHER_DATE = re.compile(r"\d{4}[./-]\d\d?[./-]\d\d?|\d{8}T\d|(\d\d?[ -])?[A-Za-z]{3,9}[ .,-]+\d")


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.strip()))


def is_date(text: str) -> bool:
    return bool(
        _NUMERIC_DATE.match(text.strip()) or (_OTHER_DATE.match(text.strip()) and re.search(r"\d{4}|\d:\d\d", text))
    )


def parse_clock(texts: list[str], name: str) -> Any:
    """Hours:minutes[:seconds] as timedelta64."""
    seconds = np.empty(len(texts))
    for row, text in enumerate(texts):
        if not (match := _CLOCK.fullmatch(text)):
            raise SysidError(f"The time column {name!r} has {text!r} in data row {row + 1}, which is no clock time.")
        hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        seconds[row] = 3600 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    return np.round(seconds * 1e9).astype("timedelta64[ns]")


def parse_dates(texts: list[str], name: str, dayfirst: bool | None) -> Any:
    """Dates as datetime64, in UTC if they carry a zone."""
    texts = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text) if "," in text else text for text in texts]
    if _NUMERIC_DATE.match(texts[0]):
        texts = _year_first(texts, name, dayfirst)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for layout in filter(None, ("ISO8601", guess_datetime_format(texts[0]), "mixed")):
            dates = pd.to_datetime(texts, format=layout, utc=True, errors="coerce")
            if not dates.isna().any():
                return dates.tz_convert(None).to_numpy()
    row = int(dates.isna().argmax())
    raise SysidError(f"The time column {name!r} has {texts[row]!r} in data row {row + 1}, which is no date.")


def _year_first(texts: list[str], name: str, dayfirst: bool | None) -> list[str]:
    matches = [_NUMERIC_DATE.match(text) for text in texts]
    pairs = {(int(match[1]), int(match[3])) for match in matches if match}
    if dayfirst is None:
        could_be_day, could_be_month = (all(pair[i] <= 12 for pair in pairs) for i in (1, 0))
        dotted = matches[0] is not None and matches[0][2] == "."  # No locale writes the month first with dots.
        if could_be_day and could_be_month and not dotted and any(first != second for first, second in pairs):
            raise SysidError(
                f"The dates in {name!r}, such as {texts[0]!r}, may have the day or the month first. "
                "Say which with the option dayfirst (true or false)."
            )
        dayfirst = could_be_day
    result: list[str] = []
    for text, match in zip(texts, matches, strict=True):
        if match:
            day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
            year = match[4] if len(match[4]) == 4 else ("19" if int(match[4]) > 68 else "20") + match[4]
            text = "" if int(month) > 12 else f"{year}-{month:0>2}-{day:0>2}{text[match.end() :].lstrip(',')}"
        if not text:
            raise SysidError(
                f"The time column {name!r} has {texts[len(result)]!r} in data row {len(result) + 1}, which is no date "
                f"with the {'day' if dayfirst else 'month'} first. Check the option dayfirst."
            )
        result.append(text)
    return result
