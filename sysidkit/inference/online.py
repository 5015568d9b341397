"""Filtering one sample at a time."""

from typing import Any

import numpy as np

from sysidkit.arrays import Array, as_floats
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError
from sysidkit.inference.estimation import as_model
from sysidkit.inference.prediction import output_moments
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, form_of
from sysidkit.models.matrix_model import bare
from sysidkit.plugin_system.components import create


class OnlineFilter:
    """Tracks the state as samples arrive. Its results equal those of `smooth` and `predict` on the whole record."""

    def __init__(self, model: Model | Fit, estimator: Any = "kalman") -> None:
        self._form = form_of(as_model(model), "Online filtering")
        self._model, self._estimator = bare(as_model(model)), create("estimator", estimator)
        if not self._estimator.provides("smooth"):
            raise SysidError("Online filtering needs an estimator that gives filtered states, such as 'kalman'.")

    def predict(self, u: Any = ()) -> tuple[Array, Array]:
        """The mean and standard deviation of the coming output if the input is `u`. The state does not advance."""
        row, now = self._row(u, "u"), self._model.parameters
        state = now["initial_mean"][None], now["initial_cov"][None]
        mean, std = output_moments(self._form, row, self._model.features(row), *state)
        return mean[0], std[0]

    def update(self, u: Any, y: Any) -> tuple[Array, Array]:
        """Take one sample, with NaN for a missing output, and return the state's filtered mean and covariance."""
        sample, form = Signals(self._row(u, "u"), self._row(y, "y"), np.array([0, 1]), 1.0), self._form
        mean, cov = (part[0] for part in self._estimator.smooth(self._model, sample)[:2])
        self._model = self._model.with_parameters(
            {
                "initial_mean": form.A @ mean + form.B @ sample.u[0] + form.state_offset,
                "initial_cov": form.A @ cov @ form.A.T + form.process_cov,
            }
        )
        return mean, cov

    def _row(self, value: Any, symbol: str) -> Array:
        size = self._form.D.shape[symbol == "u"]
        row = np.atleast_1d(as_floats(() if value is None else value, symbol))
        if row.shape != (size,):
            raise SysidError(f"{symbol} has shape {row.shape}; expected ({size},), one value for each channel.")
        if (np.isinf(row) if symbol == "y" else ~np.isfinite(row)).any():
            raise SysidError(f"{symbol} is {row.tolist()}. Inputs must be finite, and outputs finite or NaN.")
        return row[None]
