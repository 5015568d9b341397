"""Whether the record can tell a model's terms apart.

After a single step, u x is a multiple of x, so any mix of C[0] and C[1] fits alike. The fit then picks the mix that
best follows the noise before the step, and is wrong at every other level of the input.
"""

from collections.abc import Sequence

import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics import regressors
from sysidkit.interfaces.finding import Finding

_OWN_SHARE = 2e-3  # Of a term's variance. With less to itself, its error is over 20 times what it would be alone.
_SAMPLES = 5000
_TIME_CONSTANTS = (0.002, 0.01, 0.05)  # Shares of an experiment's length, for the lags that stand in for the states.


def products_are_confounded(signals: Signals, weights: Array) -> bool:
    """Whether some product of `weights`, (samples, features), with a state follows from the states and the inputs.

    Lags of the inputs stand in for the states, as the fitted ones may be bent by the very fault that is looked for.
    """
    if len(signals.y) > _SAMPLES:  # Thinning keeps every level that the inputs visit, where an excerpt might not.
        stride = len(signals.y) // _SAMPLES + 1
        bounds = np.unique(-(-signals.bounds // stride))
        is_seen = np.logical_or.reduceat(~np.isnan(signals.y), np.arange(0, len(signals.y), stride))
        signals = Signals(signals.u[::stride], np.where(is_seen, 0.0, np.nan), bounds, signals.dt)
        weights = weights[::stride]
    age = regressors.ages(signals.bounds)
    u = regressors.standardised(signals.u)
    length = len(age) / len(signals.experiments)
    lags = tuple(max(share * length, 0.5) for share in _TIME_CONSTANTS)
    states = regressors.lagged(regressors.smoothed(u, age, lags), age, range(1, 2))
    seen = ~np.isnan(signals.y).all(axis=1)
    weights = regressors.standardised(weights)[seen]
    plain = np.hstack([np.ones((len(weights), 1)), u[seen], weights, states[seen]])
    products = regressors.standardised((weights[:, :, None] * states[seen, None, :]).reshape(len(weights), -1))
    shares = _own_shares(products, plain).reshape(weights.shape[1], u.shape[1], len(lags)).max(axis=2)
    # What never moves is named before the fit, as a constant input.
    return bool((shares[np.ix_(weights.any(axis=0), u.any(axis=0))] < _OWN_SHARE).any())


def _own_shares(terms: Array, others: Array) -> Array:
    """The share of each standardised term's variance that the others leave unexplained."""
    return np.mean(regressors.unexplained(others, terms) ** 2, axis=0)


def confounded_products(signals: Signals, weights: Array) -> list[Finding]:
    """A finding if the bilinear terms cannot be told from the linear ones."""
    if not weights.size or not products_are_confounded(signals, weights):
        return []
    return [
        Finding(
            "The bilinear terms cannot be told apart from the linear ones.",
            "The inputs move too seldom for that, as in a single step test, so the model may be far off at other "
            "input levels however well it fits this record.",
            'Fit with model="linear", or record more steps in both directions.',
        )
    ]


def confounded_curve(signals: Signals, features: Array, inputs: Sequence[str]) -> list[Finding]:
    """A finding if an input visits too few levels to show the curve that `features`, (samples, features), describe."""
    columns = regressors.standardised(features)
    if features.shape[1] <= signals.u.shape[1] or np.linalg.eigvalsh(columns.T @ columns)[0] > 1e-8 * len(columns):
        return []
    levels = [len(np.unique(column)) for column in signals.u.T]
    fewest = int(np.argmin(levels))
    return [
        Finding(
            "The terms of the input curve cannot be told apart.",
            f"The input {inputs[fewest]!r} takes {levels[fewest]:,} distinct values, which leave the curve between "
            "them open.",
            'Record more input levels, set ridge, or fit with model="linear".',
        )
    ]


def confounded_inputs(signals: Signals, inputs: Sequence[str]) -> list[Finding]:
    """A finding if inputs move together nearly exactly. Those that do so exactly are named before the fit."""
    if len(inputs) < 2 or len(signals.u) < 5 * len(inputs):
        return []
    u = regressors.standardised(signals.u[:: len(signals.u) // (10 * _SAMPLES) + 1])
    shares = np.array([_own_shares(u[:, index], np.delete(u, index, axis=1)) for index in range(len(inputs))])
    names = [repr(name) for name, share in zip(inputs, shares, strict=True) if 1e-9 < share < _OWN_SHARE]
    if len(names) < 2:
        return []
    return [
        Finding(
            f"The effects of {' and '.join(names)} cannot be told apart.",
            f"They move together to within {np.sqrt(shares[shares > 1e-9].min()):.1%} of their spread, so the model "
            "holds only while they go on doing so.",
            "Leave one of them out, or record them moving on their own.",
        )
    ]
