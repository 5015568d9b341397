"""Delimited text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import ClassVar

import attrs

import sysidkit as sk
from sysidkit_plugins.readers.cells import is_missing, is_value
from sysidkit_plugins.readers.grid import HEAD_ROWS, GridReader
from sysidkit_plugins.readers.layout import Row

_DELIMITERS = "\t;|, "  # In order of preference. A space stands for any run of blanks.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A|NV|DIV|VALUE|NUM|NULL|REF)#*|%+|//)(?![,;|\t])\s*")
_LONE_NUMBER = re.compile(r"-?\d+(,\d+)?\s*")
_BINARY = (b"\x1f\x8b", b"PK\x03\x04", b"%PDF", b"\x89PNG", b"\xff\xd8\xff", b"BZh", b"\x93NUMPY")


@attrs.frozen
class DelimitedText(GridReader):
    """CSV and its kin, with any usual separator, decimal mark, encoding and preamble."""

    is_fallback: ClassVar[bool] = True

    delimiter: str | None = None
    encoding: str | None = None

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return not head.startswith(_BINARY)

    def read(self, path: Path) -> sk.Table:
        text, notes = self.decode(path, self.encoding)
        if re.match(r"\s*(<[?!a-zA-Z]|\{\s*\"|\[\s*[{\[])", text):
            raise sk.SysidError("It looks like XML, HTML or JSON, not like rows of delimited values.")
        delimiter = "\t" if self.delimiter in ("tab", "\\t") else self.delimiter
        if delimiter is not None and len(delimiter) != 1:
            raise sk.SysidError(f"delimiter must be one character, or 'tab', not {delimiter!r}.")
        if declared := re.match(r'"?sep=(.)"?.*', text):  # Excel's own hint.
            delimiter, text = delimiter or declared[1], text[declared.end() :]
        if delimiter is None:
            head = list(itertools.islice((line for line in _lines(text) if line.strip()), HEAD_ROWS))
            delimiter = _sniff(head, _DELIMITERS.replace(self.decimal or ".", ""))
            if delimiter == "," and len(head) > 1 and "," not in head[0] and all(map(_LONE_NUMBER.fullmatch, head[1:])):
                raise sk.SysidError(
                    f"Under one title, {head[-1].strip()!r} may be a number with a decimal comma, or two numbers. "
                    "Give the option decimal or delimiter."
                )
        rows = split_rows(_lines(text), delimiter)
        table = self.table(rows, commas_likely=delimiter == ";", ends_abruptly=not text.endswith("\n"))
        return attrs.evolve(table, notes=[*notes, *table.notes])


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):  # In pieces, because StringIO keeps four bytes for each character.
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline="\n")
        start = stop


def _sniff(head: list[str], candidates: str) -> str:
    """The separator under which most of the last lines' characters end up in values."""
    lines = [line for line in head if not _COMMENT.match(line) and re.search(r"\d", line)]
    lines = lines[-max(1, min(40, len(lines) // 2 + 1)) :]

    def score(delimiter: str) -> float:
        try:
            rows = [row.cells for row in split_rows(lines, delimiter)]
        except sk.SysidError:
            return -1
        if not rows or Counter(map(len, rows)).most_common(1)[0][0] < 2:
            return 0
        cells = [cell.strip() for row in rows for cell in row]
        share = sum(len(cell) for cell in cells if is_value(cell) or is_missing(cell)) / max(1, sum(map(len, cells)))
        # Blanks also part a date from its time, or pad another separator, so they must win clearly.
        return share - 0.2 * (delimiter == " ") * any(mark in line for line in lines for mark in "\t;|")

    best = max(candidates, key=lambda delimiter: round(score(delimiter), 2))
    return best if score(best) > 0 else "\t"


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    comments: list[Row] = []
    number = 0

    def uncommented() -> Iterator[str]:
        nonlocal number
        for number, line in enumerate(lines, 1):
            if delimiter == " ":
                line = line.replace("\t", " ").strip() + "\n"
            if mark := _COMMENT.match(line):
                comments.append(
                    Row(number, _merged(line[mark.end() :].strip().split(delimiter.strip() or None), delimiter), True)
                )
            else:
                yield line

    try:
        for cells in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            yield from comments
            comments.clear()
            if len(cells) and cells[-1].count("\n") > 2:
                raise csv.Error("a quotation mark is never closed")
            yield Row(number, _merged(cells, delimiter))
    except csv.Error as error:
        raise sk.SysidError(f"It cannot be split into cells near line {number}: {error}.") from error


def _merged(cells: list[str], delimiter: str) -> list[str]:
    """Where blanks separate, "P [W]" is one title."""
    if delimiter != " " or len(cells) < 2 or cells[0][:1] in "[(":
        return cells
    merged: list[str] = []
    for cell in cells:
        if cell[:1] in ("[", "("):
            merged[-1] += f" {cell}"
        else:
            merged.append(cell)
    return merged
