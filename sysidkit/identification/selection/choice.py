"""Picks the winner. The best score alone over-fits, so a more complex model must win clearly.

The thresholds were settled on the simulated plants of `tests/benchmarks/rough_plants.py`.
"""

import math
from collections.abc import Sequence

import numpy as np

from sysidkit.arrays import Array
from sysidkit.identification.selection.race import Result, error_of
from sysidkit.interfaces.model import delays_of
from sysidkit.interfaces.problem import Problem

_TIE = (0.01, 0.05)  # A near tie is one standard error, kept between these shares of the best error.
_LARGER = 0.04  # The least share by which a model with more states or terms must win.
_CLEAR = 0.9  # The most of the best linear model's error that a nonlinear one may leave.
_CLEAR_DETRENDED = 0.95
_FOLDS_WON = 0.75  # The share of the folds in which it must also be ahead.
_SOUND = 1.25  # Within this factor of the best error, a model's disagreement at new levels is no fault.
_EXACT = 1e-6  # Errors that differ by less are all as good as none.


def is_tied(ours: Array, best: Array, least_share: float = _TIE[0]) -> bool:
    """Whether squared errors, as (folds, outputs), are no worse than the best by more than chance would make them."""
    least = error_of(best)
    gap = error_of(ours) - least
    if not math.isfinite(gap):
        return gap < 0
    # The jackknife over folds gives the standard error of the paired difference.
    folds = range(len(best))
    gaps = [error_of(np.delete(ours, fold, 0)) - error_of(np.delete(best, fold, 0)) for fold in folds]
    return bool(gap <= np.clip(np.std(gaps) * math.sqrt(len(folds)), least_share * least, _TIE[1] * least) + _EXACT)


def first_of_the_best(results: Sequence[Result]) -> int:
    """The index of the first of `results`, which run from simple to complex, that the best does not clearly beat.

    A spare slow state can win by following drift. So more states must win on the detrended errors too.
    """
    best = min(range(len(results)), key=lambda index: results[index].error)
    squares = results[best].squares
    for index, result in enumerate(results[:best]):
        if is_tied(result.squares.plain, squares.plain):
            return index
        # Agreement at new levels may speak against a model, but is no reason by itself for more terms.
        is_smaller = size_of(result) < size_of(results[best]) and result.error < _SOUND * results[best].error
        if is_smaller and is_tied(result.held_out.plain, results[best].held_out.plain, _LARGER):
            return index
        if _order(result) < _order(results[best]) and is_tied(result.squares.detrended, squares.detrended, _LARGER):
            no_larger = [place for place, rival in enumerate(results) if _order(rival) <= _order(result)]
            return no_larger[first_of_the_best([results[place] for place in no_larger])]
    return best


def winners(results: Sequence[Result]) -> tuple[int, int | None]:
    """The indexes of the winner and of the best linear model, if there is one. `results` run from simple to complex."""
    linear = [index for index, result in enumerate(results) if is_linear(result.recipe.job.problem)]
    others = [index for index in range(len(results)) if index not in linear]
    best_linear = linear[first_of_the_best([results[index] for index in linear])] if linear else None
    if best_linear is not None:
        to_beat = min((results[index] for index in linear), key=lambda result: result.error)
        others = [index for index in others if is_clear_win(results[index], to_beat)]
        if not others:
            return best_linear, best_linear
    return others[first_of_the_best([results[index] for index in others])], best_linear


def is_linear(problem: Problem) -> bool:
    if problem.model.state_space() is None:
        return False
    known = problem.signals.known(problem.model)
    u = problem.signals.delayed(delays_of(problem.model)).u
    varies = np.ptp(known.transition, axis=0).any() or np.ptp(known.observation, axis=0).any()
    return not varies and np.array_equal(known.inputs, u)


def is_clear_win(nonlinear: Result, linear: Result) -> bool:
    if not math.isfinite(linear.error):
        return math.isfinite(nonlinear.error)
    ours, theirs = nonlinear.squares, linear.squares
    folds_won = np.mean(np.sqrt(ours.plain).mean(axis=1) < np.sqrt(theirs.plain).mean(axis=1))
    return bool(
        nonlinear.error < _CLEAR * linear.error - _EXACT
        and error_of(nonlinear.held_out.plain) < _CLEAR * error_of(linear.held_out.plain)
        and error_of(ours.detrended) < _CLEAR_DETRENDED * error_of(theirs.detrended)
        and folds_won >= _FOLDS_WON
    )


def size_of(result: Result) -> int:
    """The entries of the dynamics and the observation. A noise model is kept when it costs no fit, so it is free."""
    parameters = result.recipe.job.problem.model.parameters
    return sum(np.size(parameters[name]) for name in parameters.keys() & {"A", "B", "C", "N"})


def _order(result: Result) -> int:
    return result.recipe.job.problem.model.sizes["state"]
