"""Drives the kernels over a record, one tape's length at a time."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

import sysidkit as sk
from sysidkit_plugins.estimators.kalman.kernels import kernels
from sysidkit_plugins.estimators.kalman.workspace import Workspace, workspace

Visitor = Callable[[slice, Workspace], None]
_NOT_KEPT = (np.empty((0, 0)), np.empty((0, 0, 0)))


class Record:
    """What the passes need to know of a record, whatever the model."""

    def __init__(self, signals: sk.Signals) -> None:
        self.first = np.zeros(len(signals.y) + 1, dtype=np.bool_)
        self.first[signals.bounds] = True
        self.missing = np.isnan(signals.y)
        self.has_gaps = bool(self.missing.any())
        self.constant = (self.missing.size - int(np.count_nonzero(self.missing))) * math.log(2 * math.pi)
        self.grams: tuple[sk.Array, sk.Array] | None = None


_records: weakref.WeakKeyDictionary[sk.Signals, Record] = weakref.WeakKeyDictionary()


class Pass:
    """One model on one record."""

    def __init__(self, model: sk.Model, signals: sk.Signals) -> None:
        form, features = model.state_space(), signals.features(model)
        assert form is not None
        (samples, outputs), inputs, states = signals.y.shape, signals.known(model).inputs.shape[1], len(form.A)
        # The kernels check no bounds, and loading the form would broadcast.
        if form.C.shape != (features.shape[1], outputs, states) or form.B.shape != (states, inputs):
            raise sk.SysidError(
                f"The model's C has shape {form.C.shape} and its B {form.B.shape}, which do not suit "
                f"{features.shape[1]} features, {outputs} outputs and {inputs} inputs."
            )
        self.form, self.signals = form, signals
        self.record = _records.get(signals) or _records.setdefault(signals, Record(signals))
        self.space = space = workspace(states, outputs, features.shape[1], inputs)
        space.load(form)
        self._forward, self._backward = kernels(space.shape)
        self._arrays = signals.known(model).inputs, signals.y, features, self.record.first
        self._time_invariant = features.shape[1] == 1 and features.min() == features.max()
        self._segments = [(start, min(start + space.length, samples)) for start in range(0, samples, space.length)]
        self._checkpoints: list[tuple[sk.Array, sk.Array]] = []

    def _filter_segment(self, start: int, stop: int) -> float:
        return self._forward(
            self.space.rows, start, stop, self._time_invariant, self._arrays, *self.space.forward_arrays
        )

    def filter(self, visit: Visitor | None = None) -> float:
        """Return the log-likelihood. `visit` sees each segment's rows while they are on the tape."""
        J = self.record.constant
        for start, stop in self._segments:
            if stop < len(self.signals.y):
                self._checkpoints.append((self.space.mean.copy(), self.space.cov.copy()))
            J += self._filter_segment(start, stop)
            if not math.isfinite(J):
                raise sk.NumericalError(
                    "The likelihood is not finite: the model predicts an output with zero variance, or its state "
                    "overflows. Check measurement_cov and the poles."
                )
            if visit:
                visit(slice(start, stop), self.space)
        return -J / 2

    def smooth(self, moments: bool = False, smoothed: tuple[sk.Array, sk.Array] | None = None) -> None:
        """After `filter`: fill the workspace's sums, and the padded arrays `smoothed` if they are given."""
        space = self.space
        space.all_sums[:] = space.r[:] = space.N[:] = 0.0
        for start, stop in reversed(self._segments):
            if stop < len(self.signals.y):
                space.mean[:], space.cov[:] = self._checkpoints.pop()
                self._filter_segment(start, stop)
            kept: Any = _NOT_KEPT if smoothed is None else (smoothed[0][start:stop], smoothed[1][start:stop])
            self._backward(space.rows, start, stop, moments, self._arrays, *space.backward_arrays, kept)
        if not np.isfinite(space.all_sums).all():
            raise sk.NumericalError("The smoother overflows. Check the model's poles and covariances.")

    def moments(self) -> sk.Moments:
        """The E step. By Fisher's identity, the noise moments are the gradient times the noise covariance."""
        log_likelihood = self.filter()
        self.smooth(moments=True)
        form, slope, n = self.form, self.space.gradient(), self.space.states
        second, cross = self.space.sums.second[:, :n, :n], self.space.sums.cross[:, :, :n]
        features = len(form.C)
        pair = np.zeros((features, features), dtype=int)
        pair[np.tri(features, dtype=bool).T] = np.arange(len(second) - 1)
        states = second[np.maximum(pair, pair.T)].transpose(0, 2, 1, 3).reshape(features * n, -1)
        moving, seen = self._grams()
        transition = _regression(
            _gram(second[-1], cross[-1], moving),
            np.column_stack([slope.A, slope.B, slope.state_offset]),
            form.process_cov,
            slope.process_cov,
        )
        observation = _regression(
            _gram(states, np.hstack(list(cross[:-1])), seen),
            np.column_stack([*slope.C, slope.D, slope.output_offset]),
            form.measurement_cov,
            slope.measurement_cov,
        )
        experiments = np.array([[len(self.signals.bounds) - 1.0]])
        initial = _regression(experiments, slope.initial_mean[:, None], form.initial_cov, slope.initial_cov)
        return sk.Moments(log_likelihood, transition, observation, initial)

    def _grams(self) -> tuple[sk.Array, sk.Array]:
        """The sums of [u, 1]' [u, 1] over the rows that have a successor, and over those with an observed output."""
        if self.record.grams is None:
            known = np.column_stack([self.signals.u, np.ones(len(self.signals.u))])
            moving, seen = known[~self.record.first[1:]], known[~self.record.missing.all(axis=1)]
            self.record.grams = moving.T @ moving, seen.T @ seen
        return self.record.grams


def _gram(states: sk.Array, cross: sk.Array, known: sk.Array) -> sk.Array:
    n = len(states)
    gram = np.empty((n + len(known),) * 2)
    gram[:n, :n], gram[n:, :n], gram[:n, n:], gram[n:, n:] = (states + states.T) / 2, cross, cross.T, known
    return gram


def _regression(gram: sk.Array, slope: sk.Array, cov: sk.Array, cov_slope: sk.Array) -> sk.Regression:
    samples = round(gram[-1, -1])
    return sk.Regression(samples, gram, cov @ slope, samples * cov + 2 * cov @ cov_slope @ cov)
