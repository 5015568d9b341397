"""The sizes past which sysidkit refuses at once, before it allocates anything."""

from typing import NamedTuple


class Limits(NamedTuple):
    values: int = 250_000_000
    """Numbers that one file may declare, or that one record may hold after resampling: 2 GB as float64."""
    unpacked_bytes: int = 4_000_000_000
    """Bytes that one compressed file may unpack to."""
    text_bytes: int = 1_000_000_000
    """Bytes of a text file, which takes several times its size while it is parsed."""
    order: int = 100
    channels: int = 256
    """Inputs of one dataset, and likewise its outputs."""


LIMITS = Limits()
