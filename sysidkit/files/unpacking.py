"""A compressed file, as the one file inside it."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sysidkit.errors import SysidError
from sysidkit.limits import LIMITS

_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_SHOWN_NAMES = 8


def is_packed(head: bytes) -> bool:
    return head.startswith((_ZIP, *_STREAMS))


@contextmanager
def unpacked(path: Path, head: bytes) -> Iterator[Path]:
    """A temporary copy of what `path` holds, with the suffix that it had before it was packed."""
    limit = min(LIMITS.unpacked_bytes, LIMITS.text_bytes)
    with tempfile.TemporaryDirectory() as folder:
        try:
            with _content(path, head, limit) as (name, source):
                target = Path(folder, "unpacked" + Path(name).suffix)
                with target.open("wb") as copy:
                    while block := source.read(2**20):
                        _check_size(copy.tell() + len(block), limit)
                        copy.write(block)
        except _DAMAGE as error:
            raise SysidError(f"It cannot be unpacked, so it may be damaged, cut short or locked ({error}).") from error
        yield target


@contextmanager
def _content(path: Path, head: bytes, limit: int) -> Iterator[tuple[str, IO[bytes]]]:
    if not head.startswith(_ZIP):
        module = next(module for magic, module in _STREAMS.items() if head.startswith(magic))
        with module.open(path) as source:
            yield path.stem, source
        return
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden twin of each file.
        members = [
            m for m in archive.infolist() if not m.is_dir() and not PurePosixPath(m.filename).name.startswith(".")
        ]
        if len(members) != 1:
            names = ", ".join(member.filename for member in members[:_SHOWN_NAMES])
            raise SysidError(f"It is an archive of {len(members)} files ({names}). Unpack the one to be read.")
        _check_size(members[0].file_size, limit)
        with archive.open(members[0]) as source:
            yield members[0].filename, source


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise SysidError(f"It unpacks to more than {limit:,} bytes, which is the limit.")
