"""Finds a table's columns by the names that people type."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sysidkit.errors import SysidError, suggestion
from sysidkit.interfaces.column import Column


class Channel(NamedTuple):
    """A column, and the name that it gets in the dataset."""

    column: Column
    name: str


def fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).replace("(", "[").replace(")", "]")


def main_length(columns: Sequence[Column]) -> int:
    """The commonest length, with each column's vote weighed by its length."""
    votes: Counter[int] = Counter()
    for column in columns:
        votes[len(column.values)] += len(column.values)
    return votes.most_common(1)[0][0]


def find(columns: Sequence[Column], asked: str) -> Channel:
    """The closest kind of match wins: exact, then without case and spaces, then a struct's field, then a position."""
    folded = fold(asked)
    kinds: list[Callable[[str, str, int], bool]] = [
        lambda name, label, position: asked == label,
        lambda name, label, position: asked == name,
        lambda name, label, position: folded in (fold(label), fold(name)),
        lambda name, label, position: folded == fold(Column.titled(name, ()).name),
        lambda name, label, position: fold(name).endswith(f".{folded}"),
        lambda name, label, position: folded == f"col{position}",
    ]
    for matches in kinds:
        found: dict[int, Channel] = {}
        for position, column in enumerate(columns, 1):
            for name in (column.name, *column.aliases):
                if matches(name, f"{name} [{column.unit}]" if column.unit else name, position):
                    found.setdefault(position, Channel(column, name))
        if len(found) == 1:
            [(column, name)] = found.values()
            return as_channel(column, columns) if name == column.name else Channel(column, name)
        if found:
            choices = ", ".join(f"'col{position}' for {item.column.label!r}" for position, item in found.items())
            raise SysidError(f"{len(found)} columns are called {asked!r}. Pick one by its position: {choices}.")
    hint = suggestion(asked, [column.name for column in columns])
    raise SysidError(f"Unknown channel {asked!r}.{hint} It has: {', '.join(column.label for column in columns)}.")


def as_channel(column: Column, columns: Sequence[Column]) -> Channel:
    """The column under its name; where the file has that name twice, under its position."""
    is_unique = sum(other.name == column.name for other in columns) == 1
    return Channel(column, column.name if is_unique else f"col{columns.index(column) + 1}")


def usable(channel: Channel) -> Channel:
    column = channel.column
    if column.problem:
        raise SysidError(column.problem)
    if not column.is_numeric:
        raise SysidError(
            f"The column {column.name!r} does not hold real numbers: it starts with {str(column.values[0])!r}."
        )
    return channel
