"""Makes an estimate a model of the problem: in the basis that it calls for, with a first state and a fitting noise."""

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.modes import has_free_basis

_DIVERGED = 10.0  # A simulation whose errors have this variance, where the outputs have 1, is of no use as a start.
_LEAST_VARIANCE = 1e-10
_DAMPINGS = (1.0, 0.7, 0.4, 0.0)  # What is tried of `N`, in turn, until the simulation holds.


def adopt(problem: sk.Problem, form: sk.StateSpace) -> sk.Model:
    """Writing held entries into an arbitrary basis would ruin the estimate, so it is turned to suit them first."""
    if problem.has_start:
        targets = [problem.model.parameters[name] for name in "ABC"]
        form = form.in_basis(form.closest_basis(*targets))
    elif not has_free_basis(problem, "ABC"):
        form = form.in_basis(form.closest_basis(*map(problem.held, "ABC")))
    values = form._asdict()
    lacking = {name: np.zeros(value.shape) for name, value in problem.model.parameters.items() if name not in values}
    if "initial_means" in lacking:
        lacking["initial_means"] += form.initial_mean
    model = problem.model.with_parameters(values | lacking)
    if problem.held("process_cov").any():
        return _with_first_state(problem, problem.admit(model))
    # Without process noise no filter corrects the state, so the model must settle and its errors are far larger.
    model = _with_first_state(problem, problem.admit(_settled(problem, model)))
    noise = np.diag(_error_variances(problem, model) + _LEAST_VARIANCE)
    return problem.admit(model.with_parameters({"measurement_cov": noise}))


def _with_first_state(problem: sk.Problem, model: sk.Model) -> sk.Model:
    """The model started from its smoothed first state, which is one step along the gradient."""
    name = "initial_means" if "initial_means" in model.parameters else "initial_mean"
    if not problem.estimator.provides("gradient"):
        return model
    slope = problem.estimator.gradient(model, problem.signals)[1][name]
    sharing = len(problem.signals.experiments) if name == "initial_mean" else 1
    smoothed = model.parameters[name] + slope @ model.parameters["initial_cov"] / sharing
    held = problem.held(name)
    return model.with_parameters({name: np.where(np.isnan(held), smoothed, held)})


def _settled(problem: sk.Problem, model: sk.Model) -> sk.Model:
    """The model with its dynamics drawn in until a simulation does not diverge."""
    A = model.parameters["A"]
    model = model.with_parameters({"A": A / max(1.0, np.abs(np.linalg.eigvals(A)).max())})
    if "N" not in model.parameters:
        return model
    N = model.parameters["N"]
    for damping in _DAMPINGS:
        model = model.with_parameters({"N": damping * N})
        if _error_variances(problem, model).mean() < _DIVERGED:
            break
    return model


def _error_variances(problem: sk.Problem, model: sk.Model) -> sk.Array:
    signals = problem.signals
    simulated = np.vstack([model.simulate(signals.u[rows], None) for rows in signals.experiments])
    return np.mean((signals.y - simulated) ** 2, axis=0, where=~np.isnan(signals.y))
