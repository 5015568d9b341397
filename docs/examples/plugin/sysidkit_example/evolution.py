"""An identifier that wraps one of scipy's global optimisers."""

import attrs

import sysidkit as sk


@attrs.frozen
class DifferentialEvolution(sk.Identifier):
    """A global search within `radius` of the start. Follow it with `ml` to polish the result."""

    generations: int = attrs.field(default=30, validator=attrs.validators.ge(1))
    radius: float = attrs.field(default=0.5, validator=attrs.validators.gt(0))

    def identify(self, problem: sk.Problem) -> sk.Fit:
        # Every sysidkit command loads every plugin, so a slow import waits until it is needed.
        from scipy.optimize import OptimizeResult, differential_evolution

        start = problem.start()
        # Every vector is a model that honours the held entries, and its entries are of order one.
        objective = sk.Objective(problem, start)
        bounds = [(value - self.radius, value + self.radius) for value in objective.start]

        with sk.Progress("differential_evolution", self.generations) as progress:

            def record(model: sk.Model) -> bool:
                value = problem.estimator.log_likelihood(model, problem.signals)
                return progress.record(model, value, problem.penalty(model))

            def should_stop(intermediate_result: OptimizeResult) -> bool:
                return not record(objective.model(intermediate_result.x))

            record(start)
            differential_evolution(
                lambda vector: -objective(vector),
                bounds,
                x0=objective.start,
                maxiter=self.generations,
                popsize=3,
                tol=0,
                polish=False,
                seed=problem.seed,
                callback=should_stop,
            )
            progress.stop("max_iterations")
        return progress.fit()
