"""Random stable modes, with time constants from under a sample to a tenth of the record."""

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.starts.canonical import canonical
from sysidkit_plugins.identifiers.starts.completion import from_dynamics
from sysidkit_plugins.identifiers.starts.record import Record


def random_modes(record: Record, rng: np.random.Generator) -> sk.StateSpace:
    A = _random_transition(record.order, rng.choice([10.0, max(10.0, record.longest / 10)]), rng)
    if record.g.size:
        return from_dynamics(record, A, rng.standard_normal((record.order, record.g.shape[1])))
    return canonical(record)._replace(A=A, process_cov=np.eye(len(A)) - A @ A.T, cross_cov=None)


def _random_transition(order: int, slowest: float, rng: np.random.Generator) -> sk.Array:
    A = np.zeros((order, order))
    i = 0
    while i < order:
        time_constant = np.exp(rng.uniform(np.log(0.7), np.log(slowest)))
        radius = np.exp(-1 / time_constant)
        if i + 1 < order and rng.random() < 0.5:
            angle = np.pi * rng.random() ** rng.choice([1, 3])  # Half of the time, low frequencies are favoured.
            cos, sin = np.cos(angle), np.sin(angle)
            A[i : i + 2, i : i + 2] = radius * np.array([[cos, -sin], [sin, cos]])
            i += 2
        else:
            A[i, i] = radius if rng.random() < 0.8 else -radius
            i += 1
    return A
