"""How well `select` decides: on the public records beside two peers, and on simulated plants.

python -m benchmarks.selection [records] [rough] [linear]     (from the folder tests)
"""

import sys
import warnings

import numpy as np

import sysidkit as sk
from benchmarks import rough_plants
from benchmarks.public_records import public_records, simulation_fit

CALLS = {"select": {"delays": "auto"}, "all": {"models": "all", "delays": "auto"}}


def label(fit):
    (row,) = fit.candidates.to_dataframe().query("selected").itertuples()
    return " ".join(filter(None, [row.model, row.options, row.focus, row.delays and f"delays {row.delays}"]))


def records():
    leads = {call: [] for call in CALLS}
    for name, (order, data, test, better_peer) in public_records().items():
        cells = [f"`{name}`", str(order), f"{better_peer:.1f}"]
        for call, options in CALLS.items():
            fit = sk.select(data, orders=[order], **options)
            score = simulation_fit(fit.model, test)
            leads[call].append(score - better_peer)
            cells += [f"{score:.1f}", label(fit)]
        print("|", " | ".join(cells), "|", flush=True)
    for call, values in leads.items():
        if not values:
            continue
        trails = sum(value < -3 for value in values)
        print(f"{call}: mean lead {np.mean(values):+.1f}, median {np.median(values):+.1f}, over 3 behind on {trails}")


def rough(count=96):
    """Seeds from 1,000 on, which played no part in settling the thresholds."""
    scores = []
    for seed in range(1000, 1000 + count):
        order, data, test = rough_plants.plant(seed)
        fits = [sk.identify(data, order, "linear"), *(sk.select(data, [order], **call) for call in CALLS.values())]
        scores.append([simulation_fit(fit.model, test) for fit in fits])
    print(dict(zip(["identify", *CALLS], np.mean(scores, axis=0).round(1).tolist(), strict=True)))


def linear(count=100):
    """Linear plants, of which half drift."""
    wrong = 0
    for seed in range(2000, 2000 + count):
        order, data, _ = rough_plants.plant(seed, ("linear", "drift")[seed % 2])
        wrong += sk.select(data, [order], **CALLS["all"]).provenance["model"]["name"] != "linear"
    print(f"A nonlinear family won on {wrong} of {count} simulated linear plants.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SysidWarning)
    for section in sys.argv[1:] or ["records", "rough", "linear"]:
        {"records": records, "rough": rough, "linear": linear}[section]()
