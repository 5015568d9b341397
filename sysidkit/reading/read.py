"""`read`: a dataset from a file, or from a pandas or xarray object."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data import repair
from sysidkit.data.dataset import UNEVEN, Names, assemble, checked_dt
from sysidkit.data.signals import Signals
from sysidkit.data.spacing import spacing
from sysidkit.errors import SysidError, SysidWarning
from sysidkit.files.sources import blaming, source_name
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.table import Column, Table
from sysidkit.options import checked
from sysidkit.reading.channels import distinct_names, find, main_length, usable
from sysidkit.reading.clock import Stamps, find_stamps, stated_dt
from sysidkit.reading.like import suited_to
from sysidkit.reading.opening import open_table

_NAMES = str | list[str] | None


def read(
    path: Any,
    inputs: Names = None,
    outputs: Names = None,
    time: Names | Literal[False] = None,
    dt: float | None = None,
    *,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    resample: float | None = None,
    fill: repair.Fill | None = None,
    check: bool = True,
    like: Fit | None = None,
    reader: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Read a record as it was saved.

    Parameters
    ----------
    path
        A file, or a pandas or xarray object.
    inputs, outputs
        Channel names, forgiving case, spaces and units; "col1", "col2", ... go by position. A sysidkit dataset needs
        neither. For any other source, the outputs default to every numeric column that is left.
    time
        The time column, or a date and a clock column. By default, one that is plainly time. False ignores them all.
    dt
        The sample time where the file has none. It defaults to 1.
    time_unit, dayfirst
        The unit of a time column that states none, and the order in dates such as 01/02/2024.
    resample, fill
        Apply `sysidkit.resample` with this step, and `sysidkit.fill_inputs` with this method.
    check
        False hands back a record with uneven time or gaps in its inputs, for repair. Nothing else accepts it.
    like
        A fit, whose channels are read unless others are named. An output that the file lacks comes back as missing,
        with a warning, so a file with inputs only can be simulated or predicted. `outputs=[]` reads no output.
    reader, options
        A reader, if the file's content should not decide, and its options, such as `decimal` or `sheet`.
    """
    with blaming(path):
        inputs, outputs = (
            checked(key, _as_list(value), _NAMES) for key, value in (("inputs", inputs), ("outputs", outputs))
        )
        time = checked("time", _as_list(time), _NAMES | Literal[False])
        time_unit, dayfirst = checked("time_unit", time_unit, str | None), checked("dayfirst", dayfirst, bool | None)
        dt, resample = (None if step is None else checked_dt(step) for step in (dt, resample))
        table = open_table(path, reader, options)
        if like is not None:
            table, inputs, outputs = suited_to(like, table, inputs, outputs)
        notes = list(table.notes)
        if table.dataset is not None and all(value is None for value in (inputs, outputs, time, dt, time_unit)):
            data = table.dataset
        else:
            chosen = _chosen(table, inputs, outputs)
            stamps = None if time is False else find_stamps(table, time, [*chosen[0], *chosen[1]], time_unit, dayfirst)
            if stamps is None and time_unit is not None:
                raise SysidError("time_unit is given, but no time column was found. Name it with the option time.")
            data = _dataset(table, chosen[0], chosen[1] or _remaining(table, chosen[0], stamps, notes), stamps, dt)
        for note in notes:
            warnings.warn(f"{source_name(path)}: {note}", SysidWarning, stacklevel=2)
        data = data if resample is None else repair.resample(data, resample)
        data = data if fill is None else repair.fill_inputs(data, fill)
        if checked("check", check, bool):
            Signals.from_dataset(data)
        return data


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [value]
    return list(value) if hasattr(value, "__iter__") else value


def _chosen(table: Table, inputs: Any, outputs: Any) -> tuple[list[Column], list[Column]]:
    found = [[usable(find(table.columns, name)) for name in names or ()] for names in (inputs, outputs)]
    if table.dataset is not None:
        count, total = table.dataset.sizes["input"], table.dataset.sizes["input"] + table.dataset.sizes["output"]
        for role, names, stored in ((0, inputs, table.columns[:count]), (1, outputs, table.columns[count:total])):
            found[role] = (
                [column for column in stored if column not in found[1 - role]] if names is None else found[role]
            )
    if outputs is not None and not outputs:
        raise SysidError("outputs is empty. Name at least one channel.")
    everything = [*found[0], *found[1]]
    for column in everything:
        if everything.count(column) > 1:
            raise SysidError(f"The channel {column.name!r} is chosen twice.")
    return found[0], found[1]


def experiment_column(table: Table, taken: Sequence[Column] = ()) -> Column | None:
    return next((column for column in table.columns if column.name == "experiment" and column not in taken), None)


def experiment_slices(labels: Column | None, rows: int) -> list[slice]:
    if labels is not None and labels.values.dtype.kind == "f" and np.isnan(labels.values).any():
        raise SysidError(f"The column 'experiment' has no value in data row {np.isnan(labels.values).argmax() + 1}.")
    starts = [] if labels is None else (np.flatnonzero(labels.values[1:] != labels.values[:-1]) + 1).tolist()
    return list(itertools.starmap(slice, itertools.pairwise([0, *starts, rows])))


def _remaining(table: Table, inputs: list[Column], stamps: Stamps | None, notes: list[str]) -> list[Column]:
    used, length = [*inputs, *(stamps.columns if stamps else ()), experiment_column(table)], main_length(table.columns)
    left = [column for column in table.columns if column not in used]
    outputs = [column for column in left if column.is_numeric and len(column.values) == length]
    if skipped := [column.name for column in left if column not in outputs]:
        notes.append(f"Left out, as not numeric or of another length: {', '.join(skipped)}.")
    if not outputs:
        raise SysidError(f"No column is left to be an output. It has: {', '.join(c.label for c in table.columns)}.")
    return [usable(find(table.columns, column.label)) for column in outputs]


def _dataset(
    table: Table, inputs: list[Column], outputs: list[Column], stamps: Stamps | None, dt: float | None
) -> xr.Dataset:
    labels, rows = experiment_column(table, [*inputs, *outputs]), len(outputs[0].values)
    for column in filter(None, [*inputs, *outputs, *(stamps.columns if stamps else ()), labels]):
        if len(column.values) != rows:
            raise SysidError(
                f"{column.name!r} has {len(column.values):,} samples and {outputs[0].name!r} has {rows:,}."
            )
    experiments = experiment_slices(labels, rows)
    time, step, fault = _timing(stamps, experiments, dt, stated_dt(table))
    u, y = (
        xr.DataArray(np.array([c.values for c in part], dtype=float).reshape(-1, rows).T, dims=("time", "channel"))
        for part in (inputs, outputs)
    )
    names = distinct_names(inputs, table.columns), distinct_names(outputs, table.columns)
    data = assemble(u, y, step, *names, input_units=[c.unit for c in inputs], output_units=[c.unit for c in outputs])
    in_seconds = stamps.unit if stamps else table.dt is not None and dt is None
    data = data.assign_coords(time=("time", time, {"units": "s"} if in_seconds else {}))
    if labels is not None:
        data = data.assign_coords(
            experiment=("time", np.repeat(np.arange(len(experiments)), [r.stop - r.start for r in experiments]))
        )
    data.attrs = ({UNEVEN: fault} if fault else {"dt": step}) | (
        {"start_time": stamps.start} if stamps and stamps.start else {}
    )
    return data


def _timing(
    stamps: Stamps | None, experiments: list[slice], dt: float | None, stated: float | None
) -> tuple[Array, float, str]:
    """The time coordinate, the sample time, and what is uneven about the stamps, if anything."""
    counts = np.concatenate([np.arange(rows.stop - rows.start) for rows in experiments])
    if stamps is None or not counts.any():
        step = dt or stated or 1.0
        return counts * step if stamps is None else stamps.values, step, ""
    step, faults = spacing([stamps.values[rows] for rows in experiments])
    name = stamps.columns[0].name
    size = f"{step:g} s" if stamps.unit else f"{step:g}"
    if faults:
        fault = (
            f"The time stamps in {name!r} are not evenly spaced: {'; '.join(faults)}. The typical step is {size}. "
            f"Bin them with the option resample (such as resample = {step:g}) or a 'resample' step. "
            "To ignore the stamps, set time to false and give dt."
        )
        return stamps.values, step, fault
    origins = np.concatenate([np.full(rows.stop - rows.start, stamps.values[rows.start]) for rows in experiments])
    if not stamps.unit and step == 1 and (dt or stated):  # The column only counts the samples.
        return (origins + counts) * (dt or stated), dt or stated or step, ""
    if dt is not None and not math.isclose(dt, step, rel_tol=0.01):
        raise SysidError(
            f"dt is {dt:g}, but the time column {name!r} steps by {size}. Leave dt out, give "
            "time_unit, use resample for another rate, or set time to false."
        )
    step = dt or (stated if stated and math.isclose(stated, step, rel_tol=1e-4) else step)
    return origins + counts * step, step, ""
