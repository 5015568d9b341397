"""A positive definite stand-in for minus the Hessian, from which BFGS starts each round."""

import functools
import math

import numpy as np

import sysidkit as sk
from sysidkit_plugins.estimators.kalman.climbing.chart import Chart
from sysidkit_plugins.estimators.kalman.climbing.climber import Climber
from sysidkit_plugins.estimators.kalman.climbing.kernels.layout import DIRECTIONS
from sysidkit_plugins.estimators.kalman.workspace import SETTLED

_JACOBIAN_ENTRIES = 4_000_000  # 32 MB. A longer record is thinned.
_FIRST_ROWS = 32  # Of each experiment. They alone tell of its first state, so they are never thinned.
_NEARLY_SETTLED = 1e-10  # A squared relative change of covariance that is too small to matter to a curvature.
_DAMPING_EXPONENTS = (-8, -4, 0)  # Of ten: the least, the first tried, and the most.
_LEAST_DIAGONAL = 1e-10  # Of the largest. It damps a coordinate that the data say nothing of.


def sample_weights(signals: sk.Signals, coordinates: int) -> sk.Array:
    """How many samples each one stands for in the information: 0 if it has no output, or is thinned away."""
    weights = (~np.isnan(signals.y).all(axis=1)).astype(float)
    affordable = max(_JACOBIAN_ENTRIES // coordinates, 4 * coordinates) // signals.y.shape[1] + 1
    stride = math.ceil(weights.sum() / affordable)
    if stride > 1:
        thinned = stride * (np.random.default_rng(0).integers(stride, size=len(weights)) == 0)
        for first in signals.bounds[:-1][: affordable // _FIRST_ROWS]:
            thinned[first : first + _FIRST_ROWS] = 1
        weights *= thinned
    return weights


def information(climber: Climber, coordinates: int, weights: sk.Array) -> sk.Array:
    """The Fisher information at the present point, from the sensitivities of the innovations and their variances."""
    blocks = -(-coordinates // DIRECTIONS)
    rows = int(np.count_nonzero(weights))
    outputs = climber.sizes.output
    jacobian = climber.jacobian(2 * rows * outputs * blocks * DIRECTIONS).reshape(2 * rows, outputs, -1)
    repeats = np.empty(rows)
    climber.bind("jacobian.weight", weights)
    climber.bind("jacobian.errors", jacobian)
    climber.bind("jacobian.variances", jacobian[rows:])
    climber.bind("jacobian.repeats", repeats)
    header = climber.header
    header["jacobian.blocks"] = blocks
    settles = header["settings.settling"] > 0
    if settles:
        header["settings.settling"] = _NEARLY_SETTLED
    for block in range(blocks):
        climber.poll()
        variances = int(climber.kernels.sensitivities.call(climber.address, block))
    if settles:
        header["settings.settling"] = SETTLED
    if variances < weights.sum():
        jacobian[rows : rows + variances] *= np.sqrt(repeats[:variances, None, None])
    used = jacobian[: rows + variances].reshape(-1, blocks * DIRECTIONS)[:, :coordinates]
    return used.T @ used


def curvature(climber: Climber, chart: Chart, problem: sk.Problem, weights: sk.Array) -> sk.Array:
    """The information, plus the ridge's curvature, and the size of the term that squaring a factor adds.

    That last is all the curvature left where a variance is 0.
    """
    result = information(climber, len(chart.index), weights)
    for factor in chart.factors:
        values, vectors = np.linalg.eigh(factor.bent)
        size = (vectors * np.abs(values)) @ vectors.T
        rows, columns = np.nonzero(chart.chosen[factor.name])
        part = chart.parts[factor.name]
        result[part, part] += size[columns[:, None], columns] * (rows == rows[:, None])
    if problem.ridge:
        form = sk.StateSpace(**{"initial_mean": np.zeros(climber.sizes.state)} | climber.form)
        for name, block in problem.penalty_curvature(form).items():
            free = chart.chosen[name].ravel() if name in chart.chosen else slice(None)
            result[chart.parts[name], chart.parts[name]] += block[free][:, free]
    return result


def damp(climber: Climber, matrix: sk.Array, value: float) -> None:
    """Give BFGS the Levenberg-Marquardt matrix whose step does best from a point of that value."""
    diagonal = matrix.diagonal().copy()
    scale = diagonal + (_LEAST_DIAGONAL * diagonal.max() or 1.0)
    climber.header["unknown.width"] = len(matrix)
    climber.header["bfgs.pairs"] = climber.header["bfgs.iterations"] = 0
    factors = {}

    @functools.cache
    def worth(exponent: int) -> float:
        climber.poll()
        np.fill_diagonal(matrix, diagonal + 10.0**exponent * scale)
        factors[exponent] = np.linalg.cholesky(matrix)
        climber.bind("bfgs.factor", factors[exponent])
        return climber.kernels.bfgs.call(climber.address, 0)

    least, exponent, most = _DAMPING_EXPONENTS
    while exponent < most and (worth(exponent) <= value or worth(exponent + 2) > worth(exponent)):
        exponent += 2
    while exponent > least and worth(exponent - 2) >= worth(exponent) > value:
        exponent -= 2
    worth(exponent)
    climber.bind("bfgs.factor", factors[exponent])
