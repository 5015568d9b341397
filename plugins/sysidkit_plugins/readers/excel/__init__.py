"""Excel and OpenDocument workbooks."""

from sysidkit_plugins.readers.excel.reader import Excel

__all__ = ["Excel"]
