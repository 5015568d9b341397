"""The two functions of `kernels.py` in NumPy: the version to read, and the one that runs where numba cannot."""

from typing import Any

import numpy as np


def simulate(transition: Any, observation: Any, a: Any, phi: Any, g: Any, x: Any, y: Any) -> None:
    for t in range(len(x)):
        y[t] = observation @ _regressor(phi[t], x[t], g[t])
        if t + 1 < len(x):
            x[t + 1] = transition @ _regressor(a[t], x[t], g[t])


def differentiate(
    transition: Any,
    observation: Any,
    a: Any,
    phi: Any,
    g: Any,
    x: Any,
    errors: Any,
    pattern: Any,
    whiteners: Any,
    moving: Any,
    seen: Any,
    S: Any,
    spare: Any,
    z: Any,
    jacobian: Any,
) -> int:
    n = x.shape[1]
    sensitivity = S[0, :n, : len(moving) + n]
    filled = 0
    for t in range(len(x)):
        whitener = whiteners[pattern[t]]
        whitener = whitener[whitener.diagonal() != 0]
        through_state = whitener @ _weighted_sum(observation, phi[t], n) @ sensitivity
        direct = whitener[:, seen[:, 0]] * _regressor(phi[t], x[t], g[t])[seen[:, 1]]
        rows = np.column_stack([through_state, direct, whitener @ errors[t]])
        jacobian[filled : filled + len(rows), : rows.shape[1]] = rows
        filled += len(rows)

        sensitivity[:] = _weighted_sum(transition, a[t], n) @ sensitivity
        sensitivity[moving[:, 0], np.arange(len(moving))] += _regressor(a[t], x[t], g[t])[moving[:, 1]]
    return filled


def _regressor(weights: Any, x: Any, g: Any) -> Any:
    return np.concatenate([np.outer(weights, x).ravel(), g])


def _weighted_sum(coefficients: Any, weights: Any, n: int) -> Any:
    """The matrix that multiplies the state at one sample."""
    return weights @ coefficients[:, : len(weights) * n].reshape(len(coefficients), -1, n)
