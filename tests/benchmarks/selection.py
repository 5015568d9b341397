"""How well `select` decides: on the public records beside two peers, and on simulated plants.

python -m benchmarks.selection [records] [rough] [linear]     (from the folder tests)
"""

import sys
import warnings

import numpy as np
import pandas as pd

import oracle
import sysidkit as sk
from benchmarks import rough_plants
from systems import SHARED

CALLS = {"select": {"delays": "auto"}, "all": {"models": "all", "delays": "auto"}}


def simulation_fit(model, data):
    """The fit of a simulation from the least-squares first state, written without the package's validation code."""
    form, y = model.state_space(), data["y"].values
    x, power, forced, free = np.zeros(len(form.A)), np.eye(len(form.A)), [], []
    for g, a, phi in zip(*oracle.known(model, data["u"].values), strict=True):
        Z = np.tensordot(phi, form.C, 1)
        A = form.A if form.N is None else form.A + np.tensordot(a, form.N, 1)
        forced.append(Z @ x + form.D @ g + form.output_offset)
        free.append(Z @ power)
        x, power = A @ x + form.B @ g + form.state_offset, A @ power
    free, left, spread = np.array(free), y - forced, y.std(axis=0)
    if not np.isfinite(left).all():
        return 0.0
    start = np.linalg.lstsq((free / spread[:, None]).reshape(-1, len(x)), (left / spread).ravel())[0]
    errors = np.linalg.norm(left - free @ start, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0)
    return max(0.0, float(np.mean(100 * (1 - errors))))


def label(fit):
    (row,) = fit.candidates.to_dataframe().query("selected").itertuples()
    return " ".join(filter(None, [row.model, row.options, row.focus, row.delays and f"delays {row.delays}"]))


def records(names=None):
    peers = pd.read_csv(SHARED / "records/scores.tsv", sep="\t", index_col=0)
    leads = {call: [] for call in CALLS}
    for name, (order, *scores) in peers.loc[names or peers.index].iterrows():
        arrays = np.load(SHARED / f"records/{name}.npz")
        data, test = sk.dataset(arrays["u"], arrays["y"]), sk.dataset(arrays["test_u"], arrays["test_y"])
        cells = [f"`{name}`", f"{order:.0f}", f"{max(scores):.1f}"]
        for call, options in CALLS.items():
            fit = sk.select(data, orders=[int(order)], **options)
            score = simulation_fit(fit.model, test)
            leads[call].append(score - max(scores))
            cells += [f"{score:.1f}", label(fit)]
        print("|", " | ".join(cells), "|", flush=True)
    for call, values in leads.items():
        trails = sum(value < -3 for value in values)
        print(f"{call}: mean lead {np.mean(values):+.1f}, median {np.median(values):+.1f}, over 3 behind on {trails}")


def rough(count=48):
    """Seeds from 1,000 on, which played no part in settling the thresholds."""
    scores = []
    for seed in range(1000, 1000 + count):
        order, data, test = rough_plants.plant(seed)
        fits = [sk.identify(data, order, "linear"), *(sk.select(data, [order], **call) for call in CALLS.values())]
        scores.append([simulation_fit(fit.model, test) for fit in fits])
    print(dict(zip(["identify", *CALLS], np.mean(scores, axis=0).round(1).tolist(), strict=True)))


def linear(count=60):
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
