"""The reader of MATLAB files, from version 4 to 7.3."""

import importlib.util
from pathlib import Path

import attrs

import sysidkit as sk
from sysidkit_plugins.readers.arrays import table_of_arrays
from sysidkit_plugins.readers.matlab import loading, modelica, signals
from sysidkit_plugins.readers.matlab.variables import Variables

_ADVICE = "Save tables and objects as plain arrays."
_EXTRA = ' With sysidkit\'s extra "matlab", tables and dates are read too.'


@attrs.frozen
class Matlab(sk.Reader):
    """MAT files. A struct's field is named `meas.Current`, and a matrix's columns `data.1`, `data.2`, ..."""

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        has_header = head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]
        return has_header or (path.suffix.lower() == ".mat" and b"\0" in head[:20])

    def read(self, path: Path) -> sk.Table:
        content = loading.load(path)
        if modelica.is_result(content):
            return modelica.table_of_result(content)
        variables = Variables(content, fields_first=loading.is_hdf5(path))
        advice = _ADVICE if importlib.util.find_spec("matio") else _ADVICE + _EXTRA
        table = table_of_arrays(variables.arrays, advice)
        columns = [attrs.evolve(column, unit=variables.units.get(column.name, "")) for column in table.columns]
        return attrs.evolve(table, columns=signals.named(columns, variables))
