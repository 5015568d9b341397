"""Algorithm 2 of Liu and Khosravi: expectation-maximisation, with SQUAREM acceleration."""

from typing import NamedTuple

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.m_step import MStep

_COVARIANCES = ("initial_cov", "process_cov", "measurement_cov")


class _Iterate(NamedTuple):
    model: sk.Model
    moments: sk.Moments
    penalty: float

    @property
    def value(self) -> float:
        return self.moments.log_likelihood - self.penalty


@attrs.frozen
class ExpectationMaximisation(sk.Identifier):
    """EM with the closed-form M step for every parameter. It never lowers the likelihood."""

    max_iterations: int = attrs.field(default=1000, validator=attrs.validators.ge(0))
    tolerance: float = attrs.field(default=1e-2, validator=attrs.validators.ge(0))
    accelerate: bool = True

    def identify(self, problem: sk.Problem) -> sk.Fit:
        m_step, squarem = MStep(problem, guarded=self.accelerate and problem.is_unbounded), _Squarem(problem)
        window = 10 if self.accelerate else 30  # An accelerated iteration is three plain ones.
        with sk.Progress("em", self.max_iterations, self.tolerance, window) as progress:
            current = _e_step(problem, problem.start())
            while progress.record(current.model, current.moments.log_likelihood, current.penalty):
                new = _e_step(problem, m_step(current.model, current.moments))
                if self.accelerate:
                    new = squarem.leap(current, new, m_step)
                if new.value < current.value - 1e-9 * (1 + abs(current.value)):
                    raise sk.NumericalError("Rounding errors lowered the likelihood.")
                current = new
        return progress.fit()

    def check(self, problem: sk.Problem) -> None:
        if not problem.is_black_box:
            raise sk.SysidError("The identifier 'em' needs a model whose parameters are the matrices themselves. Use 'ml'.")
        if not problem.estimator.provides("moments"):
            raise sk.SysidError("The identifier 'em' needs an estimator that gives moments, such as 'kalman'. Use 'ml'.")
        for name in _COVARIANCES:
            if problem.free_blocks(name) is None:
                raise sk.SysidError(
                    f"The identifier 'em' can hold {name} only in whole diagonal blocks, with zeros between them. Use 'ml'."
                )
        for noise, coefficients in (
            ("process_cov", ("A", "B", "state_offset")),
            ("measurement_cov", ("C", "D", "output_offset")),
            ("initial_cov", ("initial_mean",)),
        ):
            cov = problem.model.parameters[noise]
            spread = np.sqrt(np.diag(cov))
            silent = spread == 0
            moving = [name for name in (*coefficients, noise) if np.isnan(problem.held(name)).any()]
            stuck = [name for name in moving if _free_rows(problem, name)[silent].any()]
            if stuck and noise != "initial_cov":
                raise sk.SysidError(
                    f"The identifier 'em' cannot move {', '.join(stuck)} where {noise} is zero"
                    + (", as it is under focus='simulation'. Use 'ml' or 'auto'." if noise == "process_cov" else ". Use 'ml'.")
                )


def _free_rows(problem: sk.Problem, name: str) -> sk.Array:
    free = np.isnan(problem.held(name))
    return np.moveaxis(free, max(0, free.ndim - 2), 0).reshape(free.shape[max(0, free.ndim - 2)], -1).any(axis=1)


def _e_step(problem: sk.Problem, model: sk.Model) -> _Iterate:
    return _Iterate(model, problem.estimator.moments(model, problem.signals), problem.penalty(model))


class _Squarem:
    """Varadhan and Roland's extrapolation through two EM steps. Covariances move by their Cholesky factors."""

    def __init__(self, problem: sk.Problem) -> None:
        self._problem, self._longest = problem, 2.0

    def leap(self, first: _Iterate, second: _Iterate, m_step: MStep) -> _Iterate:
        problem, third = self._problem, m_step(second.model, second.moments)
        try:
            model, length = self._extrapolate(first.model, second.model, third)
            model = problem.admit(model)
            leapt = _e_step(problem, model)
            landed = _e_step(problem, m_step(model, leapt.moments))
            if landed.value >= second.value:
                self._longest *= 4 if length == self._longest else 1
                return landed
        except (sk.SysidError, np.linalg.LinAlgError):
            pass
        self._longest = max(2.0, self._longest / 4)
        return _e_step(problem, third)

    def _extrapolate(self, *models: sk.Model) -> tuple[sk.Model, float]:
        paths = {}
        for name in models[0].parameters:
            a, b, c = (getattr(model, name) for model in models)
            if name != "initial_cov" and not np.array_equal(a, b):
                a, b, c = np.linalg.cholesky([a, b, c]) if name in _COVARIANCES else (a, b, c)
                paths[name] = a, b - a, c - 2 * b + a
        speed, bend = (sum(np.vdot(path[i], path[i]) for path in paths.values()) for i in (1, 2))
        length = float(np.clip(np.sqrt(speed / bend), 1, self._longest)) if bend else 1.0
        values = {name: a + 2 * length * r + length**2 * v for name, (a, r, v) in paths.items()}
        values |= {name: values[name] @ values[name].T for name in _COVARIANCES if name in values}
        return models[2].with_parameters(values), length
