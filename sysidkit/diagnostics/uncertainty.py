"""`uncertainty`: intervals for what a model says, by the delta method on the observed information."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sysidkit.arrays import Array, as_floats
from sysidkit.data.dataset import conform
from sysidkit.diagnostics.delta_method import DeltaMethod
from sysidkit.errors import SysidError
from sysidkit.inference.estimation import coords_along
from sysidkit.inference.linearisation import checked_point, linearise
from sysidkit.inference.pairing import aligned
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, declared_in
from sysidkit.interfaces.problem import Problem
from sysidkit.options import checked

_RESPONSE = ("output", "input")
_DIMS = {
    "pole_real": ("pole",),
    "pole_imag": ("pole",),
    "pole_magnitude": ("pole",),
    "step": ("time", *_RESPONSE),
    "gain": ("frequency", *_RESPONSE),
    "phase": ("frequency", *_RESPONSE),
    "estimate": ("parameter",),
}


def uncertainty(
    fit: Fit,
    data: xr.Dataset,
    operating_point: Any = None,
    *,
    level: float = 0.95,
    steps: int | None = None,
    frequencies: Any = None,
    estimator: Any = None,
) -> xr.Dataset:
    """Intervals for the poles, the step and frequency responses and any physical parameters.

    Each quantity comes with `_std`, `_lower` and `_upper`. One that the data leave open has an infinite `_std`.
    The intervals are pointwise, and assume that the model's structure and noise are right.

    Parameters
    ----------
    fit, data
        A fit, and the record that it was fitted to.
    operating_point
        The constant input to linearise at. By default, the record's mean.
    steps
        The length of the step response. By default, five of the slowest time constants.
    frequencies
        In cycles for each unit of time. By default, 200 up to the Nyquist frequency.
    """
    if not 0 < checked("level", level, float) < 1:
        raise SysidError(f"level must lie between 0 and 1, not {level}.")
    if steps is not None and checked("steps", steps, int) < 1:
        raise SysidError(f"steps must be at least 1, not {steps}.")
    data = aligned(fit, data).data
    delta = DeltaMethod.of(fit, data, estimator)
    signals = delta.problem.signals
    point = checked_point(fit, signals.u.mean(axis=0) if operating_point is None else operating_point)
    quantities = _Quantities(delta.problem, point, steps, frequencies)
    with np.errstate(all="ignore"):
        values = quantities.of(delta.problem.model)
    sizes = {name: np.abs(values[name]).max(axis=0, initial=0) for name in ("step", "gain") if name in values}
    sizes |= {"phase": 180.0, "pole_real": 1.0, "pole_imag": 1.0, "pole_magnitude": 1.0}
    deviations = delta.deviations(quantities.of, sizes)
    variables, width = {}, ndtri((1 + level) / 2)
    for name, value in values.items():
        std, (lower, upper) = deviations[name], quantities.bounds.get(name, (-np.inf, np.inf))
        parts = value, std, np.maximum(value - width * std, lower), np.minimum(value + width * std, upper)
        for suffix, part in zip(("", "_std", "_lower", "_upper"), parts, strict=True):
            variables[name + suffix] = (_DIMS[name], part)
    coords: dict[Any, Any] = coords_along(conform(data), *_RESPONSE) | quantities.coords
    if "time" in coords and "time" in data.coords:
        coords["time"] += (data["time"].attrs,)
    return xr.Dataset(variables | {"operating_point": ("input", point)}, coords, {"level": level, "dt": signals.dt})


class _Quantities:
    """What is reported of a model. Poles and phases are matched to the fitted model's, so that they vary smoothly."""

    def __init__(self, problem: Problem, point: Array, steps: int | None, frequencies: Any) -> None:
        model, samples, dt = problem.model, len(problem.signals.y), problem.signals.dt
        self._point, self._form = point, model.state_space()
        self.coords: dict[str, Any] = {}
        self.bounds: dict[str, Any] = {"gain": (0.0, np.inf), "pole_magnitude": (0.0, np.inf)}
        declared = {} if problem.is_black_box else declared_in(model)
        self._entries = [
            (name, index)
            for name, item in declared.items()
            if not item.covariance
            for index in np.ndindex(np.shape(getattr(model, name)))
        ]
        if self._entries:
            self.coords["parameter"] = [name + (str(list(index)) if index else "") for name, index in self._entries]
            self.coords["unit"] = ("parameter", [declared[name].unit for name, _ in self._entries])
            self.bounds["estimate"] = np.array(
                [(declared[name].lower, declared[name].upper) for name, _ in self._entries]
            ).T
        if self._form is None:
            return
        poles = np.linalg.eigvals(self._form.A).astype(complex)
        self._poles = poles[np.lexsort((-poles.imag, -np.abs(poles)))]
        settling = 5 / max(-np.log(max(abs(self._poles[0]), 1e-3)), 1e-9)
        self._steps = steps or int(np.clip(settling, 20, min(max(samples, 20), 1000)))
        if frequencies is None:
            frequencies = np.geomspace(max(min(0.01, 0.1 / settling), 1 / max(samples, 100)), 0.5, 200) / dt
        frequencies = np.atleast_1d(as_floats(frequencies, "frequencies"))
        if frequencies.ndim != 1 or not ((frequencies >= 0) & (frequencies * dt <= 0.5 + 1e-9)).all():
            raise SysidError(f"frequencies must be a list of values from 0 to the Nyquist frequency, {0.5 / dt:g}.")
        self._angles = 2 * np.pi * frequencies * dt
        self._response = linearise(model, point).frequency(self._angles)
        self.coords |= {"time": ("time", np.arange(self._steps) * dt), "frequency": frequencies}

    def of(self, model: Model) -> dict[str, Array]:
        values = {}
        if self._entries:
            values["estimate"] = np.array([getattr(model, name)[index] for name, index in self._entries])
        if self._form is not None:
            system = linearise(model, self._point)
            poles, response = np.linalg.eigvals(system.A).astype(complex), system.frequency(self._angles)
            poles = poles[np.abs(poles - self._poles[:, None]).argmin(axis=1)]
            phase = np.unwrap(np.angle(self._response), axis=0) + np.angle(response * self._response.conj())
            values |= {"pole_real": poles.real, "pole_imag": poles.imag, "pole_magnitude": np.abs(poles)}
            values |= {"step": system.step(self._steps), "gain": np.abs(response), "phase": np.degrees(phase)}
        return values
