"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

import attrs

import sysidkit as sk
from sysidkit_plugins.readers.grid import GridReader, Typed
from sysidkit_plugins.readers.layout import Row

_MAX_CELLS = 50_000_000  # The parser fills the rectangle around a sheet's cells, at about 64 bytes each.
# A cell that only carries a style is written <c .../>, and takes no room.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\sr=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")


@attrs.frozen
class Excel(GridReader):
    """Workbooks in .xlsx, .xlsm, .xlsb, .xls or .ods format. `sheet` is a name, or a number from 1."""

    sheet: str | int | None = None

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        is_package = (
            b"[Content_Types].xml" in head or b"xl/" in head or b"docProps/" in head or b"opendocument.spread" in head
        )
        named = path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods")
        return head.startswith(b"\xd0\xcf\x11\xe0") or (head.startswith(b"PK\x03\x04") and (is_package or named))

    def read(self, path: Path) -> sk.Table:
        calamine = sk.import_extra("python_calamine", "excel", "Reading a workbook")
        with path.open("rb") as file:
            if file.read(2) == b"PK":
                _check_size(path)
            file.seek(0)
            workbook = calamine.CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if self.sheet is not None:
            return self._sheet(workbook, self._pick(names))
        tables, failures = {}, []
        for name in names:
            try:
                tables[name] = self._sheet(workbook, name)
            except sk.SysidError as error:
                failures.append(f"Sheet {name!r}: {error}")
        if not tables:
            raise sk.SysidError(" ".join(failures))
        # A cover sheet with a date or two is no rival to the data, but a sheet that failed to parse may be.
        rivals = [name for name, table in tables.items() if len(table.columns[0].values) > 2] or list(tables)
        if len(rivals) > 1 or any("no rows of numbers" not in failure for failure in failures):
            raise sk.SysidError(f"More than one sheet holds data. Pick one of {names} with the option sheet.")
        return tables[rivals[0]]

    def _pick(self, names: list[str]) -> str:
        for name in names:
            if str(self.sheet).strip().casefold() == name.strip().casefold():
                return name
        if isinstance(self.sheet, int) and 1 <= self.sheet <= len(names):
            return names[self.sheet - 1]
        raise sk.SysidError(f"It has no sheet {self.sheet!r}. Its sheets, counted from 1, are {names}.")

    def _sheet(self, workbook: Any, name: str) -> sk.Table:
        sheet = workbook.get_sheet_by_name(name)
        first = sheet.start[0] + 1 if sheet.start else 1
        return self.table(Row(line, list(map(_text, row))) for line, row in enumerate(sheet.to_python(), first))


def _text(cell: Any) -> str:
    if isinstance(cell, int | float):
        return Typed(int(cell) if float(cell).is_integer() and abs(cell) < 1e15 else cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > sk.LIMITS.unpacked_bytes:
            raise sk.SysidError(f"It unpacks to {size:,} bytes; the limit is {sk.LIMITS.unpacked_bytes:,}.")
        for member in archive.namelist():
            if not re.search(r"sheets/[^/]*\.xml$", member):
                continue
            rows = columns = 0
            with archive.open(member) as sheet:
                tail = b""
                while chunk := sheet.read(2**22):
                    found = _FILLED_CELL.findall(tail + chunk)
                    for letters in {letters for letters, _ in found}:
                        columns = max(columns, sum((code - 64) * 26**power for power, code in enumerate(letters[::-1])))
                    rows, tail = max([rows, *(int(row) for _, row in found)]), chunk[-200:]
                    if rows * columns > _MAX_CELLS:
                        raise sk.SysidError(
                            f"A sheet spans {rows:,} rows and {columns:,} columns; the limit is {_MAX_CELLS:,} cells. "
                            "Delete stray cells far from the data."
                        )
