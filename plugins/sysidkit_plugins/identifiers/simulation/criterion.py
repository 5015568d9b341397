"""What a simulation fit maximises: the log-likelihood, less the ridge, the shrinkage and the barrier of `stable`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.simulation.layout import Layout
from sysidkit_plugins.identifiers.simulation.likelihood import Likelihood, Trial
from sysidkit_plugins.identifiers.simulation.scattered_starts import ScatteredStarts
from sysidkit_plugins.identifiers.simulation.shrinkage import metric

_COVARIANCES = ("measurement_cov", "initial_cov")
_BARRIER_BEND = 50.0  # A barrier -w log(d) has the curvature slope^2 / w, and `Problem.barrier` has w = 0.02.


class Point(NamedTuple):
    trial: Trial
    penalty: float

    @property
    def value(self) -> float:
        return self.trial.log_likelihood - self.penalty


class Criterion:
    """A function of the free entries, around `start`. Every other parameter is solved for at each point."""

    def __init__(self, problem: sk.Problem, start: sk.Model, shrinkage: float) -> None:
        self._problem, self._start = problem, start
        self._layout = layout = Layout(start.parameters)
        self._centre = layout.vector(start.parameters)
        self._free = np.isnan(layout.vector({name: problem.held(name) for name in layout.places}))
        kind = ScatteredStarts if has_scattered_starts(problem) else Likelihood
        self._likelihood = kind(problem, start, layout, self._free)
        trial = self._likelihood.evaluate(self._centre, *(start.parameters[name] for name in _COVARIANCES))
        self._precision = None
        if shrinkage:
            states = np.vstack([run.states for run in trial.runs if run.driven])
            self._precision = shrinkage * metric(layout, self._centre, states)[np.ix_(self._free, self._free)]
        self.start = Point(trial, self._penalty(trial.vector))

    def moved(self, point: Point, step: sk.Array) -> Point | None:
        """The point that lies `step` further, or None if it is not a valid model."""
        vector = point.trial.vector.copy()
        vector[self._free] += step
        try:
            penalty = self._penalty(vector)
            if not math.isfinite(penalty):
                return None
            new = Point(self._likelihood.evaluate(vector, point.trial.noise.cov, point.trial.initial_cov), penalty)
        except np.linalg.LinAlgError:
            return None
        return new if math.isfinite(new.value) else None

    def linearise(self, point: Point) -> tuple[sk.Array, sk.Array]:
        """The gradient, and a positive semi-definite stand-in for minus the Hessian."""
        slope, curvature = self._likelihood.linearise(point.trial)
        vector = point.trial.vector
        if self._precision is not None:
            slope = slope - self._precision @ (vector - self._centre)[self._free]
            curvature = curvature + self._precision
        if self._problem.ridge:
            form = self._form(vector)
            slope = slope - self._free_entries(self._problem.penalty_terms(form)[0]._asdict())
            curvature = curvature + self._block_diagonal(self._problem.penalty_curvature(form))
        if self._problem.stable:
            barrier = self._problem.barrier(self._form(vector))
            push = self._free_entries(barrier.gradient)
            slope = slope - push
            curvature = curvature + _BARRIER_BEND * np.outer(push, push)
        return slope, curvature

    def model(self, point: Point) -> sk.Model:
        covariances = dict(zip(_COVARIANCES, (point.trial.noise.cov, point.trial.initial_cov), strict=True))
        return self._start.with_parameters(self._layout.arrays(point.trial.vector) | covariances)

    def _penalty(self, vector: sk.Array) -> float:
        total = 0.0
        if self._precision is not None:
            change = (vector - self._centre)[self._free]
            total += float(change @ self._precision @ change) / 2
        if self._problem.ridge:
            total += self._problem.penalty(self._start.with_parameters(self._layout.arrays(vector)))
        if self._problem.stable:
            total += self._problem.barrier(self._form(vector)).value
        return total

    def _form(self, vector: sk.Array) -> sk.StateSpace:
        form = self._start.with_parameters(self._layout.arrays(vector)).state_space()
        assert form is not None
        return form

    def _free_entries(self, arrays: Mapping[str, sk.Array]) -> sk.Array:
        """Arrays that are left out count as 0."""
        zeros = self._layout.arrays(np.zeros(self._layout.size))
        return self._layout.vector({**zeros, **arrays})[self._free]

    def _block_diagonal(self, blocks: Mapping[str, sk.Array]) -> sk.Array:
        """A matrix over the free entries, from one over all entries of each array."""
        result = np.zeros((self._free.sum(),) * 2)
        position = np.cumsum(self._free) - 1
        for name, block in blocks.items():
            place = self._layout.places[name].ravel()
            is_free = self._free[place]
            target = position[place[is_free]]
            result[target[:, None], target] = block[is_free][:, is_free]
        return result


def has_scattered_starts(problem: sk.Problem) -> bool:
    """Whether `initial_cov` has anything to explain. With a free mean for each experiment, its optimum is 0."""
    shared = len(problem.signals.experiments) > 1 and "initial_means" not in problem.model.parameters
    return shared and "initial_cov" not in problem.fixed
