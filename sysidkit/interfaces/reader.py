"""The interface of a file format. A reader returns the file's columns; the core picks channels and settles time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

from sysidkit.files.decoding import decode_file
from sysidkit.interfaces.table import Table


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
