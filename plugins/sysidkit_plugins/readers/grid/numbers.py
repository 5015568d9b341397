"""A column of text as numbers: which decimal mark it has, and which cell is to blame if it has none."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sysidkit_plugins.readers.grid.cells import MISSING, NUMBER, VALID, WITH_UNIT, is_missing, is_number, tidy

_SAMPLE = 64  # Cells that tell a column of numbers from one of text.


class Evidence(NamedTuple):
    """What a column's cells say about the decimal mark."""

    cells: Any
    """The cells, with "nan" for the missing ones."""
    marks: str
    """The marks under which every number in it is valid."""
    example: int | None
    """The index of a number that the two marks read differently."""
    bad: int | None
    """The index of the first cell that is no number."""
    numbers: dict[str, Any]
    """The values under a mark, where they are already known."""


def split_unit(texts: Any) -> tuple[Any, str]:
    """Take off a unit that stands beside every number, as in "12.5 W"."""
    first = next((cell for cell in texts[:50].tolist() if not is_missing(cell)), "")
    if not (model := WITH_UNIT.fullmatch(first)):
        return texts, ""
    numbers = []
    for cell in texts.tolist():
        match = WITH_UNIT.fullmatch(cell)
        if match and match[2] == model[2]:
            numbers.append(match[1])
        elif is_missing(cell):
            numbers.append("")
        else:
            return texts, ""
    return np.array(numbers, dtype=texts.dtype), model[2].strip()


def examine(texts: Any, missing: Sequence[str], known: int = 0) -> Evidence | None:
    """None for a column of words or dates. `known` counts the column's other cells, which are surely numbers."""
    if _is_mostly_words(texts, missing, known):
        return None
    cells = texts.copy()
    for token in ("", "NA", *missing):  # Any other mark for a missing value costs a look at each cell.
        cells[cells == token] = "nan"
    return _plain_numbers(cells) or _cell_by_cell(cells)


def _is_mostly_words(texts: Any, missing: Sequence[str], known: int) -> bool:
    """Only filled cells are sampled, so that a column of rare events is seen for what it is."""
    filled = np.flatnonzero(texts != "")
    stride = max(1, len(filled) // _SAMPLE)
    sample = [tidy(cell) for cell in texts[filled[::stride]].tolist() if cell not in missing]
    present = [cell for cell in sample if cell not in MISSING]
    numbers = sum(map(is_number, present))
    return stride * (len(present) - numbers) > stride * numbers + known


def _plain_numbers(cells: Any) -> Evidence | None:
    """The evidence of a column of nothing but numbers, with one kind of mark and no grouping."""
    marked = {mark: np.flatnonzero(np.strings.find(cells, mark) >= 0) for mark in ".,_"}
    mark, other = (",", ".") if len(marked[","]) else (".", ",")
    if len(marked[other]) or len(marked["_"]):  # Python would read 1_2 as 12.
        return None
    try:
        numbers = (np.strings.replace(cells, ",", ".") if mark == "," else cells).astype(float)
    except ValueError:
        return None
    could_group = all(VALID[other].fullmatch(cells[row]) for row in marked[mark])
    example = int(marked[mark][0]) if len(marked[mark]) else None
    return Evidence(cells, ".," if could_group else mark, example, None, {mark: numbers})


def _cell_by_cell(cells: Any) -> Evidence:
    tidied = ["nan" if cell in MISSING else cell for cell in map(tidy, cells.tolist())]
    marks = ".,"
    example = None
    for row, cell in enumerate(tidied):
        valid = "".join(mark for mark in marks if VALID[mark].fullmatch(cell))
        if not valid or not (cell == "nan" or NUMBER.fullmatch(cell)):
            return Evidence(cells, marks, example, row, {})
        marks = valid
        if example is None and ("." in cell or "," in cell):
            example = row
    return Evidence(np.array(tidied, dtype=cells.dtype), marks, example, None, {})


def proven_marks(everywhere: Sequence[Evidence]) -> set[str]:
    """The marks that some column can only have as its decimal mark."""
    return {item.marks for item in everywhere if len(item.marks) == 1}


def decimal_mark(own: Evidence, everywhere: Sequence[Evidence], commas_likely: bool) -> str | None:
    """The mark for a column, or None if it has only numbers like 1,234 and no other column settles it."""
    if len(own.marks) == 1 or own.example is None:
        return own.marks[0]
    proven = proven_marks(everywhere)
    written = "." if "." in own.cells[own.example] else ","
    if proven == {written}:
        return written
    if proven and written not in proven:
        # The file has the other decimal mark. Only an example of grouping makes thousands the safe reading.
        return proven.pop() if any(_shows_grouping(item.cells) for item in everywhere) else None
    if written == ",":
        return None
    whole = (np.strings.find(own.cells, ".") < 0) & (own.cells != "nan") & (own.cells != "0")
    return None if commas_likely and not proven and whole.any() else "."


def _shows_grouping(cells: Any) -> bool:
    return bool(((np.strings.find(cells, ".") >= 0) & (np.strings.find(cells, ",") >= 0)).any())


def fault(evidence: Evidence, mark: str | None) -> tuple[int, str] | None:
    """The index of a cell that stops the column from being read with this mark, and why."""
    if evidence.bad is not None:
        return evidence.bad, "which is not a number. Correct it, or list it in the option missing"
    if mark is None:
        cause = "in which the mark may be decimal or group thousands. Give the option decimal, ',' or '.'"
        return evidence.example or 0, cause
    if mark not in evidence.marks:
        row = next(row for row, cell in enumerate(evidence.cells.tolist()) if not VALID[mark].fullmatch(cell.lower()))
        return row, f"which is not a number with the decimal mark {mark!r}"
    return None


def to_numbers(evidence: Evidence, mark: str) -> Any:
    if mark in evidence.numbers:
        return evidence.numbers[mark]
    ungrouped = np.strings.replace(evidence.cells, "," if mark == "." else ".", "")
    return np.strings.replace(ungrouped, mark, ".").astype(float)
