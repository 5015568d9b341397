"""The guard against the unbounded likelihood.

With few experiments, `initial_mean` can reproduce the first outputs exactly, and the likelihood then grows without
bound as `initial_cov` and `measurement_cov` vanish. So `initial_cov` stays above what process noise builds up in as
many steps as there are states. Any output that noise reaches at all is reached in that many steps, and the bound is
the same in every state basis and unit.
"""

import numpy as np

from sysidkit.arrays import Array


def built_up(A: Array, Q: Array) -> list[Array]:
    """The covariance after 1, 2, ..., n steps from a known state. The last is the bound."""
    steps = [Q]
    for _ in range(len(A) - 1):
        steps.append(A.dot(steps[-1]).dot(A.T) + Q)
    return steps


def least_initial_cov(A: Array, Q: Array) -> Array:
    bound = built_up(A, Q)[-1]
    return (bound + bound.T) / 2


def pull_back(A: Array, Q: Array, slope: Array) -> tuple[Array, Array]:
    """Turn a gradient with respect to the bound into gradients with respect to `A` and `Q`."""
    d_A, d_Q = np.zeros(A.shape), slope
    for earlier in built_up(A, Q)[-2::-1]:
        carried = slope.dot(A)
        d_A, slope = d_A + 2 * carried.dot(earlier), A.T.dot(carried)
        d_Q = d_Q + slope
    return d_A, d_Q
