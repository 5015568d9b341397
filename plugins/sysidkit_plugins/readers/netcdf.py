"""netCDF files, from sysidkit or any other tool, and the HDF5 files that netCDF's library can open."""

import math
import warnings
from pathlib import Path
from typing import Any

import attrs
import xarray as xr

import sysidkit as sk
from sysidkit_plugins.readers import sizes
from sysidkit_plugins.readers.netcdf_values import decoded


@attrs.frozen
class NetCDF(sk.Reader):
    """netCDF and HDF5, with CF time, packed values and fill values. `group` is a path such as "run/1"."""

    group: str | None = None

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n"))

    def read(self, path: Path) -> sk.Table:
        import netCDF4

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)  # The library warns of what it skips or cannot apply.
            with netCDF4.Dataset(path.resolve()) as file:
                group = self._chosen_group(file)
                sizes.check_values(sum(math.prod(item.shape) for item in _variables(group).values()))
                if file.data_model.startswith("NETCDF3"):
                    _check_complete(path, file)
                table = _own_table(group) if "sysidkit_format" in file.ncattrs() else _foreign_table(group)
        passed_on = [" ".join(str(item.message).split()) for item in caught if item.category is UserWarning]
        return attrs.evolve(table, notes=[*table.notes, *passed_on])

    def _chosen_group(self, file: Any) -> Any:
        group = file
        for name in filter(None, (self.group or "").split("/")):
            if name not in group.groups:
                raise sk.SysidError(f"It has no group {name!r} there, only {list(group.groups)}.")
            group = group.groups[name]
        is_fit = getattr(file, "sysidkit_kind", "") == "fit"
        if group.groups and not is_fit and not any(item.ndim for item in group.variables.values()):
            raise sk.SysidError(f"Its data are in groups. Pick one of {_subgroups(group)} with the option group.")
        return group


def _subgroups(group: Any) -> list[str]:
    return [inner.path.lstrip("/") for inner in group.groups.values()]


def _ancestry(group: Any) -> list[Any]:
    """The group, and then each group that it lies in."""
    return [] if group is None else [group, *_ancestry(group.parent)]


def _variables(group: Any) -> dict[str, Any]:
    """The group's variables, and the coordinates that it inherits."""
    found = dict(group.variables)
    for item in group.variables.values():
        for dimension in item.get_dims():
            coordinate = dimension.group().variables.get(dimension.name)
            if coordinate is not None and coordinate.dimensions == (dimension.name,):
                found.setdefault(dimension.name, coordinate)
    return found


def _own_table(group: Any) -> sk.Table:
    source = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_timedelta=False).compute().drop_encoding()
    table = sk.Table.from_xarray(source)
    if table.dataset is None:
        return table
    kept = {key: value for key, value in source.attrs.items() if not key.startswith("sysidkit_")}
    return attrs.evolve(table, dataset=table.dataset.drop_attrs(deep=False).assign_attrs(kept))


def _foreign_table(group: Any) -> sk.Table:
    variables = {}
    remarks = {}
    notes = []
    for name, item in _variables(group).items():
        if len(set(item.dimensions)) < item.ndim:
            continue  # A square matrix, such as a covariance, which xarray cannot hold.
        # The library makes up names for the dimensions of plain HDF5.
        is_netcdf = not any(dimension.startswith("phony_dim") for dimension in item.dimensions)
        values, remarks[name] = decoded(item, is_netcdf)
        units = {"units": item.units} if "units" in item.ncattrs() else {}
        if not values.dtype.names:
            variables[name] = xr.Variable(item.dimensions[: values.ndim], values, units)
            continue
        for field in values.dtype.names:
            if values[field].ndim == item.ndim and not values[field].dtype.names:
                variables[f"{name}.{field}"] = xr.Variable(item.dimensions, values[field])
            else:
                notes.append(f"The field {field!r} of {name!r} is no plain column, and was left out.")
    if group.groups:
        notes.append(f"Its groups {_subgroups(group)} were not read. To read one, give the option group.")
    inherited = {key: value for outer in reversed(_ancestry(group)) for key, value in outer.__dict__.items()}
    table = sk.Table.from_xarray(xr.Dataset(variables, attrs=inherited))
    columns = [
        attrs.evolve(column, note=" ".join(remarks.get(column.name) or remarks.get(column.name.rpartition(".")[0], [])))
        for column in table.columns
    ]
    return attrs.evolve(table, columns=columns, notes=notes)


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
