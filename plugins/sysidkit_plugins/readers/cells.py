"""What a cell of text holds, and a column of cells as numbers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MISSING = {"", "-", "--", "---", ".", "?", "\u2013", "\u2014", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null"}
MISSING |= {"none", "nil", "missing", "<na>", "\\n", "-1.#ind", "1.#qnan"}
MISSING |= {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
_FLAGS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?(?:(?:\d[\d.,]*\d|\d|\d[.,]|[.,]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?)")
_WITH_UNIT = re.compile(r"([-+]?\d[\d.,]*(?:[eE][-+]?\d+)?)(%|\s[%°µμΩA-Za-z][A-Za-z/²³]{0,3})")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019\xa0\u202f\u2009]\d{3})+(?:[.,]\d+)?")
_STAMP = re.compile(
    r"\d{1,4}[./-](?:\d\d?|[a-z]{3,9})[./-]\d{1,4}(?:[ t_,]+[\d:.,]+.{0,7})?"
    r"|\d+:\d\d(?::[\d.,]+)?(?: ?[ap]m)?|.*\d{4}.* \d\d?:\d\d[\d:.]*(?: ?[ap]m)?"
)
# With this decimal mark: plain numbers, and numbers grouped in thousands by the other mark.
_VALID = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?(?:e[-+]?\d+)?|[-+]?inf(?:inity)?|nan"
    )
    for mark, other in (".,", ",.")
}


def _tidy(cell: str) -> str:
    cell = cell.strip().lower().replace("\u2212", "-")
    if _SPACED.fullmatch(cell):
        return re.sub(r"[^-+\d.,]", "", cell)
    return cell.replace("d", "e") if _NUMBER.fullmatch(cell) else _FLAGS.get(cell, cell)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def _is_number(tidied: str) -> bool:
    return bool(_NUMBER.fullmatch(tidied)) and any(pattern.fullmatch(tidied) for pattern in _VALID.values())


def is_value(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit, or a date or clock time."""
    tidied = _tidy(cell)
    return _is_number(tidied) or bool(_STAMP.fullmatch(tidied) or _WITH_UNIT.fullmatch(cell.strip()))


def split_unit(column: Any) -> tuple[Any, str]:
    """Take off a unit that stands beside every number, as in "12.5 W"."""
    first = next((cell.strip() for cell in column[:50].tolist() if not is_missing(cell)), "")
    if not (match := _WITH_UNIT.fullmatch(first)):
        return column, ""
    matches = [_WITH_UNIT.fullmatch(cell.strip()) for cell in column.tolist()]
    if any(
        other[2] != match[2] if other else not is_missing(cell) for other, cell in zip(matches, column, strict=True)
    ):
        return column, ""
    return np.array([other[1] if other else "" for other in matches], dtype=column.dtype), match[2].strip()


class Evidence(NamedTuple):
    """What a column's cells say about the decimal mark."""

    cells: Any
    """The cells, with "nan" for the missing ones."""
    marks: str
    """The marks under which every number in it is valid."""
    example: int | None
    """The row of a number that the two marks read differently."""
    bad: int | None
    """The row of the first cell that is no number."""
    numbers: dict[str, Any]
    """The values under a mark, where the fast path found them."""


def _plain_numbers(cells: Any) -> Evidence | None:
    """The fast path: a column of nothing but numbers, with one kind of mark and no grouping."""
    marked = {mark: np.flatnonzero(np.strings.find(cells, mark) >= 0) for mark in ".,_"}
    mark, other = (",", ".") if len(marked[","]) else (".", ",")
    if len(marked[other]) or len(marked["_"]):  # Python would read 1_2 as 12.
        return None
    try:
        numbers = (np.strings.replace(cells, ",", ".") if mark == "," else cells).astype(float)
    except ValueError:
        return None
    either = all(_VALID[other].fullmatch(cells[row]) for row in marked[mark])
    return Evidence(
        cells, ".," if either else mark, int(marked[mark][0]) if len(marked[mark]) else None, None, {mark: numbers}
    )


def examine(column: Any, missing: Sequence[str]) -> Evidence | None:
    """None for a column of text or dates."""
    cells = np.strings.strip(column)
    cells[cells == ""] = "nan"
    for token in missing:
        cells[cells == token] = "nan"
    if quick := _plain_numbers(cells):
        return quick
    present = [cell for cell in map(_tidy, cells[:: max(1, len(cells) // 200)].tolist()) if cell not in MISSING]
    if present and sum(map(_is_number, present)) < len(present) / 2:
        return None
    tidied = ["nan" if cell in MISSING else cell for cell in map(_tidy, cells.tolist())]
    marks, example = ".,", None
    for row, cell in enumerate(tidied):
        valid = "".join(mark for mark in marks if _VALID[mark].fullmatch(cell))
        if not valid or not (cell == "nan" or _NUMBER.fullmatch(cell)):
            return Evidence(cells, marks, example, row, {})
        marks, example = valid, row if example is None and ("." in cell or "," in cell) else example
    return Evidence(np.array(tidied, dtype=cells.dtype), marks, example, None, {})


def decimal_mark(own: Evidence, everywhere: Sequence[Evidence], commas_likely: bool) -> str | None:
    """The mark for a column, or None if it has only numbers like 1,234 and no other column settles it."""
    if len(own.marks) == 1 or own.example is None:
        return own.marks[0]
    shown = {item.marks for item in everywhere if len(item.marks) == 1}
    written = "." if "." in own.cells[own.example] else ","
    if shown == {written}:
        return written
    if shown and written not in shown:
        # The file has the other decimal mark. Only an example of grouping makes thousands the safe reading.
        grouped = any(
            ((np.strings.find(item.cells, ".") >= 0) & (np.strings.find(item.cells, ",") >= 0)).any()
            for item in everywhere
        )
        return shown.pop() if grouped else None
    if written == ".":
        whole = (np.strings.find(own.cells, ".") < 0) & (own.cells != "nan") & (own.cells != "0")
        return None if commas_likely and not shown and whole.any() else "."
    return None


def to_numbers(evidence: Evidence, mark: str) -> Any:
    if mark in evidence.numbers:
        return evidence.numbers[mark]
    return np.strings.replace(np.strings.replace(evidence.cells, ".,".replace(mark, ""), ""), mark, ".").astype(float)


def first_invalid(evidence: Evidence, mark: str) -> int:
    return next(row for row, cell in enumerate(evidence.cells.tolist()) if not _VALID[mark].fullmatch(cell.lower()))
