"""The paper's Proposition 1: all outputs of an experiment as one Gaussian vector."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg

import sysidkit as sk

MAX_SIZE = 4000  # Rows of the largest matrix; a handful of that size take about 1 GB.


@attrs.frozen
class Dense(sk.StateEstimator):
    """The joint-Gaussian likelihood and its gradient in O(n^3): an independent check for short records."""

    def check(self, model: sk.Model, signals: sk.Signals) -> None:
        if model.state_space() is None:
            raise sk.SysidError("The estimator 'dense' needs a model with the StateSpace form.")
        samples, width = int(np.diff(signals.bounds).max()), max(model.sizes["state"], model.sizes["output"])
        if samples * width > MAX_SIZE:
            raise sk.SysidError(
                f"The estimator 'dense' takes at most {MAX_SIZE // width:,} samples an experiment for this model, as "
                f"its cost is cubic, and this record has {samples:,}. Use the estimator 'kalman'."
            )

    def log_likelihood(self, model: sk.Model, signals: sk.Signals) -> float:
        return sum(experiment.log_likelihood for experiment in _experiments(model, signals))

    def gradient(self, model: sk.Model, signals: sk.Signals) -> tuple[float, dict[str, sk.Array]]:
        values, gradients = zip(*((e.log_likelihood, e.gradient()) for e in _experiments(model, signals)), strict=True)
        return sum(values), model.pull_back(
            sk.StateSpace(*(np.sum(parts, axis=0) for parts in zip(*gradients, strict=True)))
        )


def _experiments(model: sk.Model, signals: sk.Signals) -> Iterator["_Joint"]:
    form, features = model.state_space(), signals.features(model)
    assert form is not None
    return (_Joint(form, signals.u[rows], signals.y[rows], features[rows]) for rows in signals.experiments)


class _Joint:
    """The stacked states are x = G (drive + noise), with G block-triangular in the powers of A, and y = Xi x + ..."""

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, form: sk.StateSpace, u: sk.Array, y: sk.Array, features: sk.Array) -> None:
        samples, states = len(y), len(form.A)
        self.u, self.features, self.seen = u, features, ~np.isnan(y)
        G, power = np.zeros((samples, states, samples, states)), np.eye(states)
        for lag in range(samples):
            G[np.arange(lag, samples), :, np.arange(samples - lag)] = power
            power = form.A @ power
        self.G = G.reshape(samples * states, -1)
        self.mean = self.G @ np.vstack([form.initial_mean, u[:-1] @ form.B.T + form.state_offset]).ravel()
        noise = scipy.linalg.block_diag(form.initial_cov, *[form.process_cov] * (samples - 1))
        self.cov = self.G @ noise @ self.G.T
        seen = self.seen.ravel()
        self.Xi = scipy.linalg.block_diag(*np.einsum("tk,kij->tij", features, form.C))[seen]
        residual = (y - u @ form.D.T - form.output_offset).ravel()[seen] - self.Xi @ self.mean
        S = self.Xi @ self.cov @ self.Xi.T + np.kron(np.eye(samples), form.measurement_cov)[np.ix_(seen, seen)]
        try:
            self.factor = scipy.linalg.cho_factor(S)
            self.weighted = scipy.linalg.cho_solve(self.factor, residual)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise sk.NumericalError("The joint covariance of the outputs is singular or overflows.") from error
        J = 2 * np.log(np.diag(self.factor[0])).sum() + residual @ self.weighted
        self.log_likelihood = float(-(J + seen.sum() * np.log(2 * np.pi)) / 2)

    def gradient(self) -> sk.StateSpace:
        samples, seen = len(self.seen), self.seen.ravel()
        dS = (np.outer(self.weighted, self.weighted) - scipy.linalg.cho_solve(self.factor, np.eye(seen.sum()))) / 2
        H = self.Xi @ self.G
        d_drive = H.T @ self.weighted
        d_Xi = np.zeros((seen.size, len(self.mean)))
        d_Xi[seen] = np.outer(self.weighted, self.mean) + 2 * dS @ self.Xi @ self.cov
        d_R, d_direct = np.zeros((seen.size, seen.size)), np.zeros(self.seen.shape)
        d_R[np.ix_(seen, seen)], d_direct[self.seen] = dS, self.weighted
        d_noise, d_drive = _blocks(H.T @ dS @ H, samples), d_drive.reshape(samples, -1)
        return sk.StateSpace(
            # G = (I - shift (x) A)^-1, so dG = G (shift (x) dA) G.
            A=_blocks(H.T @ d_Xi[seen], samples, lag=1).sum(axis=0),
            B=d_drive[1:].T @ self.u[:-1],
            C=np.einsum("tk,tij->kij", self.features, _blocks(d_Xi, samples)),
            D=d_direct.T @ self.u,
            state_offset=d_drive[1:].sum(axis=0),
            output_offset=d_direct.sum(axis=0),
            initial_mean=d_drive[0],
            initial_cov=_symmetric(d_noise[0]),
            process_cov=_symmetric(d_noise[1:].sum(axis=0)),
            measurement_cov=_symmetric(_blocks(d_R, samples).sum(axis=0)),
        )


def _blocks(matrix: sk.Array, samples: int, lag: int = 0) -> sk.Array:
    """The blocks (t + lag, t) of a matrix with one block row and one block column for each sample."""
    t = np.arange(samples - lag)
    return matrix.reshape(samples, len(matrix) // samples, samples, -1)[t + lag, :, t]


def _symmetric(matrix: sk.Array) -> sk.Array:
    return (matrix + matrix.T) / 2
