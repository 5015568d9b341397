"""Refuses a file that declares more than the limits allow, before any of it is loaded."""

import zipfile

import sysidkit as sk


def check_values(count: int) -> None:
    if count > sk.LIMITS.values:
        raise sk.SysidError(f"It declares {count:,} values; the limit is {sk.LIMITS.values:,}.")


def check_unpacked(size: int) -> None:
    if size > sk.LIMITS.unpacked_bytes:
        raise sk.SysidError(f"It unpacks to {size:,} bytes; the limit is {sk.LIMITS.unpacked_bytes:,}.")


def check_archive(archive: zipfile.ZipFile) -> None:
    check_unpacked(sum(member.file_size for member in archive.infolist()))
