"""Finds where the names, the units and the data are in the first rows of a sheet or text file."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import sysidkit as sk
from sysidkit_plugins.readers.cells import is_missing, is_value

_UNIT = re.compile(
    r"[\[(].*[\])]|units?|-|%|%rh|[°º].?|deg ?[cfk]?|sequence|ts|rn|ppm|rpm|psi|dbm?"
    r"|min|hr?s?|(?:milli|micro)?sec(?:ond)?s?"
    r"|(?:volt|amp|ampere|watt|newton|ohm|hour|minute|degree|met(?:er|re)|count)s?|kelvin|celsius|percent"
    r"|[pnuµμmck]?(?:(?-i:[sVAWJNgmlLKCF])|wh|ah|nm|pa|bar|hz|ω|rad|mol)[23²³]?(?:[/*·^]\S+)?|hpa",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


class Layout(NamedTuple):
    names: list[str]
    """Empty if there is no header."""
    units: list[str]
    start: int
    """The index of the first row of data."""


def _cell(row: Row, column: int) -> str:
    return row.cells[column].strip() if column < len(row.cells) else ""


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that hold values in the last rows, which are surely data but for a footer."""
    tail = [row for row in rows if not row.is_comment and any(map(is_value, row.cells))]
    tail = tail[-max(1, min(20, len(tail) // 2 + 1)) :]
    columns = []
    for column in range(max((len(row.cells) for row in tail), default=0)):
        present = [_cell(row, column) for row in tail if not is_missing(_cell(row, column))]
        if present and 2 * sum(map(is_value, present)) >= len(present):
            columns.append(column)
    return columns


def find_layout(rows: Sequence[Row], header: int | None) -> Layout:
    """`rows` hold no empty row. `header` is the line of the names, 0 for none, or None to find out."""
    columns = _value_columns(rows)
    if not columns:
        raise sk.SysidError("It holds no rows of numbers.")

    def count(row: Row) -> tuple[int, int]:
        """The values, and the cells of text, where values belong."""
        cells = [cell for column in columns if not is_missing(cell := _cell(row, column))]
        values = sum(map(is_value, cells))
        return values, len(cells) - values

    def could_name(row: Row) -> bool:
        filled = sum(bool(_cell(row, column)) for column in columns)
        return filled >= max(len(columns) - 1, min(2, len(columns))) or (filled == 1 and not _cell(row, columns[0]))

    def names_all(row: Row, units: Row) -> bool:
        """A title can pass for names, but rarely for exactly as many as there are columns."""
        last = max((column for column, cell in enumerate(row.cells) if cell.strip()), default=0)
        return all(_cell(row, column) for column in columns[1:] or columns) and last < max(
            len(units.cells), len(rows[-1].cells)
        )

    def is_header(row: Row) -> bool:
        return could_name(row) and not count(row)[0] and not row.is_comment and count(row)[1] > 0

    def is_data(index: int) -> bool:
        values, texts = count(rows[index])
        # A lone number or date above a header is part of the title.
        above_header = values < len(columns) and any(map(is_header, rows[index + 1 : index + 30]))
        return not (rows[index].is_comment or texts or not values or above_header)

    if header is not None:
        at = next((index for index, row in enumerate(rows) if row.line == header), None) if header else -1
        if at is None:
            raise sk.SysidError(f"header is {header}, but that line is empty or not among the first {len(rows)}.")
        below = rows[at + 1 : at + 2] if header else []
        has_units = bool(below) and (not count(below[0])[0] and count(below[0])[1] > 0 or _is_units(below[0]))  # noqa: RUF021
        start = at + 1 + has_units if header else next(filter(is_data, range(len(rows))), 0)
        return Layout(rows[at].cells if header else [], below[0].cells if has_units else [], start)

    start = next(filter(is_data, range(len(rows))), len(rows) - 1)
    # Rows with a bad cell, or with nothing but missing values, may lie between the header and the first clean row.
    top = start
    while top and not rows[top - 1].is_comment and (count(rows[top - 1])[0] or not count(rows[top - 1])[1]):
        top -= 1
    if top and is_header(rows[top - 1]):
        start = top + (top < start and _is_units(rows[top]) and not count(rows[top])[0])
    while (
        start
        and not rows[start - 1].is_comment
        and is_value(_cell(rows[start - 1], columns[0]))
        and could_name(rows[start - 1])
    ):
        start -= 1

    above = [row for row in rows[:start] if not row.is_comment]
    if not any(map(could_name, above[-3:])):  # numpy's savetxt writes the header as a comment.
        width = len(rows[start].cells)
        above = [row for row in rows[:start] if row.is_comment and max(columns) < len(row.cells) <= width][-2:]
    for offset in (1, 2):  # Some loggers add a third row after the units.
        if len(above) > offset and _is_units(above[-offset]) and names_all(above[-offset - 1], above[-offset]):
            return Layout(above[-offset - 1].cells, above[-offset].cells, start)
    names = next((row for row in reversed(above[-3:]) if could_name(row)), None)
    return Layout(names.cells if names else [], [], start)


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip() and not is_value(cell)]
    return bool(cells) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
