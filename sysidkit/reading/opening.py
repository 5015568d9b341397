"""Finds the reader for a file, and runs it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from sysidkit import options as checking
from sysidkit.errors import SysidError
from sysidkit.files.sources import file_head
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
        table = _read_file(Path(source), reader, options)
    columns = [column for column in table.columns if len(column.values)]
    if not columns:
        raise SysidError("It holds no samples.")
    return attrs.evolve(table, columns=columns)


def _read_file(path: Path, spec: Any, options: Mapping[str, Any]) -> Table:
    head = file_head(path)
    if isinstance(spec, Reader) and not options:
        reader = create("reader", spec)
    else:
        component, given, label = resolve("reader", _claimant(path, head) if spec is None else spec)
        reader = checking.build(component, given | dict(options), label)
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


def _claimant(path: Path, head: bytes) -> str:
    claims: dict[bool, list[str]] = {False: [], True: []}
    failures = [
        f" The plugin {origin.plugin!r} failed to load: {cause}"
        for origin, cause in registry.current().load().broken.items()
    ]
    entries = registry.current().of_kind("reader")
    for entry in entries:
        component: Any = entry.component
        try:
            if component.claims(path, head):
                claims[component.is_fallback].append(entry.full_name)
        except Exception as error:  # One faulty reader must not block the formats of the others.
            failures.append(f" The reader {entry.name!r} failed: {type(error).__name__}: {error}")
    names = claims[False] or claims[True]
    if len(names) > 1:
        raise SysidError(f"The readers {', '.join(map(repr, names))} all claim it. Pick one with the option reader.")
    if not names:
        known = ", ".join(sorted(entry.name for entry in entries))
        raise SysidError(
            f"It is in no format that a reader knows ({known}). If it is compressed, unpack it." + "".join(failures)
        )
    return names[0]
