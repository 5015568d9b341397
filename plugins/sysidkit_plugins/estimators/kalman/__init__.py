"""The compiled Kalman filter and RTS smoother."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.estimators.kalman.workspace import Workspace
from sysidkit_plugins.estimators.parts import WHOLE_FORM
from sysidkit_plugins.estimators.reference import Reference
from sysidkit_plugins.estimators.wide_prior import smooth_with_any_prior

if TYPE_CHECKING:
    from sysidkit_plugins.estimators.kalman.passes import Pass


@functools.cache
def _pass_type() -> type[Pass]:
    from sysidkit_plugins.estimators.kalman.passes import Pass  # Imports numba, which listing plugins should not.

    return Pass


@attrs.frozen
class Kalman(sk.StateEstimator):
    """The Kalman filter and RTS smoother: likelihood, gradient, states and EM moments in O(n)."""

    handles: ClassVar[frozenset[str]] = WHOLE_FORM

    def check(self, model: sk.Model, signals: sk.Signals) -> None:
        if model.state_space() is None:
            raise sk.SysidError(
                f"The estimator 'kalman' needs a model with the StateSpace form, and {type(model).__name__} has none. "
                "Name an estimator that is written for it."
            )

    def log_likelihood(self, model: sk.Model, signals: sk.Signals) -> float:
        if not _is_compiled(model, signals):
            return Reference().log_likelihood(model, signals)
        return _pass_type()(model, signals).filter()

    def gradient(self, model: sk.Model, signals: sk.Signals) -> tuple[float, dict[str, sk.Array]]:
        if not _is_compiled(model, signals):
            return Reference().gradient(model, signals)
        run = _pass_type()(model, signals)
        value = run.filter()
        run.smooth()
        return value, model.pull_back(run.space.gradient())

    def moments(self, model: sk.Model, signals: sk.Signals) -> sk.Moments:
        if not _is_compiled(model, signals):
            return Reference().moments(model, signals)
        return _pass_type()(model, signals).moments()

    def innovations(self, model: sk.Model, signals: sk.Signals) -> sk.Innovations:
        if not _is_compiled(model, signals):
            return Reference().innovations(model, signals)
        error, variance = np.empty(signals.y.shape), np.empty(signals.y.shape)

        def copy(rows: slice, space: Workspace) -> None:
            count = rows.stop - rows.start
            error[rows] = space.tape.error[:count]
            np.reciprocal(space.tape.precision.take(space.tape.slot[:count], axis=0), out=variance[rows])

        run = _pass_type()(model, signals)
        run.filter(copy)
        if run.record.has_gaps:
            error[run.record.missing] = variance[run.record.missing] = np.nan
        return sk.Innovations(error, variance)

    def smooth(self, model: sk.Model, signals: sk.Signals) -> sk.States:
        return smooth_with_any_prior(model, signals, self._smooth, self.innovations)

    def _smooth(self, model: sk.Model, signals: sk.Signals) -> sk.States:
        if not _is_compiled(model, signals):
            return Reference().smooth(model, signals)
        run = _pass_type()(model, signals)
        samples, n = len(signals.y), run.space.states
        filtered_mean, filtered_cov = np.empty((samples, n)), np.empty((samples, n, n))

        def copy(rows: slice, space: Workspace) -> None:
            count = rows.stop - rows.start
            filtered_mean[rows] = space.tape.filtered_mean[:count, :n]
            filtered_cov[rows] = space.tape.filtered_cov[space.tape.slot[:count], :n, :n]

        run.filter(copy)
        mean, cov = np.empty((samples, *run.space.mean.shape)), np.empty((samples, *run.space.cov.shape))
        run.smooth(smoothed=(mean, cov))
        return sk.States(filtered_mean, _symmetric(filtered_cov), mean[:, :n].copy(), _symmetric(cov[:, :n, :n]))


def _symmetric(stack: sk.Array) -> sk.Array:
    return (stack + stack.transpose(0, 2, 1)) / 2


def _is_compiled(model: sk.Model, signals: sk.Signals) -> bool:
    form = model.state_space()
    assert form is not None
    return len(form._asdict()) == len(form) and signals.steps is None
