"""From rows of cells to a table. Text files and workbooks share this."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.readers import cells
from sysidkit_plugins.readers.layout import Layout, Row, find_layout

HEAD_ROWS = 400
_FILLS: tuple[Any, Any] = ("", False)
_SUMMARY = re.compile(r"(?:total|sum|summe|mean|average|avg|min|max|minimum|maximum)s?:?", re.IGNORECASE)


class Typed(str):
    """A cell that the file stores as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


@attrs.frozen
class GridReader(sk.Reader):
    """The options of formats that are rows of cells."""

    header: int | None = attrs.field(default=None, validator=attrs.validators.optional(attrs.validators.ge(0)))
    names: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[str | float] = attrs.Factory(list)

    def table(self, rows: Iterable[Row], commas_likely: bool = False, ends_abruptly: bool = False) -> sk.Table:
        blank: list[int] = []
        filled = _without_blanks(rows, blank)
        head = list(itertools.islice(filled, HEAD_ROWS))
        layout, notes = find_layout(head, self.header), []
        body = (row for row in itertools.chain(head[layout.start :], filled) if not row.is_comment)
        grid, typed, lines, widths = _collect(body)
        end = _data_end(grid)
        if end < len(grid):
            notes.append(f"Line {lines[end]} and all after it were left out as a footer.")
        grid, typed, lines, widths = grid[:end], typed[:end], lines[:end], widths[:end]
        names = self._names(layout, grid, lines)
        notes += _check_short_rows(grid, lines, widths, ends_abruptly and end == len(grid))
        if inside := [line for line in blank if lines[0] < line < lines[-1]] if len(names) == 1 else []:
            notes.append(
                f"{len(inside)} empty lines were skipped, first line {inside[0]}. Write NaN for a missing value."
            )
        grid = np.pad(grid, ((0, 0), (0, max(0, len(names) - grid.shape[1]))), constant_values="")
        typed = np.pad(typed, ((0, 0), (0, grid.shape[1] - typed.shape[1])))
        units = [unit.strip() for unit in layout.units] + [""] * len(names)
        for i in range(len(names)):
            grid[:, i], beside = cells.split_unit(grid[:, i])
            units[i] = beside or units[i]
        columns, constants = [], {}
        converted = self._convert(grid[:, : len(names)], typed, lines, names, commas_likely)
        for name, unit, (values, problem) in zip(names, units, converted, strict=False):
            present = (
                ~np.isnan(values) if values.dtype.kind == "f" and not problem else np.ones(len(values), dtype=bool)
            )
            if not present.any() and cells.is_value(unit):  # An oscilloscope's start and increment.
                constants[name] = float(unit.replace(",", "."))
                continue
            if len(values) > 2 and present[0] and not present[1:].any():
                constants[name] = float(values[0])
            unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit
            titled = sk.Column.titled(name, values, problem)
            columns.append(titled if unit in ("", titled.unit) else sk.Column(name, values, unit, problem))
        return sk.Table(columns, constants=constants, notes=notes)

    def _names(self, layout: Layout, grid: Any, lines: Any) -> list[str]:
        used = np.flatnonzero((grid != "").any(axis=0))[-1] + 1
        names = [re.sub(r"^'(?='*\s*[=+\-@])", "", name.strip()) for name in self.names or layout.names]
        if names and used > len(names):
            line = lines[(grid[:, len(names) :] != "").any(axis=1).argmax()]
            raise sk.SysidError(
                f"Line {line} has values beyond the {len(names)} named columns. If they are decimal commas, give the "
                "option decimal or delimiter; otherwise name every column with the option names."
            )
        while len(names) > used and not names[-1]:
            names.pop()
        if self.names and len(names) > grid.shape[1]:
            raise sk.SysidError(f"The option names has {len(names)} entries for {grid.shape[1]} columns.")
        return [name or f"col{position}" for position, name in enumerate(names or [""] * used, 1)]

    def _convert(
        self, grid: Any, typed: Any, lines: Any, names: list[str], commas_likely: bool
    ) -> Iterator[tuple[Any, str]]:
        """Each column's values, and what is wrong with them."""
        tokens = [token for token in self.missing if isinstance(token, str)]
        found = [cells.examine(np.where(typed[:, i], "0", grid[:, i]), tokens) for i in range(grid.shape[1])]
        numeric = [item for item in found if item]
        for i, (name, item) in enumerate(zip(names, found, strict=True)):
            if item is None:
                yield np.strings.strip(grid[:, i]), ""
                continue
            mark, row = self.decimal or cells.decimal_mark(item, numeric, commas_likely), item.bad
            if row is not None:
                cause = "which is not a number. Correct it, or list it in the option missing"
            elif mark is None:
                row, cause = (
                    item.example,
                    "in which the mark may be decimal or group thousands. Give the option decimal, ',' or '.'",
                )
            elif mark not in item.marks:
                row, cause = cells.first_invalid(item, mark), f"which is not a number with the decimal mark {mark!r}"
            else:
                values = cells.to_numbers(item, mark)
                # Two steps, because older numpy corrupts strings of over 15 bytes under a 2-D advanced index.
                values[typed[:, i]] = grid[:, i][typed[:, i]].astype(float)
                values[np.isin(values, [token for token in self.missing if not isinstance(token, str)])] = np.nan
                yield values, ""
                continue
            yield (
                np.full(len(grid), np.nan),
                f"The column {name!r} has {grid[row, i].strip()!r} in line {lines[row]}, {cause}.",
            )


def _without_blanks(rows: Iterable[Row], blank: list[int]) -> Iterator[Row]:
    for row in rows:
        if "".join(row.cells).strip():
            yield row
        else:
            blank.append(row.line)


def _collect(rows: Iterator[Row]) -> tuple[Any, Any, Any, Any]:
    """The cells as one array, where they are typed, and each row's line and number of cells."""
    blocks, lines, widths, width = [], [], [], 0
    while chunk := list(itertools.islice(rows, 20_000)):
        lines += [row.line for row in chunk]
        widths += [len(row.cells) for row in chunk]
        width = max(width, *widths[-len(chunk) :])
        if len(lines) * width > sk.LIMITS.values:
            raise sk.SysidError(f"It has more than {sk.LIMITS.values:,} cells, which is the limit.")
        padded = [row.cells + [""] * (width - len(row.cells)) if len(row.cells) < width else row.cells for row in chunk]
        is_typed = [type(cell) is Typed for row in padded for cell in row]
        blocks.append((np.array(padded, dtype=np.dtypes.StringDType()), np.reshape(is_typed, (-1, width))))
    if not blocks:
        raise sk.SysidError("It has a header but no rows of data.")
    grid, typed = (
        np.vstack(
            [np.pad(block[i], ((0, 0), (0, width - block[i].shape[1])), constant_values=fill) for block in blocks]
        )
        for i, fill in enumerate(_FILLS)
    )
    return grid, typed, np.array(lines), np.array(widths)


def _data_end(grid: Any) -> int:
    """The number of rows before any footer: last rows that hold only words, or that start like a summary."""
    end = len(grid)
    while end > max(1, len(grid) - 30):
        row = [cell.strip() for cell in grid[end - 1].tolist() if not cells.is_missing(cell)]
        is_remark = row and not cells.is_value(row[0]) and len(row) <= 2 < sum(map(cells.is_value, grid[0].tolist()))
        if not (row and (is_remark or _SUMMARY.fullmatch(row[0]) or not any(map(cells.is_value, row)))):
            break
        end -= 1
    return end


def _check_short_rows(grid: Any, lines: Any, widths: Any, ends_abruptly: bool) -> list[str]:
    needed = np.flatnonzero((grid != "").sum(axis=0) > min(1, len(grid) - 1))[-1:].sum() + 1
    short = widths < needed
    if short[-1] and (ends_abruptly or short.sum() == 1):
        raise sk.SysidError(
            f"Its last row, line {lines[-1]}, has {widths[-1]} of {needed} cells, so the file seems cut short. "
            "Complete or delete that line."
        )
    if short.any():
        return [
            f"{short.sum()} rows have fewer than {needed} cells, first line {lines[short.argmax()]}. "
            "The absent cells count as missing."
        ]
    return []
