"""The version of the layout of sysidkit's own files."""

from numbers import Integral

from sysidkit.errors import SysidError

FORMAT = 2
"""The newest that this version reads. Format 2 adds to format 1, so a file is written in the oldest that holds it."""


def check_format(version: object) -> None:
    if not isinstance(version, Integral) or int(version) < 1:
        raise SysidError(f"Its sysidkit_format is {version!r}, which is no format version.")
    if int(version) > FORMAT:
        raise SysidError(
            f"It has sysidkit_format {version}, and this version reads up to format {FORMAT}. Upgrade sysidkit."
        )
