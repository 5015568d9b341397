"""Filtering one sample at a time."""

from collections import deque
from typing import Any

import numpy as np

from sysidkit.arrays import Array, as_floats
from sysidkit.data.signals import Signals
from sysidkit.errors import SysidError
from sysidkit.inference.estimation import as_model
from sysidkit.inference.prediction import output_moments
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, delays_of, form_of
from sysidkit.interfaces.parts import check_handled, parts_used
from sysidkit.interfaces.schedule import Schedule
from sysidkit.models.matrix_model import unchecked
from sysidkit.plugin_system.components import create


class OnlineFilter:
    """Tracks the state as samples arrive. Its results equal those of `smooth` and `predict` on the whole record."""

    def __init__(self, model: Model | Fit, estimator: Any = "kalman") -> None:
        given = as_model(model)
        form = form_of(given, "Online filtering")
        self._sizes = {"u": given.sizes["input"], "y": given.sizes["output"]}
        self._delays = delays_of(given)
        self._recent: deque[Array] = deque(maxlen=max(self._delays, default=0))
        # The ramp to the next input is added once that input is known, so the one-sample model goes without it.
        self._B_ramp = form.B_ramp
        self._form = form._replace(B_ramp=None, initial_means=None)
        self._model: Model = unchecked(self._form, given, self._sizes["u"], given.dt)
        self._last_inputs: Array | None = None
        self._estimator = create("estimator", estimator)
        if not self._estimator.provides("smooth"):
            raise SysidError("Online filtering needs an estimator that gives filtered states, such as 'kalman'.")
        probe = self._sample(np.ones(self._sizes["u"]), np.zeros(self._sizes["y"]))
        check_handled(self._estimator, "This estimator", parts_used(self._model, probe))

    def predict(self, u: Any = ()) -> tuple[Array, Array]:
        """The mean and standard deviation of the coming output if the input is `u`. The state does not advance."""
        sample = self._sample(self._row(u, "u"), np.full(self._sizes["y"], np.nan))
        schedule = Schedule(self._before(sample), sample)
        form = schedule.form
        mean, std = output_moments(form, schedule.matrices(slice(1)), form.initial_mean[None], form.initial_cov[None])
        return mean[0], std[0]

    def update(self, u: Any, y: Any) -> tuple[Array, Array]:
        """Take one sample, with NaN for a missing output, and return the state's filtered mean and covariance."""
        row = self._row(u, "u")
        sample = self._sample(row, self._row(y, "y"))
        model = self._before(sample)
        mean, cov = (part[0] for part in self._estimator.smooth(model, sample)[:2])
        schedule = Schedule(model, sample)
        A, drive, process_cov, _, _ = (part[0] for part in schedule.matrices(slice(1), independent=True))
        self._model = model.with_parameters(
            {"initial_mean": A @ mean + drive, "initial_cov": A @ cov @ A.T + process_cov}
        )
        self._last_inputs = schedule.known.inputs[0]
        self._recent.append(row)
        return mean, cov

    def _sample(self, u: Array, y: Array) -> Signals:
        """A record of one row, whose inputs are those that act now."""
        acting = u.copy()
        for channel, delay in enumerate(self._delays):
            if delay and self._recent:
                acting[channel] = self._recent[-min(delay, len(self._recent))][channel]
        return Signals(acting[None], y[None], np.array([0, 1]), 1.0)

    def _before(self, sample: Signals) -> Model:
        """The model whose first state is the prediction for this sample."""
        if self._B_ramp is None or self._last_inputs is None:
            return self._model
        ramp = sample.known(self._model).inputs[0] - self._last_inputs
        return self._model.with_parameters(
            {"initial_mean": self._model.parameters["initial_mean"] + self._B_ramp @ ramp}
        )

    def _row(self, value: Any, symbol: str) -> Array:
        size = self._sizes[symbol]
        row = np.atleast_1d(as_floats(() if value is None else value, symbol))
        if row.shape != (size,):
            raise SysidError(f"{symbol} has shape {row.shape}; expected ({size},), one value for each channel.")
        if (np.isinf(row) if symbol == "y" else ~np.isfinite(row)).any():
            raise SysidError(f"{symbol} is {row.tolist()}. Inputs must be finite, and outputs finite or NaN.")
        return row
