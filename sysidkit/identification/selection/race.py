"""Follows recipes on every fold and on the whole record, in parallel, and keeps what came of each."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import SysidError
from sysidkit.identification.selection import new_levels
from sysidkit.identification.selection.folds import Squares, squares_on
from sysidkit.identification.selection.recipes import Recipe, followed
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model, delays_of
from sysidkit.parallel import LostTasks, map_tasks


class Result(NamedTuple):
    recipe: Recipe
    fit: Fit | SysidError
    """To the whole record."""
    models: list[Model | None]
    """For the whole record and then each fold, with None where the fit failed."""
    held_out: Squares
    """Infinite for a fold that could not be fitted or scored."""
    disagreement: Array
    """(outputs,): the variance between the folds' models at new input levels."""

    @property
    def squares(self) -> Squares:
        """What the result is judged by: the held-out errors, with a charge for the disagreement."""
        charge = new_levels.charge(self.disagreement, self.held_out.plain)
        return Squares(self.held_out.plain + charge, self.held_out.detrended + charge)

    @property
    def error(self) -> float:
        return error_of(self.squares.plain) if isinstance(self.fit, Fit) else math.inf


def error_of(squares: Array) -> float:
    """The relative error over all the folds, averaged over the outputs."""
    return float(np.sqrt(squares.sum(axis=0)).mean())


class _Task(NamedTuple):
    recipe: int
    hidden: slice | None
    start: Model | None


class _Outcome(NamedTuple):
    fit: Fit | SysidError | None
    """Only for the whole record."""
    model: Model | None
    squares: Squares | None = None
    response: Array | None = None
    """To new input levels."""


class Race:
    def __init__(self, stretches: list[slice], horizon: int | None, executor: Executor | None) -> None:
        self._parts: list[slice | None] = [None, *stretches]
        self.horizon = horizon
        self.executor = executor
        self.results: dict[Recipe, Result] = {}

    def run(self, recipes: Sequence[Recipe], label: str) -> list[Result]:
        """Their parents must have run. After Ctrl-C, those with a fit to the whole record stay in `results`."""
        tasks = [
            _Task(index, hidden, self.results[recipe.parent].models[part] if recipe.parent else None)
            for index, recipe in enumerate(recipes)
            for part, hidden in enumerate(self._parts)
        ]
        work = functools.partial(_carry_out, recipes, self.horizon)
        outcomes: dict[int, _Outcome] = {}
        try:
            for position, outcome in map_tasks(work, tasks, self.executor, label):
                outcomes[position] = outcome
        except LostTasks as error:
            outcomes = dict.fromkeys(range(len(tasks)), _Outcome(error, None)) | outcomes
        finally:
            self._keep(recipes, outcomes)
        if any(isinstance(own.fit, Fit) and own.fit.stop_reason == "interrupted" for own in outcomes.values()):
            raise KeyboardInterrupt
        return [self.results[recipe] for recipe in recipes]

    def _keep(self, recipes: Sequence[Recipe], outcomes: dict[int, _Outcome]) -> None:
        count = len(self._parts)
        for index, recipe in enumerate(recipes):
            own = [outcomes.get(place, _Outcome(None, None)) for place in range(index * count, (index + 1) * count)]
            whole, *folds = own
            if whole.fit is None:
                continue
            failed = np.full((2, recipe.job.problem.signals.y.shape[1]), np.inf)
            squares = np.array([failed if fold.squares is None else fold.squares for fold in folds])
            models = [outcome.model for outcome in own]
            responses = [fold.response for fold in folds if fold.response is not None]
            variance = new_levels.disagreement(responses) if responses else np.zeros(failed.shape[1])
            self.results[recipe] = Result(recipe, whole.fit, models, Squares(squares[:, 0], squares[:, 1]), variance)


def _carry_out(recipes: Sequence[Recipe], horizon: int | None, task: _Task) -> _Outcome:
    recipe = recipes[task.recipe]
    if recipe.parent and task.start is None:
        return _Outcome(SysidError("The model that it starts from could not be fitted."), None)
    try:
        fit = followed(recipe, task.hidden, task.start)
        if task.hidden is None:
            return _Outcome(fit, fit.model)
        if fit.stop_reason == "interrupted":
            raise KeyboardInterrupt
        problem = recipe.job.problem
        signals = problem.signals.delayed(delays_of(problem.model))
        squares = squares_on(fit.model, problem.estimator, signals, task.hidden, horizon)
        if horizon is not None or not signals.u.size or signals.steps is not None:
            return _Outcome(None, fit.model, squares)
        return _Outcome(None, fit.model, squares, new_levels.response_to_new_levels(fit.model, signals))
    except Exception as error:  # A plugin may raise anything, and one candidate must not cost the others.
        failure = error if isinstance(error, SysidError) else SysidError(f"{type(error).__name__}: {error}")
        return _Outcome(failure, None)
