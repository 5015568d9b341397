"""LabVIEW measurement files (.lvm)."""

import itertools
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.readers.layout import Row
from sysidkit_plugins.readers.text import DelimitedText

_END = "***End_of_Header***"


@attrs.frozen
class LabView(sk.Reader):
    """LabVIEW measurement files. Segments follow on as one record unless their start times say otherwise."""

    encoding: str | None = None

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return b"LabVIEW Measurement" in head[:60].replace(b"\0", b"")

    def read(self, path: Path) -> sk.Table:
        text, notes = self.decode(path, self.encoding)
        delimiter = "," if text[len("LabVIEW Measurement") :][:1] == "," else "\t"
        settings: dict[str, list[str]] = {}
        segments: list[tuple[dict[str, list[str]], list[Row]]] = []
        in_data = in_special = False
        for number, line in enumerate(text.split("\n"), 1):
            key, *values = line.split(delimiter)
            if in_special or key == "***Start_Special***":
                in_special = key != "***End_Special***"
            elif key == "X_Value":
                in_data = True
                segments.append((settings | {key: [key, *values]}, []))
            elif in_data and key not in ("Channels", "Samples", "Notes", "Test_Name", "Test_Description", _END):
                segments[-1][1].extend([Row(number, [key, *values])] if line.strip(f"{delimiter} ") else [])
            else:
                in_data = False
                settings[key] = values
        segments = [(header, rows) for header, rows in segments if rows]
        if not segments:
            raise sk.SysidError("It has a LabVIEW header but no data, so it seems cut short.")
        return _table(segments, notes)


def _numbers(header: dict[str, list[str]], key: str) -> list[float]:
    return [float(value.replace(",", ".")) for value in header.get(key, []) if value.strip()]


def _table(segments: list[tuple[dict[str, list[str]], list[Row]]], notes: list[str]) -> sk.Table:
    header = segments[0][0]
    titles = [title for title in header["X_Value"] if title and title != "Comment"]
    for other, rows in segments:
        if other["X_Value"] != header["X_Value"]:
            raise sk.SysidError(f"The segment at line {rows[0].line} has other channels than the first.")
        if len(rows) < (declared := max(_numbers(other, "Samples"), default=0)):
            raise sk.SysidError(
                f"A segment declares {declared:.0f} samples and has {len(rows)}, so the file seems cut short."
            )
    body = (Row(row.line, row.cells[: len(titles)]) for _, rows in segments for row in rows)
    mark: Any = (header.get("Decimal_Separator") or [""])[0] or None
    table = DelimitedText(header=0, names=titles, decimal=mark).table(body)
    units = itertools.chain(header.get("Y_Unit_Label", []), itertools.repeat(""))
    is_time = all(value in ("Time", "") for value in header.get("X_Dimension", []))
    has_many_x = titles.count("X_Value") > 1
    columns: list[sk.Column] = []
    stamps = None
    for position, (title, column) in enumerate(zip(titles, table.columns, strict=True)):
        unit = next(units) if position and (has_many_x or title != "X_Value") else ""
        if title != "X_Value":
            problem = column.problem
            if stamps is not None and not np.array_equal(stamps.values, table.columns[0].values, equal_nan=True):
                problem = f"The channel {title!r} has other time stamps than the first channel."
            columns.append(sk.Column(title, column.values, unit, problem))
        else:
            stamps = column
    steps, time = set(_numbers(header, "Delta_X")), table.columns[0]
    if np.isnan(time.values).all() and not time.problem:
        if len(steps) != 1:
            raise sk.SysidError(
                f"It has no time stamps, and its channels have {len(steps)} different values of Delta_X."
            )
        starts = [(_numbers(other, "X0") or [0.0])[0] for other, _ in segments]
        if len(set(starts)) == 1:
            if len(segments) > 1:
                notes.append(f"Its {len(segments)} segments state no offsets in time, and were joined end to end.")
            return sk.Table(columns, dt=steps.pop(), notes=[*notes, *table.notes])
        parts = [start + min(steps) * np.arange(len(rows)) for start, (_, rows) in zip(starts, segments, strict=True)]
        time = sk.Column("X_Value", np.concatenate(parts))
    time = attrs.evolve(time, unit="s" if is_time else "")
    return sk.Table([time, *columns], time="X_Value", notes=[*notes, *table.notes])
