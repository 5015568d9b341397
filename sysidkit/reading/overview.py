"""What a file holds, as plain data, for `sysidkit show`."""

from typing import Any

import numpy as np

from sysidkit.data.spacing import spacing
from sysidkit.errors import SysidError
from sysidkit.files.sources import blaming
from sysidkit.interfaces.table import Column
from sysidkit.reading.channels import main_length
from sysidkit.reading.clock import find_stamps, stated_dt
from sysidkit.reading.opening import open_table
from sysidkit.reading.read import experiment_column, experiment_slices


def overview(
    path: Any,
    time: Any = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    reader: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Problems that `read` would raise for a column or the time stamps are listed here instead."""
    with blaming(path):
        table = open_table(path, reader, options)
        rows = main_length(table.columns)
        experiments = experiment_slices(experiment_column(table), rows)
        result: dict[str, Any] = {"rows": rows, "experiments": len(experiments), "time": None, "dt": stated_dt(table)}
        result |= {"time_unit": "s" if table.dt else "", "gaps": [], "notes": list(table.notes)}
        try:
            stamps = None if time is False else find_stamps(table, time, [], time_unit, dayfirst)
            if stamps is not None and rows > len(experiments):
                dt, gaps = spacing([stamps.values[part] for part in experiments])
                dt = result["dt"] if result["dt"] and dt == 1 and not stamps.unit else dt
                result |= {"time": stamps.columns[-1].name, "dt": dt, "time_unit": stamps.unit, "gaps": gaps}
        except SysidError as error:
            if time is not None:
                raise
            result["notes"].append(str(error))
    return result | {"channels": [_describe(column) for column in table.columns], "constants": dict(table.constants)}


def _describe(column: Column) -> dict[str, Any]:
    result: dict[str, Any] = {
        "name": column.name,
        "unit": column.unit,
        "rows": len(column.values),
        "problem": column.problem,
    }
    if not column.is_numeric or column.problem:
        return result | {"missing": None, "min": None, "max": None}
    seen = column.values[~np.isnan(column.values)].astype(float)
    low, high = (float(seen.min()), float(seen.max())) if len(seen) else (None, None)
    return result | {"missing": len(column.values) - len(seen), "min": low, "max": high}
