"""Intervals for models that use the further parts of the form, against the spread of repeated fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysidkit as sk

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")
PLANT = {"A": 0.7, "B": 1, "C": 1, "initial_cov": 0.01, "process_cov": 0.01, "measurement_cov": 0.02}
RUNS = 10


def record(seed, model, experiments=1, curve=lambda u: u):
    rng = np.random.default_rng([seed, 1])
    parts = []
    for index in range(experiments):
        u = rng.uniform(-1, 1, (300 // experiments, 1))
        parts.append(sk.dataset(u, model.replace(initial_mean=3 * index).simulate(curve(u), rng)))
    return sk.concat(parts)


def linear(**changes):
    return sk.create_model("linear", **PLANT | changes)


def bilinear():
    return sk.create_model("bilinear", **PLANT | {"N": [[[0.2]]], "C": [[[1.0]], [[0.0]]]})


LAG = (1 - 0.7 ** np.arange(6)) / 0.3
CASES = {  # How to make a record, the arguments of identify, and the true step response around the input 0.5.
    "bilinear": (lambda seed: record(seed, bilinear()), {"model": "bilinear"}, 1.5 * (1 - 0.8 ** np.arange(6)) / 0.2),
    "hammerstein": (
        lambda seed: record(seed, linear(), curve=lambda u: u + u**2 / 2),
        {"model": "hammerstein"},
        1.5 * LAG,
    ),
    "delays": (lambda seed: record(seed, linear(delays=[2])), {"delays": 2}, np.append([0, 0], LAG[:4])),
    "cross_cov": (lambda seed: record(seed, linear(cross_cov=0.01)), {"noise": "correlated"}, LAG),
    "initial_means": (lambda seed: record(seed, linear(), 3), {"initial_state": "each"}, LAG),
}


@pytest.mark.parametrize("case", CASES)
def test_errors_are_as_large_as_stated(case):
    make, options, truth = CASES[case]
    scores = []
    for seed in range(RUNS):
        data = make(seed)
        fit = sk.identify(data, 1, identifier="ml", **{"model": "linear"} | options)
        last = sk.uncertainty(fit, data, 0.5, steps=6, frequencies=[0.1]).isel(time=-1)
        scores.append(((last["step"] - truth[-1]) / last["step_std"]).item())
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_the_phase_follows_a_long_delay():
    data = record(0, linear(delays=[40]))
    frequencies = np.array([0.001, 0.1, 0.3])
    phase = sk.uncertainty(sk.identify(data, 1, "linear", "ml", delays=40), data, frequencies=frequencies)["phase"]
    expected = -360 * 40 * frequencies - np.degrees(np.angle(np.exp(2j * np.pi * frequencies) - 0.7))
    assert_allclose(phase[:, 0, 0], expected, atol=5)
