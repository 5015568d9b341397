"""The Kalman filter and the Rauch-Tung-Striebel smoother, as Liu and Khosravi write them. Read this file first.

They work on one experiment of a linear system whose matrices are known at every sample::

    x[t+1] = A[t] x[t] + drive[t] + w[t]      w ~ N(0, Q[t])
    y[t]   = Z[t] x[t] + direct[t] + v[t]     v ~ N(0, R)

The bilinear observation is only the case Z[t] = C[0] + sum_i u_i[t] C[i].
"""

from typing import NamedTuple

import numpy as np

import sysidkit as sk


class Gaussian(NamedTuple):
    mean: sk.Array
    cov: sk.Array


class System(NamedTuple):
    """Time first, except for `R` and `first`."""

    A: sk.Array
    drive: sk.Array
    Q: sk.Array
    Z: sk.Array
    direct: sk.Array
    R: sk.Array
    first: Gaussian


class Step(NamedTuple):
    """The filter at one sample. `innovation` covers the outputs that were observed."""

    predicted: Gaussian
    innovation: Gaussian
    filtered: Gaussian


def update(state: Gaussian, Z: sk.Array, R: sk.Array, y: sk.Array) -> tuple[Gaussian, Gaussian]:
    """The state given y = Z x + v, and the innovation."""
    error = y - Z @ state.mean
    F = Z @ state.cov @ Z.T + R
    K = np.linalg.solve(F, Z @ state.cov).T
    kept = np.eye(len(state.mean)) - K @ Z
    # Joseph's form of (I - K Z) P is a sum of squares, so rounding cannot make it indefinite.
    return Gaussian(state.mean + K @ error, kept @ state.cov @ kept.T + K @ R @ K.T), Gaussian(error, F)


def predict(state: Gaussian, A: sk.Array, drive: sk.Array, Q: sk.Array) -> Gaussian:
    """The state one sample later."""
    cov = A @ state.cov @ A.T + Q
    return Gaussian(A @ state.mean + drive, (cov + cov.T) / 2)


def kalman_filter(system: System, y: sk.Array) -> list[Step]:
    steps = []
    predicted = system.first
    for t, outputs in enumerate(y - system.direct):
        seen = ~np.isnan(outputs)
        filtered, innovation = update(predicted, system.Z[t][seen], system.R[seen][:, seen], outputs[seen])
        steps.append(Step(predicted, innovation, filtered))
        predicted = predict(filtered, system.A[t], system.drive[t], system.Q[t])
    return steps


def rts_smoother(system: System, steps: list[Step]) -> list[Gaussian]:
    smoothed = [steps[-1].filtered]
    for t in reversed(range(len(steps) - 1)):
        filtered = steps[t].filtered
        predicted = steps[t + 1].predicted
        later = smoothed[-1]
        G = filtered.cov @ system.A[t].T @ _inverse(predicted.cov)
        mean = filtered.mean + G @ (later.mean - predicted.mean)
        kept = np.eye(len(mean)) - G @ system.A[t]
        # Joseph's form again, of Pf + G (later.cov - predicted.cov) G'.
        smoothed.append(Gaussian(mean, kept @ filtered.cov @ kept.T + G @ (system.Q[t] + later.cov) @ G.T))
    return smoothed[::-1]


def _inverse(cov: sk.Array) -> sk.Array:
    """A generalised inverse that does not depend on the states' units. Noise may not reach every state."""
    spread = np.sqrt(np.abs(np.diag(cov)))
    weight = np.divide(1, spread, out=np.zeros(len(cov)), where=spread > 1e-140)
    units = np.outer(weight, weight)
    return np.linalg.pinv(cov * units, rcond=1e-14, hermitian=True) * units
