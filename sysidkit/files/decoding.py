"""From a text file's bytes to its text."""

import codecs
import re
from pathlib import Path

from sysidkit.errors import SysidError
from sysidkit.limits import LIMITS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_WESTERN = re.compile("[\x00-\x7fÀ-ÿ°µ²³±·‰€§½¼×\xa0\u2013\u2014\u2018\u2019\u201c\u201d]*")  # noqa: RUF001


def decode_file(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with every line ending as a newline, and a note if the encoding was inferred."""
    if (size := path.stat().st_size) > LIMITS.text_bytes:
        raise SysidError(f"It has {size:,} bytes, and the limit for text is {LIMITS.text_bytes:,}.")
    raw, notes = path.read_bytes(), []
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None) or _unmarked(raw)
    if encoding is None:
        encoding = _legacy(raw)
        notes.append(f"It is not UTF-8, and was read as {encoding}. If names look wrong, give the option encoding.")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise SysidError(f"Unknown encoding {encoding!r}. Examples are 'utf-8', 'cp1252' and 'shift_jis'.") from None
    except UnicodeError as error:
        raise SysidError(
            f"It is not valid {encoding}, or it is cut short ({error}). Give the option encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if _CONTROL.search(text):
        raise SysidError("It holds binary data, not text.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


def _unmarked(raw: bytes) -> str | None:
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy(raw: bytes) -> str:
    """A log is nearly all digits, which tell nothing, so only the lines with other bytes are judged."""
    if _CONTROL.search(raw[:4096].decode("latin-1")):
        raise SysidError("It holds binary data, not text.")
    sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])
    if _WESTERN.fullmatch(sample.decode("cp1252", "replace")) and not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be", "utf_32"]).best()
    return best.encoding if best else "latin-1"
