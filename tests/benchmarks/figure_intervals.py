"""How often the intervals of `describe` cover the truth, on simulated records of a first-order lag.

python tests/benchmarks/figure_intervals.py
"""

import warnings

import numpy as np

import sysidkit as sk

RECORDS = 150
HOLD = 30  # Samples for which the input keeps each of its two levels.
TRUTH = {"dc_gain": 2.0, "time_constant": 40.0}


def covers(samples, seed):
    pole = np.exp(-1 / TRUTH["time_constant"])
    noises = {"initial_cov": 1, "process_cov": 1e-3, "measurement_cov": 0.05}
    lag = sk.create_model("linear", A=pole, B=TRUTH["dc_gain"] * (1 - pole), C=1, **noises)
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], samples // HOLD), HOLD)
    data = sk.dataset(u, lag.simulate(u[:, None], rng))
    figures = sk.describe(sk.identify(data, 1, model="linear", identifier="ml"), data)
    return [figures[f"{name}_lower"].item() < truth < figures[f"{name}_upper"].item() for name, truth in TRUTH.items()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SysidWarning)
    for samples in (300, 3000):
        shares = np.mean([covers(samples, seed) for seed in range(RECORDS)], axis=0)
        print(samples, "samples:", ", ".join(f"{name} {share:.0%}" for name, share in zip(TRUTH, shares, strict=True)))
