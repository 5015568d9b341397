"""Whether an input reacts to the outputs, as it does under a controller. Any of three signs shows it.

- Past outputs tell something of the input's next value that the inputs' own past does not (Granger's test).
- The input follows the output's noise within the sample, but the output does not follow the input's jumps.
- Input and output move together from sample to sample, yet the input wanders while the output stays where it is.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics import regressors
from sysidkit.interfaces.finding import Finding

_OUTPUT_LAGS = 3
_FEW_COLUMNS = 10
_MANY_COLUMNS = 120  # Outputs remember old inputs, which predict a periodic input. A suspicion must survive these.
_SLOW_LAGS = (8.0, 24.0, 72.0, 216.0)
_LEVEL = 1e-4
_TELLING = 0.01  # The share of the error in predicting the input that past outputs must remove.
_LOCKED = 0.8  # The share that the present output removes of an input that is locked to it.
_EXACT = 1e-8  # Of an input's variance. An input that its own past predicts this well follows a programme.
_JUMP = 4.0  # Standard deviations beyond which an input's move is a change of set point.
_PASSES = 4
_STILL = 0.2  # A regulated output's slow moves, against those that its quick answer to the input would give.


def feedback(signals: Signals, inputs: Sequence[str]) -> list[Finding]:
    """A finding if any input reacts to the outputs."""
    glance = _Regression(signals, _FEW_COLUMNS)
    suspects = [index for index in range(len(inputs)) if glance.evidence(index)]
    if not suspects:
        return []
    scrutiny = _Regression(signals, _MANY_COLUMNS)
    signs = {inputs[index]: sign for index in suspects if (sign := scrutiny.evidence(index))}
    if not signs:
        return []
    return [
        Finding(
            f"The record seems to be taken under feedback, through {' and '.join(map(repr, signs))}.",
            f"{next(iter(signs.values()))} The fit may have learnt the controller and not the plant.",
            "Fit with closed_loop=True, unless the output truly answers the input within the same sample.",
        )
    ]


class _Regression:
    """Each input on three groups of columns: the inputs' past, the outputs' past, and the present outputs."""

    def __init__(self, signals: Signals, input_columns: int) -> None:
        self._age = age = regressors.ages(signals.bounds)
        self._u = u = regressors.standardised(signals.u)
        self._y = y = regressors.held_over_gaps(regressors.standardised(signals.y))
        room = min(input_columns, len(age) // 10, len(age) // len(signals.experiments) // 3)
        lags = max(room // u.shape[1], _OUTPUT_LAGS + 1)
        slow = regressors.lagged(regressors.smoothed(u, age, _SLOW_LAGS), age, range(1, 2))
        own = np.hstack([np.ones((len(u), 1)), regressors.lagged(u, age, range(1, lags + 1)), slow])
        past = regressors.lagged(y, age, range(1, _OUTPUT_LAGS + 1))
        # A controller goes on reading a sensor that the record lacks, so such rows would only blur the test.
        is_missing = regressors.lagged(np.isnan(signals.y), age, range(_OUTPUT_LAGS + 1))
        is_whole = (age >= lags) & ~is_missing.any(axis=1)
        is_partial = (age >= lags) & ~is_missing.all(axis=1)
        self._rows = is_whole if 3 * is_whole.sum() > is_partial.sum() else is_partial
        self._columns = np.hstack([own, past, y])[self._rows]
        self._own = own.shape[1]
        self._past = own.shape[1] + past.shape[1]

    @functools.cached_property
    def _gram(self) -> Array:
        return self._columns.T @ self._columns

    def evidence(self, index: int) -> str:
        """The sign of feedback through that input, in a sentence, or nothing."""
        u = self._u[self._rows, index]
        if len(u) < 2 * self._columns.shape[1]:
            return ""
        is_calm, gram = self._calm_rows(u)
        if is_calm.sum() < 2 * len(gram):
            return ""
        own, past, present = (self._left(gram, is_calm, u, count) for count in (self._own, self._past, len(gram)))
        errors = [float(np.mean(left[is_calm] ** 2)) for left in (own, past, present)]
        if errors[0] < _EXACT:
            return ""
        share = 1 - errors[1] / errors[0]
        if share > _TELLING and self._chance_of_outputs(gram, is_calm, own) < _LEVEL:
            return f"Past outputs remove {min(share, 0.99):.0%} of the error in predicting the input from its own past."
        if errors[2] > (1 - _LOCKED) * errors[1]:
            return ""
        jumps = np.abs(past) > 2 * _JUMP * np.sqrt(errors[1])
        if jumps.sum() >= 2 and np.median(present[jumps] / past[jumps]) > 0.8:
            return "The input follows the output's noise at once, but the output does not follow the input's jumps."
        if self._is_regulated(index, is_calm, past):
            return "The input follows each move of the output, and wanders while the output stays where it is."
        return ""

    def _chance_of_outputs(self, gram: Array, is_calm: regressors.Mask, left: Array) -> float:
        """The p-value of past outputs against what the inputs' own past has `left`.

        It is a score test with White's variance, since an F test takes an input's few steps for many samples.
        """
        own, past = slice(self._own), slice(self._own, self._past)
        columns = self._columns[is_calm]
        news = columns[:, past] - columns[:, own] @ regressors.solved(gram[own, own], gram[own, past])
        scores = news * left[is_calm, None]
        total = scores.sum(axis=0)
        statistic = total @ regressors.solved(scores.T @ scores, total) * (1 - self._own / len(columns))
        return float(chdtrc(len(total), statistic))

    def _calm_rows(self, u: Array) -> tuple[regressors.Mask, Array]:
        """The rows without a change of set point, which would drown the controller's work, and their Gram matrix."""
        is_calm, gram = np.ones(len(u), dtype=bool), self._gram
        is_held = np.mean(u[1:] == u[:-1]) > 0.3  # Such an input has nothing but jumps.
        for _ in range(0 if is_held else _PASSES):
            left = self._left(gram, is_calm, u, self._past)
            is_jump = is_calm & (np.abs(left) > _JUMP * regressors.robust_spread(left[is_calm]))
            if not is_jump.any() or np.mean(left[is_calm] ** 2) < _EXACT:
                break
            is_calm = is_calm & ~is_jump
            gram = gram - self._columns[is_jump].T @ self._columns[is_jump]
        return is_calm, gram

    def _left(self, gram: Array, is_calm: regressors.Mask, target: Array, count: int) -> Array:
        """What the first `count` columns leave of `target` on every row, when they are fitted on the calm ones."""
        columns = self._columns[:, :count]
        return target - columns @ regressors.solved(gram[:count, :count], (target * is_calm) @ columns)

    def _is_regulated(self, index: int, is_calm: regressors.Mask, surprise: Array) -> bool:
        """Whether the input wanders, and the output that is locked to it does not: the work of integral action."""
        u = self._u[:, [index]]
        both = np.hstack([u, self._y])
        both -= np.median(both, axis=0)
        smooth = regressors.smoothed(both * (self._age > 0)[:, None], self._age, _SLOW_LAGS[1:2])
        slow = [regressors.robust_spread(column) for column in smooth.T]  # The loop's start-up must not count.
        if slow[0] < 0.5 * regressors.robust_spread(both[:, 0]):
            return False
        quick_gains = (surprise * is_calm) @ self._y[self._rows] / ((surprise * is_calm) @ surprise)
        locked = int(np.abs(quick_gains).argmax())
        return bool(slow[1 + locked] < _STILL * abs(quick_gains[locked]) * slow[0])
