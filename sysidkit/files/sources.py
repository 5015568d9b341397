"""The first look at a file that is to be read, and its name in any error."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sysidkit.errors import SysidError

HDF5 = b"\x89HDF"


def at_home(path: str | os.PathLike[str]) -> Path:
    """The path with a first "~" as the home folder, as a shell would have it."""
    return Path(os.path.expanduser(path))  # noqa: PTH111, as pathlib raises for a name such as "~lock.csv".


def source_name(source: Any) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


@contextmanager
def blaming(source: Any) -> Iterator[None]:
    """Put the file's name in front of any error."""
    try:
        yield
    except SysidError as error:
        if str(error).startswith("Cannot read"):
            raise
        raise SysidError(f"Cannot read {source_name(source)}: {error}") from error


def file_head(path: Path) -> bytes:
    """The first 4,096 bytes of a regular file that is not empty."""
    try:
        if not path.is_file():
            raise SysidError("It is a folder." if path.is_dir() else "There is no such file.")
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise SysidError(f"{error.strerror}.") from error
    if not head:
        raise SysidError("The file is empty.")
    return head
