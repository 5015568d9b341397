"""Runs the kernels over a record: simulations, and the normal equations of their errors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk
from sysidkit_plugins.identifiers.simulation.compilation import recursions
from sysidkit_plugins.identifiers.simulation.layout import Layout

_CHUNK_ROWS = 512  # Of the Jacobian at a time, so that it stays in the cache and memory does not grow.
_LANES = 8  # Rows of sensitivities are padded to whole vectors.
_UNROLLED = 4  # The kernel takes this many states at a time.


class Run(NamedTuple):
    """One simulation of one experiment."""

    rows: slice
    driven: bool
    """False for a free response, which has no inputs or offsets and whose target is 0."""
    states: sk.Array
    errors: sk.Array
    """The target less the simulated output, and 0 where the output is missing."""


class Simulator:
    """It owns scratch space, so it serves one thread."""

    def __init__(self, problem: sk.Problem, layout: Layout, free: NDArray[np.bool_]) -> None:
        signals = problem.signals
        ones = np.ones((len(signals.y), 1))
        known = signals.known(problem.model)
        self._g = np.hstack([known.inputs, ones])
        self._a = np.hstack([ones, known.transition])
        self._phi = np.array(known.observation)
        self._y = signals.y
        self._missing = np.isnan(signals.y) if np.isnan(signals.y).any() else None
        self._layout = layout
        self._recursions = recursions()

        self._moving = np.ascontiguousarray(np.argwhere(free[layout.transition]), dtype=np.uint32)
        self._seen = np.ascontiguousarray(np.argwhere(free[layout.observation]), dtype=np.uint32)
        states, outputs = len(layout.transition), len(layout.observation)
        self.first_columns = slice(len(self._moving), len(self._moving) + states)
        """Where the first state is among the rows and columns of `gram`."""
        self._columns = self.first_columns.stop + len(self._seen) + 1
        width = _padded(self.first_columns.stop, _LANES)
        self._S = np.zeros((2, _padded(states, _UNROLLED), width))
        self._spare = np.zeros(_padded(states, _UNROLLED))
        self._z = np.zeros(max(layout.transition.shape[1], layout.observation.shape[1]))
        self._chunk = max(1, _CHUNK_ROWS // outputs)
        self._jacobian = np.zeros((self._chunk * outputs, _padded(max(width, self._columns), _LANES)))

    def run(self, vector: sk.Array, rows: slice, first: sk.Array, driven: bool = True) -> Run:
        states = np.empty((rows.stop - rows.start, len(first)))
        states[0] = first
        outputs = np.empty((len(states), self._y.shape[1]))
        self._recursions.simulate(*self._system(vector, rows, driven), states, outputs)
        errors = self._y[rows] - outputs if driven else -outputs
        if self._missing is not None:
            errors[self._missing[rows]] = 0.0
        return Run(rows, driven, states, errors)

    def gram(self, vector: sk.Array, run: Run, pattern: NDArray[np.uint32], whiteners: sk.Array) -> sk.Array:
        """[J, e]' [J, e] for the whitened errors e and the output's Jacobian J.

        The columns of J are the free entries of the transition, the first state, and those of the observation.
        """
        transition, observation, *known = self._system(vector, run.rows, run.driven)
        by_sample: list[NDArray[Any]] = [*known, run.states, run.errors, pattern[run.rows]]
        states = run.states.shape[1]
        self._S[0] = 0.0
        self._S[0, :states, self.first_columns] = np.eye(states)
        scratch = self._S, self._spare, self._z, self._jacobian
        gram = np.zeros((self._columns, self._columns))
        for start in range(0, len(run.states), self._chunk):
            chunk = [values[start : start + self._chunk] for values in by_sample]
            filled = self._recursions.differentiate(
                transition, observation, *chunk, whiteners, self._moving, self._seen, *scratch
            )
            jacobian = self._jacobian[:filled, : self._columns]
            gram += jacobian.T @ jacobian
        return gram

    def _system(self, vector: sk.Array, rows: slice, driven: bool) -> tuple[sk.Array, ...]:
        g = self._g[rows] if driven else np.zeros_like(self._g[rows])
        return vector[self._layout.transition], vector[self._layout.observation], self._a[rows], self._phi[rows], g


def _padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
