"""Estimates where a new record starts. A fitted `initial_mean` describes the training record, not this one."""

from collections.abc import Callable

import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.interfaces.estimator import StateEstimator
from sysidkit.interfaces.model import Model
from sysidkit.models.matrix_model import bare


def best_simulation(model: Model, signals: Signals) -> tuple[Array, Array]:
    """The noise-free outputs from each experiment's least-squares initial state, and those states."""
    spread = np.array(
        [np.std(column[~np.isnan(column)]) if np.isfinite(column).any() else 1.0 for column in signals.y.T]
    )
    spread, outputs, states = np.where(spread > 0, spread, 1.0), [], []
    for rows in signals.experiments:
        u, y = signals.u[rows], signals.y[rows]
        started = _restarted(model, u, lambda trial, u=u, y=y: ((trial.simulate(u, None) - y) / spread)[~np.isnan(y)])  # type: ignore[misc]
        outputs.append(started.simulate(u, None))
        states.append(started.parameters.get("initial_mean", np.empty(0)))
    return np.vstack(outputs), np.array(states)


def best_for_filtering(model: Model, estimator: StateEstimator, experiment: Signals) -> Model:
    """The model with the likeliest initial mean for one experiment."""

    def residuals(trial: Model) -> Array:
        error, variance = estimator.innovations(trial, experiment)
        return (error / np.sqrt(variance))[~np.isnan(experiment.y)]

    return _restarted(model, experiment.u, residuals)


@np.errstate(over="ignore", invalid="ignore")
def _restarted(model: Model, u: Array, residuals: Callable[[Model], Array]) -> Model:
    model, form = bare(model), model.state_space()
    if "initial_mean" not in model.parameters:
        return model
    first = model.parameters["initial_mean"]

    def at(mean: Array) -> Model:
        return model.with_parameters({"initial_mean": mean.copy()})

    here = residuals(model)
    if not len(here):
        return model
    if form is None:
        from scipy.optimize import least_squares

        return at(least_squares(lambda mean: residuals(at(mean)), first).x) if np.isfinite(here).all() else model
    # With the form, the residuals are affine in the mean, so differences over a typical state's size are exact.
    size = np.abs(form.states(u[:20])).max(axis=0) + np.sqrt(np.diag(form.process_cov))
    size = np.where(size > 0, size, 1.0)
    slopes = np.column_stack([residuals(at(first + step)) - here for step in np.diag(size)])
    usable = np.abs(np.column_stack([slopes, here])).max(axis=1) < 1e150
    return at(first - size * np.linalg.lstsq(slopes[usable], here[usable], rcond=1e-11)[0])
