"""Hands runs of plain rows to pandas' C parser. A run with anything unusual in it is left to be read row by row."""

import io
import re
from collections import Counter
from typing import Any

import attrs
import numpy as np
import pandas as pd

from sysidkit_plugins.readers.grid import numbers
from sysidkit_plugins.readers.grid.body import TEXT, Cells
from sysidkit_plugins.readers.grid.cells import is_missing
from sysidkit_plugins.readers.grid.layout import Row
from sysidkit_plugins.readers.grid.reader import GridReader
from sysidkit_plugins.readers.text.splitting import BLANKS

# Before version 3.1, pandas' own conversion can be off in the last digit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_COMMENT_MARKS = ("#", "%", "//")
_SPARE_BYTES = 16  # Text is read into slots of fixed width, which is much faster than as Python strings.


class Run:
    """Whole lines of a text."""

    def __init__(self, text: str, first_line: int) -> None:
        self.characters = len(text)
        self.encoded = text.encode()
        self.lines = range(first_line, first_line + self.count("\n"))

    def count(self, character: str) -> int:
        """Several times as fast as `str.count`."""
        return int(np.count_nonzero(np.frombuffer(self.encoded, np.uint8) == ord(character)))


@attrs.define
class BulkParser:
    delimiter: str
    mark: str
    width: int
    slots: dict[int, int]
    """The bytes that a cell may take, for each column of text."""
    unseen: set[int]
    """The columns that were empty in the sample, and so may hold numbers or text."""
    missing: frozenset[str]
    """The marks for a missing value that the file has shown so far. Each costs pandas time, so they are learnt."""
    is_padded: bool
    """Whether blanks follow the delimiter."""

    @classmethod
    def like(cls, sample: list[Row], delimiter: str, options: GridReader) -> "BulkParser | None":
        """A parser for rows like these. None if they leave the decimal mark in doubt, or have no plain numbers."""
        rows = [row.cells for row in sample if not row.is_comment and not row.is_blank]
        if not rows or not delimiter.isascii():
            return None
        width = Counter(map(len, rows)).most_common(1)[0][0]
        columns = [Cells.of_strings(cells) for cells in zip(*(row for row in rows if len(row) == width), strict=True)]
        found = [numbers.examine(column.texts, options.missing_words) for column in columns]
        mark = options.decimal or _settled_mark([item for item in found if item], commas_likely=delimiter == ";")
        slots = {
            position: max(len(text.encode()) for text in columns[position].texts.tolist()) + _SPARE_BYTES
            for position, item in enumerate(found)
            if item is None
        }
        unseen = {position for position, item in enumerate(found) if item and (item.cells == "nan").all()}
        if mark is None or len(slots) + len(unseen) == width:
            return None
        missing = frozenset({"", "NA", "NaN", "nan", *options.missing_words})
        is_padded = any(f"{delimiter} " in row.text for row in sample)
        return cls(delimiter, mark, width, slots, unseen, missing, is_padded)

    def parse(self, run: Run) -> list[Cells] | None:
        """The columns, or None unless each line is a whole row with numbers where numbers belong."""
        frame = self._frame(run)
        if frame is not None and (marks := self._further_marks(frame)):
            self.missing |= marks
            frame = self._frame(run)
        if frame is None:
            return None
        columns = [self._cells(position, series) for position, (_, series) in enumerate(frame.items())]
        sound = [column for column in columns if column is not None]
        return sound if len(sound) == self.width and self._is_regular(run, sound) else None

    def _frame(self, run: Run) -> pd.DataFrame | None:
        marks = tuple(self.missing)
        numeric = [column for column in range(self.width) if column not in self.slots]
        try:
            frame = pd.read_csv(
                io.BytesIO(run.encoded),
                sep=r"\s+" if self.delimiter == BLANKS else self.delimiter,
                decimal=self.mark,
                header=None,
                dtype={column: f"S{slot}" for column, slot in self.slots.items()} or None,
                na_values=dict.fromkeys(numeric, marks) if self.slots else marks,
                keep_default_na=False,
                skipinitialspace=self.is_padded,
                skip_blank_lines=False,
                low_memory=False,
                engine="c",
                **_EXACTLY,
            )
        except (ValueError, OverflowError):
            return None
        return frame if frame.shape == (len(run.lines), self.width) else None

    def _further_marks(self, frame: pd.DataFrame) -> set[str]:
        """The marks for a missing value that have kept a column from being read as numbers."""
        spoilt = [
            series for position, series in frame.items() if position not in self.slots and series.dtype.kind == "O"
        ]
        return {cell for series in spoilt for cell in map(str, series.dropna().unique()) if is_missing(cell)}

    def _cells(self, position: int, series: pd.Series) -> Cells | None:
        if position in self.slots:
            texts = np.asarray(series.to_numpy(), dtype=f"S{self.slots[position]}")
            is_cut = np.strings.str_len(texts).max() == self.slots[position]
            return None if is_cut else Cells.of_texts(np.strings.strip(texts).astype(TEXT))
        if series.dtype.kind in "fiub":
            return Cells.of_numbers(series.to_numpy(dtype=float, copy=True))
        if position in self.unseen:
            return Cells.of_texts(np.strings.strip(series.to_numpy(dtype=object, na_value="").astype(TEXT)))
        return None

    def _is_regular(self, run: Run, columns: list[Cells]) -> bool:
        """pandas pads short rows and keeps empty ones. Only a run whose values hint at either is searched."""
        if any(np.strings.startswith(columns[0].texts, mark).any() for mark in _COMMENT_MARKS):
            return False
        is_filled = columns[-1].filled()
        if is_filled.all():
            return True
        if self.delimiter == BLANKS:
            is_whole = b'"' not in run.encoded and len(run.encoded.split()) == len(run.lines) * self.width
        else:
            # A separator within quotes could make up for one that is lacking.
            is_quoted = b'"' in run.encoded and any(
                (np.strings.find(column.texts, self.delimiter) >= 0).any() for column in columns
            )
            is_whole = not is_quoted and run.count(self.delimiter) == len(run.lines) * (self.width - 1)
        for column in columns[:-1]:
            is_filled |= column.filled()
        blank_row = rf'^[ \t"{re.escape(self.delimiter)}]*\n'
        return is_whole and (is_filled.all() or not re.search(blank_row.encode(), run.encoded, re.MULTILINE))


def _settled_mark(found: list[numbers.Evidence], commas_likely: bool) -> str | None:
    proven = numbers.proven_marks(found)
    if len(proven) == 1:
        return proven.pop()
    has_commas = any((np.strings.find(item.cells, ",") >= 0).any() for item in found)
    return None if proven or has_commas or commas_likely else "."
