"""The settings that an instrument writes above its data, or beside them."""

import re
from collections.abc import Iterable, Sequence

from sysidkit_plugins.readers.grid.cells import is_value
from sysidkit_plugins.readers.grid.layout import Row

_SETTING = re.compile(
    r"(?P<name>[^\W\d][^=:]*?)[\s=:]+(?P<number>[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\s\d]*)"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_LONGEST_SETTING = 200  # Characters. Anything longer is prose or a list.


def stated_numbers(rows: Iterable[Row], commas_likely: bool) -> dict[str, float]:
    """The numbers in rows such as "Fs,1000" or "# Interval: 10 ms", each under its name and its unit in brackets."""
    found: dict[str, float] = {}
    for row in rows:
        # A cell before a number may have been cut at its decimal comma.
        whole_cells = [cell for column, cell in enumerate(row.cells) if not row.cell(column + 1)[:1].isdigit()]
        for text in (" ".join(row.cells), *whole_cells):
            match = _SETTING.fullmatch(text.strip()) if len(text) < _LONGEST_SETTING else None
            if match is None:
                continue
            grouped = _GROUPED.fullmatch(match["number"])
            if grouped and (grouped[1] == "," or commas_likely):  # 1,000 may be one or a thousand.
                continue
            unit = match["unit"].strip("[]()")
            label = f"{match['name']} [{unit}]" if unit else match["name"]
            found.setdefault(label, float(match["number"].replace(",", ".")))
    return found


def side_width(head: Sequence[Row]) -> int:
    """How many first columns list settings beside the top rows of unnamed data, as in Tektronix's files. Mostly 0."""
    rows = [row for row in head if not row.is_blank]
    if not rows or not rows[0].cell(0) or not is_value(rows[0].cell(1)) or rows[-1].cell(0):
        return 0
    keys = [row.cell(0) for row in rows if row.cell(0)]
    if len(keys) < 2 or len(set(keys)) < len(keys) or any(map(is_value, keys)):
        return 0
    width = next((column for column in range(len(rows[-1].cells)) if rows[-1].cell(column)), 0)
    return width if width >= 2 and all(is_value(row.cell(width)) for row in rows) else 0
