"""How often the checks cry wolf, what they cost, and whether the plain call is as safe as a linear fit.

Run from the tests folder: python -m benchmarks.checks [quiet] [cost] [plants] [records]
"""

import collections
import sys
import time
import warnings

import numpy as np

import sysidkit as sk
from benchmarks import rough_plants
from benchmarks.public_records import public_records, simulation_fit
from plants import steps
from sysidkit.identification.request import prepare
from systems import random_model

SIZES = [(1, 1, 1), (2, 1, 1), (2, 1, 1), (3, 1, 1), (2, 2, 1), (3, 2, 2), (4, 1, 2)]


def clean_case(seed, samples=None):
    """Seeds cycle through white and stepped inputs, linear and bilinear systems, and the sizes."""
    rng = np.random.default_rng([seed, 5])
    states, inputs, outputs = SIZES[seed // 4 % len(SIZES)]
    family = ("linear", "bilinear_observation")[seed // 2 % 2]
    truth = random_model(seed, states, inputs, outputs, family, noise=10 ** rng.uniform(-3, -0.7))
    samples = samples or rng.choice([300, 1000, 2000])
    hold = rng.uniform(5, samples / 20)
    columns = [steps(rng, samples, hold) if seed % 2 else rng.standard_normal(samples) for _ in range(inputs)]
    return states, sk.simulate(truth, np.column_stack(columns), noise=True, seed=seed)


def quiet(count=200):
    causes = collections.defaultdict(list)
    for seed in range(count):
        order, data = clean_case(seed)
        for finding in sk.identify(data, order).findings:
            causes[finding.cause].append(seed)
    # What the search says of itself is not a check of the record.
    warned = {seed for cause, seeds in causes.items() for seed in seeds if not cause.startswith("Only one of")}
    print(f"{len(warned)} of {count} clean simulated records get a finding", dict(causes))


def cost():
    for samples in (1000, 100_000):
        seconds = []
        for seed in range(4, 12 if samples == 1000 else 6):
            order, data = clean_case(seed, samples)
            job = prepare(data, order, "bilinear_observation")
            began = time.process_time()
            fit = job.run()
            fitted = time.process_time()
            job.checked(fit)
            seconds.append((fitted - began, time.process_time() - fitted))
        fitting, checking = np.median(seconds, axis=0)
        print(f"{samples:,} samples: the checks take {1e3 * checking:.1f} ms, {checking / fitting:.1%} of a fit")


def plain_and_linear(order, train, test):
    fits = sk.identify(train, order), sk.identify(train, order, "linear")
    return fits[0], *(simulation_fit(fit.model, test) for fit in fits)


def plants(count=150):
    leads = [np.subtract(*plain_and_linear(*rough_plants.plant(seed))[1:]) for seed in range(count)]
    print(f"On {count} rough simulated plants the plain call leads by {np.mean(leads):+.1f}, worst {min(leads):+.1f}")


def records():
    if not (found := public_records()):
        return
    print("| Record | Plain | Linear | Bilinear terms | Findings |\n" + "|---" * 5 + "|")
    leads = []
    for name, (order, train, test, _) in found.items():
        fit, plain, linear = plain_and_linear(order, train, test)
        leads.append(plain - linear)
        terms = fit.provenance.get("bilinear_terms_held", "kept")
        causes = " ".join(finding.cause for finding in fit.findings)
        print(f"| {name} | {plain:.1f} | {linear:.1f} | {terms} | {causes} |", flush=True)
    print(f"The plain call leads by {np.mean(leads):+.2f} on average, and by {min(leads):+.1f} at worst")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"quiet": quiet, "cost": cost, "plants": plants, "records": records}
    for part in sys.argv[1:] or parts:
        parts[part]()
