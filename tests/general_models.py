"""Simulated models that use each part of the general form, for the tests of linearisation and export."""

from typing import ClassVar

import attrs
import numpy as np

import sysidkit as sk
from systems import covariance


@attrs.frozen
class Curved(sk.MatrixModel):
    """Two inputs, with features of all three kinds."""

    def features(self, u):
        return np.column_stack([np.ones(len(u)), np.tanh(u[:, 1])])

    def input_features(self, u):
        return np.column_stack([u, np.clip(u[:, 0], -1, 2) ** 3])

    def transition_features(self, u):
        return np.sin(u[:, :1] * u[:, 1:])

    def feature_formulas(self):
        return {
            "features": ["1", "tanh(u[1])"],
            "input_features": ["u[0]", "u[1]", "min(max(u[0], -1), 2) ** 3"],
            "transition_features": ["sin(u[0] * u[1])"],
        }


def curved(seed=0, states=3, outputs=2, family=Curved, **changes):
    """With N, input features, cross_cov, B_ramp and delays."""
    rng = np.random.default_rng(seed)
    A, N = rng.standard_normal((2, states, states))
    joint = covariance(rng, states + outputs, 0.1)
    parameters = {
        "A": 0.7 * A / np.linalg.norm(A, 2),
        "N": 0.2 * N[None] / np.linalg.norm(N, 2),
        "B": rng.standard_normal((states, 3)),
        "B_ramp": rng.standard_normal((states, 3)),
        "C": rng.standard_normal((2, outputs, states)),
        "D": rng.standard_normal((outputs, 3)),
        "state_offset": rng.standard_normal(states),
        "output_offset": rng.standard_normal(outputs),
        "initial_mean": rng.standard_normal(states),
        "initial_cov": covariance(rng, states),
        "process_cov": joint[:states, :states],
        "cross_cov": joint[:states, states:],
        "measurement_cov": joint[states:, states:],
    }
    return family(**parameters | {"delays": (3, 1), "input_count": 2} | changes)


@attrs.frozen
class Spring(sk.GreyBox):
    """A force moves a mass on a spring, whose position is measured."""

    continuous: ClassVar[bool] = True
    frequency: float = sk.parameter(default=2.0, lower=0)
    damping: float = sk.parameter(default=0.1, lower=0)
    gain: float = sk.parameter(default=3.0)

    def matrices(self):
        w = self.frequency
        return {
            "A": [[0, 1], [-(w**2), -2 * self.damping * w]],
            "B": [[0], [self.gain * w**2]],
            "C": [[1, 0]],
            "process_intensity": np.diag([0, 0.01]),
            "measurement_cov": 0.01,
        }


def linear(A, B, C, **changes):
    """A linear model with unit sensor noise and no other."""
    A, C = np.atleast_2d(A), np.atleast_2d(C)
    noises = {"initial_cov": np.eye(len(A)), "process_cov": 0, "measurement_cov": np.eye(len(C))}
    return sk.create_model("linear", A=A, B=B, C=C, **noises | changes)


def small_response(model, point, wiggle, settle=300, size=1e-5):
    """The model's own response to `wiggle` around `point`, for each unit of it."""
    moves = np.vstack([np.zeros((settle, len(point))), size * wiggle])
    return (model.simulate(point + moves, None) - model.simulate(point - moves, None))[settle:] / (2 * size)
