"""Algorithm 1 of Liu and Khosravi: climb the likelihood along its gradient."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, Literal

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers import simulation
from sysidkit_plugins.identifiers.parts import WHOLE_FORM

MAX_COORDINATES = 8000  # The quasi-Newton matrix takes 0.5 GB at this size.


@attrs.frozen
class MaximumLikelihood(sk.Identifier):
    """Maximum likelihood by a preconditioned quasi-Newton method, or by the paper's gradient descent."""

    handles: ClassVar[frozenset[str]] = WHOLE_FORM

    max_iterations: int = attrs.field(default=5000, validator=attrs.validators.ge(0))
    tolerance: float = attrs.field(default=1e-3, validator=attrs.validators.ge(0))
    method: Literal["quasi_newton", "gradient_descent"] = "quasi_newton"
    shrinkage: float = attrs.field(default=0.0, validator=[attrs.validators.ge(0), attrs.validators.lt(math.inf)])

    def check(self, problem: sk.Problem) -> None:
        simulation.check_shrinkage(problem, self.method, self.shrinkage)
        free = sum(int(np.isnan(problem.held(name)).sum()) for name in problem.model.parameters)
        if self.method == "quasi_newton" and free > MAX_COORDINATES:
            raise sk.SysidError(
                f"The quasi-Newton method takes at most {MAX_COORDINATES:,} free entries, and this model has {free:,}. "
                "Use 'em', lower the order, or hold entries, for example fixed={'measurement_cov': 'diagonal'}."
            )

    def identify(self, problem: sk.Problem) -> sk.Fit:
        if simulation.applies(problem, self.method, self.shrinkage):
            return simulation.fit(problem, self.max_iterations, self.tolerance, self.shrinkage)
        model, descent = problem.start(), self.method == "gradient_descent"
        with sk.Progress("ml", self.max_iterations, self.tolerance, window=50 if descent else None) as progress:
            running = progress.record(
                model, problem.estimator.log_likelihood(model, problem.signals), problem.penalty(model)
            )
            length, reached = 10, -math.inf
            while running:
                # Each round takes fresh coordinates and curvature, so a small gain is not a stale plateau.
                objective = sk.Objective(problem, model)
                first = last = objective.evaluate(objective.start, gradient=True)
                if first.gradient is None:
                    raise sk.NumericalError("The gradient is not finite.")
                length = min(2 * length, max(50, 2 * len(first.vector)))
                steps = _descend(objective, first) if descent else _bfgs(objective, first, length, self.tolerance / 10)
                for last in steps:
                    if not (running := progress.record(last.model, last.log_likelihood, problem.penalty(last.model))):
                        break
                model = last.model
                if running and last.value - max(first.value, reached) < self.tolerance:
                    progress.stop("tolerance")
                    break
                reached = max(reached, last.value)
                if running and last is first:
                    running = progress.record(model, last.log_likelihood, problem.penalty(model))
        return progress.fit()


def _descend(objective: sk.Objective, point: sk.Point) -> Iterator[sk.Point]:
    """Steepest ascent. The trial step is Barzilai and Borwein's."""
    assert point.gradient is not None
    gradient, rate = point.gradient, 0.1 / (float(np.linalg.norm(point.gradient)) or 1.0)
    for _ in range(200):
        new = _line_search(objective, point, rate * gradient)
        if new is None or new.gradient is None:
            return
        step, change = new.vector - point.vector, gradient - new.gradient
        rate = float(step @ change / (change @ change)) if step @ change > 0 else 2 * rate
        point, gradient = new, new.gradient
        yield point


def _bfgs(objective: sk.Objective, point: sk.Point, length: int, negligible: float) -> Iterator[sk.Point]:
    """BFGS from the inverse of the damped Fisher information.

    scipy's BFGS costs a cubic update on every step, and its line search cannot back off from an invalid model.
    """
    assert point.gradient is not None
    gradient = point.gradient
    if not gradient.any():
        return
    inverse, informed = _inverse_curvature(objective, point, gradient)
    for iteration in range(length if informed else 10 * length):
        new = _line_search(objective, point, inverse @ gradient)
        if new is None or new.gradient is None:
            return
        step, change, gain = new.vector - point.vector, gradient - new.gradient, new.value - point.value
        if (bend := step @ change) > 0:
            if not (informed or iteration):
                inverse *= bend / (change @ inverse @ change)
            image = inverse @ change / bend
            half = (1 / bend + change @ image / bend) / 2 * step - image
            inverse += np.array([half, step]).T @ np.array([step, half])
        point, gradient = new, new.gradient
        yield point
        if iteration >= 1 and max(gain, float(gradient @ inverse @ gradient) / 2) < negligible:
            return


def _inverse_curvature(objective: sk.Objective, point: sk.Point, gradient: sk.Array) -> tuple[sk.Array, bool]:
    """The Levenberg-Marquardt matrix whose step does best, and whether the estimator could supply one."""
    curvature = objective.curvature(point.vector)
    if curvature is None or not np.isfinite(curvature).all() or not curvature.any():
        return np.eye(len(gradient)) * 0.1 / np.linalg.norm(gradient), False
    scale = np.sqrt(np.diag(curvature) + 1e-10 * np.diag(curvature).max())
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    values, vectors = np.maximum(values, 0), vectors / scale[:, None]
    slope = vectors.T @ gradient

    @functools.cache
    def worth(exponent: int) -> float:
        return objective(point.vector + vectors @ (slope / (values + 10.0**exponent)))

    exponent = -4
    while exponent < 0 and (worth(exponent) <= point.value or worth(exponent + 2) > worth(exponent)):
        exponent += 2
    while exponent > -8 and worth(exponent - 2) >= worth(exponent) > point.value:
        exponent -= 2
    return (vectors / (values + 10.0**exponent)) @ vectors.T, True


def _line_search(objective: sk.Objective, point: sk.Point, direction: sk.Array) -> sk.Point | None:
    """A step with enough gain, stretched while the slope stays steep. None if even a tiny step gains nothing."""
    assert point.gradient is not None
    slope, size = float(point.gradient @ direction), 1.0
    if not slope > 0:
        return None
    for _ in range(30):
        new = objective.evaluate(point.vector + size * direction, gradient=True)
        gain = new.value - point.value
        if gain > 1e-4 * size * slope:
            break
        size *= min(0.5, max(0.1, size * slope / (2 * (size * slope - gain))))
    else:
        return None
    while 1 <= size < 1e4 and new.gradient is not None and new.gradient @ direction > 0.9 * slope:
        size *= 4
        further = objective.evaluate(point.vector + size * direction, gradient=True)
        if not further.value > new.value:
            break
        new = further
    return new
