"""`predict`: outputs k steps ahead, with their standard deviations."""

from typing import Any

import attrs
import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.dataset import conform
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError
from sysidkit.form.state_space import StateSpace, observe
from sysidkit.inference.estimation import coords_along, paired
from sysidkit.interfaces.estimator import StateEstimator
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, form_of
from sysidkit.options import checked


def predict(model: Model | Fit, data: xr.Dataset, horizon: int = 1, estimator: Any = "kalman") -> xr.Dataset:
    """Predict each y[t] from the outputs up to t - `horizon` and the inputs up to t.

    Rows whose outputs are NaN are predicted too, so appending future inputs with NaN outputs gives a forecast.
    Returns `y_mean` and `y_std`; the latter covers the state and the measurement noise, with the model taken as exact.
    """
    check_horizon(horizon)
    signals = Signals.from_dataset(data)
    model, estimator = paired(model, signals, estimator, "smooth")
    mean, std = predicted(model, estimator, signals, horizon)
    return xr.Dataset(
        {"y_mean": (("time", "output"), mean), "y_std": (("time", "output"), std)},
        coords_along(conform(data), "time", "output"),
        {"dt": signals.dt, "horizon": horizon},
    )


def check_horizon(horizon: Any) -> None:
    if checked("horizon", horizon, int) < 1:
        raise SysidError(f"horizon must be at least 1, not {horizon}.")


def predicted(model: Model, estimator: StateEstimator, signals: Signals, horizon: int) -> tuple[Array, Array]:
    form, parts = form_of(model, "Prediction"), []
    for rows in signals.experiments:
        record = signals.window(rows)
        head = record.window(slice(horizon))  # These rows have no output to go on.
        x, P = estimator.smooth(model, attrs.evolve(head, y=np.full(head.y.shape, np.nan)))[:2]
        if (count := len(record.y) - horizon) > 0:
            ahead, cov = estimator.smooth(model, record.window(slice(count)))[:2]
            drive, power, noise = record.u @ form.B.T + form.state_offset, np.eye(len(form.A)), np.zeros_like(form.A)
            with np.errstate(over="ignore", invalid="ignore"):
                for step in range(horizon):
                    ahead = ahead @ form.A.T + drive[step : step + count]
                    power, noise = form.A @ power, form.A @ noise @ form.A.T + form.process_cov
                x, P = np.concatenate([x, ahead]), np.concatenate([P, power @ cov @ power.T + noise])
        parts.append(output_moments(form, record.u, record.features(model), x, P))
    mean, std = map(np.concatenate, zip(*parts, strict=True))
    return mean, std


def output_moments(form: StateSpace, u: Array, features: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """The outputs' means and standard deviations, for states with means `x` and covariances `P`, time first."""
    Z = np.tensordot(features, form.C, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = ((Z @ P) * Z).sum(axis=2) + np.diag(form.measurement_cov)
        return observe(form.C, features, x) + u @ form.D.T + form.output_offset, np.sqrt(np.maximum(variance, 0))
