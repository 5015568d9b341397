"""How often the 95% intervals hold the truth on simulated records, and how a fit on uneven time scales.

Run from the tests folder: python -m benchmarks.intervals [house] [bound] [simulation] [selected] [scaling]
"""

import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import sysidkit as sk
from grey_boxes import TRUE_HOUSE, House, Lag, house_record, lag_record

RUNS = 200


def covers(result, name, truth):
    return ((result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])).values.ravel()


def grey_box(truth, record, delta_runs=RUNS):
    """The profile costs ten fits, so it gets only the first `RUNS` records."""
    hits = {"delta": [], "profile": []}
    at_bound = 0
    values = list(truth.parameters.values())
    derived = [value for value, _ in truth.derived().values()]
    for seed in range(delta_runs):
        data = record(seed)
        fit = sk.identify(data, initial=truth, identifier="ml")
        at_bound += bool(fit.estimates["at_bound"].any())
        results = {"delta": fit.estimates}
        if seed < RUNS:
            results["profile"] = sk.uncertainty(fit, data, method="profile", steps=1, frequencies=[0])
        for method, result in results.items():
            hits[method].append([*covers(result, "estimate", values), *covers(result, "derived", derived)])
    names = [*truth.parameters, *truth.derived()]
    for method, rows in hits.items():
        if rows:
            print(method, len(rows), dict(zip(names, (100 * np.mean(rows, axis=0)).round(1).tolist(), strict=True)))
    print(f"{at_bound} of {delta_runs} fits ended at a bound")


def house():
    grey_box(TRUE_HOUSE, lambda seed: house_record(seed, uneven=True))


def bound():
    grey_box(Lag(), lag_record, delta_runs=1000)


def coloured(fitted):
    """Pole 0.9 with process noise, under a random two-level input."""
    truth = sk.create_model("linear", A=0.9, B=0.1, C=1, initial_cov=0.05, process_cov=0.01, measurement_cov=0.01)
    hits = []
    for seed in range(RUNS):
        u = np.repeat(np.random.default_rng([seed, 1]).choice([-1.0, 1.0], 100), 10)
        data = sk.simulate(truth, u, noise=True, seed=seed)
        result = sk.uncertainty(fitted(data), data, steps=6, frequencies=[0]).isel(time=-1)
        hits.append(
            [*covers(result, "pole_real", 0.9), *covers(result, "gain", 1), *covers(result, "step", 1 - 0.9**5)]
        )
    print("pole, static gain, step at 5 samples:", (100 * np.mean(hits, axis=0)).round(1))


def simulation():
    coloured(lambda data: sk.identify(data, 1, "linear", "ml", focus="simulation"))


def selected():
    with ThreadPoolExecutor(1) as serial:
        coloured(lambda data: sk.select(data, 1, "linear", "simulation", folds=2, executor=serial))


def scaling():
    sk.identify(house_record(0, uneven=True), initial=House(), identifier="ml")  # Compiles the kernels.
    for samples in (1000, 10_000, 100_000):
        data = house_record(0, samples, uneven=True)
        start = time.process_time()
        fit = sk.identify(data, initial=House(), identifier="ml")
        seconds = time.process_time() - start
        errors = (fit.estimates["estimate"] - list(TRUE_HOUSE.parameters.values())) / fit.estimates["estimate_std"]
        print(
            f"{samples:,} samples: {seconds:.1f} s of CPU, {1e6 * seconds / samples:.0f} us a sample, "
            f"{fit.history.sizes['iteration'] - 1} iterations, worst error {abs(errors).max():.1f} standard errors"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SysidWarning)
    studies = {study.__name__: study for study in (house, bound, simulation, selected, scaling)}
    for name in sys.argv[1:] or studies:
        print(name)
        studies[name]()
