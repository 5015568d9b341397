"""Time and memory of `sk.read` on simulated CSV files, as multiples of `pandas.read_csv` in the same run.

Run `python tests/benchmarks/reading.py [ROWS ...]`. It fails if a plain file takes over 3x the time or 2x the memory.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import sysidkit as sk

MOST_TIME = 3
MOST_MEMORY = 2
REPEATS = 5
READERS = {"pandas": pd.read_csv, "sysidkit": lambda path: sk.read(path, ["u1", "u2"], ["y1", "y2", "y3"])}


def write_log(path, rows, digits, dated):
    """Time, two inputs and three outputs, of whose values 1% are missing."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(10 * rng.normal(size=(rows, 5)), columns=["u1", "u2", "y1", "y2", "y3"])
    for name in ("y1", "y2", "y3"):
        frame.loc[rng.random(rows) < 0.01, name] = np.nan
    frame.insert(0, "time", pd.date_range("2024-01-01", periods=rows, freq="s") if dated else np.arange(rows) / 4)
    frame.to_csv(path, index=False, na_rep="NA", float_format=digits)


def cpu_seconds(path):
    """The best of several turns each, taken in alternation so that a busy machine slows both alike."""
    best = dict.fromkeys(READERS, np.inf)
    for _ in range(REPEATS):
        for name, read in READERS.items():
            start = time.process_time()
            read(path)
            best[name] = min(best[name], time.process_time() - start)
    return best


def traced_peak(read, path):
    """The peak of what Python and numpy allocate. It misses the buffers of pandas' parser and of Arrow."""
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident_growth(name, path, small):
    """How far the peak of a fresh process rises during the read, once a small file has warmed it up. Linux only."""
    command = [sys.executable, __file__, "--resident", name, str(path), str(small)]
    return int(subprocess.run(command, capture_output=True, check=True).stdout)


def resident_peak():
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])


def main(sizes):
    holds = True
    print("| Rows | File | pandas | Time | Resident memory | Traced memory |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "log.csv"), Path(folder, "small.csv")
        for rows in sizes:
            for label, digits, dated in (
                ("4 decimals", "%.4f", False),
                ("17 digits", None, False),
                ("dates", "%.4f", True),
            ):
                write_log(path, rows, digits, dated)
                write_log(small, 1000, digits, dated)
                seconds = cpu_seconds(path)
                resident = {name: resident_growth(name, path, small) for name in READERS}
                traced = {name: traced_peak(read, path) for name, read in READERS.items()}
                ratios = [figures["sysidkit"] / figures["pandas"] for figures in (seconds, resident, traced)]
                base = f"{seconds['pandas']:.2f} s, {resident['pandas'] / 1e6:.0f} MB"
                print(f"| {rows:,} | {label} | {base} | " + " | ".join(f"{ratio:.1f}x" for ratio in ratios) + " |")
                holds &= dated or (ratios[0] <= MOST_TIME and max(ratios[1:]) <= MOST_MEMORY)
    return 0 if holds else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--resident"]:
        READERS[sys.argv[2]](sys.argv[4])
        before = resident_peak()
        READERS[sys.argv[2]](sys.argv[3])
        print(resident_peak() - before)
    else:
        sys.exit(main([int(rows) for rows in sys.argv[1:]] or [200_000, 2_000_000]))
