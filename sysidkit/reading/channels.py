"""Finds a table's columns by the names that people type."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from sysidkit.errors import SysidError, suggestion
from sysidkit.interfaces.table import Column


def fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).replace("(", "[").replace(")", "]")


def main_length(columns: Sequence[Column]) -> int:
    """The commonest length, with each column's vote weighed by its length."""
    votes: Counter[int] = Counter()
    for column in columns:
        votes[len(column.values)] += len(column.values)
    return votes.most_common(1)[0][0]


def find(columns: Sequence[Column], name: str) -> Column:
    """The closest kind of match wins: exact, then without case and spaces, then a struct's field, then a position."""
    folded = fold(name)
    for matches in (
        lambda position, column: name == column.label,
        lambda position, column: name == column.name,
        lambda position, column: folded in (fold(column.label), fold(column.name)),
        lambda position, column: folded == fold(Column.titled(column.name, ()).name),
        lambda position, column: fold(column.name).endswith(f".{folded}"),
        lambda position, column: folded == f"col{position}",
    ):
        found = {position: column for position, column in enumerate(columns, 1) if matches(position, column)}
        if len(found) == 1:
            return next(iter(found.values()))
        if found:
            choices = ", ".join(f"'col{position}' for {column.label!r}" for position, column in found.items())
            raise SysidError(f"{len(found)} columns are called {name!r}. Pick one by its position: {choices}.")
    hint = suggestion(name, [column.name for column in columns])
    raise SysidError(f"Unknown channel {name!r}.{hint} It has: {', '.join(column.label for column in columns)}.")


def usable(column: Column) -> Column:
    if column.problem:
        raise SysidError(column.problem)
    if not column.is_numeric:
        raise SysidError(
            f"The column {column.name!r} does not hold real numbers: it starts with {str(column.values[0])!r}."
        )
    return column


def distinct_names(chosen: Sequence[Column], columns: Sequence[Column]) -> list[str]:
    """Each column's name; where the file has that name twice, its position."""
    counts = Counter(column.name for column in columns)
    return [column.name if counts[column.name] == 1 else f"col{columns.index(column) + 1}" for column in chosen]
