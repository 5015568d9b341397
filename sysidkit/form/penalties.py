"""Terms that are taken off the log-likelihood. None can be escaped by a change of state basis."""

import math

import numpy as np

from sysidkit.arrays import Array
from sysidkit.form import first_state
from sysidkit.form.state_space import StateSpace

MAX_RADIUS = 1 - 1e-7
_RIDGE_LAGS = 32
_BARRIER_WEIGHT = 0.02  # About what a barrier costs in nats where it binds.
_NOISE_WEIGHT = 0.005


def reached(form: StateSpace) -> Array:
    """A^j B for the lags that the ridge covers."""
    steps = [form.B]
    for _ in range(_RIDGE_LAGS - 1):
        steps.append(form.A @ steps[-1])
    return np.array(steps)


def ridge(form: StateSpace, weight: float) -> tuple[float, StateSpace]:
    """weight / 2 times the sum of squares of the impulse responses C[k] A^j B for k >= 1, and its gradient."""
    steps, C = reached(form), form.C[1:].reshape(-1, len(form.A))
    responses = C @ steps
    d_A, adjoint = np.zeros_like(form.A), np.zeros_like(form.B)
    for step, response in zip(steps[::-1], responses[::-1], strict=True):
        d_A += adjoint @ step.T
        adjoint = form.A.T @ adjoint + weight * C.T @ response
    d_C = np.zeros_like(form.C)
    d_C[1:] = weight * np.einsum("jou,jsu->os", responses, steps).reshape(d_C[1:].shape)
    return weight / 2 * float((responses**2).sum()), zero_like(form)._replace(A=d_A, B=adjoint, C=d_C)


def barrier(form: StateSpace) -> tuple[float, StateSpace]:
    """A weak multiple of -log det(I - A (x) A), which is smooth and grows without bound at the unit circle."""
    A = form.A / MAX_RADIUS
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        return math.inf, zero_like(form)
    resolvents = np.linalg.inv(np.eye(len(A)) - poles[:, None, None] * A)
    slope = 2 * np.einsum("k,kij->ji", poles, resolvents).real / MAX_RADIUS
    value = -np.log(np.abs(1 - np.outer(poles, poles))).sum()
    return _BARRIER_WEIGHT * float(value), zero_like(form)._replace(A=_BARRIER_WEIGHT * slope)


def scale_barrier(form: StateSpace) -> tuple[float, StateSpace]:
    """Keeps a held `initial_cov` above its bound. A fit could otherwise escape it by enlarging the states."""
    room = form.initial_cov - first_state.least_initial_cov(form.A, form.process_cov)
    if not np.linalg.eigvalsh(room)[0] > 0:
        return math.inf, zero_like(form)
    d_A, d_Q = first_state.pull_back(form.A, form.process_cov, _BARRIER_WEIGHT * np.linalg.inv(room))
    return -_BARRIER_WEIGHT * float(np.linalg.slogdet(room)[1]), zero_like(form)._replace(A=d_A, process_cov=d_Q)


def noise_barrier(R: Array) -> float:
    """A weak multiple of -log det R. Where the data cannot tell a variance from zero, it picks a small positive one."""
    return -_NOISE_WEIGHT * float(np.log(R[0, 0]) if len(R) == 1 else np.linalg.slogdet(R)[1])


def noise_barrier_slope(R: Array) -> Array:
    """Minus the gradient of `noise_barrier`."""
    return _NOISE_WEIGHT * (1 / R if len(R) == 1 else np.linalg.inv(R))


def zero_like(form: StateSpace) -> StateSpace:
    return StateSpace(*(np.zeros(value.shape) for value in form))
