"""The form that models lower themselves to, and its noise-driven recursion."""

import math
from typing import NamedTuple

import numpy as np

from sysidkit.arrays import Array
from sysidkit.form.alignment import closest_basis


class StateSpace(NamedTuple):
    """Linear dynamics, observed through a weighted sum of matrices::

        x[t+1] = A x[t] + B u[t] + state_offset + w[t]                      w ~ N(0, process_cov)
        y[t]   = (sum_k phi_k(t) C[k]) x[t] + D u[t] + output_offset + v[t]   v ~ N(0, measurement_cov)
        x[0]   ~ N(initial_mean, initial_cov)

    `C` has shape (features, outputs, states), and `Model.features` gives phi.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_offset: Array
    output_offset: Array
    initial_mean: Array
    initial_cov: Array
    process_cov: Array
    measurement_cov: Array

    def states(self, u: Array) -> Array:
        """The noise-free states of one experiment, time first."""
        return propagate(self.A, self.initial_mean, u @ self.B.T + self.state_offset)

    def closest_basis(self, A: Array, B: Array, C: Array) -> Array:
        """The T for which `in_basis(T)` comes closest to the given matrices. Their NaN entries do not count."""
        return closest_basis((self.A, self.B, self.C), (A, B, C))

    def in_basis(self, T: Array) -> "StateSpace":
        """The same system with the state T x."""
        inverse = np.linalg.inv(T)
        initial_cov, process_cov = T @ self.initial_cov @ T.T, T @ self.process_cov @ T.T
        return self._replace(
            A=T @ self.A @ inverse,
            B=T @ self.B,
            C=self.C @ inverse,
            state_offset=T @ self.state_offset,
            initial_mean=T @ self.initial_mean,
            initial_cov=(initial_cov + initial_cov.T) / 2,
            process_cov=(process_cov + process_cov.T) / 2,
        )


DIMS = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("feature", "output", "state"),
    "D": ("output", "input"),
    "state_offset": ("state",),
    "output_offset": ("output",),
    "initial_mean": ("state",),
    "initial_cov": ("state", "state"),
    "process_cov": ("state", "state"),
    "measurement_cov": ("output", "output"),
}


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def growing_pole(form: StateSpace | None) -> float | None:
    """The largest pole's magnitude, if that is clearly outside the unit circle."""
    return radius if form is not None and (radius := spectral_radius(form.A)) > 1 + 1e-6 else None


def square_root(covariance: Array) -> Array:
    """A factor L with L L' = `covariance`, which may be singular or mix very different units."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return spread[:, None] * (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T


def propagate(A: Array, first: Array, drive: Array) -> Array:
    """The states of x[t+1] = A x[t] + drive[t] from x[0] = `first`, one row for each row of `drive`.

    The record is cut into blocks that advance side by side, so Python takes about 3 sqrt(n) steps and not n.
    """
    samples, states = drive.shape
    length = math.isqrt(samples) + 1
    blocks = np.zeros((-(-samples // length), length, states))
    blocks.reshape(-1, states)[:samples] = drive
    with np.errstate(over="ignore", invalid="ignore"):
        from_rest = np.zeros((len(blocks), states))
        for step in range(length):
            from_rest = from_rest @ A.T + blocks[:, step]
        leap, x = np.linalg.matrix_power(A, length), np.empty_like(from_rest)
        x[0] = first
        for block in range(1, len(blocks)):
            x[block] = leap @ x[block - 1] + from_rest[block - 1]
        for step in range(length):
            blocks[:, step], x = x, x @ A.T + blocks[:, step]
    return blocks.reshape(-1, states)[:samples]


def observe(C: Array, features: Array, x: Array) -> Array:
    """(sum_k phi_k(t) C[k]) x[t] for every t."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sum([features[:, k, None] * (x @ basis.T) for k, basis in enumerate(C)], axis=0)


def run_forward(form: StateSpace, u: Array, features: Array, rng: np.random.Generator | None) -> Array:
    """The outputs of one experiment, with noise unless `rng` is None."""
    first, drive, direct = form.initial_mean, u @ form.B.T + form.state_offset, u @ form.D.T + form.output_offset
    if rng is not None:
        first = first + square_root(form.initial_cov) @ rng.standard_normal(len(first))
        drive += rng.standard_normal(drive.shape) @ square_root(form.process_cov).T
        direct += rng.standard_normal(direct.shape) @ square_root(form.measurement_cov).T
    return observe(form.C, features, propagate(form.A, first, drive)) + direct
