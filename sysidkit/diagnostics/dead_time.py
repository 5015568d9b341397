"""Whether an input acts later, or sooner, than the model lets it."""

from collections.abc import Sequence

import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics import regressors
from sysidkit.diagnostics.delay_scan import Scan, scan_delays
from sysidkit.interfaces.finding import Finding

_LONGEST = 500
_RELATED = 4.0  # Standard errors of a correlation between the errors and an earlier input, out of hundreds tried.
_CLEAR = 15.0  # Nats that a dead time must gain,
_CLEAR_SHARE = 0.01  # and nats for each reading, so that a long record does not make much of a trifle.


def dead_time(
    signals: Signals, error: Array, order: int, delays: tuple[int, ...], closed_loop: bool, inputs: Sequence[str]
) -> list[Finding]:
    """A finding if other delays explain the record better than the model does.

    `signals` has the inputs as recorded, and `error` the one-step errors of a model with these `delays`.
    """
    if not _follows_inputs(error, signals):
        return []
    scan = scan_delays(signals, min(order, 4), closed_loop, _LONGEST)
    if scan is None or not _beats(scan, error / np.nanstd(signals.y, axis=0)):
        return []
    needed = max(_CLEAR, _CLEAR_SHARE * np.count_nonzero(~np.isnan(scan.error)))
    better = list(delays or [0] * len(inputs))
    late = []
    for index, name in enumerate(inputs):
        given = scan.costs[index, better[index] : better[index] + 2]
        if len(given) and given.min() - scan.costs[index].min() > needed and scan.delays[index] != better[index]:
            better[index] = scan.delays[index]
            late.append(f"{name!r} acts after about {better[index]} sample{'' if better[index] == 1 else 's'}")
    if not late:
        return []
    cause = "The model has the wrong dead time." if any(delays) else "The plant has a dead time that the model lacks."
    evidence = f"The record is explained better if {' and '.join(late)}."
    return [Finding(cause, evidence, f'Fit with delays="auto", or with delays={better}.')]


def _follows_inputs(error: Array, signals: Signals) -> bool:
    """Whether the errors correlate with an input, or with its moves, at any lag. It spares a sound fit the scan."""
    longest = min(_LONGEST, len(error) // 3)
    length = 1 << (len(error) + longest).bit_length()
    moves = np.diff(signals.u, axis=0, prepend=signals.u[:1])
    causes = np.fft.rfft(regressors.standardised(np.hstack([signals.u, moves])).T, length).conj()
    for column in regressors.standardised(error).T:
        sums = np.fft.irfft(np.fft.rfft(np.nan_to_num(column), length) * causes, length)[:, : longest + 1]
        if np.abs(sums).max(initial=0) > _RELATED * np.sqrt(np.count_nonzero(~np.isnan(column))):
            return True
    return False


def _beats(scan: Scan, error: Array) -> bool:
    """Whether the scan's regressions predict clearly better than the model, once their many columns are paid for."""
    gain = 0.0
    for theirs, ours in zip(error.T, scan.error.T, strict=True):
        rows = ~np.isnan(ours) & ~np.isnan(theirs)
        if rows.any():
            gain += rows.sum() / 2 * np.log(np.sum(theirs[rows] ** 2) / np.sum(ours[rows] ** 2)) - scan.columns / 2
    return bool(gain > _CLEAR)
