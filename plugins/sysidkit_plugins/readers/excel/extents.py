"""Measures a sheet before it is loaded, because the parser fills the whole rectangle around its cells."""

import posixpath
import re
import xml.parsers.expat
import zipfile
from collections.abc import Callable
from typing import IO

import attrs

import sysidkit as sk

_MAX_CELLS = 50_000_000  # At about 64 bytes each.
_CHEAP_CELLS = 4_000_000  # A rectangle up to this size is loaded however empty it is.
_EMPTINESS = 50  # A larger one with this many empty cells for each filled one holds a stray cell, and no record.
# A cell that only carries a style is written <c .../>, and takes no room.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\sr=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_SHEET_PART = re.compile(r"sheets/[^/]*\.(?:xml|bin)$")
_BINARY_ROW = 0
_BINARY_CELLS = range(2, 12)  # The kinds of record that hold a value or a formula.


@attrs.define
class _Extent:
    rows: int = 0
    columns: int = 0
    filled: int = 0

    def add(self, row: int, column: int, count: int = 1) -> None:
        """`count` filled cells that reach to this row and this column, counted from 1."""
        self.rows = max(self.rows, row)
        self.columns = max(self.columns, column)
        self.filled += count

    def check(self) -> None:
        limit = min(_MAX_CELLS, max(_CHEAP_CELLS, _EMPTINESS * self.filled))
        if self.rows * self.columns > limit:
            raise sk.SysidError(
                f"A sheet spans {self.rows:,} rows and {self.columns:,} columns, and {self.filled:,} cells are filled; "
                f"the limit for such a sheet is {limit:,} cells. Delete stray cells far from the data."
            )


def check_open_document(archive: zipfile.ZipFile) -> None:
    """All sheets of an .ods file are loaded at once. Other files pass."""
    if "content.xml" in archive.namelist():
        walk = _OpenDocumentWalk()
        with archive.open("content.xml") as content:
            _parse(content, walk.start, walk.end)


def check_sheet(archive: zipfile.ZipFile, name: str) -> None:
    """Check one sheet of an Excel file, or all if it is not clear which part holds it."""
    parts = [part for part in archive.namelist() if _SHEET_PART.search(part)]
    target = _targets(archive).get(name)
    for part in [part for part in parts if posixpath.basename(part) == target] or parts:
        with archive.open(part) as sheet:
            (_xml_extent(sheet) if part.endswith(".xml") else _binary_extent(sheet)).check()


def _parse(file: IO[bytes], start: Callable[[str, dict[str, str]], None], end: Callable[[str], None]) -> None:
    """Call back for each element, with names that have no prefix."""
    parser = xml.parsers.expat.ParserCreate()
    parser.StartElementHandler = lambda tag, given: start(
        tag.rpartition(":")[2], {key.rpartition(":")[2]: value for key, value in given.items()}
    )
    parser.EndElementHandler = lambda tag: end(tag.rpartition(":")[2])
    parser.ParseFile(file)


def _targets(archive: zipfile.ZipFile) -> dict[str, str]:
    """The file name of each sheet's part."""
    elements: list[dict[str, str]] = []
    for part in {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} & set(archive.namelist()):
        with archive.open(part) as file:
            _parse(file, lambda _, given: elements.append(given), lambda _: None)
    files = {item["Id"]: posixpath.basename(item["Target"]) for item in elements if {"Id", "Target"} <= item.keys()}
    return {item["name"]: files.get(item["id"], "") for item in elements if {"name", "id"} <= item.keys()}


def _xml_extent(sheet: IO[bytes]) -> _Extent:
    extent = _Extent()
    rest = b""
    while chunk := sheet.read(2**22):
        whole, bracket, rest = (rest + chunk).rpartition(b">")
        if found := _FILLED_CELL.findall(whole + bracket):
            letters = max({letters for letters, _ in found}, key=lambda letters: (len(letters), letters))
            column = sum((code - ord("A") + 1) * 26**power for power, code in enumerate(reversed(letters)))
            extent.add(max(int(row) for _, row in found), column, len(found))
    return extent


def _binary_extent(sheet: IO[bytes]) -> _Extent:
    """An .xlsb sheet is a list of records. Those of rows and cells start with their index, from 0."""

    def next_number() -> int | None:
        number = 0
        for shift in range(0, 28, 7):
            if not (byte := sheet.read(1)):
                return None
            number |= (byte[0] & 0x7F) << shift
            if byte[0] < 0x80:
                break
        return number

    extent = _Extent()
    row = 0
    while (kind := next_number()) is not None:
        index = int.from_bytes(sheet.read(next_number() or 0)[:4], "little")
        if kind == _BINARY_ROW:
            row = index
        elif kind in _BINARY_CELLS:
            extent.add(row + 1, index + 1)
    return extent


class _OpenDocumentWalk:
    """Follows an .ods file's rows and cells, each of which may stand for many."""

    def __init__(self) -> None:
        self._extent = _Extent()
        self._row = 0
        self._repeats = 1
        self._column = 0

    def start(self, tag: str, given: dict[str, str]) -> None:
        if tag == "table":
            self._extent = _Extent()
            self._row = 0
        elif tag == "table-row":
            self._repeats = int(given.get("number-rows-repeated", 1))
            self._row += self._repeats
            self._column = 0
        elif tag in ("table-cell", "covered-table-cell"):
            width = int(given.get("number-columns-repeated", 1))
            self._column += width
            if any(key.endswith("value") or key in ("value-type", "formula") for key in given):
                # Repeats count only so far, or a few bytes could stand for millions of cells.
                self._extent.add(self._row, self._column, min(width * self._repeats, _EMPTINESS))

    def end(self, tag: str) -> None:
        if tag == "table":
            self._extent.check()
