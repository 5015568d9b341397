"""The names and units in which a model's figures are stated."""

from typing import Any

import numpy as np
import xarray as xr

from sysidkit.data.dataset import channels_of
from sysidkit.inference.pairing import as_model
from sysidkit.interfaces.fit import Fit


def channel_names(subject: Any, data: xr.Dataset | None = None) -> tuple[dict[str, str], dict[str, str]]:
    """The inputs and the outputs, as names with units: a fit's, else those of `data`, else u1, y1 and so on."""
    if isinstance(subject, Fit) and subject.outputs:
        return dict(subject.inputs), dict(subject.outputs)
    if data is not None:
        return channels_of(data)
    sizes = as_model(subject).sizes
    inputs = {f"u{index + 1}": "" for index in range(sizes["input"])}
    outputs = {f"y{index + 1}": "" for index in range(sizes["output"])}
    return inputs, outputs


def time_unit_of(subject: Any, data: xr.Dataset | None = None) -> str:
    """The unit of the sample time, as a fit's record or else `data` states it, or "" if neither does."""
    stated = getattr(subject, "provenance", {}).get("time_unit", "")
    if not stated and data is not None and "time" in data.coords:
        stated = data["time"].attrs.get("units", "")
    return str(stated)


def channel_coords(subject: Any, data: xr.Dataset | None = None) -> dict[str, Any]:
    """The same names and units as a dataset's coordinates."""
    coords: dict[str, Any] = {}
    for role, channels in zip(("input", "output"), channel_names(subject, data), strict=True):
        coords[role] = np.array(list(channels), dtype=str)
        coords[f"{role}_unit"] = (role, np.array(list(channels.values()), dtype=str))
    return coords
