"""The log-likelihood without process noise, when the first states are parameters: weighted least squares."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk
from sysidkit_plugins.identifiers.simulation.layout import Layout
from sysidkit_plugins.identifiers.simulation.noise import Noise, NoiseSolver
from sysidkit_plugins.identifiers.simulation.simulator import Run, Simulator


class Trial(NamedTuple):
    """A vector, with the covariances that suit it best."""

    vector: sk.Array
    log_likelihood: float
    noise: Noise
    initial_cov: sk.Array
    runs: list[Run]


class Likelihood:
    """`free` marks the entries of the vector that may move. Slopes and curvatures are over those alone."""

    def __init__(self, problem: sk.Problem, start: sk.Model, layout: Layout, free: NDArray[np.bool_]) -> None:
        self._layout = layout
        self._experiments = problem.signals.experiments
        self._simulator = Simulator(problem, layout, free)
        self._noise = NoiseSolver(problem, start)
        self._size = int(free.sum())
        self._firsts = np.broadcast_to(layout.first, (len(self._experiments), layout.first.shape[1]))
        # Where each column of an experiment's Gram matrix goes. A held first state goes to a spare last place.
        place = np.where(free, np.cumsum(free) - 1, self._size + 1)
        moving, seen = (place[part[free[part]]] for part in (layout.transition, layout.observation))
        targets = (np.concatenate([moving, place[first], seen, [self._size]]) for first in self._firsts)
        self._targets = [np.ix_(target, target) for target in targets]

    def evaluate(self, vector: sk.Array, measurement_cov: sk.Array, initial_cov: sk.Array) -> Trial:
        """The covariances are those of a nearby trial, from which any iterative solution goes on."""
        pairs = zip(self._experiments, self._firsts, strict=True)
        runs = [self._simulator.run(vector, rows, vector[first]) for rows, first in pairs]
        errors = runs[0].errors if len(runs) == 1 else np.vstack([run.errors for run in runs])
        noise = self._noise.solve(self._noise.scatter(errors), measurement_cov)
        return Trial(vector, noise.log_likelihood, noise, np.zeros(initial_cov.shape), runs)

    def linearise(self, trial: Trial) -> tuple[sk.Array, sk.Array]:
        """The gradient, and the Gauss-Newton stand-in for minus the Hessian."""
        total = np.zeros((self._size + 2, self._size + 2))
        for experiment, target in enumerate(self._targets):
            total[target] += self._gram(trial, experiment)
        return total[: self._size, self._size], total[: self._size, : self._size]

    def _gram(self, trial: Trial, experiment: int) -> sk.Array:
        return self._simulator.gram(trial.vector, trial.runs[experiment], self._noise.pattern, trial.noise.whiteners)
