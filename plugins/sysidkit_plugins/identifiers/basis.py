"""Makes an estimate a model of the problem, in the state basis that held entries or a given start call for."""

import numpy as np

import sysidkit as sk


def adopt(problem: sk.Problem, form: sk.StateSpace) -> sk.Model:
    """Writing held entries into an arbitrary basis would ruin the estimate, so it is turned to suit them first."""
    targets = [problem.model.parameters[name] if problem.has_start else problem.held(name) for name in "ABC"]
    if not all(np.isnan(target).all() for target in targets):
        form = form.in_basis(form.closest_basis(*targets))
    model = problem.model.with_parameters(form._asdict())
    if not problem.held("process_cov").any():
        model = _for_simulation(problem, model)
    return problem.admit(model)


def _for_simulation(problem: sk.Problem, model: sk.Model) -> sk.Model:
    """Without process noise no filter corrects the state, so the model must settle and its errors are far larger."""
    A, signals = model.parameters["A"], problem.signals
    model = model.with_parameters({"A": A / max(1.0, np.abs(np.linalg.eigvals(A)).max())})
    errors = signals.y - np.vstack([model.simulate(signals.u[rows], None) for rows in signals.experiments])
    return model.with_parameters({"measurement_cov": np.diag(np.nanmean(errors**2, axis=0) + 1e-10)})
