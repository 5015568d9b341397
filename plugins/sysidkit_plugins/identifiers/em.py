"""Algorithm 2 of Liu and Khosravi: expectation-maximisation, with SQUAREM acceleration."""

from typing import NamedTuple

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.m_step import MStep

_EQUATIONS = {
    "initial_cov": ("initial_mean",),
    "process_cov": ("A", "B", "state_offset"),
    "measurement_cov": ("C", "D", "output_offset"),
}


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
        if stuck := _stuck(problem, "initial_cov"):
            return attrs.evolve(progress.fit(), warnings=(f"EM cannot move {stuck} where initial_cov is zero.",))
        return progress.fit()

    def check(self, problem: sk.Problem) -> None:
        if not problem.is_black_box:
            raise sk.SysidError(
                "The identifier 'em' needs a model whose parameters are the matrices themselves. Use 'ml'."
            )
        if not problem.estimator.provides("moments"):
            raise sk.SysidError(
                "The identifier 'em' needs an estimator that gives moments, such as 'kalman'. Use 'ml'."
            )
        for name in _EQUATIONS:
            if problem.free_blocks(name) is None:
                raise sk.SysidError(f"The identifier 'em' can hold {name} only in whole diagonal blocks. Use 'ml'.")
        for noise, advice in (("process_cov", ", as under focus='simulation'"), ("measurement_cov", "")):
            if stuck := _stuck(problem, noise):
                raise sk.SysidError(
                    f"The identifier 'em' cannot move {stuck} where {noise} is zero{advice}. Use 'ml' or 'auto'."
                )


def _stuck(problem: sk.Problem, noise: str) -> str:
    """The free parameters in equations that have no noise. Their E step only confirms them, so they never move."""
    silent, names = np.diag(problem.model.parameters[noise]) == 0, []
    for name in (*_EQUATIONS[noise], noise):
        free = np.isnan(problem.held(name))
        names += [name] * bool(np.compress(silent, free, axis=max(0, free.ndim - 2)).any())
    return ", ".join(names)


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
                a, b, c = np.linalg.cholesky([a, b, c]) if name in _EQUATIONS else (a, b, c)
                paths[name] = a, b - a, c - 2 * b + a
        speed, bend = (sum(np.vdot(path[i], path[i]) for path in paths.values()) for i in (1, 2))
        length = float(np.clip(np.sqrt(speed / bend), 1, self._longest)) if bend else 1.0
        values = {name: a + 2 * length * r + length**2 * v for name, (a, r, v) in paths.items()}
        values |= {name: values[name] @ values[name].T for name in _EQUATIONS if name in values}
        return models[2].with_parameters(values), length
