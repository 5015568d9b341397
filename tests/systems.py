"""Simulated systems and records that many tests share."""

from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import sysidkit as sk

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public records in ../shared/data are absent")


def covariance(rng, size, scale=1.0):
    factor = rng.standard_normal((size, size))
    return scale * (factor @ factor.T / size + 0.3 * np.eye(size))


def random_model(seed=0, states=2, inputs=1, outputs=1, family="bilinear_observation", noise=0.05, offsets=True):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((states, states))
    A *= rng.uniform(0.6, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    C = rng.standard_normal((inputs + 1, outputs, states))
    C[1:] *= 0.5
    return sk.create_model(
        family,
        A=A,
        B=rng.standard_normal((states, inputs)),
        C=C[0] if family == "linear" else C,
        D=rng.standard_normal((outputs, inputs)),
        state_offset=offsets * rng.standard_normal(states),
        output_offset=offsets * rng.standard_normal(outputs),
        initial_mean=rng.standard_normal(states),
        initial_cov=covariance(rng, states),
        process_cov=covariance(rng, states, noise),
        measurement_cov=covariance(rng, outputs, noise),
    )


@attrs.frozen
class WholeForm(sk.MatrixModel):
    """A family with all three kinds of feature."""

    def features(self, u):
        return np.column_stack([np.ones(len(u)), np.tanh(u)])

    def input_features(self, u):
        return np.column_stack([u, np.abs(u)])

    def transition_features(self, u):
        return np.sin(u)


def whole_model(seed=0, states=2, inputs=1, outputs=1, experiments=2, family=WholeForm, without=()):
    """Every part of the form switched on, except those named in `without`."""
    rng = np.random.default_rng([seed, 3])
    noise = covariance(rng, states + outputs, 0.1)
    A = rng.standard_normal((states, states))
    arrays = {
        "A": 0.6 * A / np.linalg.norm(A, 2),
        "B": rng.standard_normal((states, 2 * inputs)),
        "C": rng.standard_normal((inputs + 1, outputs, states)),
        "D": rng.standard_normal((outputs, 2 * inputs)),
        "state_offset": rng.standard_normal(states),
        "output_offset": rng.standard_normal(outputs),
        "initial_mean": rng.standard_normal(states),
        "initial_cov": covariance(rng, states),
        "process_cov": noise[:states, :states],
        "measurement_cov": noise[states:, states:],
        "N": 0.15 / np.sqrt(states * inputs) * rng.standard_normal((inputs, states, states)),
        "cross_cov": noise[:states, states:],
        "B_ramp": rng.standard_normal((states, 2 * inputs)),
        "initial_means": rng.standard_normal((experiments, states)),
        "delays": rng.integers(1, 4, inputs),
    }
    return family(**{name: value for name, value in arrays.items() if name not in without})


def experiments(model, lengths=(14, 9), seed=0, missing=0.2):
    """A record of several experiments, each simulated from its own first state if the model has those."""
    rng = np.random.default_rng([seed, 4])
    sizes = model.sizes
    names = [f"y{index + 1}" for index in range(sizes["output"])]
    blank = [(rng.standard_normal((n, sizes["input"])), np.zeros((n, sizes["output"]))) for n in lengths]
    data = sk.simulate(model, sk.concat([sk.dataset(u, y, outputs=names) for u, y in blank]), noise=True, seed=seed)
    data["y"].values[rng.random(data["y"].shape) < missing] = np.nan
    return data


def record(model, samples=500, seed=0, missing=0.0, coloured=False):
    rng = np.random.default_rng([seed, 1])
    u = rng.standard_normal((samples, model.sizes["input"]))
    if coloured:
        u = scipy.signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], u, axis=0) + 2
    y = model.simulate(u, rng)
    y[rng.random(y.shape) < missing] = np.nan
    return sk.dataset(u, y, outputs=[f"y{index + 1}" for index in range(y.shape[1])])


def standard(**changes):
    """Two states, one input, one output, stable, with a bilinear term."""
    parameters = {
        "A": [[0.7, -0.4], [0.4, 0.6]],
        "B": [[1.0], [-0.5]],
        "C": [[[1.0, -0.3]], [[0.4, 0.3]]],
        "initial_cov": 0.1 * np.eye(2),
        "process_cov": 0.01 * np.eye(2),
        "measurement_cov": 0.05,
    }
    return sk.create_model("bilinear_observation", **parameters | changes)


def example_1(snr_db):
    """The paper's Example 1 under a +-1 input, with half of the output noise from each source."""
    A, B = np.array([[0.6, -0.28], [0.25, 0.45]]), np.array([[0.5], [-0.5]])
    C = np.array([[[0.5, -0.15]], [[0.15, 0.1]]])

    def output_variance(drive):
        state = scipy.linalg.solve_discrete_lyapunov(A, drive)
        return sum((basis @ state @ basis.T).item() for basis in C)

    half = output_variance(B @ B.T) / 10 ** (snr_db / 10) / 2
    Q = half / output_variance(np.eye(2)) * np.eye(2)
    return sk.create_model(
        "bilinear_observation", A=A, B=B, C=C, initial_mean=[1, 1], initial_cov=Q, process_cov=Q, measurement_cov=half
    )


def binary(samples, seed):
    return np.random.default_rng([seed, 2]).choice([-1.0, 1.0], samples)


def poles(model):
    return np.sort_complex(np.linalg.eigvals(model.state_space().A))


def response_error(model, truth, seed=99, skip=50):
    """The relative difference of two noise-free responses to a fresh input, after the transient."""
    u = np.random.default_rng(seed).standard_normal((400, truth.sizes["input"]))
    ours, theirs = (candidate.simulate(u, None)[skip:] for candidate in (model, truth))
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def is_monotone(fit):
    trace = fit.history["log_likelihood"].values
    return bool((np.diff(trace) >= -1e-8 * (1 + np.abs(trace[1:]))).all())
