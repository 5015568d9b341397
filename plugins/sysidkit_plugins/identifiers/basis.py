"""Makes an estimate a model of the problem, in the state basis that held entries or a given start call for."""

import numpy as np

import sysidkit as sk


def adopt(problem: sk.Problem, form: sk.StateSpace) -> sk.Model:
    """Writing held entries into an arbitrary basis would ruin the estimate, so it is turned to suit them first."""
    targets = [problem.model.parameters[name] if problem.has_start else problem.held(name) for name in "ABC"]
    if not all(np.isnan(target).all() for target in targets):
        form = form.in_basis(form.closest_basis(*targets))
    return problem.admit(problem.model.with_parameters(form._asdict()))
