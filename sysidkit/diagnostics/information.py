"""How well the data pin a fitted model down: the observed information, and its flat directions."""

from typing import NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import NumericalError
from sysidkit.fitting.objective import Objective
from sysidkit.interfaces.model import Model
from sysidkit.interfaces.parameter import declarations
from sysidkit.interfaces.problem import Problem


class Spread(NamedTuple):
    """Directions in an objective's coordinates, as rows."""

    errors: Array
    """Independent, and one standard deviation long."""
    flat: Array
    """Of unit length. The likelihood does not change along them."""


def _split(information: Array, threshold: float) -> Spread:
    diagonal = np.abs(np.diag(information))
    scale = np.sqrt(diagonal + 1e-9 * diagonal.max() + 1e-300)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    directions, informed = vectors.T / scale, values > threshold
    return Spread(directions[informed] / np.sqrt(values[informed, None]), np.linalg.qr(directions[~informed].T)[0].T)


def _hessian(objective: Objective, directions: Array, steps: Array) -> Array:
    """Minus the Hessian along `directions`, by central differences of the gradient."""
    rows = np.zeros((len(directions),) * 2)
    for i, (direction, step) in enumerate(zip(directions, steps, strict=True)):
        low, high = (objective.evaluate(objective.start + side * step * direction, True).gradient for side in (-1, 1))
        if low is not None and high is not None:
            rows[i] = directions @ (low - high) / (2 * step)
    return (rows + rows.T) / 2


def spread(objective: Objective) -> Spread:
    """The observed information, inverted where the data inform.

    The state basis and the split of noise are exactly flat in the Fisher information, but in the Hessian only at an
    exact optimum. So the first picks the directions, and the second gives their sizes.
    """
    fisher, count = objective.information(objective.start, precise=True), len(objective.start)
    if not count:
        return Spread(np.zeros((0, 0)), np.zeros((0, 0)))
    if fisher is None:
        return _split(_hessian(objective, np.eye(count), np.full(count, 1e-4)), 1e-6)
    expected = _split(fisher, 1e-12)
    steps = np.minimum(1e-2, 1e-4 / np.abs(expected.errors).max(axis=1))
    ratios, mixes = np.linalg.eigh(_hessian(objective, expected.errors, steps))
    # Where the Hessian shows next to no curvature, the fit is not at a peak, and the expected value stands in.
    return Spread(mixes.T @ expected.errors / np.sqrt(np.where(ratios > 0.05, ratios, 1.0))[:, None], expected.flat)


def unidentifiable(problem: Problem, model: Model) -> list[str]:
    """A warning if some physical parameters can change, alone or together, with no effect on the likelihood."""
    objective = Objective(problem, model, guarded=False)
    try:
        fisher = objective.information(objective.start, precise=True) if len(objective.start) else None
    except NumericalError:
        return []
    if fisher is None:
        return []
    declared, weights = declarations(type(model)), np.linalg.norm(_split(fisher, 1e-12).flat, axis=0)
    names = dict.fromkeys(name for name, weight in zip(objective.names, weights, strict=True) if weight > 0.01)
    physical = [name for name in names if not declared[name].covariance and name != "initial_mean"]
    if not physical:
        return []
    return [
        f"Not identifiable: {', '.join(physical)} can change with no effect on the likelihood, so the fitted values "
        "are one choice of many. Hold one of them with fixed."
    ]
