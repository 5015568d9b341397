"""Algorithm 2 of Liu and Khosravi: expectation-maximisation."""

from typing import ClassVar

import attrs

import sysidkit as sk
from sysidkit_plugins.identifiers.em.e_step import EStep
from sysidkit_plugins.identifiers.em.m_step import MStep
from sysidkit_plugins.identifiers.em.requirements import check_problem, unmovable
from sysidkit_plugins.identifiers.em.squarem import Squarem

_ROUNDING = 1e-9  # A relative fall of the likelihood that is put down to rounding.


@attrs.frozen
class ExpectationMaximisation(sk.Identifier):
    """EM with the closed-form M step for every parameter. It never lowers the likelihood."""

    handles: ClassVar[frozenset[str]] = frozenset({"N", "cross_cov", "initial_means", "input_features"})

    max_iterations: int = attrs.field(default=1000, validator=attrs.validators.ge(0))
    tolerance: float = attrs.field(default=1e-2, validator=attrs.validators.ge(0))
    accelerate: bool = True

    def identify(self, problem: sk.Problem) -> sk.Fit:
        e_step = EStep(problem)
        m_step = MStep(problem, e_step.equations, guarded=self.accelerate and problem.is_unbounded)
        squarem = Squarem(problem, e_step, m_step)
        window = 10 if self.accelerate else 30  # An accelerated iteration is three plain ones.
        with sk.Progress("em", self.max_iterations, self.tolerance, window) as progress:
            current = e_step(problem.start())
            while progress.record(current.model, current.log_likelihood, current.penalty):
                new = e_step(m_step(current))
                if self.accelerate:
                    new = squarem.leap(current, new)
                if new.value < current.value - _ROUNDING * (1 + abs(current.value)):
                    raise sk.NumericalError("Rounding errors lowered the likelihood.")
                current = new
        if stuck := unmovable(problem, "initial_cov"):
            return attrs.evolve(progress.fit(), warnings=(f"EM cannot move {stuck} where initial_cov is zero.",))
        return progress.fit()

    def check(self, problem: sk.Problem) -> None:
        check_problem(problem)
