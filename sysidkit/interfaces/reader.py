"""The interface of a file format. A reader returns the file's columns; the core picks channels and settles time."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import attrs
import numpy as np
import xarray as xr

from sysidkit.reading.decoding import decode_file

_BRACKETED = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))\s*", re.DOTALL)


@attrs.frozen(eq=False)
class Column:
    name: str
    values: np.ndarray[Any, Any] = attrs.field(converter=np.asarray)
    """1-D: numbers with NaN where missing, datetime64, timedelta64, or text."""
    unit: str = ""
    problem: str = ""
    """Why the column cannot be trusted. It becomes an error only if the column is used."""

    @classmethod
    def titled(cls, title: str, values: Any, problem: str = "") -> Column:
        """A column whose title may end in a unit, as in "P [W]" or "P (W)"."""
        match = _BRACKETED.fullmatch(title)
        name, unit = (match[1], match[2] or match[3] or "") if match else (title, "")
        return cls(name.strip(), values, unit.strip(), problem)

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "fiub"


@attrs.frozen(eq=False)
class Table:
    """What a file holds."""

    columns: Sequence[Column]
    time: str | None = None
    """The name of the time column, if the format says which it is."""
    dt: float | None = None
    """The sample time in seconds, if the format states it."""
    constants: Mapping[str, float] = attrs.Factory(dict)
    """Named single numbers. One called `Ts`, `dt`, `Increment` or `Fs` gives the sample time."""
    notes: Sequence[str] = ()
    """Anything that was assumed or left out. Each note reaches the user as a warning."""
    dataset: xr.Dataset | None = None
    """The file's content, if that is already a sysidkit dataset."""

    @staticmethod
    def from_xarray(source: xr.Dataset) -> Table:
        """One column for each 1-D variable, and for each channel of a 2-D one."""
        from sysidkit.reading.objects import table_of_xarray

        return table_of_xarray(source)


class Reader(ABC):
    """A file format. Its options are attrs fields, and `sysidkit.read` passes them on by name."""

    is_fallback: ClassVar[bool] = False
    """Whether to ask this reader only when no other claims the file."""

    @classmethod
    @abstractmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        """Whether the file is in this format. `head` holds its first 4,096 bytes."""

    @abstractmethod
    def read(self, path: Path) -> Table:
        """Read the file, or raise `SysidError` with the cause."""

    @staticmethod
    def decode(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
        """A text file's content in any usual encoding, with a note if that had to be inferred."""
        return decode_file(path, encoding)
