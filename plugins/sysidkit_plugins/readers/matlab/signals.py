"""Gives signals the names, units and time that Simulink's scopes and dSPACE's recorders store beside them."""

import re
from collections import Counter
from collections.abc import Sequence

import attrs

import sysidkit as sk
from sysidkit_plugins.readers.matlab.variables import Variables

# The element of the struct array is numbered before the field or after it, and a matrix's column comes last.
_SCOPE = re.compile(r"(?P<struct>(?:.*\.)?signals)(?P<before>\.\d+)?\.values(?P<after>(?:\.\d+)*)")
_DSPACE = re.compile(r"(?P<struct>(?P<root>.*\.)?(?P<axis>[XY]))(?P<before>\.\d+)?\.Data(?P<after>(?:\.\d+)*)")


@attrs.frozen
class _Element:
    """One signal's entry in a struct array."""

    variables: Variables
    struct: str
    number: int | None
    column: str
    """".2" for the second column of a matrix, else empty."""

    @classmethod
    def of(cls, match: re.Match[str], field: str, variables: Variables) -> "_Element":
        numbers = re.findall(r"\d+", (match["before"] or "") + match["after"])
        is_one_of_many = match["before"] or f"{match['struct']}.{field}" not in variables.arrays
        number = int(numbers.pop(0)) if numbers and is_one_of_many else None
        return cls(variables, match["struct"], number, "".join(f".{column}" for column in numbers))

    def field(self, name: str) -> str:
        """The text, or the single number, in another field of this element."""
        arrays = self.variables.arrays
        whole = arrays.get(f"{self.struct}.{name}")
        if self.number is None:
            value = whole
        elif whole is not None and whole.ndim == 1:
            value = whole[self.number - 1]
        else:
            value = arrays.get(f"{self.struct}.{self.number}.{name}", arrays.get(f"{self.struct}.{name}.{self.number}"))
        return "" if value is None or value.ndim else str(value).strip()


def named(columns: Sequence[sk.Column], variables: Variables) -> list[sk.Column]:
    return _dspace([_scope(column, variables) for column in columns], variables)


def _scope(column: sk.Column, variables: Variables) -> sk.Column:
    if not (match := _SCOPE.fullmatch(column.name)):
        return column
    element = _Element.of(match, "values", variables)
    label = element.field("label").strip("<>")  # Simulink brackets a name that a signal has inherited.
    return attrs.evolve(column, aliases=(label + element.column,)) if label else column


def _dspace(columns: list[sk.Column], variables: Variables) -> list[sk.Column]:
    matches = {column: match for column in columns if (match := _DSPACE.fullmatch(column.name))}
    elements = {column: _Element.of(match, "Data", variables) for column, match in matches.items()}
    clocks = {
        (match["root"], elements[column].number or 1): attrs.evolve(column, unit=elements[column].field("Unit") or "s")
        for column, match in matches.items()
        if match["axis"] == "X"
    }
    names = Counter(element.field("Name") + element.column for element in elements.values())
    changed = {}
    for column, match in matches.items():
        element = elements[column]
        index = int(float(element.field("XIndex") or 1))
        stamps = clocks.get((match["root"], index))
        if match["axis"] == "X" or stamps is None or not element.field("Name"):
            continue
        name = element.field("Name") + element.column
        if names[name] > 1:  # Every block's port is called In1 or Out1.
            name = f"{element.field('Path')}/{name}" if element.field("Path") else column.name
        unit = element.field("Unit")
        changed[column] = attrs.evolve(column, name=name, unit=unit, stamps=stamps, aliases=(column.name,))
    used = {column.stamps.name: column.stamps for column in changed.values() if column.stamps}
    return [changed.get(column) or used.get(column.name) or column for column in columns]
