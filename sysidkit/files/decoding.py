"""From a text file's bytes to its text."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sysidkit.errors import SysidError
from sysidkit.limits import LIMITS

_BLOCK = 2**20  # Characters: few enough to stay in the processor's cache, and enough to outweigh a parser's start-up.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_NULS = re.compile("\0+")
_NULS_WITHIN_A_VALUE = re.compile(r"(?<=[\w.])\0+(?=[-\w.])")
_WESTERN = re.compile("[\x00-\x7fÀ-ÿ°µ²³±·‰€§½¼×\xa0\u2013\u2014\u2018\u2019\u201c\u201d]*")  # noqa: RUF001
_JUDGED_LINES = 200
_BINARY = "It holds binary data, not text."


def decode_file(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with every line ending as a newline, and notes on what was inferred or skipped."""
    blocks, notes = decode_blocks(path, encoding)
    return "".join(blocks), notes


def decode_blocks(path: Path, encoding: str | None) -> tuple[Iterator[str], list[str]]:
    """The text in blocks of whole lines that end in newlines, and notes, which are complete after the last block."""
    if (size := path.stat().st_size) > LIMITS.text_bytes:
        raise SysidError(f"It has {size:,} bytes, and the limit for text is {LIMITS.text_bytes:,}.")
    notes = []
    encoding = encoding or _unicode_encoding(path)
    if encoding is None:
        encoding = _legacy_encoding(path)
        notes.append(f"It is not UTF-8, and was read as {encoding}. If names look wrong, give the option encoding.")
    return _blocks(path, encoding, notes), notes


def _blocks(path: Path, encoding: str, notes: list[str]) -> Iterator[str]:
    has_nuls = False
    try:
        with path.open(encoding=encoding) as file:
            block = file.read(_BLOCK).lstrip("\ufeff")
            while block:
                block = (block + file.readline()).rstrip("\x1a\0")  # An old end-of-file mark, or unused space.
                if _has_control_codes(block):
                    raise SysidError(_BINARY)
                if "\0" in block:
                    has_nuls = True
                    block = _without_nuls(block)
                yield block
                block = file.read(_BLOCK)
    except LookupError:
        raise SysidError(f"Unknown encoding {encoding!r}. Examples are 'utf-8', 'cp1252' and 'shift_jis'.") from None
    except UnicodeError as error:
        message = f"It is not valid {encoding}, or it is cut short ({error}). Give the option encoding."
        raise SysidError(message) from None
    if has_nuls:
        notes.append("It has stray NUL characters, which were skipped. A logger that loses power can leave them.")


def _has_control_codes(text: str) -> bool:
    """numpy picks out the few low codes first, because a regular expression over the whole text is slow."""
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    is_low = (codes < ord(" ")) & (codes != ord("\n")) & (codes != ord("\t"))
    return bool(is_low.any() and _CONTROL.search(codes[is_low].tobytes().decode()))


def _without_nuls(text: str) -> str:
    if len(_NULS.findall(text)) > 2 * (text.count("\n") + 1):
        raise SysidError(_BINARY)
    # Dropping them there would join two halves into a number that nobody measured.
    return _NULS_WITHIN_A_VALUE.sub("\ufffd", text).replace("\0", "")


def _raw_blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            yield block


def _unicode_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in _raw_blocks(path):
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy_encoding(path: Path) -> str:
    """A log is nearly all digits, which tell nothing, so only the lines with other bytes are judged."""
    lines: list[bytes] = []
    for block in _raw_blocks(path):
        if _has_control_codes(block.decode("latin-1")):
            raise SysidError(_BINARY)
        if not block.isascii():
            lines += [line for line in block.splitlines() if not line.isascii()]
        if len(lines) >= _JUDGED_LINES:
            break
    sample = b"\n".join(lines[:_JUDGED_LINES]).replace(b"\0", b"")
    if _WESTERN.fullmatch(sample.decode("cp1252", "replace")) and not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be", "utf_32"]).best()
    return best.encoding if best else "latin-1"
