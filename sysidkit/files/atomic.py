"""Writes a file whole or not at all, and finds out early whether it can be written."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sysidkit.errors import SysidError
from sysidkit.files.sources import at_home

PathLike = str | os.PathLike[str]


def same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise unless `path` can be written and is none of `inputs`. Leaves nothing behind."""
    target = at_home(path)
    if any(same_file(target, at_home(source)) for source in inputs):
        raise SysidError(f"Will not write {target}: it is also an input. Choose another output path.")
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            target.stat()  # This raises for links that lead in a circle.
        if target.is_dir():
            raise SysidError(f"Cannot write {target}: it is a folder.")
        if target.exists() and not target.is_file():
            raise SysidError(f"Cannot write {target}: it is not a regular file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise SysidError(f"Cannot write {target}: the file is read-only.")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if not folder.is_dir():
            raise SysidError(f"Cannot write {target}: {folder} is not a folder.")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SysidError(f"Cannot write {target}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds. Makes missing folders."""
    check_writable(path)
    target = at_home(path).resolve()
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise SysidError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
