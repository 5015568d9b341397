"""How far the folds' models disagree when the inputs move to levels that the record did not visit.

Held-out rows are at the record's own levels, so they cannot show a gain that it leaves open. Models are used at other
levels all the time, and that is where a winner by held-out error alone most often collapses.
"""

from collections.abc import Sequence

import numpy as np

from sysidkit.arrays import Array
from sysidkit.data.signals import Signals
from sysidkit.interfaces.model import Model

_CHANCE = 1 / 3  # That a model is used at such levels.
_USELESS = 1.5  # A larger relative error costs no more. Models that agree because all miss a slow mode must not win.
_LONGEST = 5000  # Samples for which one input stays shifted.
_POINTS = 500  # Of the response that are compared.


@np.errstate(all="ignore")
def response_to_new_levels(model: Model, signals: Signals) -> Array:
    """The outputs' change, over their spread, as each input in turn is raised and then lowered by its own spread."""
    inputs = signals.u.shape[1]
    length = min(max(len(signals.u) // 2, 1), _LONGEST)
    shifts = np.repeat(np.vstack([np.eye(inputs), -np.eye(inputs)]), length, axis=0) * signals.u.std(axis=0)
    shifts = np.pad(shifts, ((length // 4, 0), (0, 0)))  # The folds start from different states, which fade meanwhile.
    u = np.resize(signals.u, shifts.shape)
    change = model.simulate(u + shifts, None) - model.simulate(u, None)
    # Each input is shifted for only its share of the time, and in use they all move.
    return change[:: -(-len(change) // _POINTS)] * np.sqrt(inputs) / np.nanstd(signals.y, axis=0)


@np.errstate(all="ignore")
def disagreement(responses: Sequence[Array]) -> Array:
    """The variance of the folds' responses, for each output."""
    return np.nan_to_num(np.var(responses, axis=0).mean(axis=0), nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def charge(variance: Array, squares: Array) -> Array:
    """What the disagreement adds to each fold's squared errors, given those as (folds, outputs).

    Together they make the error that is to be expected, if the model is sometimes used at new levels.
    """
    here = np.sqrt(squares.sum(axis=0))
    there = np.maximum(np.minimum(np.sqrt(here**2 + variance), _USELESS), here)
    expected = (1 - _CHANCE) * here + _CHANCE * there
    return np.nan_to_num(expected**2 - here**2) / len(squares)
