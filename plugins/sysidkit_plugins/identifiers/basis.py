"""Turns an estimate to the state basis that held entries, or a given start, call for."""

import numpy as np

import sysidkit as sk

_MATRICES = ("A", "B", "C")


def adopt(problem: sk.Problem, form: sk.StateSpace) -> sk.Model:
    """The form as a model of the problem. Writing held entries into an arbitrary basis would ruin it, so it is turned first."""
    targets = {name: problem.model.parameters[name] if problem.has_start else problem.held(name) for name in _MATRICES}
    if not all(np.isnan(target).all() for target in targets.values()):
        form = _turned(form, targets)
    return problem.admit(problem.model.with_parameters(form._asdict()))


def _turned(form: sk.StateSpace, targets: dict[str, sk.Array]) -> sk.StateSpace:
    from scipy.optimize import least_squares  # Slow to import, and most fits hold nothing.

    n, known = len(form.A), {name: ~np.isnan(target) for name, target in targets.items()}

    def misfit(entries: sk.Array) -> sk.Array:
        T = entries.reshape(n, n)
        inverse = np.linalg.pinv(T)
        turned = {"A": T @ form.A @ inverse, "B": T @ form.B, "C": form.C @ inverse}
        errors = [(turned[name] - target)[known[name]] for name, target in targets.items()]
        return np.concatenate([*errors, 1e-3 * entries, 1e-3 * inverse.ravel()])  # The last two keep T well conditioned.

    poles, vectors = np.linalg.eig(form.A)
    modal = np.linalg.pinv(np.where(poles.imag >= 0, vectors.real, vectors.imag))
    rng = np.random.default_rng(0)
    guesses = [modal, np.eye(n), *rng.standard_normal((4 if n <= 8 else 0, n, n))]
    best = min((least_squares(misfit, guess.ravel(), max_nfev=40) for guess in guesses), key=lambda found: found.cost)
    return form.in_basis(best.x.reshape(n, n))
