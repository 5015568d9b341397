"""Simulated stable systems of varied difficulty."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize

import sysidkit as sk
from systems import random_model, record

SIZES = [(2, 1, 1), (3, 1, 1), (3, 2, 2), (4, 1, 1), (4, 2, 2), (5, 1, 2), (6, 2, 2), (6, 2, 3)]
BILINEAR_SIZES = [(2, 1, 1), (3, 1, 1), (3, 2, 2), (4, 1, 2), (4, 2, 2)]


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


def bilinear_case(seed):
    """Bilinear dynamics that are stable for every input in [-1, 1], under white or stepped inputs in that range.

    The inputs move the transition by 30 to 90% of what stability allows.
    """
    rng = np.random.default_rng([seed, 8])
    states, inputs, outputs = BILINEAR_SIZES[seed // 2 % len(BILINEAR_SIZES)]
    base = random_model(seed, states, inputs, outputs, noise=10 ** rng.uniform(-3, -1))
    # In the norm that A contracts, the transition stays a contraction however the inputs switch.
    radius = np.abs(np.linalg.eigvals(base.A)).max()
    norm = scipy.linalg.solve_discrete_lyapunov(base.A.T / np.sqrt(radius), np.eye(states))
    form = base.state_space().in_basis(np.linalg.cholesky(norm).T)
    N = rng.standard_normal((inputs, states, states))
    corners = np.tensordot(list(itertools.product([-1, 1], repeat=inputs)), N, 1)
    allowed = scipy.optimize.brentq(lambda size: np.linalg.norm(form.A + size * corners, 2, (1, 2)).max() - 1, 0, 100)
    truth = sk.create_model("bilinear", **form._asdict(), N=rng.uniform(0.3, 0.9) * allowed * N)
    hold = 10 if seed % 2 else 1
    u = np.repeat(rng.uniform(-1, 1, (1000 // hold, inputs)), hold, axis=0)
    return truth, sk.simulate(truth, u, noise=True, seed=seed)
