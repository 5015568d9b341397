"""The E step. By Fisher's identity, the expected sums of each noise are the gradient times its covariance."""

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk


def expected_sums(
    schedule: sk.Schedule, signals: sk.Signals, log_likelihood: float, slope: sk.StateSpace, states: sk.States
) -> sk.Moments:
    """For independent noises, a shared first state and even time."""
    form = schedule.form
    g, a, phi = schedule.known
    ones = np.ones((len(g), 1))
    has_successor = np.ones(len(g), dtype=bool)
    has_successor[signals.bounds[1:] - 1] = False
    is_seen = np.asarray(~np.isnan(signals.y).all(axis=1))

    def gram(weights: sk.Array, rows: NDArray[np.bool_]) -> sk.Array:
        """The sum of E[z z'] over the rows, for z = [weights (x) x, g, 1]."""
        weights = weights[rows]
        products = weights[:, :, None] * states.smoothed_mean[rows][:, None, :]
        size = products.shape[1] * products.shape[2]
        z = np.hstack([products.reshape(len(weights), size), g[rows], ones[rows]])
        total = z.T @ z
        spread = np.einsum("tk,tl,tij->kilj", weights, weights, states.smoothed_cov[rows], optimize=True)
        total[:size, :size] += spread.reshape(size, size)
        return total

    d_transition = np.column_stack([slope.A, *(() if slope.N is None else slope.N), slope.B, slope.state_offset])
    d_observation = np.column_stack([*slope.C, slope.D, slope.output_offset])
    experiments = np.array([[float(len(signals.experiments))]])
    return sk.Moments(
        log_likelihood,
        _regression(gram(np.hstack([ones, a]), has_successor), d_transition, form.process_cov, slope.process_cov),
        _regression(gram(phi, is_seen), d_observation, form.measurement_cov, slope.measurement_cov),
        _regression(experiments, slope.initial_mean[:, None], form.initial_cov, slope.initial_cov),
    )


def _regression(gram: sk.Array, slope: sk.Array, cov: sk.Array, cov_slope: sk.Array) -> sk.Regression:
    samples = round(gram[-1, -1])
    return sk.Regression(samples, gram, cov @ slope, samples * cov + 2 * cov @ cov_slope @ cov)
