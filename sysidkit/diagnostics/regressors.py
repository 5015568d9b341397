"""The columns of the small regressions by which the checks look at a record without a model."""

import numpy as np
from numpy.typing import NDArray

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

_RIDGE = 1e-10  # Of each column's own square: enough to solve with columns that repeat each other.


def excerpt(signals: Signals, samples: int) -> slice:
    """The stretch of that length in which the inputs move most while outputs are observed. It bounds a check's cost."""
    if len(signals.y) <= samples:
        return slice(0, len(signals.y))
    is_observed = ~np.isnan(signals.y).all(axis=1)
    moves = np.abs(np.diff(signals.u, axis=0, prepend=signals.u[:1]))
    shares = moves / np.maximum(moves.sum(axis=0), 1e-300)
    # A move counts only if there is room after it to see the response.
    lead = samples // 4
    moved = np.cumsum(shares.sum(axis=1) + 0.1 / len(moves))
    observed = np.cumsum(is_observed)
    starts = np.arange(len(moves) - samples + 1)
    merit = (moved[starts + samples - lead] - moved[starts]) * (observed[starts + samples - 1] - observed[starts])
    start = max(int(merit.argmax()) - lead // 4, 0)
    return slice(start, start + samples)


def ages(bounds: NDArray[np.int64]) -> Rows:
    """For each row, how many rows of its experiment come before it."""
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))


def standardised(values: Array) -> Array:
    """Columns with mean 0 and variance 1 over their observed rows. A constant column becomes 0."""
    columns = np.ascontiguousarray(values.T)  # Sums along a narrow array's rows are slow.
    is_seen = ~np.isnan(columns)
    count = np.maximum(is_seen.sum(axis=-1, keepdims=True), 1)
    peak = np.abs(columns).max(axis=-1, keepdims=True, initial=0, where=is_seen)
    scaled = columns / np.where(peak > 0, peak, 1.0)
    centred = scaled - scaled.sum(axis=-1, keepdims=True, where=is_seen) / count
    spread = np.sqrt((centred**2).sum(axis=-1, keepdims=True, where=is_seen) / count)
    return (centred / np.where(spread > 1e-14, spread, np.inf)).T


def held_over_gaps(values: Array) -> Array:
    """Each NaN replaced by its column's latest reading, or by 0 before the first. Interpolating would see ahead."""
    rows = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis=0)
    return np.nan_to_num(np.take_along_axis(values, latest, axis=0))


def lagged(values: Array, age: Rows, lags: range) -> Array:
    """(rows, lags * channels). Before its experiment, a signal is held at its first value."""
    source = np.arange(len(values))[:, None] - np.minimum(np.array(lags), age[:, None])
    return values[source].reshape(len(values), -1)


def recursion(poles: NDArray[np.inexact], drive: NDArray[np.inexact], age: Rows) -> Array:
    """x[t] = poles * x[t-1] + drive[t] for each column, with x = drive at each experiment's first row.

    The columns, end to end, are one bidiagonal system.
    """
    from scipy.linalg import get_blas_funcs  # Slow to import, and listing the plugins does not need it.

    right = drive.T.astype(np.result_type(poles, drive), order="C")
    if not right.size:
        return right.T
    band = np.zeros((*right.shape, 2), dtype=right.dtype)
    band[:, :-1, 1] = -poles[:, None] * (age[1:] > 0)
    solve = get_blas_funcs("tbsv", dtype=right.dtype)
    return solve(1, band.reshape(-1, 2).T, right.ravel(), lower=True, diag=True).reshape(right.shape).T


def smoothed(values: Array, age: Rows, time_constants: tuple[float, ...]) -> Array:
    """Each channel through each first-order lag, from rest: (rows, channels * lags). Few columns span a long past."""
    poles = np.tile(np.exp(-1 / np.array(time_constants)), values.shape[1])
    repeated = np.repeat(values, len(time_constants), axis=1)
    return recursion(poles, np.where(age[:, None] == 0, repeated, (1 - poles) * repeated), age)


def solved(gram: Array, right: Array) -> Array:
    """The solution of normal equations that may be singular. Leading axes are a batch."""
    diagonal = np.einsum("...ii->...i", gram)
    ridge = _RIDGE * diagonal + 1e-14 * diagonal.max(initial=0) + 1e-300
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), right)


def unexplained(columns: Array, target: Array) -> Array:
    """What least squares on `columns` leaves of `target`."""
    return target - columns @ solved(columns.T @ columns, columns.T @ target)


def robust_spread(values: Array) -> float:
    """The standard deviation of normal values about zero, estimated so that up to half of them may be wild."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0
