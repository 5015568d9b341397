"""Finds the stretches that two records share, so that a score on training samples is never passed off as a test."""

import numpy as np
from numpy.typing import NDArray

from sysidkit.arrays import Array

_STRETCH = 32  # Rows. Even a coarse sensor does not repeat so many readings by chance.
_VARIETY = 4  # The distinct rows that a stretch needs: a flat or two-level one may well recur.
_MARKS = 128  # A fit keeps this many, and so knows any stretch longer than 1/128 of its record.
_DIGITS = 12  # Hexadecimal digits of a mark. A million stretches then match one by chance once in two million times.
_MIXER = np.uint64(0x9E3779B97F4A7C15)

Hashes = NDArray[np.uint64]


def marks_of(y: Array) -> str:
    """Hashes of stretches spread over the outputs `y`, as text for a fit to keep."""
    starts = np.unique(np.linspace(0, len(y) - _STRETCH, _MARKS).astype(int)) if len(y) >= _STRETCH else np.arange(0)
    rows = _row_hashes(y[(starts[:, None] + np.arange(_STRETCH)).ravel()]).reshape(-1, _STRETCH)
    return "".join(f"{mark:0{_DIGITS}x}" for mark in _stretch_hashes(rows[_is_varied(rows)]))


def has_marks(y: Array, marks: str) -> bool:
    """Whether the outputs `y` hold any of the stretches that `marks_of` noted."""
    known = np.array([int(marks[at : at + _DIGITS], 16) for at in range(0, len(marks), _DIGITS)], np.uint64)
    return bool(np.isin(_stretch_hashes(_stretches(y)), known).any())


def shared_rows(y: Array, other: Array) -> NDArray[np.bool_]:
    """Which rows of the outputs `y` lie in a stretch that `other` has too."""
    stretches = _stretches(y)
    starts = np.flatnonzero(np.isin(_stretch_hashes(stretches), _stretch_hashes(_stretches(other))))
    runs = np.split(starts, np.flatnonzero(np.diff(starts) > 1) + 1) if len(starts) else []
    shared = np.zeros(len(y), bool)
    for run in runs:
        rows = slice(run[0], run[-1] + _STRETCH)
        shared[rows] |= len(np.unique(_row_hashes(y[rows]))) >= _VARIETY
    return shared


def _row_hashes(y: Array) -> Hashes:
    """One number for each row, whatever the order of its channels."""
    bits = np.where(np.isnan(y), np.nan, y + 0.0).view(np.uint64)  # One kind of NaN, and one kind of zero.
    mixed = (bits ^ (bits >> np.uint64(32))) * _MIXER
    return (mixed ^ (mixed >> np.uint64(29))).sum(axis=1, dtype=np.uint64)


def _stretches(y: Array) -> Hashes:
    """(stretch, row): a view of the rows' hashes from each start."""
    if len(y) < _STRETCH:
        return np.empty((0, _STRETCH), np.uint64)
    return np.lib.stride_tricks.sliding_window_view(_row_hashes(y), _STRETCH)


def _stretch_hashes(stretches: Hashes) -> Hashes:
    hashes = np.zeros(len(stretches), np.uint64)
    for column in stretches.T:
        hashes = (hashes + column) * _MIXER
    return hashes >> np.uint64(64 - 4 * _DIGITS)


def _is_varied(stretches: Hashes) -> NDArray[np.bool_]:
    changes = np.diff(np.sort(stretches, axis=1), axis=1) != 0
    return changes.sum(axis=1) + 1 >= _VARIETY
