"""A checked request, and how it is run: scaled, through its chain of identifiers, and back."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from sysidkit.diagnostics.estimates import with_estimates
from sysidkit.errors import NumericalError, SysidError
from sysidkit.fitting.scaling import rescale
from sysidkit.inference.simulation import growing_pole_on
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.identifier import Identifier
from sysidkit.interfaces.problem import Problem
from sysidkit.parallel import single_blas_thread
from sysidkit.plugin_system.components import name_of

STOPS = {
    "max_iterations": "The fit stopped at its iteration limit and may not have converged. Raise max_iterations.",
    "numerical_failure": "The fit ended in a numerical failure; this is the best model before it. Try a lower order.",
    "interrupted": "The fit was interrupted, and this is the best model so far.",
}


@attrs.frozen
class Job:
    """A checked request. It holds no registry and no executor, so it can be sent to another process."""

    problem: Problem
    chain: tuple[Identifier, ...]
    inputs: dict[str, str]
    outputs: dict[str, str]
    warnings: tuple[str, ...]
    provenance: dict[str, Any]

    def run(self, executor: Executor | None = None) -> Fit:
        with single_blas_thread:
            scaling, problem = rescale(attrs.evolve(self.problem, executor=executor))
            fit = run_chain(self.chain, problem)
            if scaling:
                shift = scaling.log_jacobian
                history, starts = (
                    None if table is None else table.assign(log_likelihood=table.variables["log_likelihood"] + shift)
                    for table in (fit.history, fit.starts)
                )
                assert history is not None
                model, value = scaling.restored(fit.model), fit.log_likelihood + shift
                fit = attrs.evolve(fit, model=model, log_likelihood=value, history=history, starts=starts)
            fit = attrs.evolve(
                fit,
                # Iterations skip the checks, so the result gets them here.
                model=self.problem.first_state.finished(fit.model).replace(),
                warnings=tuple(dict.fromkeys([*self.warnings, *fit.warnings, *self._doubts(fit)])),
                fixed=dict(self.problem.fixed),
                inputs=self.inputs,
                outputs=self.outputs,
                provenance=self.provenance,
                estimator=self.problem.estimator,
            )
            return with_estimates(fit, self.problem)

    def _doubts(self, fit: Fit) -> list[str]:
        doubts = [STOPS[fit.stop_reason]] if fit.stop_reason in STOPS else []
        if fit.starts is not None and fit.starts.sizes["start"] > 2 and fit.starts_agreed == 1 and not doubts:
            doubts.append(
                f"Only one of {fit.starts.sizes['start']} starts reached this optimum, so a better one may exist. "
                "Raise max_starts, or try a lower order."
            )
        if radius := growing_pole_on(fit.model, self.problem.signals):
            doubts.append(
                f"The model is unstable: a pole has magnitude {radius:.7g}, so a long simulation diverges. "
                "If the real system is stable, fit with stable=True."
            )
        return doubts


def run_chain(chain: Sequence[Identifier], problem: Problem) -> Fit:
    fit = None
    for identifier in chain:
        try:
            latest = identifier.identify(problem if fit is None else problem.starting_from(fit.model))
        except KeyboardInterrupt:
            if fit is None:
                raise
            return attrs.evolve(fit, stop_reason="interrupted")
        except (np.linalg.LinAlgError, NumericalError) as error:
            if fit is not None:
                return attrs.evolve(fit, stop_reason="numerical_failure")
            raise NumericalError(
                f"The identifier {name_of(type(identifier))!r} could not start: {error} "
                "Try a lower order or another initial model."
            ) from error
        if not isinstance(latest, Fit):
            raise SysidError(
                f"The identifier {name_of(type(identifier))!r} returned {type(latest).__name__}, not a Fit."
            )
        fit = latest if fit is None else latest.after(fit)
        if fit.stop_reason == "interrupted":
            break
    assert fit is not None
    return fit
