"""Repairs that a user asks for: an even time grid, and values for gaps in the inputs."""

import itertools
import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.dataset import UNEVEN, checked_dt, conform, experiment_bounds
from sysidkit.errors import SysidError, SysidWarning
from sysidkit.limits import LIMITS
from sysidkit.options import checked

Fill = Literal["linear", "hold"]


def _experiments(data: xr.Dataset) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(experiment_bounds(data).tolist())))


def _times(data: xr.Dataset) -> Any:
    if "time" not in data.coords:
        return np.arange(data.sizes["time"]) * float(data.attrs["dt"])
    time = data["time"].values
    return (time - time[0]) / np.timedelta64(1, "s") if time.dtype.kind in "Mm" else time.astype(float)


def resample(data: xr.Dataset, dt: float) -> xr.Dataset:
    """Average each experiment into bins of length `dt`, counted from its first stamp.

    An output with no value in a bin becomes NaN. Inputs are interpolated over bins that hold no sample at all, with a
    warning. A bin is stamped with the time at which it begins.
    """
    dt, data = checked_dt(dt), conform(data, even=False)
    time, experiments, inputs = _times(data), _experiments(data), data.sizes["input"]
    values = np.hstack([data["u"].values, data["y"].values])
    if (size := sum(np.ptp(time[rows]) / dt + 1 for rows in experiments) * (values.shape[1] + 1)) > LIMITS.values:
        raise SysidError(
            f"Resampling to dt {dt:g} would make {size:.3g} values; the limit is {LIMITS.values:,}. Is dt in seconds?"
        )
    grids, means, empty = [], [], 0
    for rows in experiments:
        steps = np.diff(time[rows])
        if (steps < 0).any():
            raise SysidError(
                f"Time runs backward after data row {rows.start + np.argmax(steps < 0) + 1}, so the samples cannot be "
                "binned. Sort the rows, or read each run from a file of its own."
            )
        step = np.median(steps[steps > 0]) if (steps > 0).any() else dt
        # Near the record's own rate, jitter would toss stamps across the edges, so the bins are centred on them.
        shift = 0.5 * min(step / dt, 1.0) if dt < 1.5 * step else 1e-9 + 4 * np.spacing(np.abs(time[rows]).max()) / dt
        bins = np.floor((time[rows] - time[rows.start]) / dt + shift).astype(np.int64)
        part, occupied = _bin_means(values[rows], bins), np.bincount(bins) > 0
        for column in part[:, :inputs].T:
            column[~occupied] = np.interp(np.flatnonzero(~occupied), np.flatnonzero(occupied), column[occupied])
        empty += int((~occupied).sum())
        grids.append(time[rows.start] + dt * np.arange(len(part)))
        means.append(part)
    if empty:
        effect = "outputs are missing" + (" and inputs are interpolated" if inputs else "")
        warnings.warn(
            f"{empty:,} of {sum(map(len, grids)):,} bins hold no sample. There, {effect}.", SysidWarning, stacklevel=2
        )
    if lost := sorted(
        str(name)
        for name, item in data.variables.items()
        if "time" in item.dims and name not in ("u", "y", "time", "experiment")
    ):
        warnings.warn(f"Resampling leaves out {', '.join(lost)}.", SysidWarning, stacklevel=2)
    coords: dict[str, Any] = {"time": ("time", np.concatenate(grids), data["time"].attrs)}
    if len(experiments) > 1:
        coords["experiment"] = (
            "time",
            np.repeat(data["experiment"].values[[rows.start for rows in experiments]], list(map(len, grids))),
        )
    table = np.vstack(means)
    result = data.drop_dims("time").assign(
        u=(("time", "input"), table[:, :inputs]), y=(("time", "output"), table[:, inputs:])
    )
    result.attrs = {key: value for key, value in data.attrs.items() if key != UNEVEN} | {"dt": dt}
    return result.assign_coords(coords)


def _bin_means(values: Array, bins: Any) -> Array:
    seen = ~np.isnan(values)
    sums, counts = (
        np.column_stack([np.bincount(bins, column) for column in part.T]) for part in (np.where(seen, values, 0), seen)
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def fill_inputs(data: xr.Dataset, method: Fill = "linear", limit: int | None = None) -> xr.Dataset:
    """Fill NaN inputs within each experiment, by "linear" interpolation or with the last value ("hold").

    A gap at either end takes the nearest value. A gap of more than `limit` samples is an error.
    """
    method, limit = checked("method", method, Fill), checked("limit", limit, int | None)
    data = conform(data, even=False)
    time, u = _times(data), data["u"].values.copy()
    for rows, (name, channel) in itertools.product(_experiments(data), zip(data["input"].values, u.T, strict=True)):
        column = channel[rows]
        gaps, known = np.flatnonzero(np.isnan(column)), np.flatnonzero(~np.isnan(column))
        if not len(known):
            raise SysidError(
                f"The input {str(name)!r} has no value in the experiment that starts at sample {rows.start}."
            )
        edges = np.concatenate([[-1], known, [len(column)]])
        if limit is not None and (longest := np.diff(edges).max() - 1) > limit:
            start = rows.start + edges[np.diff(edges).argmax()] + 1
            raise SysidError(
                f"The input {str(name)!r} has a gap of {longest} samples at sample {start}; the limit is {limit}."
            )
        if method == "hold":
            column[gaps] = column[known[np.maximum(np.searchsorted(known, gaps) - 1, 0)]]
        else:
            column[gaps] = np.interp(time[rows][gaps], time[rows][known], column[known])
    return data.assign(u=(("time", "input"), u, data["u"].attrs))
