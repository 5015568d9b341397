"""What a reader returns: named columns, which an xarray dataset can also give."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from sysidkit.data.dataset import CHANNELS, conform
from sysidkit.errors import SysidError
from sysidkit.files.versions import FORMAT, check_format
from sysidkit.limits import LIMITS

_BRACKETED = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))\s*", re.DOTALL)


@attrs.frozen(eq=False)
class Column:
    name: str
    values: np.ndarray[Any, Any] = attrs.field(converter=np.asarray)
    """1-D: numbers with NaN where missing, datetime64, timedelta64, or text."""
    unit: str = ""
    problem: str = ""
    """Why the column cannot be trusted. It becomes an error only if the column is used."""

    @classmethod
    def titled(cls, title: str, values: Any, problem: str = "") -> Column:
        """A column whose title may end in a unit, as in "P [W]" or "P (W)"."""
        match = _BRACKETED.fullmatch(title)
        name, unit = (match[1], match[2] or match[3] or "") if match else (title, "")
        return cls(name.strip(), values, unit.strip(), problem)

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "fiub"


@attrs.frozen(eq=False)
class Table:
    """What a file holds."""

    columns: Sequence[Column]
    time: str | None = None
    """The name of the time column, if the format says which it is."""
    dt: float | None = None
    """The sample time in seconds, if the format states it."""
    constants: Mapping[str, float] = attrs.Factory(dict)
    """Named single numbers. One called `Ts`, `dt`, `Increment` or `Fs` gives the sample time."""
    notes: Sequence[str] = ()
    """Anything that was assumed or left out. Each note reaches the user as a warning."""
    dataset: xr.Dataset | None = None
    """The file's content, if that is already a sysidkit dataset."""

    @staticmethod
    def from_xarray(source: xr.Dataset) -> Table:
        """One column for each 1-D variable, and for each channel of a 2-D one."""
        return table_of_xarray(source)


def series_values(series: Any) -> Any:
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
    return series_values(pd.Series(values)) if values.dtype.kind == "O" else values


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
