"""A record as plain arrays: what estimators and identifiers work on."""

from __future__ import annotations

import hashlib
import itertools
from typing import Any, Protocol

import attrs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sysidkit.arrays import Array
from sysidkit.data.dataset import check_finite, conform, experiment_bounds
from sysidkit.errors import SysidError


class Featured(Protocol):
    """What a record needs of a model to work out its known signals."""

    @property
    def options(self) -> dict[str, Any]: ...

    def features(self, u: Array) -> Array: ...


def _read_only(values: Array) -> Array:
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


@attrs.frozen(eq=False)
class Signals:
    """A checked record, read-only. Each experiment starts afresh from the model's initial distribution."""

    u: Array = attrs.field(converter=_read_only)
    """(samples, inputs), all finite."""
    y: Array = attrs.field(converter=_read_only)
    """(samples, outputs), NaN where missing."""
    bounds: NDArray[np.int64]
    """The first row of each experiment, and then the number of rows."""
    dt: float
    _features: dict[type, tuple[Any, Array]] = attrs.field(init=False, factory=dict, repr=False)

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Signals:
        """Check a dataset and take its arrays."""
        data = conform(data)
        check_finite(data)
        bounds, dt = experiment_bounds(data), float(data.attrs["dt"])
        _check_spacing(data, bounds, dt)
        return cls(data.variables["u"].values, data.variables["y"].values, bounds, dt)

    @property
    def experiments(self) -> list[slice]:
        """The rows of each experiment."""
        return [slice(start, stop) for start, stop in itertools.pairwise(self.bounds.tolist())]

    def window(self, rows: slice) -> Signals:
        """Consecutive rows as a record of their own, which starts afresh at its first row."""
        start, stop, _ = rows.indices(len(self.y))
        return Signals(self.u[rows], self.y[rows], np.unique(np.clip(self.bounds, start, stop)) - start, self.dt)

    def features(self, model: Featured) -> Array:
        """`model.features(u)`, computed once for a family."""
        options = model.options
        known = self._features.get(type(model))
        if known is None or any(value is not known[0][key] for key, value in options.items()):
            values = _read_only(model.features(self.u))
            if values.ndim != 2 or len(values) != len(self.u) or not np.isfinite(values).all():
                raise SysidError(
                    f"{type(model).__name__}.features must return finite values of shape (samples, features); "
                    f"it returned shape {values.shape} for {len(self.u)} samples."
                )
            known = self._features[type(model)] = (options, values)
        return known[1]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.u, self.y, self.bounds, self.dt)


def digest(signals: Signals) -> str:
    """A SHA-256 of the values, the experiments and the sample time. Every kind of NaN counts as the same."""
    state = hashlib.sha256(repr((signals.u.shape, signals.y.shape, signals.bounds.tolist(), signals.dt)).encode())
    state.update(signals.u.astype("<f8").tobytes())
    state.update(np.where(np.isnan(signals.y), np.nan, signals.y).astype("<f8").tobytes())
    return state.hexdigest()


def _check_spacing(data: xr.Dataset, bounds: NDArray[np.int64], dt: float) -> None:
    """xarray keeps `dt` when rows are dropped or thinned, so the time coordinate is the witness."""
    if "time" not in data.coords:
        return
    time = data.variables["time"].values
    if time.dtype.kind not in "iufMm":
        return
    steps = np.diff(time) / np.timedelta64(1, "s") if time.dtype.kind in "Mm" else np.diff(time).astype(float)
    steps[bounds[1:-1] - 1] = dt
    if len(steps) and not (steps.min() > 0.5 * dt and steps.max() < 1.5 * dt):
        row = int(np.argmax(~(np.abs(steps - dt) < 0.5 * dt)))
        raise SysidError(
            f"Time moves by {steps[row]:g} from sample {row} to the next, but dt is {dt:g}. Correct the attribute "
            "'dt', resample the record, or join its even stretches with sk.concat."
        )
