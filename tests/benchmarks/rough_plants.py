"""Simulated plants that no family describes: they drift, bend a little, and are tested at other input levels."""

import numpy as np
import scipy.signal

import sysidkit as sk
from plants import lag, resonance, steps

BENDS = ("none", "input", "output", "speed", "product")


def case(seed):
    """The order to fit, and the training and test records."""
    rng = np.random.default_rng([seed, 11])
    inputs = rng.choice([1, 1, 2, 3])
    samples = rng.choice([150, 400, 1000, 2000])
    bend, strength = BENDS[seed % len(BENDS)], rng.uniform(0.05, 0.4)
    quick = 10 ** rng.uniform(0.2, 1.2)
    paths = [(rng.uniform(0.5, 1.5), quick * 10 ** rng.uniform(-0.3, 0.7), rng.integers(0, 3)) for _ in range(inputs)]
    rings = rng.random() < 0.25
    hold = quick * 10 ** rng.uniform(-0.2, 1.0)
    kind = rng.choice(["binary", "levels", "smooth"])
    drift, noise = rng.choice([0, 0.1, 0.3]), 10 ** rng.uniform(-2.5, -1)

    def excitation(level):
        if kind == "smooth":
            return level + lag(rng.standard_normal(samples + 200), np.sqrt(hold), hold)[200:]
        levels = (-1, 1) if kind == "binary" else np.linspace(-1.2, 1.2, 7)
        return level + steps(rng, samples, min(hold, samples / 8), levels)

    def plant(u):
        drive = u + strength * u**2 * (bend == "input")
        parts = [lag(column, *path) for column, path in zip(drive.T, paths, strict=True)]
        x = sum(parts) / np.sqrt(inputs)
        x = resonance(x, 1, 1 / quick, 0.3) if rings else lag(x, 1, quick / 3)
        if bend == "speed":
            for t in range(1, len(x)):
                x[t] = x[t - 1] + (x[t] - x[t - 1]) / (1 + quick * np.exp(2 * strength * u[t - 1, 0]))
        if bend == "output":
            x = np.tanh(2 * strength * (x + 0.5)) / (2 * strength)
        return x * (1 + strength * u[:, 0] * (bend == "product"))

    def record(shift):
        u = np.column_stack([excitation(shift * rng.standard_normal()) for _ in range(inputs)])
        y = plant(u)
        wander = scipy.signal.lfilter(
            [drift * np.sqrt(6 / samples)], [1, 3 / samples - 1], rng.standard_normal(samples)
        )
        return sk.dataset(u, y + y.std() * (wander + noise * rng.standard_normal(samples)))

    return int(rng.integers(2, 5)), record(0), record(rng.choice([0, 0.5, 1.5]))
