"""An estimator for a model without the form. It gives no gradient, so `ml` takes finite differences."""

from typing import Any

import attrs
import numpy as np

import sysidkit as sk


@attrs.frozen
class ExtendedKalman(sk.StateEstimator):
    """The extended Kalman filter, for linear dynamics and any model with an `observe` method."""

    def check(self, model: sk.Model, signals: sk.Signals) -> None:
        if not hasattr(model, "observe"):
            raise sk.SysidError("The estimator 'extended_kalman' needs a model with an observe method.")

    def log_likelihood(self, model: sk.Model, signals: sk.Signals) -> float:
        error, variance = (part[~np.isnan(signals.y)] for part in self.innovations(model, signals))
        return float(-np.sum(np.log(2 * np.pi * variance) + error**2 / variance) / 2)

    def innovations(self, model: Any, signals: sk.Signals) -> sk.Innovations:
        error, variance = np.full((2, *signals.y.shape), np.nan)
        drive, states = signals.u @ model.B.T + model.state_offset, len(model.A)
        for rows in signals.experiments:
            x, P = model.initial_mean, model.initial_cov
            for t in range(rows.start, rows.stop):
                # Condition the joint Gaussian of [x, y] on one output at a time, skipping the missing ones.
                expected, H = model.observe(x, signals.u[t])
                lift = np.concatenate([np.eye(states), H])
                mean, cov = np.concatenate([x, expected]), lift @ P @ lift.T
                cov[states:, states:] += model.measurement_cov
                for j, value in enumerate(signals.y[t]):
                    if not np.isnan(value):
                        error[t, j], variance[t, j] = value - mean[states + j], cov[states + j, states + j]
                        if not variance[t, j] > 0:
                            raise sk.NumericalError("An output is predicted with no variance.")
                        gain = cov[states + j] / variance[t, j]
                        mean, cov = mean + gain * error[t, j], cov - gain[:, None] * cov[states + j]
                x = model.A @ mean[:states] + drive[t]
                P = model.A @ cov[:states, :states] @ model.A.T + model.process_cov
        return sk.Innovations(error, variance)
