"""`concat`: several records as the experiments of one."""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr

from sysidkit.data.dataset import CHANNELS, STAMPED, conform, experiment_bounds, keep_stamps, time_unit, timing
from sysidkit.errors import SysidError


def concat(records: Iterable[xr.Dataset]) -> xr.Dataset:
    """Lay records end to end as separate experiments.

    Parameters
    ----------
    records
        Datasets with the same channels, units and sample time. If one keeps uneven time stamps, so does the result,
        and the sample times may then differ.

    Returns
    -------
    xarray.Dataset
        One record, with the coordinate `experiment` along `time`.

    Examples
    --------
    >>> import sysidkit as sk
    >>> sk.concat([sk.dataset([0, 1], [0.0, 0.1]), sk.dataset([1], [0.7])])["experiment"].values.tolist()
    [0, 0, 1]
    """
    if isinstance(records, xr.Dataset):
        raise SysidError("concat takes a list of datasets, not one dataset.")
    parts = [conform(record) for record in records]
    if not parts:
        raise SysidError("concat needs at least one dataset.")
    first, count = parts[0], 0
    is_stamped = any(part.attrs.get(STAMPED) for part in parts)
    if is_stamped and len(units := {time_unit(part) for part in parts}) > 1:
        raise SysidError(f"The records' times have the units {sorted(units)}. Give them all the same.")
    for index, part in enumerate(parts):
        if not is_stamped and not math.isclose(part.attrs["dt"], first.attrs["dt"], rel_tol=0.01):
            raise SysidError(
                f"Record {index + 1} has dt {part.attrs['dt']:g} and record 1 has {first.attrs['dt']:g}. "
                "Resample them to one sample time."
            )
        for role in CHANNELS.values():
            if sorted(part[role].values) == sorted(first[role].values):
                part = part.sel({role: first[role].values}) if part.sizes[role] > 1 else part
            for key in (role, f"{role}_unit"):
                mine, theirs = part[key].values.tolist(), first[key].values.tolist()
                if mine != theirs:
                    what = key.replace("_", " ")
                    raise SysidError(f"Record {index + 1} has the {what}s {mine} and record 1 has {theirs}.")
        lengths = np.diff(experiment_bounds(part))
        labels = np.repeat(np.arange(count, count + len(lengths)), lengths)
        count += len(lengths)
        if "time" not in part.coords:
            part = part.assign_coords(time=np.arange(len(labels)) * timing(part)[0])
        parts[index] = part.assign_coords(experiment=("time", labels))
    try:
        joined = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override", join="override")
    except (ValueError, TypeError) as error:
        raise SysidError(f"The records do not fit together: {error}") from error
    return keep_stamps(joined) if is_stamped else joined
