"""Delimited text: a sample shows the layout, and pandas parses whatever keeps to it."""

from sysidkit_plugins.readers.text.reader import DelimitedText

__all__ = ["DelimitedText"]
