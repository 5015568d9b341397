"""A netCDF variable's values, with those that the netCDF and CF conventions call missing as NaN."""

from typing import Any

import numpy as np


def decoded(variable: Any, is_netcdf: bool) -> tuple[Any, list[str]]:
    """The unpacked values, and notes. Plain HDF5, for which `is_netcdf` is false, has no default fill value."""
    import netCDF4

    variable.set_auto_maskandscale(False)
    stored = np.asarray(variable[...])
    if stored.dtype.kind == "S" and variable.ndim:
        return netCDF4.chartostring(stored) if stored.dtype.itemsize == 1 else stored.astype(str), []
    if stored.dtype.kind not in "fiu":
        return stored, []
    stated = variable.__dict__
    values = stored
    if stated.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        variable.set_auto_scale(True)
        values = np.asarray(variable[...])
    values = values.astype(float)
    notes: list[str] = []
    marks = [_like(stored, stated[key]) for key in ("_FillValue", "missing_value") if key in stated]
    missing = np.isin(stored, np.concatenate(marks)) if marks else np.zeros(stored.shape, dtype=bool)
    if is_netcdf and "_FillValue" not in stated:
        missing |= _never_written(stored, netCDF4.default_fillvals[stored.dtype.str[1:]], notes)
    missing |= _out_of_range(stored, values, ~missing, stated, notes)
    return np.where(missing, np.nan, values), [f"{variable.name!r} {note}" for note in notes]


def _numbers(attribute: Any) -> Any:
    """An attribute's numbers, which some programs write as text."""
    array = np.atleast_1d(attribute)
    try:
        return array if array.dtype.kind in "fiu" else np.array(str(attribute).replace(",", " ").split(), dtype=float)
    except ValueError:
        return np.empty(0)


def _like(stored: Any, attribute: Any) -> Any:
    """A double that marks single-precision values only matches them once it is rounded as they were."""
    with np.errstate(over="ignore"):
        return _numbers(attribute).astype(stored.dtype) if stored.dtype.kind == "f" else _numbers(attribute)


def _never_written(stored: Any, default: Any, notes: list[str]) -> Any:
    """Where the library's default fill value stands. In a short integer it may just as well be a full-scale reading."""
    is_default = stored == np.array(default).astype(stored.dtype)
    if stored.dtype.itemsize > 2 or not is_default.any():
        return is_default
    flat = is_default.ravel()
    is_unfinished = flat[flat.argmax() :].all() and stored.dtype.itemsize > 1
    is_missing = is_unfinished or stored.dtype.str[1:] == "i2"  # Which clips at -32768, one below its fill value.
    notes.append(
        f"has {flat.sum():,} values of {default}, which is netCDF's default mark for missing ones. They were taken as "
        f"{'missing' if is_missing else 'readings'}. Give the variable a _FillValue to settle it."
    )
    return is_default & is_missing


def _out_of_range(stored: Any, values: Any, present: Any, stated: dict[str, Any], notes: list[str]) -> Any:
    bounds = _like(stored, stated.get("valid_range", ""))
    if len(bounds) != 2:
        low = _like(stored, stated.get("valid_min", ""))
        high = _like(stored, stated.get("valid_max", ""))
        bounds = [low[0] if len(low) else -np.inf, high[0] if len(high) else np.inf]
    if str(stated.get("_Unsigned", "")).lower() == "true" and stored.dtype.kind == "i":
        span = 2 ** (8 * stored.dtype.itemsize)
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        bounds = [int(bound) + span if -np.inf < bound < 0 else bound for bound in bounds]
    outside = present & ((stored < bounds[0]) | (stored > bounds[1]))
    if not outside.any():
        return outside
    described = f"the valid range, {bounds[0]:g} to {bounds[1]:g}"
    # The conventions give the range in packed units, but many files give it in unpacked ones.
    outside_unpacked = present & ((values < bounds[0]) | (values > bounds[1]))
    if outside_unpacked.sum() < outside.sum() > present.sum() / 2:
        outside = outside_unpacked
        notes.append(f"is packed, and {described}, was taken to be in unpacked units, as most values fit only those.")
    if outside.any():
        notes.append(f"has {outside.sum():,} values outside {described}. They were taken as missing.")
    return outside
