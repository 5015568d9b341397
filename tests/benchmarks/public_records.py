"""The eight public records, split as their README says, with the peers' published scores."""

import numpy as np
import scipy.io

import sysidkit as sk
from systems import SHARED

# name: (order, SIPPY 1.0.1, jax-sysid 1.1.0)
PEERS = {
    "dryer": (4, 85.8, 85.9),
    "CD_player_arm": (6, 70.3, 76.0),
    "exchanger": (4, 50.0, 48.7),
    "evaporator": (5, 54.9, 51.1),
    "heating_system": (3, 71.7, 74.0),
    "cstr": (3, 87.0, 87.6),
    "tanks": (2, 3.9, 72.0),
    "battery": (3, 85.7, 85.1),
}
COLUMNS = {
    "dryer": ([0], [1]),
    "CD_player_arm": ([0, 1], [2, 3]),
    "exchanger": ([1], [2]),
    "evaporator": ([0, 1, 2], [3, 4, 5]),
    "heating_system": ([1], [2]),
    "cstr": ([1], [2, 3]),
}


def battery(cycle):
    meas = scipy.io.loadmat(SHARED / f"battery/25degC_{cycle}.mat", simplify_cells=True)["meas"]
    bins = np.floor(meas["Time"] - meas["Time"][0]).astype(int)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts)
    means = (np.bincount(bins, meas[name])[filled] / counts[filled] for name in ("Current", "Power"))
    return sk.dataset(*(np.interp(np.arange(4000), filled, values) for values in means))


def split(name):
    """The training and the test record."""
    if name == "battery":
        return battery("US06"), battery("HWFTa")
    if name == "tanks":
        raw = np.loadtxt(SHARED / "tanks/dataBenchmark.csv", delimiter=",", skiprows=1, usecols=range(4))
        return sk.dataset(raw[:, 0], raw[:, 2], dt=4), sk.dataset(raw[:, 1], raw[:, 3], dt=4)
    raw, (inputs, outputs) = np.loadtxt(SHARED / f"daisy/{name}.dat"), COLUMNS[name]
    return tuple(sk.dataset(part[:, inputs], part[:, outputs]) for part in np.split(raw, [len(raw) // 2]))


def simulation_fit(model, data):
    """The README's score, written without the package's own validation code."""
    form, u, y = model.state_space(), data["u"].values, data["y"].values
    x, power, forced, free = np.zeros(len(form.A)), np.eye(len(form.A)), [], []
    for Z, row in zip(np.tensordot(model.features(u), form.C, 1), u, strict=True):
        forced.append(Z @ x + form.D @ row + form.output_offset)
        free.append(Z @ power)
        x, power = form.A @ x + form.B @ row + form.state_offset, form.A @ power
    free, left, spread = np.array(free), y - forced, y.std(axis=0)
    start = np.linalg.lstsq((free / spread[:, None]).reshape(-1, len(x)), (left / spread).ravel())[0]
    return float(
        np.mean(100 * (1 - np.linalg.norm(left - free @ start, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)))
    )
