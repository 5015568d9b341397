"""Steps that reshape a record before it is fitted."""

from abc import abstractmethod
from typing import Literal

import attrs
import numpy as np
import xarray as xr

import sysidkit as sk


@attrs.frozen(kw_only=True)
class _Transform(sk.Step):
    on: Literal["data", "test", "both"] = "both"

    def check(self, plan: sk.Plan) -> None:
        if self.on != "both" or not plan.has("test"):
            plan.needs("data" if self.on == "both" else self.on)

    def run(self, context: sk.Context) -> None:
        for name in ("data", "test") if self.on == "both" else (self.on,):
            if (record := getattr(context, name)) is not None:
                setattr(context, name, self.apply(record))

    @abstractmethod
    def apply(self, data: xr.Dataset) -> xr.Dataset: ...


@attrs.frozen(kw_only=True)
class Resample(_Transform):
    """Average the samples into even bins."""

    dt: float = attrs.field(validator=attrs.validators.gt(0))

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        return sk.resample(data, self.dt)


@attrs.frozen(kw_only=True)
class Fill(_Transform):
    """Fill gaps in the inputs."""

    method: Literal["linear", "hold"] = "linear"
    limit: int | None = None

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        return sk.fill_inputs(data, self.method, self.limit)


@attrs.frozen(kw_only=True)
class Cut(_Transform):
    """Keep the times from `start` up to but not including `stop`, or the rows [first, stop) counted from 0."""

    start: float | None = None
    stop: float | None = None
    rows: tuple[int, int] | None = None

    def __attrs_post_init__(self) -> None:
        if (self.rows is None) == (self.start is None and self.stop is None):
            raise sk.SysidError("Give either rows, or start and stop in units of time.")

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        count = data.sizes["time"]
        if self.rows is not None:
            if not 0 <= self.rows[0] < self.rows[1] <= count:
                raise sk.SysidError(f"rows is {list(self.rows)}, and the record has the rows [0, {count}].")
            return data.isel(time=slice(*self.rows))
        time = data["time"].values if "time" in data.coords else np.arange(count) * data.attrs["dt"]
        if time.dtype.kind in "Mm":
            time = (time - time[0]) / np.timedelta64(1, "s")
        nudged = time + 1e-6 * data.attrs.get("dt", 0)  # So that 3 x 0.1 and 0.3 fall on the same side.
        kept = (nudged >= (-np.inf if self.start is None else self.start)) & (
            nudged < (np.inf if self.stop is None else self.stop)
        )
        if not kept.any():
            raise sk.SysidError(f"No sample is left: the record's time runs from {time.min():g} to {time.max():g}.")
        return data.isel(time=kept)


@attrs.frozen
class Split(sk.Step):
    """Keep the first part for fitting and the rest for validation. `train` is a fraction, or a whole number of rows."""

    train: int | float = 0.7

    def __attrs_post_init__(self) -> None:
        if not (self.train > 1 if isinstance(self.train, int) else 0 < self.train < 1):
            raise sk.SysidError(f"'train' must be a fraction between 0 and 1, or a number of rows, not {self.train}.")

    def check(self, plan: sk.Plan) -> None:
        plan.needs("data")
        if plan.has("test"):
            raise sk.SysidError("An earlier step already made a test record, which this one would discard.")
        plan.makes("test")

    def run(self, context: sk.Context) -> None:
        assert context.data is not None
        count = context.data.sizes["time"]
        rows = self.train if isinstance(self.train, int) else round(self.train * count)
        if not 0 < rows < count:
            raise sk.SysidError(f"train = {self.train} leaves one part of the {count} rows empty.")
        context.data, context.test = context.data.isel(time=slice(rows)), context.data.isel(time=slice(rows, None))
