"""netCDF files, from sysidkit or any other tool."""

import math
import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import xarray as xr

import sysidkit as sk


@attrs.frozen
class NetCDF(sk.Reader):
    """Classic netCDF and netCDF-4, with CF time, packed values and fill values. `group` is a path such as "run/1"."""

    group: str | None = None

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n"))

    def read(self, path: Path) -> sk.Table:
        import netCDF4

        with netCDF4.Dataset(path.resolve()) as file:
            group = file
            for name in filter(None, (self.group or "").split("/")):
                if name not in group.groups:
                    raise sk.SysidError(f"It has no group {name!r} there, only {list(group.groups)}.")
                group = group.groups[name]
            if group.groups and not group.variables:
                raise sk.SysidError(f"Its data are in groups. Pick one of {list(group.groups)} with the option group.")
            if (declared := sum(math.prod(item.shape) for item in group.variables.values())) > sk.LIMITS.values:
                raise sk.SysidError(f"It declares {declared:,} values; the limit is {sk.LIMITS.values:,}.")
            if file.data_model.startswith("NETCDF3"):
                _check_complete(path, file)
            if "sysidkit_format" in file.ncattrs():
                store = xr.backends.NetCDF4DataStore(group)
                source = xr.open_dataset(store, decode_timedelta=False).compute().drop_encoding()
                table = sk.Table.from_xarray(source)
                if table.dataset is None:
                    return table
                kept = {key: value for key, value in source.attrs.items() if not key.startswith("sysidkit_")}
                return attrs.evolve(table, dataset=table.dataset.drop_attrs(deep=False).assign_attrs(kept))
            variables = {
                name: _variable(item)
                for name, item in group.variables.items()
                if len(set(item.dimensions)) == item.ndim
            }
            return sk.Table.from_xarray(xr.Dataset(variables, attrs=group.__dict__))


def _variable(item: Any) -> xr.Variable:
    """netCDF4 masks default fill values and values outside `valid_range`, which xarray would pass as data."""
    import netCDF4

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = item[...]
    kind = np.asarray(values).dtype.kind
    if kind == "S" and item.ndim:
        values = netCDF4.chartostring(np.ma.filled(values, b""))
    elif kind in "fiu":
        values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    values = np.asarray(values)
    return xr.Variable(
        item.dimensions[: values.ndim], values, {"units": item.units} if "units" in item.ncattrs() else {}
    )


def _check_complete(path: Path, file: Any) -> None:
    """The netCDF library reads the missing end of a classic file as zeros, without a word."""
    import scipy.io

    try:
        if sum(math.prod(item.shape) * item.dtype.itemsize for item in file.variables.values()) > path.stat().st_size:
            raise ValueError
        if file.data_model != "NETCDF3_64BIT_DATA":  # Which scipy cannot parse.
            with path.open("rb") as raw:
                scipy.io.netcdf_file(raw, mmap=False).close()
    except (ValueError, TypeError, IndexError) as error:
        raise sk.SysidError("It is shorter than its header declares, so it is cut short.") from error
