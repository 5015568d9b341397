"""pandas and xarray objects as tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sysidkit.data.dataset import CHANNELS, conform
from sysidkit.errors import SysidError
from sysidkit.interfaces.reader import Column, Table
from sysidkit.limits import LIMITS
from sysidkit.storage.netcdf import FORMAT, check_format


def table_of(source: Any) -> Table:
    if isinstance(source, xr.DataArray):
        return table_of_xarray(source.to_dataset(name="values" if source.name is None else source.name))
    if isinstance(source, xr.Dataset):
        return table_of_xarray(source)
    if isinstance(source, pd.Series | pd.DataFrame):
        return _table_of_frame(pd.DataFrame(source))
    raise SysidError(
        f"Expected a path, or a pandas or xarray object, not {type(source).__name__}. For arrays, use sk.dataset."
    )


def _values(series: Any) -> Any:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(series).tz_convert(None).to_numpy()
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(series).to_timestamp().to_numpy()
    if series.dtype.kind in "Mmc":
        return series.to_numpy()
    try:
        return pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return np.array([str(value) for value in series])


def _table_of_frame(frame: pd.DataFrame) -> Table:
    columns = [
        Column.titled(label if isinstance(label, str) else f"col{position}", _values(series))
        for position, (label, series) in enumerate(frame.items(), 1)
    ]
    index, time = frame.index, None
    if index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu"):
        columns.append(Column.titled(str(index.name or "index"), _values(index)))
        if columns[-1].values.dtype.kind in "Mm" or (index.name is None and index.dtype.kind == "f"):
            time = columns[-1].name
    return Table(columns, time)


def table_of_xarray(source: xr.Dataset) -> Table:
    check_format(source.attrs.get("sysidkit_format", FORMAT))
    if source.attrs.get("sysidkit_kind") == "fit":
        raise SysidError("It holds a fit, not a record. Open it with sk.load.")
    if "y" in source and "time" in source["y"].dims and "output" in source["y"].dims and "dt" in source.attrs:
        return _table_of_dataset(conform(source))
    along, columns = _record_dimension(source), []
    for name, variable in source.variables.items():
        unit = str(variable.attrs.get("units", "")) if variable.dtype.kind not in "Mm" else ""
        if variable.ndim == 1 and (variable.dims[0] == along or name not in source.coords):
            columns.append(Column(str(name), _flat(variable.values), unit))
        elif variable.ndim > 1 and along in variable.dims:
            wide = [dim for dim in variable.dims if dim != along and source.sizes[dim] > 1]
            values = variable.transpose(along, ...).values.reshape(source.sizes[along], -1)
            if len(wide) > 1 or values.shape[1] > LIMITS.channels:
                problem = f"{name!r} has the dimensions {dict(variable.sizes)}, which is no list of channels."
                columns.append(Column(str(name), values[:, 0], unit, problem))
                continue
            labels = _channel_names(source, str(name), wide[0] if wide else None, variable.dims)
            columns += [Column(label, _flat(part), unit) for label, part in zip(labels, values.T, strict=False)]
    numbers: dict[Any, Any] = {
        key: value for key, value in source.attrs.items() if isinstance(value, int | float | np.number)
    }
    numbers |= {
        key: item.values for key, item in source.variables.items() if not item.ndim and item.dtype.kind in "fiu"
    }
    return Table(columns, constants={str(key): float(value) for key, value in numbers.items()})


def _flat(values: Any) -> Any:
    return _values(pd.Series(values)) if values.dtype.kind == "O" else values


def _channel_names(source: xr.Dataset, name: str, wide: Any, dims: Any) -> list[str]:
    labelled = [dim for dim in ([wide] if wide else dims) if dim in source.coords and source[dim].dtype.kind in "OUT"]
    if labelled:
        return [f"{name}.{label}" for label in source[labelled[0]].values]
    return [f"{name}.{index + 1}" for index in range(source.sizes[wide])] if wide else [name]


def _record_dimension(source: xr.Dataset) -> Any:
    def rank(dim: Any) -> tuple[bool, int]:
        coord = source.variables.get(dim)
        dated = coord is not None and (coord.dtype.kind in "Mm" or " since " in str(coord.attrs.get("units", "")))
        return (dated or str(dim).casefold() == "time") and source.sizes[dim] > 1, source.sizes[dim]

    return max(source.dims, key=rank, default=None)


def _table_of_dataset(data: xr.Dataset) -> Table:
    columns = [
        Column(str(name), values, str(unit))
        for symbol, role in CHANNELS.items()
        for name, unit, values in zip(
            data[role].values, data[f"{role}_unit"].values, data[symbol].values.T, strict=True
        )
    ]
    for name, variable in data.variables.items():
        if variable.dims == ("time",):
            columns.append(Column(str(name), _flat(variable.values), str(variable.attrs.get("units", ""))))
    return Table(columns, constants={"dt": float(data.attrs["dt"])}, dataset=data)
