"""Finds the reader for a file, and runs it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from sysidkit import options as checking
from sysidkit.errors import SysidError
from sysidkit.files.sources import at_home, file_head
from sysidkit.files.unpacking import is_packed, unpacked
from sysidkit.interfaces.reader import Reader
from sysidkit.interfaces.table import Table
from sysidkit.plugin_system import registry
from sysidkit.plugin_system.components import create, name_of, resolve
from sysidkit.reading.objects import table_of
from sysidkit.storage.netcdf import netcdf_lock


def open_table(source: Any, reader: Any, options: Mapping[str, Any]) -> Table:
    if not isinstance(source, str | os.PathLike):
        if reader is not None or options:
            raise SysidError(
                f"{', '.join(options) or 'reader'} applies to files, and the source is a {type(source).__name__}."
            )
        table = table_of(source)
    else:
        table = _read_file(at_home(source), reader, options)
    columns = [column for column in table.columns if len(column.values)]
    if not columns:
        raise SysidError("It holds no samples.")
    return attrs.evolve(table, columns=columns)


def _read_file(path: Path, spec: Any, options: Mapping[str, Any]) -> Table:
    head = file_head(path)
    if is_packed(head) and not _is_read_packed(path, head, spec):
        with unpacked(path, head) as content:
            return _read_with(_reader(content, file_head(content), spec, options), content)
    return _read_with(_reader(path, head, spec, options), path)


def _is_read_packed(path: Path, head: bytes, spec: Any) -> bool:
    """A workbook, for one, is a zip archive that its reader wants whole."""
    if spec is None:
        return bool(_claimants(path, head)[0])
    component: Any = type(spec) if isinstance(spec, Reader) else resolve("reader", spec)[0]
    # A reader that is named gets the file as it is, unless it is a catch-all that does not know this format.
    return not component.is_fallback or component.claims(path, head)


def _reader(path: Path, head: bytes, spec: Any, options: Mapping[str, Any]) -> Reader:
    if isinstance(spec, Reader) and not options:
        return create("reader", spec)
    component, given, label = resolve("reader", _claimant(path, head) if spec is None else spec)
    return checking.build(component, given | dict(options), label)


def _read_with(reader: Reader, path: Path) -> Table:
    try:
        with netcdf_lock:  # Several formats rest on HDF5, which is not thread-safe.
            return reader.read(path)
    except SysidError:
        raise
    except Exception as error:  # Parsers raise all kinds of errors for a damaged file.
        raise SysidError(
            f"The reader {name_of(type(reader))!r} failed, so the file may be damaged, cut short or of another type "
            f"({type(error).__name__}: {error})."
        ) from error


def _claimants(path: Path, head: bytes) -> tuple[list[str], list[str]]:
    """The names of the readers that claim the file, and a sentence on each that could not be asked."""
    claims: dict[bool, list[str]] = {False: [], True: []}
    failures = [
        f" The plugin {origin.plugin!r} failed to load: {cause}"
        for origin, cause in registry.current().load().broken.items()
    ]
    for entry in registry.current().of_kind("reader"):
        component: Any = entry.component
        try:
            if component.claims(path, head):
                claims[component.is_fallback].append(entry.full_name)
        except Exception as error:  # One faulty reader must not block the formats of the others.
            failures.append(f" The reader {entry.name!r} failed: {type(error).__name__}: {error}")
    return claims[False] or claims[True], failures


def _claimant(path: Path, head: bytes) -> str:
    names, failures = _claimants(path, head)
    if len(names) > 1:
        raise SysidError(f"The readers {', '.join(map(repr, names))} all claim it. Pick one with the option reader.")
    if not names:
        known = ", ".join(sorted(entry.name for entry in registry.current().of_kind("reader")))
        raise SysidError(f"It is in no format that a reader knows ({known})." + "".join(failures))
    return names[0]
