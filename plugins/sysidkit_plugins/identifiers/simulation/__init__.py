"""`ml` for a black box without process noise. The filter is then a plain simulation, and the fit least squares."""

from collections.abc import Iterator

import sysidkit as sk
from sysidkit_plugins.identifiers.modes import can_regroup, in_modes


def applies(problem: sk.Problem, method: str, shrinkage: float) -> bool:
    """Whether `ml` with these options takes this route."""
    check_shrinkage(problem, method, shrinkage)
    return method == "quasi_newton" and obstacle(problem) is None


def check_shrinkage(problem: sk.Problem, method: str, shrinkage: float) -> None:
    """Only this route shrinks, so the option is refused on any other."""
    if not shrinkage:
        return
    reason = obstacle(problem) if method == "quasi_newton" else f"the method is {method!r}"
    if reason:
        raise sk.SysidError(f"The identifier 'ml' cannot apply shrinkage, because {reason}. Set shrinkage to 0.")


def obstacle(problem: sk.Problem) -> str | None:
    """What keeps a problem from this route, if anything does."""
    if not problem.is_black_box:
        return "the model's parameters are not the matrices themselves"
    if problem.held("process_cov").any():  # NaN counts as true.
        return "process_cov is not held at 0, as focus='simulation' does"
    if type(problem.estimator).__module__ != "sysidkit_plugins.estimators.kalman":
        return "the estimator is not the built-in 'kalman'"
    if problem.free_blocks("measurement_cov") is None or not problem.held("measurement_cov").diagonal().all():
        return "measurement_cov is held in part of a block, or at 0"
    first_mean = "initial_means" if "initial_means" in problem.model.parameters else "initial_mean"
    all_free = not {first_mean, "initial_cov"} & problem.fixed.keys()
    if not all_free and problem.held("initial_cov").any():
        return "the first state is held, but initial_cov is not held at 0"
    if "B_ramp" in problem.model.parameters or problem.signals.steps is not None:
        return "the inputs are not held over even steps"
    return None


def fit(problem: sk.Problem, max_iterations: int, tolerance: float, shrinkage: float) -> sk.Fit:
    """Refine the problem's start, for a problem that has no `obstacle`."""
    start = problem.start()
    with sk.Progress("ml", max_iterations, window=None) as progress:
        if progress.record(start, problem.estimator.log_likelihood(start, problem.signals), problem.penalty(start)):
            for iterate in _iterates(problem, start, tolerance, shrinkage):
                if not progress.record(*iterate):
                    break
            else:
                progress.stop("tolerance")
    return progress.fit()


def _iterates(
    problem: sk.Problem, model: sk.Model, tolerance: float, shrinkage: float
) -> Iterator[tuple[sk.Model, float, float]]:
    """Ever better models, each with its log-likelihood and its penalty."""
    # These import scipy.linalg, which listing the plugins should not.
    from sysidkit_plugins.identifiers.simulation.criterion import Criterion
    from sysidkit_plugins.identifiers.simulation.marquardt import climb

    while True:
        modes = in_modes(problem, model)
        restated = modes.problem if modes else problem.starting_from(model)
        criterion = Criterion(restated, restated.model, shrinkage)
        point = criterion.start
        for point in climb(criterion, tolerance):
            model = modes.restored(criterion.model(point)) if modes else criterion.model(point)
            yield model, point.trial.log_likelihood, point.penalty
        # Another round would move the centre of the shrinkage.
        if not modes or shrinkage or point.value - criterion.start.value <= tolerance:
            return
        if not can_regroup(model.parameters["A"]):
            return
