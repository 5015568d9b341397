"""What an estimator says of a given model and record."""

import math
import warnings
from typing import Any

import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError, SysidWarning
from sysidkit.interfaces.estimator import StateEstimator
from sysidkit.interfaces.first_state import suited_to
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.parts import check_handled, parts_used
from sysidkit.plugin_system.components import create, name_of


def as_model(model: Any) -> Model:
    """A model, or the model of a fit."""
    found = getattr(model, "model", model)
    if not isinstance(found, Model):
        raise SysidError(f"Expected a model or a fit, not {type(model).__name__}. Make one with sk.create_model.")
    return found


def sampled_like(model: Any, signals: Signals) -> Model:
    """The model, checked against the record's channels and sample time. One with no sample time takes the record's."""
    model = as_model(model)
    if model.dt is None or (getattr(model, "continuous", False) and model.dt != signals.dt):
        model = model.replace(dt=signals.dt)
    elif not math.isclose(model.dt, signals.dt, rel_tol=0.01):
        message = f"The model has dt {model.dt:g} and the data {signals.dt:g}, so its dynamics run at the wrong speed."
        warnings.warn(message, SysidWarning, stacklevel=4)
    sizes = model.sizes
    for role, values in (("input", signals.u), ("output", signals.y)):
        if sizes[role] != values.shape[1]:
            raise SysidError(f"The model has {sizes[role]} {role}s and the data have {values.shape[1]}.")
    return suited_to(model, len(signals.experiments))


def paired(model: Any, signals: Signals, estimator: Any, needs: str | None = None) -> tuple[Model, StateEstimator]:
    """A model and an estimator that are known to work together on this record."""
    model, estimator = sampled_like(model, signals), create("estimator", estimator)
    if needs and not estimator.provides(needs):
        raise SysidError(f"The estimator {name_of(type(estimator))!r} has no method {needs!r}, which this call needs.")
    estimator.check(model, signals)
    check_handled(estimator, f"The estimator {name_of(type(estimator))!r}", parts_used(model, signals))
    return model, estimator


def estimator_for(subject: Any, estimator: Any) -> Any:
    """The estimator that was asked for; else "kalman", or the fit's own if the model has no form."""
    if estimator is None and hasattr(subject, "provenance") and subject.model.state_space() is None:
        return subject.provenance.get("estimator", "kalman")
    return estimator or "kalman"


def log_likelihood(model: Model | Fit, data: xr.Dataset, estimator: Any = "kalman") -> float:
    """log p(y | u) under the model, with the 2 pi term, summed over experiments."""
    signals = Signals.from_dataset(data)
    model, estimator = paired(model, signals, estimator)
    return float(estimator.log_likelihood(model, signals))


def log_likelihood_gradient(
    model: Model | Fit, data: xr.Dataset, estimator: Any = "kalman"
) -> tuple[float, dict[str, Array]]:
    """The log-likelihood, and its gradient for each parameter.

    A covariance's gradient G is symmetric: a symmetric change dS moves the log-likelihood by sum(G * dS).
    """
    signals = Signals.from_dataset(data)
    model, estimator = paired(model, signals, estimator, "gradient")
    value, gradient = estimator.gradient(model, signals)
    return float(value), gradient


def smooth(model: Model | Fit, data: xr.Dataset, estimator: Any = "kalman") -> xr.Dataset:
    """The state's `filtered_mean`, `filtered_cov`, `smoothed_mean` and `smoothed_cov`, time first."""
    signals = Signals.from_dataset(data)
    model, estimator = paired(model, signals, estimator, "smooth")
    states = estimator.smooth(model, signals)._asdict()
    variables = {name: (("time", "state", "state_2")[: value.ndim], value) for name, value in states.items()}
    return xr.Dataset(variables, coords_along(data, "time"), {"dt": signals.dt})


def coords_along(data: xr.Dataset, *dims: str) -> dict[Any, xr.Variable]:
    """The coordinates of `data` that lie along the given dimensions."""
    return {name: coord.variable for name, coord in data.coords.items() if coord.dims and set(coord.dims) <= set(dims)}
