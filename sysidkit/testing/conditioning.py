"""The exact answer on a short record, by conditioning one joint normal distribution. It shares no filter's code."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.schedule import Schedule


class Exact(NamedTuple):
    log_likelihood: float
    smoothed_mean: Array


def exact(model: Model, signals: Signals) -> Exact:
    schedule = Schedule(model, signals)
    parts = [_experiment(schedule, index, rows, signals.y[rows]) for index, rows in enumerate(signals.experiments)]
    return Exact(sum(part.log_likelihood for part in parts), np.vstack([part.smoothed_mean for part in parts]))


def _experiment(schedule: Schedule, index: int, rows: slice, y: Array) -> Exact:
    form = schedule.form
    system = schedule.matrices(rows)
    samples, outputs, states = system.Z.shape
    cross = np.zeros((states, outputs)) if form.cross_cov is None else form.cross_cov
    noises = (np.block([[Q, cross], [cross.T, form.measurement_cov]]) for Q in system.process_cov)
    source_cov = scipy.linalg.block_diag(form.initial_cov, *noises)

    # Each state and output is a row of weights on the sources [x[0] less its mean, w[0], v[0], w[1], ...], and on 1.
    weights = np.eye(len(source_cov) + 1)
    one = weights[-1]
    noise = weights[states:-1].reshape(samples, states + outputs, -1)
    state = weights[:states] + np.outer(schedule.first_mean(index), one)
    all_states = []
    all_outputs = []
    for t in range(samples):
        all_states.append(state)
        all_outputs.append(system.Z[t] @ state + np.outer(system.direct[t], one) + noise[t, states:])
        state = system.A[t] @ state + np.outer(system.drive[t], one) + noise[t, :states]

    seen = ~np.isnan(y)
    X = np.array(all_states)
    Y = np.array(all_outputs)[seen]
    error = y[seen] - Y[:, -1]
    with_sources = source_cov @ Y[:, :-1].T
    cov = Y[:, :-1] @ with_sources
    solved = np.linalg.solve(cov, error)
    log_likelihood = -(np.linalg.slogdet(2 * np.pi * cov)[1] + error @ solved) / 2
    return Exact(float(log_likelihood), X[..., -1] + X[..., :-1] @ (with_sources @ solved))
