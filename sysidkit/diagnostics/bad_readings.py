"""Spikes and frozen stretches together: which readings they are, and what to tell the user."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics.frozen import frozen_in, repeats, resolution_of
from sysidkit.diagnostics.model_errors import Errors
from sysidkit.diagnostics.regressors import Mask
from sysidkit.diagnostics.spikes import EXTREME, spikes_in
from sysidkit.interfaces.finding import Finding
from sysidkit.interfaces.model import delays_of

_HARMFUL = 0.2  # The share of the squared errors from which spikes move a fit. Fewer are the tail of its noise.
_NOTICEABLE = 0.01  # The share of an output's readings from which a frozen sensor does.
_LISTED = 6
_CURE = "Fit with robust=True, which leaves them out and marks them in fit.outliers."


class BadReadings(NamedTuple):
    """Marks as (samples, outputs). No reading has both."""

    spikes: Mask
    frozen: Mask

    @property
    def either(self) -> Mask:
        return self.spikes | self.frozen


@np.errstate(all="ignore")
def bad_readings(signals: Signals, errors: Errors | None = None) -> BadReadings:
    """The spikes and frozen stretches of a record, judged by a model's `errors` on it.

    Without a model only the plainest are marked, which is enough to keep them out of a first fit.
    """
    frozen = np.zeros(signals.y.shape, dtype=bool)
    spikes = np.zeros(signals.y.shape, dtype=bool)
    u = signals.delayed(delays_of(errors.model)).u if errors else signals.u
    resolutions = [resolution_of(y) for y in signals.y.T]
    for output, y in enumerate(signals.y.T):
        for rows in signals.experiments if repeats(y[~np.isnan(y)]) else ():
            frozen[rows, output] = frozen_in(y[rows], u[rows], resolutions[output], *_verdicts(errors, rows, output))
    errors = errors and errors.without(frozen)
    for output, y in enumerate(np.where(frozen, np.nan, signals.y).T):
        if errors and errors.surprise[:, output].max() <= EXTREME:
            continue
        for rows in signals.experiments:
            verdicts = _verdicts(errors, rows, output)
            spikes[rows, output] = spikes_in(y[rows], u[rows], resolutions[output], *verdicts)
    return BadReadings(spikes, frozen)


def _verdicts(errors: Errors | None, rows: slice, output: int) -> tuple[Array | None, Array | None]:
    if errors is None:
        return None, None
    return errors.simulated[rows, output], errors.surprise[rows, output]


def sensor_findings(bad: BadReadings, errors: Errors, outputs: Sequence[str]) -> list[Finding]:
    """A finding for each output that has enough bad readings to move the fit."""
    findings = []
    for output, name in enumerate(outputs):
        squares = np.nan_to_num(errors.standard[:, output]) ** 2
        frozen, spikes = bad.frozen[:, output], bad.spikes[:, output]
        if frozen.sum() > _NOTICEABLE * np.count_nonzero(~np.isnan(errors.signals.y[:, output])):
            evidence = f"{frozen.sum():,} readings repeat one value while the plant goes on, in {listed_rows(frozen)}."
            findings.append(Finding(f"The sensor of {name!r} is frozen at times.", evidence, _CURE))
        if squares[spikes].sum() > _HARMFUL * squares.sum():
            subject = "One reading stands" if spikes.sum() == 1 else f"{spikes.sum():,} readings stand"
            evidence = (
                f"{subject} far from both the model and the readings nearby, in {listed_rows(spikes)}. "
                f"That is {squares[spikes].sum() / squares.sum():.0%} of the fit's squared error."
            )
            findings.append(Finding(f"The output {name!r} has outliers.", evidence, _CURE))
    return findings


def listed_rows(marks: Mask) -> str:
    """Such as "rows 3, 40 to 139 and 2 more places". Rows count from 0."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)
    places = [str(start) if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in edges[:_LISTED]]
    if len(edges) > _LISTED:
        places.append(f"{len(edges) - _LISTED:,} more")
    joined = places[0] if len(places) == 1 else f"{', '.join(places[:-1])} and {places[-1]}"
    return f"row {joined}" if marks.sum() == 1 else f"rows {joined}"
