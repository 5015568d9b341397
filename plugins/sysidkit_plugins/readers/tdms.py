"""National Instruments' TDMS files."""

from pathlib import Path
from typing import Any

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.readers import sizes

_NO_DATE = np.datetime64("1905-01-01")  # LabVIEW counts from 1904, and leaves the date there if it has none.


@attrs.frozen
class Tdms(sk.Reader):
    """TDMS files, with each waveform's own rate and start. With several groups, a channel is named `group.channel`."""

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return head.startswith(b"TDSm") and b"\0" in head[:28]

    def read(self, path: Path) -> sk.Table:
        nptdms = sk.import_extra("nptdms", "tdms", "Reading a TDMS file")
        # From the open file, so that a stale index file beside it is not believed.
        with path.open("rb") as raw, nptdms.TdmsFile.open(raw) as file:
            channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
            sizes.check_values(sum(map(len, channels)))
            is_cut = file.file_status.incomplete_final_segment
            has_groups = len({channel.group_name for channel in channels}) > 1
            clocks = _clocks(channels)
            columns = []
            for channel, stamps in zip(channels, clocks, strict=True):
                full_name = f"{channel.group_name}.{channel.name}"
                name, aliases = (full_name, ()) if has_groups else (channel.name, (full_name,))
                column = sk.Column.titled(name, channel[:])
                unit = str(channel.properties.get("unit_string", "")) or column.unit
                columns.append(attrs.evolve(column, unit=unit, stamps=stamps, aliases=aliases))
        notes = ["Its last segment is incomplete, so the recording was cut short. What it holds was read."]
        return sk.Table(columns, notes=notes if is_cut else [])


def _start(channel: Any) -> Any:
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _NO_DATE else None


def _clocks(channels: list[Any]) -> list[sk.Column | None]:
    """Each channel's stamps. Channels that are sampled together get the same column."""
    origin = min((start for start in map(_start, channels) if start is not None), default=None)
    known: dict[tuple[Any, ...], sk.Column] = {}
    clocks: list[sk.Column | None] = []
    for channel in channels:
        step = channel.properties.get("wf_increment")
        # LabVIEW gives plain numbers a step of 1 and no date.
        if not step or (step == 1 and _start(channel) is None):
            clocks.append(None)
            continue
        offset = channel.properties.get("wf_start_offset", 0.0)
        unit = str(channel.properties.get("wf_xunit_string") or "s")
        if _start(channel) is not None and unit == "s":
            offset += (_start(channel) - origin) / np.timedelta64(1, "s")
        if origin is not None and unit == "s":
            unit = f"s since {np.datetime_as_string(origin, unit='auto')}"
        key = (offset, step, len(channel), unit)
        if key not in known:
            known[key] = sk.Column(f"the waveform {channel.name}", offset + step * np.arange(len(channel)), unit)
        clocks.append(known[key])
    return clocks
