"""Simulated stable systems of varied difficulty."""

import numpy as np
import scipy.linalg

from systems import random_model, record

SIZES = [(2, 1, 1), (3, 1, 1), (3, 2, 2), (4, 1, 1), (4, 2, 2), (5, 1, 2), (6, 2, 2), (6, 2, 3)]


def case(seed):
    """Seeds cycle through white and coloured inputs, the sizes, and dense or modal dynamics with poles up to 0.99."""
    rng = np.random.default_rng([seed, 7])
    states, inputs, outputs = SIZES[seed // 2 % len(SIZES)]
    truth = random_model(seed, states, inputs, outputs, noise=10 ** rng.uniform(-3, -0.7))
    if seed // 16 % 2:
        modes = []
        while (left := states - sum(map(len, modes))) > 0:
            radius, angle = 1 - 10 ** rng.uniform(-2, -0.2), rng.uniform(0.05, 2)
            pair = radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            modes.append(pair if left > 1 and rng.random() < 0.5 else np.array([[radius]]))
        truth = truth.replace(A=scipy.linalg.block_diag(*modes), state_offset=0.1 * truth.state_offset)
    return truth, record(truth, 1000, seed, coloured=bool(seed % 2))
