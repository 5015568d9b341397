"""Tests of standardised one-step errors, which are white and unrelated to the input if the model is right."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals

_COLUMNS = 60  # The most lagged inputs that one regression takes.


def _lagged(values: Array, signals: Signals, rows: Any, lags: Any) -> Array:
    """(rows, channels, lags). What lies before an experiment's start, or is missing, counts as 0."""
    source = rows[:, None] - lags
    first = signals.bounds[np.searchsorted(signals.bounds, rows, side="right") - 1]
    return np.nan_to_num(values[np.maximum(source, 0)] * (source >= first[:, None])[:, :, None]).transpose(0, 2, 1)


def _standardised(values: Array) -> Array:
    count = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    centred = values - np.nansum(values, axis=0) / count
    spread = np.sqrt(np.nansum(centred**2, axis=0) / count)
    return centred / np.where(spread > 0, spread, np.inf)


def _correlation(first: Array, second: Array, signals: Signals, lags: int) -> tuple[Array, Array]:
    """Sums of first[t] second[t - lag] within experiments, as (lag, first, second), and their numbers of terms."""
    sums = np.zeros((2, lags + 1, first.shape[1], second.shape[1]))
    values, present = (np.nan_to_num(first), np.nan_to_num(second)), (1.0 - np.isnan(first), 1.0 - np.isnan(second))
    for index, (left, right) in enumerate((values, present)):
        for rows in signals.experiments:
            a, b = left[rows], right[rows]
            for lag in range(min(lags + 1, len(a))):
                sums[index, lag] += a[lag:].T @ b[: len(b) - lag]
    return sums[0], sums[1]


def whiteness(residual: Array, signals: Signals, lags: int, fitted: int) -> tuple[Array, Array]:
    """Autocorrelations as (lag, output), and Ljung-Box p-values with `fitted` degrees of freedom taken off."""
    errors = _standardised(residual)
    sums, pairs = (np.diagonal(part, axis1=1, axis2=2) for part in _correlation(errors, errors, signals, lags))
    count = np.maximum(pairs[0], 1)
    statistic = (sums[1:] ** 2 / np.maximum(pairs[1:], 1)).sum(axis=0) * (count + 2) / count
    freedom = (pairs[1:] > 0).sum(axis=0)
    return sums / count, np.where(freedom > 0, chdtrc(np.maximum(freedom - fitted, 1), statistic), np.nan)


def cross_correlation(residual: Array, signals: Signals, lags: int) -> Array:
    """The correlation of the residual with earlier inputs, as (lag, output, input)."""
    sums, pairs = _correlation(_standardised(residual), _standardised(signals.u), signals, lags)
    return sums / np.maximum(pairs[0], 1)


def input_tests(residual: Array, signals: Signals, lags: int, closed_loop: bool = False) -> tuple[Array, Array]:
    """F-test p-values as (output, input): for that input's lags, and for its products with all past inputs.

    They are regressions and not sums of squared correlations, so they hold for coloured inputs too. The products are
    tested beyond what the plain lags explain. In closed loop the present input depends on the error, so the
    lags begin at 1.
    """
    u, errors = _standardised(signals.u), _standardised(residual)
    if closed_loop:
        u = _lagged(u, signals, np.arange(len(u)), np.ones(1, dtype=int))[:, :, 0]
    inputs, outputs = u.shape[1], errors.shape[1]
    lags = max(1, min(lags, _COLUMNS // max(inputs, 1), len(u) // (10 * max(inputs, 1))))
    plain, products = np.full((2, outputs, inputs), np.nan)
    for j, i in np.ndindex(outputs, inputs):
        seen, gram = np.flatnonzero(~np.isnan(errors[:, j])), np.zeros((2 + inputs * (2 * lags + 1),) * 2)
        for start in range(0, len(seen), 8192):
            t = seen[start : start + 8192]
            past = _lagged(u, signals, t, np.arange(lags + 1))
            crossed = u[t, i, None] * past[:, :, 1:].reshape(len(t), -1)
            block = np.column_stack([np.ones(len(t)), past.reshape(len(t), -1), crossed, errors[t, j]])
            gram += block.T @ block
        own = [0, *range(1 + i * (lags + 1), 1 + (i + 1) * (lags + 1))]
        plain[j, i] = _f_test(gram, [0], own, len(seen))
        products[j, i] = _f_test(gram, list(range(1 + inputs * (lags + 1))), list(range(len(gram) - 1)), len(seen))
    return plain, products


def _f_test(gram: Array, fewer: list[int], more: list[int], rows: int) -> float:
    """Whether the columns `more` explain the last column better than the columns `fewer`."""
    left, ranks = [], []
    for columns in (fewer, more):
        weights, _, rank, _ = np.linalg.lstsq(gram[np.ix_(columns, columns)], gram[columns, -1], rcond=1e-11)
        left.append(gram[-1, -1] - weights @ gram[columns, -1])
        ranks.append(int(rank))
    extra, spare = ranks[1] - ranks[0], rows - ranks[1]
    if extra < 1 or spare < 1 or not left[0] > 0:
        return np.nan
    return float(fdtrc(extra, spare, max(left[0] - left[1], 0) / extra / max(left[1] / spare, 1e-300)))
