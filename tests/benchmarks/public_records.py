"""The public records, with the peers' published scores, and the score by which all are compared."""

import csv
from typing import NamedTuple

import numpy as np
import scipy.io
import xarray as xr

import oracle
import sysidkit as sk
from systems import SHARED


class Record(NamedTuple):
    order: int
    train: xr.Dataset
    test: xr.Dataset
    better_peer: float


def public_records():
    """By name. Without the shared folder there are none, and it says so."""
    if not SHARED.is_dir():
        print("Skipped: the public records in ../shared/data are absent.")
        return {}
    records = {}
    for row in csv.DictReader((SHARED / "records/scores.tsv").read_text().splitlines(), delimiter="\t"):
        arrays = np.load(SHARED / f"records/{row['record']}.npz")
        train, test = (sk.dataset(arrays[f"{part}u"], arrays[f"{part}y"]) for part in ("", "test_"))
        better_peer = max(float(row["sippy"]), float(row["jax_sysid"]))
        records[row["record"]] = Record(int(row["order"]), train, test, better_peer)
    return records


def battery(cycle):
    meas = scipy.io.loadmat(SHARED / f"battery/25degC_{cycle}.mat", simplify_cells=True)["meas"]
    bins = np.floor(meas["Time"] - meas["Time"][0]).astype(int)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts)
    means = (np.bincount(bins, meas[name])[filled] / counts[filled] for name in ("Current", "Power"))
    return sk.dataset(*(np.interp(np.arange(4000), filled, values) for values in means))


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
