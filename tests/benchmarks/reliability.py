"""How often the default lands where `ml` from the truth does, and how `select` scores on the public records.

Run from the tests folder: python -m benchmarks.reliability [random] [bilinear] [records]
"""

import functools
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import sysidkit as sk
from benchmarks.public_records import PEERS, simulation_fit, split
from benchmarks.random_systems import bilinear_case, case
from systems import SHARED


def shortfall(make_case, family, seed):
    truth, data = make_case(seed)
    with ThreadPoolExecutor(1) as serial:
        fit = sk.identify(data, truth.sizes["state"], family, executor=serial)
    return sk.identify(data, initial=truth, identifier="ml").log_likelihood - fit.log_likelihood


def cold_starts(make_case, family, count):
    with ProcessPoolExecutor() as pool:
        gaps = np.array(list(pool.map(functools.partial(shortfall, make_case, family), range(count))))
    print(f"{(gaps <= 3).sum()} of {count} simulated systems within 3 nats; the largest shortfall is {gaps.max():.2f}")
    print("Misses:", {seed: round(float(gap), 1) for seed, gap in enumerate(gaps) if gap > 3})


def random():
    cold_starts(case, None, 160)


def bilinear():
    cold_starts(bilinear_case, "bilinear", 40)


def records():
    if not SHARED.is_dir():
        print("Skipped: the public records in ../shared/data are absent.")
        return
    print("| Record | Order | Selected | sysidkit | SIPPY | jax-sysid | Lead | Seconds |\n" + "|---" * 8 + "|")
    leads = []
    for name, (order, *peers) in PEERS.items():
        (train, test), began = split(name), time.perf_counter()
        fit = sk.select(train, orders=[order])
        seconds, score = time.perf_counter() - began, simulation_fit(fit.model, test)
        leads.append(score - max(peers))
        chosen = f"{fit.provenance['model']['name'].partition('_')[0]}, {fit.provenance['focus']}"
        print(
            f"| {name} | {order} | {chosen} | {score:.1f} | {peers[0]} | {peers[1]} | "
            f"{leads[-1]:+.1f} | {seconds:.0f} |",
            flush=True,
        )
    print(f"Mean lead {np.mean(leads):+.2f}, worst {min(leads):+.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("random", "bilinear", "records"):
        {"random": random, "bilinear": bilinear, "records": records}[part]()
