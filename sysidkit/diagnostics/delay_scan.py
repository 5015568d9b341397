"""Finds each input's dead time without a model.

An output is regressed on its own past, and on a few lags and smoothed copies of each input. One input's columns are
then slid back in time, and the shift that leaves the least error is where that input first acts. Every shift is tried
at once, as the sums that depend on it are cross-correlations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.diagnostics import regressors

_INPUT_LAGS = (2.0, 6.0, 18.0, 54.0, 162.0)  # Time constants in samples. Steps of 3 can imitate any lag between them.
_OUTPUT_LAGS = (4.0, 16.0, 64.0)
_LONGEST = 2000  # Samples of dead time. A record with more wants resampling.
_SAMPLES = 20_000
_SWEEPS = 3
_LEAST_ERROR = 1e-9  # Of an output's variance: under this, the sums are rounding.
_PROMISING = 3.0  # Nats that a dead time must gain to be worth a fit.


class Scan(NamedTuple):
    delays: tuple[int, ...]
    """For each input, the dead time after which it acts as it would on a model with no feedthrough."""
    gains: Array
    """(inputs,): the nats that each dead time gains over none."""
    costs: Array
    """(inputs, shifts): minus the log-likelihood if that input first acts after that many samples."""
    error: Array
    """(samples, outputs): the regressions' one-step errors, in the outputs' standard deviations, NaN where unused."""
    columns: int
    """How many coefficients each regression has."""


def delay_shortlist(signals: Signals, order: int, closed_loop: bool = False, count: int = 3) -> list[tuple[int, ...]]:
    """Up to `count` vectors of delays that are worth a fit of this order, the most promising first.

    The vector of zeros is never among them, so a record without dead time gives an empty list. Outputs may be NaN.
    """
    record = signals.window(regressors.excerpt(signals, _SAMPLES))
    shortlist = []
    # Few lags place a delay sharply, and more lags are not misled by a resonance or an inverse response.
    for lags in dict.fromkeys([min(order, 4), 1, 4]):
        if (scan := scan_delays(record, lags, closed_loop)) is not None:
            shortlist.append(tuple(np.where(scan.gains > _PROMISING, scan.delays, 0).tolist()))
            shortlist.append(_latest_onsets(scan))
    return [delays for delays in dict.fromkeys(shortlist) if any(delays)][:count]


def _latest_onsets(scan: Scan) -> tuple[int, ...]:
    """The longest delays that cost next to nothing. They find a short dead time, which the columns can imitate."""
    delays = []
    for costs in scan.costs:
        onset = int(np.flatnonzero(costs <= costs.min() + _PROMISING)[-1])
        has_effect = costs.max() > costs.min() + 10 * _PROMISING
        delays.append(max(onset - 1, 0) if has_effect else 0)
    return tuple(delays)


def scan_delays(signals: Signals, lags: int, closed_loop: bool, longest: int = _LONGEST) -> Scan | None:
    """The best dead times with `lags` free lags of each input, or None if the record is too short to tell."""
    inputs = signals.u.shape[1]
    longest = min(longest, len(signals.y) // len(signals.experiments) // 3)
    if not inputs or longest < 2:
        return None
    layout = _Layout(signals, lags, longest)
    if not layout.outputs:
        return None
    earliest = int(closed_loop)
    shifts = [earliest] * inputs
    costs = np.zeros((inputs, longest + 1))
    stale = set(range(inputs))
    for index in list(range(inputs)) * _SWEEPS:
        if index not in stale:
            continue
        stale.remove(index)
        costs[index] = layout.costs(index, shifts)
        costs[index, :earliest] = costs[index, earliest]
        best = earliest + int(costs[index, earliest:].argmin())
        if costs[index, best] < costs[index, shifts[index]] - _PROMISING / 3:
            shifts[index] = best
            stale = set(range(inputs)) - {index}
    gains = costs[:, :2].min(axis=1) - costs[np.arange(inputs), shifts]
    delays = tuple(max(shift - 1, 0) for shift in shifts)
    return Scan(delays, gains, costs, layout.errors(shifts), layout.columns)


class _Output(NamedTuple):
    column: int
    rows: regressors.Rows
    """Where it is regressed, in the record."""
    past: Array
    """(rows, columns): a constant and its own past."""
    target: Array


class _Layout:
    """The record with a lead-in before each experiment, in which the inputs hold their first values."""

    def __init__(self, signals: Signals, lags: int, longest: int) -> None:
        age = regressors.ages(signals.bounds)
        self._shape = signals.y.shape
        self._longest = longest
        self._place = np.arange(len(age)) + longest * np.cumsum(age == 0)
        source = np.searchsorted(self._place, np.arange(self._place[-1] + 1))
        self._length = _fast_length(len(source))
        self._banks = []
        for u in regressors.standardised(signals.u).T:
            recent = regressors.lagged(u[:, None], age, range(lags))
            self._banks.append(np.hstack([recent, regressors.smoothed(u[:, None], age, _INPUT_LAGS)])[source])
        own_lags = range(1, lags + 3)
        self.columns = 1 + len(own_lags) + len(_OUTPUT_LAGS) + sum(bank.shape[1] for bank in self._banks)
        self.outputs = []
        for index, y in enumerate(regressors.standardised(signals.y).T):
            rows = _usable_rows(y, age)
            if len(rows) < 3 * self.columns:
                continue
            held = regressors.held_over_gaps(y[:, None])
            slow = regressors.lagged(regressors.smoothed(held, age, _OUTPUT_LAGS), age, range(1, 2))
            past = np.hstack([np.ones_like(held), regressors.lagged(held, age, own_lags), slow])
            self.outputs.append(_Output(index, rows, past[rows], y[rows]))

    def costs(self, index: int, shifts: list[int]) -> Array:
        """Minus the log-likelihood for each shift of one input, while the others keep theirs."""
        bank = self._banks[index]
        first, second = np.triu_indices(bank.shape[1])
        spectrum = self._spectrum(bank)
        product_spectrum = self._spectrum(bank[:, first] * bank[:, second])
        total = np.zeros(self._longest + 1)
        for output in self.outputs:
            others = _orthonormal(self._columns(output, shifts, without=index))
            left = output.target - others @ (others.T @ output.target)
            placed = np.zeros((len(bank), others.shape[1] + 2))
            placed[self._place[output.rows]] = np.column_stack([np.ones(len(left)), left, others])
            placed_spectrum = self._spectrum(placed)
            gram = np.empty((len(total), bank.shape[1], bank.shape[1]))
            gram[:, first, second] = gram[:, second, first] = self._sums(placed_spectrum[0], product_spectrum).T
            # (shifts, 1 + others, bank): the shifted columns against what is left, and against the other columns.
            cross = np.array([self._sums(row, spectrum) for row in placed_spectrum[1:]]).transpose(2, 0, 1)
            gram += 1e-11 * len(left) * np.eye(bank.shape[1])  # The transforms' rounding must not pass for a signal.
            gram -= cross[:, 1:].transpose(0, 2, 1) @ cross[:, 1:]
            explained = (cross[:, :1] @ regressors.solved(gram, cross[:, 0, :, None]))[:, 0, 0]
            total += len(left) / 2 * np.log(np.maximum(left @ left - explained, _LEAST_ERROR * len(left)))
        return total

    def errors(self, shifts: list[int]) -> Array:
        errors = np.full(self._shape, np.nan)
        for output in self.outputs:
            errors[output.rows, output.column] = regressors.unexplained(self._columns(output, shifts), output.target)
        return errors

    def _columns(self, output: _Output, shifts: list[int], without: int | None = None) -> Array:
        place = self._place[output.rows]
        banks = [bank[place - shifts[index]] for index, bank in enumerate(self._banks) if index != without]
        return np.hstack([output.past, *banks])

    def _spectrum(self, columns: Array) -> NDArray[np.complex128]:
        return np.fft.rfft(np.ascontiguousarray(columns.T), self._length)

    def _sums(self, later: NDArray[np.complex128], earlier: NDArray[np.complex128]) -> Array:
        """The sums over t of later[t] earlier[t - shift], from their spectra. The lead-in keeps them from wrapping."""
        return np.fft.irfft(later * earlier.conj(), self._length)[:, : self._longest + 1]


def _usable_rows(y: Array, age: regressors.Rows) -> regressors.Rows:
    """The observed rows that follow an observed row, or all observed rows for a sensor that is seldom read."""
    is_observed = ~np.isnan(y) & (age > 0)
    follows = is_observed & ~np.isnan(np.roll(y, 1))
    return np.flatnonzero(follows if 2 * follows.sum() > is_observed.sum() else is_observed)


def _orthonormal(columns: Array) -> Array:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-11 * values[-1]
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    # A second pass removes what rounding left in the weakest directions.
    return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T


def _fast_length(least: int) -> int:
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5))
