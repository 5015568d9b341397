"""Whether a record shows products of the inputs with the state at all, found without a fit."""

import numpy as np
from scipy.special import fdtrc

from sysidkit.data.signals import Signals
from sysidkit.diagnostics import regressors

_SAMPLES = 3000
_INPUT_LAGS = (2.0, 8.0, 32.0, 128.0)
_OUTPUT_LAGS = 3
_LEVEL = 1e-3


def shows_products(signals: Signals) -> bool:
    """Whether some input times the recent past helps to predict some output. `signals` has had its delays.

    A record too short for the regression gets the benefit of the doubt.
    """
    signals = signals.window(regressors.excerpt(signals, _SAMPLES))
    age = regressors.ages(signals.bounds)
    u = regressors.standardised(signals.u)
    slow = regressors.lagged(regressors.smoothed(u, age, _INPUT_LAGS), age, range(1, 2))
    driven = np.hstack([regressors.lagged(u, age, range(1, 4)), slow])
    for y in regressors.standardised(signals.y).T:
        own = regressors.lagged(regressors.held_over_gaps(y[:, None]), age, range(1, _OUTPUT_LAGS + 1))
        rows = ~np.isnan(y) & (age > 0)
        past = np.hstack([own, driven])[rows]
        plain = np.hstack([np.ones((len(past), 1)), u[rows], past])
        spare = len(past) - plain.shape[1] - past.shape[1]
        if spare < past.shape[1]:
            return True
        left = regressors.unexplained(plain, y[rows])
        for column in u[rows].T:
            still_left = regressors.unexplained(regressors.unexplained(plain, column[:, None] * past), left)
            statistic = (left @ left / (still_left @ still_left) - 1) * spare / past.shape[1]
            if fdtrc(past.shape[1], spare, statistic) < _LEVEL:
                return True
    return False
